"""Choosing a table's columns of keys and of values, for a file and for a frame alike.

The user's options decide first, and `rules` decides what they leave open.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from tensorcomp.observations.tables import rules
from tensorcomp.observations.tables.rules import Profile, exclude_columns, select_numeric
from tensorcomp.observations.times import assemble_dates, find_date_parts
from tensorcomp.support.advice import format_option
from tensorcomp.support.errors import DataWarning, warn

# What the columns hold is judged from at most this many rows, so that a long table is not slow.
SAMPLE_ROWS = 50_000
# A wide table's sample has fewer rows, to keep it to about this many cells.
SAMPLE_CELLS = 1_000_000
# Unix times from 1985 to 2065, in seconds or milliseconds.
UNIX_TIMES = ((5e8, 3e9), (5e11, 3e12))
STAMP = r"time_?stamp|^(unix_?)?time$|^ts$|_at$"


class UnclearKeysError(ValueError):
    """No rule gives a plausible reading of the table."""


class Choices(NamedTuple):
    """What the user has said of a table's columns, which are given by their places. None leaves a role open."""

    keys: list[int] | None = None
    values: list[int] | None = None
    declared: Sequence[int] = ()  # those whose kinds were given
    folded: int | None = None  # dates that make two modes
    has_indices: bool = False  # whether the keys are indices, and so no parts of a date


class Layout(NamedTuple):
    """The role of each column of a table. Columns are given by their places."""

    keys: list[int]  # one or none for a wide table
    values: list[int]  # none for a list of what happened
    texts: frozenset[int] = frozenset()  # the values that are not numbers
    date_parts: Mapping[str, int] = {}  # columns that make one key, for which the first of them stands
    spare: frozenset[int] = frozenset()  # the values that are left out unless they have a gap


def choose_sample(count: int, width: int) -> ndarray:
    """Return the sorted rows by which a table of this many rows and columns is judged. They are always the same."""
    size = min(SAMPLE_ROWS, max(SAMPLE_CELLS // width, 100))
    if count <= size:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, size, replace=False))


def find_column(name: str | int, header: Sequence[str] | None, width: int) -> int:
    """Return the place of the column that has this name, in any case, or else this number."""
    if header and header.count(str(name)) == 1:
        return header.index(str(name))
    folded = [each.casefold() for each in header or ()]
    if folded.count(str(name).casefold()) == 1:
        return folded.index(str(name).casefold())
    if isinstance(name, int) and 0 <= name < width:
        return name
    names = f"one of {', '.join(header[:30])}, or " if header else ""
    raise ValueError(f"no single column is {name!r}; give {names}a number from 0 to {width - 1}")


def choose_layout(columns: Sequence[Profile], named: bool, choices: Choices) -> Layout:
    """Return which columns are keys and which hold values. Raise if that is not plain.

    Two columns of repeating labels with no gap, or three of text, are a list with no values. Otherwise the first
    plausible reading among these gives the keys. One is not plausible if its keys repeat in most rows, or if it makes
    an almost empty tensor of a table with gaps, unless the keys are named like ids.

    1. The first columns that tell the rows apart far better than chance would. A column that only describes a key, row
       numbers, and a last column of Unix times are passed over.
    2. Columns of text that together tell the rows apart, before the numbers.
    3. In a table too small to tell, whole numbers and text. The value is the column that cannot be a key, or the last.
    4. A first column of names, dates or ids, which makes a wide table.
    5. No key, so that each row is a record.

    Categories are values too, after the numbers. With several keys, only those with gaps are: the rest describe a key.

    `columns` need not hold the keys that the user chose, and `named` says whether the table has a header.
    """
    keys, values, declared, folded, has_indices = choices
    taken = {*(keys or ()), *(values or ())}
    free = [each for each in columns if each.place not in taken]
    width = len(free) + len(taken)
    if _is_timestamp(free[-1:], named) and free[-1].place != folded and width > 3 and not _is_series(free):
        free = free[:-1]
    if (listed := _find_event_keys(free, named, keys, values)) and not declared and folded is None:
        return Layout(listed, [])
    parts: dict[str, int] = {}
    if keys is None and not has_indices:
        free, parts = _merge_date_parts(free)
    if keys is None and values is None:
        keys, values = _infer_keys_and_values([each for each in free if each.place not in declared] or free, named)
        if len(keys) < 2 and named:
            _warn_of_gappy_keys(free)
    elif keys is None:
        keys = _infer_keys(free, named)
    elif values is None:
        values = [each.place for each in (rules.select_variables(free) if len(keys) < 2 else select_numeric(free))]
    assert values is not None

    if folded is not None:
        keys = keys if folded in keys else [*keys, folded]
        values = [place for place in values if place != folded]
    if choices.values is None:
        values += [place for place in declared if place not in keys + values]
    spare = []
    if choices.values is None and len(keys) > 1:  # a category with no gap only describes a key, as a film's genre does
        spare = [each.place for each in rules.select_variables(free) if each.numbers is None]
        spare = [place for place in spare if place not in keys + values]
    values = values + spare
    if len({*keys, *values}) < len(keys) + len(values) or not values:
        raise ValueError("the keys and the values must be distinct columns, with at least one for values")
    if parts and parts["year"] not in keys:
        parts = {}
    texts = frozenset(each.place for each in columns if each.numbers is None) & set(values)
    return Layout(keys, values, texts, parts, frozenset(spare))


def _find_event_keys(
    free: Sequence[Profile], named: bool, keys: list[int] | None, values: list[int] | None
) -> list[int]:
    """Return the keys of a list with no values, such as who bought what; or none if the table is no such list.

    `free` are the columns that the user has not named.
    """
    if values:
        return []
    if keys is not None:
        valueless = values == [] or not (select_numeric(free) or rules.select_gappy_variables(free))
        return keys if valueless and len(keys) == len(set(keys)) > 1 else []
    if len(free) > 2 and _is_timestamp(free[-1:], named):
        free = free[:-1]
    if (values == [] and len(free) > 1) or rules.is_event_list(free):
        return [each.place for each in free]
    return []


def _infer_keys_and_values(columns: Sequence[Profile], named: bool) -> tuple[list[int], list[int]]:
    reading = rules.infer_reading(columns, named) if columns else None
    if reading is None:
        firsts = [each.name or each.place for each in columns[:-1]][: rules.MOST_KEYS]
        advice = format_option("key_columns", firsts)
        raise UnclearKeysError(
            f"it is not plain which columns are keys. For a list, name them, as in {advice}; "
            f"for a matrix or records, pass {format_option('key_columns', [])}"
        )
    return [each.place for each in reading.keys], [each.place for each in reading.values]


def _warn_of_gappy_keys(columns: Sequence[Profile]) -> None:
    """Warn if the table would be a list, but for the gaps in one of its keys."""
    mended = [each._replace(gappy=False) for each in columns[:-1]]
    keys = rules.find_identifying_columns([each for each in mended if each.is_countable]) or []
    places = {each.place for each in keys}
    if gappy := [each.name for each in columns if each.place in places and each.gappy]:
        warn(
            f'{", ".join(each.name for each in keys)} look like the keys of a list, but "{gappy[0]}" has gaps, so each '
            f"row is taken as a record. Drop the rows that lack a key, or pass {format_option('key_columns', [])}",
            DataWarning,
        )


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


def _infer_keys(columns: Sequence[Profile], named: bool) -> list[int]:
    """Return the places of the keys among the `columns`, for a table whose values the user has named."""
    first = columns[0] if columns else None
    if first and first.is_unique and first.is_keylike and (len(first.codes) >= rules.FEW_ROWS or first.numbers is None):
        return [each.place for each in rules.find_identifying_columns(columns[1:]) or [first]]
    candidates = [each for each in columns if each.is_keylike and (each.name or not named)]
    keys = rules.find_identifying_columns(columns) or candidates
    return [] if rules.merges_most_rows(rules.Reading(keys, [])) else [each.place for each in keys]


def _is_series(columns: Sequence[Profile]) -> bool:
    """Return whether a last column of times is all that could label the rows."""
    return columns[-1].is_unique and not any(each.is_keylike for each in columns[:-1])


def _is_timestamp(last: Sequence[Profile], named: bool) -> bool:
    """Return whether the last column, if there is one, says when each row was recorded."""
    if not last or last[0].gappy:
        return False
    if named:
        return bool(re.search(STAMP, last[0].name.lower())) and (last[0].numbers is None or _is_unix_time(last[0]))
    return _is_unix_time(last[0])


def _is_unix_time(column: Profile) -> bool:
    numbers = column.numbers
    if numbers is None or not column.is_countable:
        return False
    return any(low < numbers.min() and numbers.max() < high for low, high in UNIX_TIMES)
