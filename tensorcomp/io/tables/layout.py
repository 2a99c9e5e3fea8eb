"""Which of a table's columns are keys, and which hold values: from the user's options, and then by `rules`."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tensorcomp.io.advice import option
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables import rules
from tensorcomp.io.tables.profiles import Profile, besides, numeric
from tensorcomp.io.tables.table import Table, sampled
from tensorcomp.observations.times import assemble_dates, find_date_parts

# Unix times from 1985 to 2065, in seconds or milliseconds.
UNIX_TIMES = ((5e8, 3e9), (5e11, 3e12))
STAMP = r"time_?stamp|^(unix_?)?time$|^ts$|_at$"


class Layout(NamedTuple):
    """Columns, by their places."""

    keys: list[int]  # one or none for a wide table
    values: list[int]  # none for a list of what happened
    texts: frozenset[int] = frozenset()  # the values that are not numbers
    date_parts: Mapping[str, int] = {}  # columns that make one key, for which the first of them stands


def choose_columns(table: Table, options: ReadOptions) -> Layout:
    named = [options.value_columns] if isinstance(options.value_columns, str | int) else options.value_columns
    keys, values = (
        None if names is None else [table.find(name) for name in names] for names in (options.key_columns, named)
    )
    columns = _profiles(table, skipped=set(keys or ()))
    texts = frozenset(each.place for each in columns if each.numbers is None)
    declared = [table.find(name) for name in options.kinds or ()]
    folded = None if options.fold_time is None else table.find(options.fold_time)

    taken = set(values or ())
    free = [each for each in columns if each.place not in taken]
    if _is_stamp(table, free[-1:]) and free[-1].place != folded and len(table.columns) > 3 and not _is_series(free):
        free = free[:-1]
    if (listed := _keys_with_no_values(table, free, keys, values)) and not declared and folded is None:
        return Layout(listed, [])
    parts: dict[str, int] = {}
    if keys is None and options.shape is None and options.index_base is None:
        free, parts = _with_one_date(free)
    if keys is None and values is None:
        keys, values = _inferred(table, [each for each in free if each.place not in declared] or free)
        values += [place for place in declared if place not in keys + values]
    elif keys is None:
        keys = _keys_for_values(table, free)
    elif values is None:
        values = [each.place for each in (rules.variables(free) if len(keys) < 2 else numeric(free))]
    assert values is not None

    if folded is not None:
        keys, values = keys if folded in keys else [*keys, folded], [place for place in values if place != folded]
    if len({*keys, *values}) < len(keys) + len(values) or not values:
        raise ValueError("the keys and the values must be distinct columns, with at least one for values")
    if parts and parts["year"] not in keys:
        parts = {}
    return Layout(keys, values, texts & set(values) if len(keys) < 2 else frozenset(), parts)


def _profiles(table: Table, skipped: set[int]) -> list[Profile]:
    flat = [
        place for place, column in enumerate(table.columns) if not (pa.types.is_nested(column.type) or place in skipped)
    ]
    samples = sampled([table.columns[place] for place in flat]) if flat else []
    names = table.header or [""] * len(table.columns)
    return [Profile.of(place, names[place], cells, table.notation) for place, cells in zip(flat, samples, strict=True)]


def _keys_with_no_values(
    table: Table, free: Sequence[Profile], keys: list[int] | None, values: list[int] | None
) -> list[int]:
    """Those of a list such as who bought what; or none. `free` are the columns that the user has not named."""
    if values:
        return []
    if keys is not None:
        valueless = values == [] or not numeric(free)
        return keys if valueless and len(keys) == len(set(keys)) > 1 else []
    if len(free) > 2 and _is_stamp(table, free[-1:]):
        free = free[:-1]
    if (values == [] and len(free) > 1) or rules.lists_what_happened(free):
        return [each.place for each in free]
    return []


def _inferred(table: Table, columns: Sequence[Profile]) -> tuple[list[int], list[int]]:
    reading = rules.inferred(columns, table.header is not None) if columns else None
    if reading is None:
        firsts = [each.name or each.place for each in columns[:-1]][: rules.MOST_KEYS]
        raise ValueError(
            f"it is not plain which columns are keys. For a list, name them, as in {option('key_columns', firsts)}; "
            f"for a matrix or records, pass {option('key_columns', [])}"
        )
    return [each.place for each in reading.keys], [each.place for each in reading.values]


def _with_one_date(columns: list[Profile]) -> tuple[list[Profile], dict[str, int]]:
    """With one column of dates, first, in place of those of a year, a month and so on."""
    whole = [each for each in numeric(columns) if len(np.asarray(each.numbers)) == len(each.codes)]
    parts = {part: whole[place] for part, place in find_date_parts([each.name for each in whole]).items()}
    moments = assemble_dates({part: np.asarray(each.numbers) for part, each in parts.items()}) if parts else None
    if moments is None:
        return columns, {}
    distinct, codes = np.unique(moments, return_inverse=True)
    date = Profile(parts["year"].place, "date", codes, len(distinct), None, gappy=False, dated=True)
    merged = sorted([date, *besides(columns, list(parts.values()))], key=lambda each: each.place)
    return merged, {part: each.place for part, each in parts.items()}


def _keys_for_values(table: Table, columns: Sequence[Profile]) -> list[int]:
    first = columns[0] if columns else None
    if first and first.unique and first.keylike and (len(first.codes) >= rules.FEW_ROWS or first.numbers is None):
        return [each.place for each in rules.identifying(columns[1:]) or [first]]
    keys = rules.identifying(columns) or [each for each in columns if each.keylike and (each.name or not table.header)]
    return [] if rules.merges_most_rows(rules.Reading(keys, [])) else [each.place for each in keys]


def _is_series(columns: Sequence[Profile]) -> bool:
    """Whether a last column of times is all that could label the rows."""
    return columns[-1].unique and not any(each.keylike for each in columns[:-1])


def _is_stamp(table: Table, last: Sequence[Profile]) -> bool:
    """Whether a last column says when each row was recorded."""
    if not last or last[0].gappy:
        return False
    if table.header:
        return bool(re.search(STAMP, last[0].name.lower())) and (last[0].numbers is None or _is_unix(last[0]))
    return _is_unix(last[0])


def _is_unix(column: Profile) -> bool:
    numbers = column.numbers
    if numbers is None or not column.countable:
        return False
    return any(low < numbers.min() and numbers.max() < high for low, high in UNIX_TIMES)
