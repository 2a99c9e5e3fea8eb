"""From a column of labels to a mode: each row's index, and the labels in their natural order."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.advice import option
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.asides import SPREADSHEET_ERROR
from tensorcomp.io.tables.dates import parse_dates, parse_times
from tensorcomp.io.tables.numbers import is_text, read_numbers
from tensorcomp.io.tables.spelling import DATE_NAME, dates_in_numbers
from tensorcomp.io.tables.table import Table
from tensorcomp.observations import Axis
from tensorcomp.observations.axes import format_dates, format_label
from tensorcomp.observations.times import assemble_dates
from tensorcomp.support.errors import DataWarning, warn

# Larger Unix times are in milliseconds.
LATEST_SECONDS = 1e11


class Key(NamedTuple):
    indices: ndarray
    axis: Axis


class Spellings(NamedTuple):
    """A column as its distinct cells, in the order in which they first appear."""

    codes: ndarray
    cells: pa.Array  # text

    @classmethod
    def of(cls, table: Table, column: int) -> "Spellings":
        encoded = pc.dictionary_encode(table.columns[column], null_encoding="encode").combine_chunks()
        cells = encoded.dictionary
        if pa.types.is_timestamp(cells.type) and cells.type.tz:
            cells = pc.local_timestamp(cells)
        texts = (
            pa.array([None if each is None else format_label(each) for each in cells.to_pylist()], pa.string())
            if not is_text(cells)
            else cells
        )
        # An accent may be typed in two ways, and a space in several.
        merged = pc.dictionary_encode(
            pc.replace_substring(composed(texts.cast(pa.string()).fill_null("")), "\u00a0", " ")
        )
        found = cls(np.asarray(merged.indices)[np.asarray(encoded.indices)], merged.dictionary)
        found.refuse(table, column, pc.equal(found.cells, ""), "a label is missing")
        found.refuse(table, column, pc.match_substring_regex(found.cells, SPREADSHEET_ERROR), "{} is not a label")
        return found

    def refuse(self, table: Table, column: int, wrong: ndarray | pa.Array, complaint: str) -> None:
        if (wrong := np.asarray(wrong)).any():
            code = int(wrong.argmax())
            place, cell = table.place(column, int((self.codes == code).argmax())), f'"{self.cells[code].as_py()}"'
            raise ValueError(
                f"{place}: {complaint.format(cell)}. If the column holds no keys, pass {option('key_columns', [])}"
            )


def labelled_key(table: Table, column: int, options: ReadOptions) -> Key:
    """Numbers and dates are sorted, and equal ones merged. Other labels keep the order of the file."""
    codes, cells = spellings = Spellings.of(table, column)
    name = table.label(column)
    if pc.all(pc.ascii_is_decimal(cells)).as_py():  # ids keep their leading zeros, and all their digits
        digits = pc.ascii_ltrim(cells, "0")
        order = np.asarray(
            pc.sort_indices(
                pa.table([pc.binary_length(digits), digits], ["a", "b"]), [("a", "ascending"), ("b", "ascending")]
            )
        )
        axis = Axis(name, tuple(cells.take(order).to_pylist()), "number")
        return _dated(Key(order.argsort().astype(np.int32)[codes], axis))
    numbers, wrong = read_numbers(cells, table.notation._replace(missing=()))
    if not wrong.any() and np.isfinite(numbers).any():
        spellings.refuse(table, column, ~np.isfinite(numbers), "{} is not a label, where the others are numbers")
        return _dated(_sorted(codes, numbers, Axis(name, (), "number")))
    if (moments := _moments(table, column, spellings, options)) is not None:
        return _sorted(codes, moments, Axis(name, (), "date"))
    if (times := parse_times(cells)) is not None:
        return _times(codes, times, name)
    warn_of_near_twins(cells, table.name(column))
    return Key(codes, Axis(name, tuple(cells.to_pylist())))


def assembled_key(table: Table, parts: Mapping[str, int]) -> Key:
    """One mode of dates, from columns such as year, month and day."""
    name = "-".join(table.label(column) for column in parts.values())
    moments = assemble_dates({part: table.numbers(column) for part, column in parts.items()})
    if moments is None:
        raise ValueError(f"not every row has a date in {name}")
    return _sorted(np.arange(len(moments)), moments, Axis(name, (), "date"))


def folded_keys(table: Table, column: int, options: ReadOptions) -> list[Key]:
    """The day and the time of day, from dates or from Unix times."""
    spellings, name = Spellings.of(table, column), table.label(column)
    if (moments := _moments(table, column, spellings, options)) is None:
        seconds = read_numbers(spellings.cells, table.notation)[0]
        spellings.refuse(table, column, ~(seconds > 1e8), "fold_time needs dates or Unix times, and {} is neither")
        moments = (seconds * (1e3 if seconds.max() > LATEST_SECONDS else 1e6)).astype("datetime64[us]")
    days = moments.astype("datetime64[D]")
    times = _times(spellings.codes, np.datetime64(0, "us") + (moments - days), f"{name} (time)")
    return [_sorted(spellings.codes, days, Axis(f"{name} (day)", (), "day")), times]


def index_keys(table: Table, columns: list[int], options: ReadOptions, each_alone: bool) -> list[Key]:
    """Indices count from 1 unless there is a 0: in any column, or with `each_alone` in that one."""
    spellings = [Spellings.of(table, column) for column in columns]
    numbers = [read_numbers(each.cells, table.notation._replace(missing=()))[0] for each in spellings]
    if options.shape is not None and len(options.shape) != len(columns):
        raise ValueError(
            f"shape must have a size for each of the {len(columns)} columns of indices, got {options.shape}"
        )
    for column, each, values in zip(columns, spellings, numbers, strict=True):
        each.refuse(
            table,
            column,
            ~((values >= 0) & (values < 2**53)) | (values != np.floor(values)),
            "{} is not an index, a whole number",
        )
    keys, least = [], min(values.min() for values in numbers)
    for mode, (column, each, values) in enumerate(zip(columns, spellings, numbers, strict=True)):
        base = int(min(values.min() if each_alone else least, 1)) if options.index_base is None else options.index_base
        end = int(values.max()) + 1 if options.shape is None else base + options.shape[mode]
        each.refuse(table, column, (values < base) | (values >= end), f"{{}} is not an index from {base} to {end - 1}")
        keys.append(
            Key((values.astype(np.int64) - base)[each.codes], Axis(table.label(column), range(base, end), "number"))
        )
    return keys


def _dated(key: Key) -> Key:
    """Numbers that spell dates keep their labels, and get their times."""
    if not DATE_NAME.search(key.axis.name):
        return key
    return Key(
        key.indices, replace(key.axis, coordinates=dates_in_numbers(np.array(key.axis.labels, float), key.axis.name))
    )


def warn_of_near_twins(cells: pa.Array, column: str) -> None:
    """Among distinct labels."""
    plain = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(cells, "NFKC")), r"\s+", " ")
    codes = np.asarray(pc.dictionary_encode(plain).indices)
    repeated = np.flatnonzero(np.bincount(codes) > 1)
    if len(repeated):
        first, second = cells.take(np.flatnonzero(codes == repeated[0])[:2]).to_pylist()
        others = f", and so do {len(repeated) - 1} more" * (len(repeated) > 1)
        twins = f'"{first}" and "{second}" differ only in case, width or spaces{others}'
        warn(f"in {column}, {twins}; they are kept apart", DataWarning)


def composed(cells: pa.Array) -> pa.Array:
    """With each accent typed in one way."""
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    return pa.array(cell and unicodedata.normalize("NFC", cell) for cell in cells.to_pylist())


def _moments(table: Table, column: int, spellings: Spellings, options: ReadOptions) -> ndarray | None:
    try:
        return parse_dates(spellings.cells, options.day_first)
    except ValueError as error:
        quoted = re.match('"(.*)"', str(error))
        code = pc.index(pc.starts_with(spellings.cells, quoted[1] if quoted else ""), True).as_py()
        raise ValueError(f"{table.place(column, int((spellings.codes == code).argmax()))}: {error}") from None


def _sorted(codes: ndarray, values: ndarray, axis: Axis) -> Key:
    distinct, places = np.unique(values, return_inverse=True)
    labels = format_dates(distinct) if distinct.dtype.kind == "M" else tuple(map(format_label, distinct.tolist()))
    return Key(places.astype(np.int32)[codes], Axis(axis.name, labels, axis.kind))


def _times(codes: ndarray, moments: ndarray, name: str) -> Key:
    distinct, places = np.unique(moments, return_inverse=True)
    return Key(
        places.astype(np.int32)[codes], Axis(name, tuple(each.time().isoformat() for each in distinct.tolist()), "time")
    )
