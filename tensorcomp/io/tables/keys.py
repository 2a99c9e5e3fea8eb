"""Turning a column of labels into a mode: each row's index, and the labels in their natural order.

A mode of times may also gain slices, for the hour that comes twice and for the steps that have no row.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.source import ReadOptions, format_option
from tensorcomp.io.tables.headers import SPREADSHEET_ERROR
from tensorcomp.io.tables.numbers import is_text, read_numbers
from tensorcomp.io.tables.table import Table
from tensorcomp.observations import Axis
from tensorcomp.observations.axes import format_dates, format_label
from tensorcomp.observations.steps import place_on_grid
from tensorcomp.observations.tables.dates import encode_numeric_dates, parse_dates, parse_times
from tensorcomp.observations.tables.modes import Key, attach_dates, make_sorted_key, make_time_of_day_key
from tensorcomp.observations.times import COORDINATE, number_distinct_rows, read_coordinates
from tensorcomp.support.errors import DataWarning, warn

# Larger Unix times are in milliseconds.
LATEST_SECONDS = 1e11
# A series has rows for at least this share of its keys' cells. A sparser table is a list of events.
FULL = 0.4
# Fewer times than this are too few to be treated as a series.
FEWEST_TIMES = 6
# Clocks go back on a weekend night in these months, counted from 0: the autumns of both hemispheres.
AUTUMNS = (2, 3, 8, 9, 10)
# They do so before this hour.
LATEST_HOUR = 4


class Spellings(NamedTuple):
    """A column's distinct cells, in the order in which they first appear, and each row's number among them."""

    codes: ndarray
    cells: pa.Array  # text

    @classmethod
    def from_column(cls, table: Table, column: int) -> "Spellings":
        """Encode a column of labels as text. Raise if a label is missing, or is a spreadsheet's error."""
        encoded = pc.dictionary_encode(table.columns[column], null_encoding="encode").combine_chunks()
        cells = encoded.dictionary
        if pa.types.is_timestamp(cells.type) and cells.type.tz:
            cells = pc.local_timestamp(cells)
        if not is_text(cells):
            cells = pa.array([None if each is None else format_label(each) for each in cells.to_pylist()], pa.string())
        # An accent may be typed in two ways, and a space in several.
        cells = normalise_accents(cells.cast(pa.string()).fill_null(""))
        merged = pc.dictionary_encode(pc.replace_substring(cells, "\u00a0", " "))
        found = cls(np.asarray(merged.indices)[np.asarray(encoded.indices)], merged.dictionary)
        found.refuse(table, column, pc.equal(found.cells, ""), "a label is missing")
        found.refuse(table, column, pc.match_substring_regex(found.cells, SPREADSHEET_ERROR), "{} is not a label")
        return found

    def refuse(self, table: Table, column: int, wrong: ndarray | pa.Array, complaint: str) -> None:
        """Raise if `wrong` marks any of the distinct cells. The first one takes the place of {} in the `complaint`."""
        if (wrong := np.asarray(wrong)).any():
            code = int(wrong.argmax())
            place = table.describe_cell(column, int((self.codes == code).argmax()))
            cell = f'"{self.cells[code].as_py()}"'
            advice = format_option("key_columns", [])
            raise ValueError(f"{place}: {complaint.format(cell)}. If the column holds no keys, pass {advice}")


def read_label_key(table: Table, column: int, options: ReadOptions) -> Key:
    """Return the mode that a column of labels makes.

    Numbers and dates are sorted, and equal ones merged. Other labels keep the order of the file.
    """
    codes, cells = spellings = Spellings.from_column(table, column)
    name = table.get_label(column)
    if pc.all(pc.ascii_is_decimal(cells)).as_py():  # ids keep their leading zeros, and all their digits
        digits = pc.ascii_ltrim(cells, "0")
        sortable = pa.table({"length": pc.binary_length(digits), "digits": digits})
        order = np.asarray(pc.sort_indices(sortable, [("length", "ascending"), ("digits", "ascending")]))
        axis = Axis(name, tuple(cells.take(order).to_pylist()), "number")
        return attach_dates(Key(order.argsort().astype(np.int32)[codes], axis))
    numbers, wrong = read_numbers(cells, table.notation._replace(missing=()))
    if not wrong.any() and np.isfinite(numbers).any():
        spellings.refuse(table, column, ~np.isfinite(numbers), "{} is not a label, where the others are numbers")
        return attach_dates(make_sorted_key(codes, numbers, Axis(name, (), "number")))
    if (moments := _parse_key_dates(table, column, spellings, options)) is not None:
        return make_sorted_key(codes, moments, Axis(name, (), "date"))
    labels = tuple(cells.to_pylist())
    if (times := parse_times(labels)) is not None:
        return make_time_of_day_key(codes, times, name)
    warn_of_similar_labels(cells, table.describe_column(column))
    return Key(codes, Axis(name, labels))


def fold_time_key(table: Table, column: int, options: ReadOptions) -> list[Key]:
    """Return a mode of days and a mode of times of day, from a column of dates or of Unix times."""
    spellings = Spellings.from_column(table, column)
    name = table.get_label(column)
    if (moments := _parse_key_dates(table, column, spellings, options)) is None:
        seconds = read_numbers(spellings.cells, table.notation)[0]
        spellings.refuse(table, column, ~(seconds > 1e8), "fold_time needs dates or Unix times, and {} is neither")
        moments = (seconds * (1e3 if seconds.max() > LATEST_SECONDS else 1e6)).astype("datetime64[us]")
    days = moments.astype("datetime64[D]")
    times = make_time_of_day_key(spellings.codes, np.datetime64(0, "us") + (moments - days), f"{name} (time)")
    return [make_sorted_key(spellings.codes, days, Axis(f"{name} (day)", (), "day")), times]


def read_index_keys(table: Table, columns: list[int], options: ReadOptions, each_alone: bool) -> list[Key]:
    """Return the modes of columns that hold indices.

    Indices count from 1 unless there is a 0: in any column, or with `each_alone` in that one.
    """
    spellings = [Spellings.from_column(table, column) for column in columns]
    numbers = [read_numbers(each.cells, table.notation._replace(missing=()))[0] for each in spellings]
    if options.shape is not None and len(options.shape) != len(columns):
        raise ValueError(
            f"shape must have a size for each of the {len(columns)} columns of indices, got {options.shape}"
        )
    for column, each, values in zip(columns, spellings, numbers, strict=True):
        wrong = ~((values >= 0) & (values < 2**53)) | (values != np.floor(values))
        each.refuse(table, column, wrong, "{} is not an index, a whole number")
    least = min(values.min() for values in numbers)
    keys = []
    for mode, (column, each, values) in enumerate(zip(columns, spellings, numbers, strict=True)):
        base = options.index_base
        if base is None:
            base = int(min(values.min() if each_alone else least, 1))
        end = int(values.max()) + 1 if options.shape is None else base + options.shape[mode]
        each.refuse(table, column, (values < base) | (values >= end), f"{{}} is not an index from {base} to {end - 1}")
        axis = Axis(table.get_label(column), range(base, end), "number")
        keys.append(Key((values.astype(np.int64) - base)[each.codes], axis))
    return keys


def warn_of_similar_labels(cells: pa.Array, column: str) -> None:
    """Warn if two of the distinct labels in `cells` differ only in case, width or spaces."""
    plain = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(cells, "NFKC")), r"\s+", " ")
    codes = np.asarray(pc.dictionary_encode(plain).indices)
    repeated = np.flatnonzero(np.bincount(codes) > 1)
    if len(repeated):
        first, second = cells.take(np.flatnonzero(codes == repeated[0])[:2]).to_pylist()
        others = f", and so do {len(repeated) - 1} more" if len(repeated) > 1 else ""
        finding = f'"{first}" and "{second}" differ only in case, width or spaces{others}'
        warn(f"in {column}, {finding}; they are kept apart", DataWarning)


def normalise_accents(cells: pa.Array) -> pa.Array:
    """Return the text in Unicode's composed form, so that each accent is typed in one way."""
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    return pa.array(cell and unicodedata.normalize("NFC", cell) for cell in cells.to_pylist())


def _parse_key_dates(table: Table, column: int, spellings: Spellings, options: ReadOptions) -> ndarray | None:
    """Parse the distinct cells as `parse_dates` does, and add the row and the column to any complaint."""
    try:
        return parse_dates(spellings.cells.to_pylist(), options.day_first)
    except ValueError as error:
        quoted = re.match('"(.*)"', str(error))
        code = pc.index(pc.starts_with(spellings.cells, quoted[1] if quoted else ""), True).as_py()
        raise ValueError(f"{table.describe_cell(column, int((spellings.codes == code).argmax()))}: {error}") from None


def find_time_mode(keys: Sequence[Key]) -> int | None:
    """Return the first mode of dates, or of numbers named like time; or None unless the table is a series."""
    if len(keys[0].indices) < FULL * math.prod(len(key.axis) for key in keys):
        return None
    for mode, (_, axis) in enumerate(keys):
        named = axis.kind == "number" and not isinstance(axis.labels, range) and COORDINATE.fullmatch(axis.name)
        if (axis.kind == "date" or axis.coordinates is not None or named) and len(axis) >= FEWEST_TIMES:
            return mode
    return None


def with_repeated_hours(keys: Sequence[Key], mode: int) -> Key:
    """Return the key of `mode` with new last slices, for the second readings of an hour in which clocks go back."""
    indices, axis = keys[mode]
    moments = read_coordinates(axis)
    if moments is None or axis.kind != "date":
        return keys[mode]
    days = moments.astype("datetime64[D]")
    night = (moments - days < np.timedelta64(LATEST_HOUR, "h")) & ~np.is_busday(days) & (moments != days).any()
    rows = np.flatnonzero((night & np.isin(moments.astype("datetime64[M]").astype(int) % 12, AUTUMNS))[indices])
    if len(rows) == 0:
        return keys[mode]
    again = np.delete(rows, np.unique(number_distinct_rows([key.indices[rows] for key in keys]), return_index=True)[1])
    repeated, places = np.unique(indices[again], return_inverse=True)
    indices = indices.copy()
    indices[again] = len(axis) + places
    return Key(indices, replace(axis, labels=(*axis.labels, *(str(axis.labels[each]) for each in repeated))))


def with_absent_steps(axis: Axis) -> Axis:
    """Return the axis with the steps in time that have no row. A few rows in a long span get none.

    The new steps come last, so that the file's own slices keep their indices.
    """
    moments = read_coordinates(axis)
    if moments is None:
        return axis
    absent = place_on_grid(moments).absent
    if not 0 < len(absent) <= len(axis):
        return axis
    labels: Sequence[str]
    if axis.coordinates is not None:
        labels = encode_numeric_dates(absent, float(axis.labels[0]), moments[0])
        axis = replace(axis, coordinates=np.concatenate([moments, absent]))
    elif axis.kind == "date":
        labels = format_dates(absent)
    else:
        labels = [format_label(float(f"{number:.12g}")) for number in absent.tolist()]
    return replace(axis, labels=(*map(str, axis.labels), *labels))


def place_added_rows(rows: ndarray, added: ndarray, axes: Sequence[Axis], mode: int) -> tuple[ndarray, ndarray] | None:
    """Find where the `added` rows belong among the file's `rows`. Both are indices (keys, count).

    Returns:
        The order of the added rows, and how many of the file's rows go before each. It is None unless the file is
            sorted by time, in either direction, or by its series and then by time.
    """
    moments = read_coordinates(axes[mode])
    assert moments is not None
    every = np.concatenate([rows, added], 1)
    count = rows.shape[1]
    clocks = [every[other] for other, axis in enumerate(axes) if axis.kind == "time"]
    times = number_distinct_rows([place_on_grid(moments).numbers[every[mode]], *clocks])
    others = [every[other] for other, axis in enumerate(axes) if other != mode and axis.kind != "time"]
    series = number_distinct_rows(others) if others else np.zeros_like(times)
    series = np.unique(series, return_index=True)[1][series]  # by first appearance
    for direction in (times, times.max() - times):
        for ranks in (direction, series * len(times) + direction):
            if (np.diff(ranks[:count]) >= 0).all():
                order = np.argsort(ranks[count:], kind="stable")
                return order, np.searchsorted(ranks[:count], ranks[count:][order], "right")
    return None


def read_column_keys(table: Table, column: int, axis: Axis, options: ReadOptions) -> Sequence[Key]:
    """Return the key in a column, with labels spelled as on the `axis`. Dates that were folded give two."""
    if axis.kind in ("text", "variable"):
        codes, cells = Spellings.from_column(table, column)
        return [Key(codes, Axis("", tuple(cells.to_pylist())))]
    if axis.kind == "day":
        return fold_time_key(table, column, options)
    return [read_label_key(table, column, options)]
