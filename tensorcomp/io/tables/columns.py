"""Choosing a table's columns of keys and of values, and reading the values with their kinds.

The user's options decide first, and `rules` decides what they leave open.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.marks import find_gap_marks
from tensorcomp.io.source import ReadOptions, format_option
from tensorcomp.io.tables import rules
from tensorcomp.io.tables.keys import normalise_accents, warn_of_similar_labels
from tensorcomp.io.tables.numbers import GAP_SIGNS, MISSING_WORDS, is_text, nullify_marks
from tensorcomp.io.tables.rules import Profile, exclude_columns, select_numeric
from tensorcomp.io.tables.table import Table, sample_rows
from tensorcomp.observations import frames
from tensorcomp.observations.frames import read_column
from tensorcomp.observations.kinds import Column, Kind, Real, infer_kinds
from tensorcomp.observations.times import assemble_dates, find_date_parts

# Unix times from 1985 to 2065, in seconds or milliseconds.
UNIX_TIMES = ((5e8, 3e9), (5e11, 3e12))
STAMP = r"time_?stamp|^(unix_?)?time$|^ts$|_at$"
# "None" is a likely level, and a dash may be one.
MISSING_LEVELS = (*(word for word in MISSING_WORDS if word != "none"), "?", "..")


class Layout(NamedTuple):
    """The role of each column of a table. Columns are given by their places."""

    keys: list[int]  # one or none for a wide table
    values: list[int]  # none for a list of what happened
    texts: frozenset[int] = frozenset()  # the values that are not numbers
    date_parts: Mapping[str, int] = {}  # columns that make one key, for which the first of them stands


def choose_columns(table: Table, options: ReadOptions) -> Layout:
    """Return which columns are keys and which hold values. Raise if that is not plain."""
    named = [options.value_columns] if isinstance(options.value_columns, str | int) else options.value_columns
    keys = None if options.key_columns is None else [table.find_column(name) for name in options.key_columns]
    values = None if named is None else [table.find_column(name) for name in named]
    columns = _profile_columns(table, skipped=set(keys or ()))
    texts = frozenset(each.place for each in columns if each.numbers is None)
    declared = [table.find_column(name) for name in options.kinds or ()]
    folded = None if options.fold_time is None else table.find_column(options.fold_time)

    taken = set(values or ())
    free = [each for each in columns if each.place not in taken]
    if _is_timestamp(table, free[-1:]) and free[-1].place != folded and len(table.columns) > 3 and not _is_series(free):
        free = free[:-1]
    if (listed := _find_event_keys(table, free, keys, values)) and not declared and folded is None:
        return Layout(listed, [])
    parts: dict[str, int] = {}
    if keys is None and options.shape is None and options.index_base is None:
        free, parts = _merge_date_parts(free)
    if keys is None and values is None:
        keys, values = _infer_keys_and_values(table, [each for each in free if each.place not in declared] or free)
        values += [place for place in declared if place not in keys + values]
    elif keys is None:
        keys = _infer_keys(table, free)
    elif values is None:
        values = [each.place for each in (rules.select_variables(free) if len(keys) < 2 else select_numeric(free))]
    assert values is not None

    if folded is not None:
        keys = keys if folded in keys else [*keys, folded]
        values = [place for place in values if place != folded]
    if len({*keys, *values}) < len(keys) + len(values) or not values:
        raise ValueError("the keys and the values must be distinct columns, with at least one for values")
    if parts and parts["year"] not in keys:
        parts = {}
    return Layout(keys, values, texts & set(values) if len(keys) < 2 else frozenset(), parts)


def _profile_columns(table: Table, skipped: set[int]) -> list[Profile]:
    """Return the profile of each column that is neither nested nor `skipped`, from a sample of the rows."""
    flat = [at for at, column in enumerate(table.columns) if not (pa.types.is_nested(column.type) or at in skipped)]
    samples = sample_rows([table.columns[place] for place in flat]) if flat else []
    names = table.header or [""] * len(table.columns)
    return [Profile.from_cells(at, names[at], cells, table.notation) for at, cells in zip(flat, samples, strict=True)]


def _find_event_keys(
    table: Table, free: Sequence[Profile], keys: list[int] | None, values: list[int] | None
) -> list[int]:
    """Return the keys of a list with no values, such as who bought what; or none if the table is no such list.

    `free` are the columns that the user has not named.
    """
    if values:
        return []
    if keys is not None:
        valueless = values == [] or not select_numeric(free)
        return keys if valueless and len(keys) == len(set(keys)) > 1 else []
    if len(free) > 2 and _is_timestamp(table, free[-1:]):
        free = free[:-1]
    if (values == [] and len(free) > 1) or rules.is_event_list(free):
        return [each.place for each in free]
    return []


def _infer_keys_and_values(table: Table, columns: Sequence[Profile]) -> tuple[list[int], list[int]]:
    reading = rules.infer_reading(columns, table.header is not None) if columns else None
    if reading is None:
        firsts = [each.name or each.place for each in columns[:-1]][: rules.MOST_KEYS]
        advice = format_option("key_columns", firsts)
        raise ValueError(
            f"it is not plain which columns are keys. For a list, name them, as in {advice}; "
            f"for a matrix or records, pass {format_option('key_columns', [])}"
        )
    return [each.place for each in reading.keys], [each.place for each in reading.values]


def _merge_date_parts(columns: list[Profile]) -> tuple[list[Profile], dict[str, int]]:
    """Put one column of dates in place of those of a year, a month and so on.

    Returns:
        The columns, with the dates in the year's place, and the place of each part by its name.
    """
    whole = [each for each in select_numeric(columns) if len(np.asarray(each.numbers)) == len(each.codes)]
    parts = {part: whole[place] for part, place in find_date_parts([each.name for each in whole]).items()}
    moments = assemble_dates({part: np.asarray(each.numbers) for part, each in parts.items()}) if parts else None
    if moments is None:
        return columns, {}
    distinct, codes = np.unique(moments, return_inverse=True)
    date = Profile(parts["year"].place, "date", codes, len(distinct), None, gappy=False, dated=True)
    merged = sorted([date, *exclude_columns(columns, list(parts.values()))], key=lambda each: each.place)
    return merged, {part: each.place for part, each in parts.items()}


def _infer_keys(table: Table, columns: Sequence[Profile]) -> list[int]:
    """Return the places of the keys among the `columns`, for a table whose values the user has named."""
    first = columns[0] if columns else None
    if first and first.is_unique and first.is_keylike and (len(first.codes) >= rules.FEW_ROWS or first.numbers is None):
        return [each.place for each in rules.find_identifying_columns(columns[1:]) or [first]]
    candidates = [each for each in columns if each.is_keylike and (each.name or not table.header)]
    keys = rules.find_identifying_columns(columns) or candidates
    return [] if rules.merges_most_rows(rules.Reading(keys, [])) else [each.place for each in keys]


def _is_series(columns: Sequence[Profile]) -> bool:
    """Return whether a last column of times is all that could label the rows."""
    return columns[-1].is_unique and not any(each.is_keylike for each in columns[:-1])


def _is_timestamp(table: Table, last: Sequence[Profile]) -> bool:
    """Return whether the last column, if there is one, says when each row was recorded."""
    if not last or last[0].gappy:
        return False
    if table.header:
        return bool(re.search(STAMP, last[0].name.lower())) and (last[0].numbers is None or _is_unix_time(last[0]))
    return _is_unix_time(last[0])


def _is_unix_time(column: Profile) -> bool:
    numbers = column.numbers
    if numbers is None or not column.is_countable:
        return False
    return any(low < numbers.min() and numbers.max() < high for low, high in UNIX_TIMES)


class Values(NamedTuple):
    """A table's columns of values, which are the slices of its last mode."""

    places: list[int]
    variables: tuple[Kind, ...]
    matrix: ndarray  # (rows, columns), with NaN in the gaps
    notes: list[str]


def read_values(table: Table, layout: Layout, options: ReadOptions) -> Values:
    """Read the columns of values and infer their kinds. Marks for gaps become NaN, and free text is left out."""
    numbers = [place for place in layout.values if place not in layout.texts]
    arrays = [table.parse_column(place) for place in numbers]
    marks, notes = find_gap_marks(arrays, [table.describe_column(place) for place in numbers], options)
    if marks:
        arrays = [np.where(np.isin(each, marks), np.nan, each) for each in arrays]
    read = {place: Column(table.get_label(place), "numbers", each) for place, each in zip(numbers, arrays, strict=True)}
    columns = [read[place] if place in read else _read_categories(table, place) for place in layout.values]

    kinds = {table.get_label(table.find_column(name)): kind for name, kind in (options.kinds or {}).items()}
    single = len(columns) == 1 and len(layout.keys) > 1 and not kinds
    variables = (Real(),) if single else infer_kinds(columns, kinds)
    if len(layout.keys) > 1 and any(variable.levels for variable in variables):
        raise ValueError("a category can be filled only in a table with one key column or none")
    kept = [slot for slot, place in enumerate(layout.values) if place in read or variables[slot].is_fitted]
    if not kept:
        raise ValueError("it has no column of numbers or categories")
    columns = [columns[slot] for slot in kept]
    variables = tuple(variables[slot] for slot in kept)
    for column, variable in zip(columns, variables, strict=True):
        if variable.levels:
            warn_of_similar_labels(pa.array(variable.levels), f'column "{column.name}"')
    notes += _note_gap_signs(table, numbers)
    return Values([layout.values[slot] for slot in kept], variables, frames.stack_columns(columns, variables), notes)


def _read_categories(table: Table, place: int) -> Column:
    cells = table.columns[place]
    if is_text(cells):
        cells = nullify_marks(cells, [*MISSING_LEVELS, *table.notation.missing])
        cells = pa.chunked_array([normalise_accents(cells.combine_chunks())])
    return read_column(table.get_label(place), cells)


def _note_gap_signs(table: Table, places: list[int]) -> list[str]:
    """Return a note on each sign, such as a dash, that was taken as missing without the user's word."""
    texts = [table.columns[place] for place in places[:200] if is_text(table.columns[place])]
    if not texts:
        return []
    cells = pa.concat_arrays([each.cast(pa.string()) for each in sample_rows(texts)])
    signs = cells.filter(pc.is_in(cells, pa.array(GAP_SIGNS))).unique().to_pylist()
    return [f'"{sign}" is taken as missing' for sign in signs if sign not in table.notation.missing]
