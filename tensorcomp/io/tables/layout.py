"""Which of a table's columns are keys, and which hold values. docs/files.md gives the rules."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.numbers import Notation, read_numbers
from tensorcomp.io.tables.table import Table, sampled

# Keys tell the rows apart by design if chance would repeat at least so many rows, and at most this share of those do.
CHANCE_REPEATS, TOLERATED = 5.0, 0.05
# Fractions can be keys, such as wavelengths, if at most this share of them are distinct.
REPEATING = 0.75
MOST_KEYS = 8
# Unix times from 1985 to 2065, in seconds or milliseconds.
UNIX_TIMES = ((5e8, 3e9), (5e11, 3e12))
UNCLEAR = "it is not plain which columns are keys. Set key_columns; for a bare matrix, to []."
STAMP = r"time_?stamp|^(unix_?)?time$|^ts$|_at$"


class Layout(NamedTuple):
    keys: list[int]  # one or none for a wide table
    values: list[int]


class Profile(NamedTuple):
    """What a sample shows of a column."""

    place: int
    codes: ndarray
    distinct: int
    numbers: ndarray | None  # None for text and dates
    gappy: bool

    @classmethod
    def of(cls, place: int, cells: pa.Array, notation: Notation) -> "Profile":
        encoded = pc.dictionary_encode(cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells, "encode")
        (numbers, wrong), codes = read_numbers(encoded.dictionary, notation), np.asarray(encoded.indices)
        numbers, wrong = numbers[codes], wrong[codes]
        numeric = wrong.sum() < max((known := ~np.isnan(numbers)).sum(), 1)
        return cls(
            place, codes, len(encoded.dictionary), numbers[known] if numeric else None, not (known | wrong).all()
        )

    @property
    def countable(self) -> bool:
        """Whether it holds text, dates, or whole numbers with no gap."""
        return self.numbers is None or (not self.gappy and bool((self.numbers == np.floor(self.numbers)).all()))

    @property
    def keylike(self) -> bool:
        return self.countable or (not self.gappy and self.distinct <= REPEATING * len(self.codes))

    @property
    def unique(self) -> bool:
        return self.distinct == len(self.codes) > 1

    @property
    def rising(self) -> bool:
        return self.numbers is not None and not self.gappy and bool((np.diff(self.numbers) > 0).all())


def choose_columns(table: Table, options: ReadOptions) -> Layout:
    named = [options.value_columns] if isinstance(options.value_columns, str | int) else options.value_columns
    keys, values = (
        None if names is None else [table.find(name) for name in names] for names in (options.key_columns, named)
    )
    if keys is None or values is None:
        flat = [place for place, column in enumerate(table.columns) if not pa.types.is_nested(column.type)]
        cells = sampled([table.columns[place] for place in flat])
        free = [Profile.of(place, each, table.notation) for place, each in zip(flat, cells, strict=True)]
        free = [each for each in free if each.place not in (keys or values or ())]
        folded = None if options.fold_time is None else table.find(options.fold_time)
        if _is_stamp(table, free[-1:]) and free[-1].place != folded and len(free) + len(keys or values or ()) > 3:
            free.pop()
        if values is not None:
            keys = _keys_for_values(table, free)
        else:
            keys, values = _inferred(table, free) if keys is None else (keys, _numeric(free))
        keys = keys if folded is None or folded in keys else [*keys, folded]
        values = [place for place in values if place != folded]
    if len({*keys, *values}) < len(keys) + len(values) or not values:
        raise ValueError(
            "key_columns and value_columns must name distinct columns, with at least one of numbers for values"
        )
    return Layout(keys, values)


def _inferred(table: Table, columns: list[Profile]) -> Layout:
    varied = [each for each in columns if each.numbers is not None or each.distinct > 1]  # not one remark throughout
    columns = varied if len(varied) > 2 else columns
    first, rest, named = columns[0], columns[1:], table.header is not None
    if first.unique and first.rising and first.countable and len(rest) > 2:  # it may only number the rows
        nameless = bool(table.header and not table.header[first.place])
        if layout := _by_design(rest, named) or (_by_convention(rest, named) if nameless else None):
            return layout
    # A first column that tells the rows apart labels a wide table, unless the next are plainly keys too.
    short_list = first.numbers is not None and (not named or len(first.codes) < 30)
    long = not first.unique or short_list or any(each.numbers is None for each in rest[:1])
    if long and (layout := _by_design(columns, named) or _by_convention(columns, named)):
        return layout
    leading = [each.countable for each in columns[:2]] == [True, True]
    if leading and not first.unique and not all(each.gappy for each in columns[2:][:3]) and len(columns) <= MOST_KEYS:
        raise ValueError(UNCLEAR)
    if first.numbers is None or (named and not first.gappy and _labels_rows(table, first)):
        return Layout([first.place], _numeric(rest))
    texts = [each for each in rest if each.numbers is None]
    if texts and not any(each.unique for each in texts):
        raise ValueError(UNCLEAR)
    return Layout([each.place for each in texts if each.unique][:1], _numeric(columns))


def _labels_rows(table: Table, first: Profile) -> bool:
    name = table.header[first.place] if table.header else ""
    return not name or (
        first.unique and (first.rising or bool(re.search(r"(?i)(^|[^a-z])id$|[a-z](?-i:I[Dd])$", name)))
    )


def _by_design(columns: Sequence[Profile], named: bool) -> Layout | None:
    """The first columns that tell the rows apart far better than chance would, and the numbers that remain."""
    if (keys := _identifying(columns[:-1] if columns[-1].numbers is not None else columns)) is None:
        return None
    rest = [each for each in columns if each.place > keys[-1] or not each.keylike]
    if not (values := _numeric(rest)) or (not named and len(values) > 1 and all(each.countable for each in rest[:-1])):
        return None
    return Layout(keys, values)


def _by_convention(columns: Sequence[Profile], named: bool) -> Layout | None:
    """Keys, and one column of values: the only one that cannot be a key, or else the last of numbers."""
    numeric, texts = _numeric(columns), [each.place for each in columns if each.numbers is None]
    if (
        len(texts) > 1
        and numeric
        and min(numeric) > max(texts)
        and _distinct(columns[: len(texts)]) == len(columns[0].codes)
    ):
        return Layout(texts, numeric)
    unfit = [each.place for each in columns if not each.keylike]
    fractions = [each.place for each in columns if not each.countable]
    values = (unfit or fractions[-1:] or numeric[-1:]) if named else sorted({*unfit, *numeric[-1:]})
    keys = [each.place for each in columns if each.place not in values]
    if len(values) > 1 and texts and len(keys) > 1 and max(keys) < min(values):
        return Layout(keys, values)
    return (
        Layout(keys, values)
        if len(values) == 1 and 2 <= len(keys) <= MOST_KEYS and (named or values == numeric[-1:])
        else None
    )


def _keys_for_values(table: Table, columns: Sequence[Profile]) -> list[int]:
    if (
        columns
        and columns[0].unique
        and columns[0].keylike
        and (len(columns[0].codes) >= 30 or columns[0].numbers is None)
    ):
        return _identifying(columns[1:]) or [columns[0].place]
    return _identifying(columns) or [
        each.place for each in columns if each.keylike and (not table.header or table.header[each.place])
    ]


def _identifying(columns: Sequence[Profile]) -> list[int] | None:
    keys: list[Profile] = []
    for column in (each for each in columns if each.keylike):
        if (distinct := _distinct([*keys, column])) == _distinct(keys):
            continue  # it describes an earlier key, as a name does an id
        keys.append(column)
        rows, cells = len(column.codes), math.prod(each.distinct for each in keys)
        by_chance = rows + cells * math.expm1(-rows / cells)
        if len(keys) > 1 and by_chance >= CHANCE_REPEATS and rows - distinct <= TOLERATED * by_chance:
            return [each.place for each in keys]
        if distinct == rows:
            break
    return None


def _distinct(columns: Sequence[Profile]) -> int:
    groups = np.zeros(1, np.int64)
    for column in columns:
        groups = np.unique(groups * column.distinct + column.codes, return_inverse=True)[1]
    return int(groups.max()) + 1


def _numeric(columns: Sequence[Profile]) -> list[int]:
    return [each.place for each in columns if each.numbers is not None]


def _is_stamp(table: Table, last: Sequence[Profile]) -> bool:
    """Whether a last column says when each row was recorded."""
    if not last or last[0].gappy:
        return False
    if table.header:
        return bool(re.search(STAMP, table.header[last[0].place].lower())) and (
            last[0].numbers is None or _is_unix(last[0])
        )
    return _is_unix(last[0])


def _is_unix(column: Profile) -> bool:
    numbers = column.numbers
    return (
        numbers is not None
        and column.countable
        and any(low < numbers.min() and numbers.max() < high for low, high in UNIX_TIMES)
    )
