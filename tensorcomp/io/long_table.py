"""Tables with one entry a row: CSV and its relatives, and FROSTT's .tns."""

import csv
import io
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.delimited import Table, split_table
from tensorcomp.io.entry_lists import count_gaps, gaps_of
from tensorcomp.io.numbers import format_numbers, looks_numeric, parse_numbers
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.io.text import read_text
from tensorcomp.models import Model
from tensorcomp.observations import Observations, checks

TOOLBOX_WORDS = (b"sptensor", b"tensor", b"ktensor", b"matrix")


def read_table(path: Path, options: ReadOptions) -> Source:
    text, notes = read_text(path, options.encoding)
    if text[:20].split(b"\n")[0].strip() in TOOLBOX_WORDS:
        raise ValueError("it is in Tensor Toolbox's text format, which is not supported. Remove its header lines.")
    suffix = Path(path.name.removesuffix(".gz")).suffix
    frostt = suffix.lower() == ".tns"
    table = split_table(text, options.delimiter)
    keys, target = _choose_columns(table, options)

    numbers = [_whole_numbers(table, key) for key in keys]
    bases = _bases([int(column.min()) for column in numbers], options.index_base, frostt)
    indices = np.stack(numbers) - np.array(bases)[:, None]
    shape = options.shape or indices.max(1) + 1
    _require_within(table, keys, indices, checks.check_shape(shape), bases)
    values, decimal = parse_numbers(
        table.columns[target], options, table.delimiter, partial(table.place, column=target)
    )
    known = ~np.isnan(values)
    data = Observations(indices[:, known], values[known], shape)

    def write(model: Model, stream: BinaryIO) -> None:
        columns = [column.combine_chunks() for column in table.columns]
        wanted = gaps_of(data) if known.all() else indices[:, ~known]
        cells = format_numbers(model.predict(wanted).cpu().numpy(), decimal)
        if known.all():
            added = {key: pc.cast(row + base, pa.string()) for key, row, base in zip(keys, wanted, bases, strict=True)}
            added[target], blank = cells, pa.repeat("", len(cells))
            columns = [pa.concat_arrays([old, added.get(place, blank)]) for place, old in enumerate(columns)]
        else:
            columns[target] = pc.replace_with_mask(columns[target], pa.array(~known), cells)
        _write_rows(stream, table, columns)

    counted = ", ".join(f"{table.name(key)} from {base}" for key, base in zip(keys, bases, strict=True))
    notes += [f"indices in {counted}", f"values in {table.name(target)}"]
    return Source(data, suffix, write if not known.all() or count_gaps(data) is not None else None, tuple(notes))


def _choose_columns(table: Table, options: ReadOptions) -> tuple[list[int], int]:
    """By default the values are the last column, or under a header the only one that cannot be indices."""
    every = range(len(table.columns))
    keys = None if options.key_columns is None else [_find(table, name) for name in options.key_columns]
    others = [column for column in every if column not in (keys or ())]
    if options.value_column is not None:
        target = _find(table, options.value_column)
    elif keys is None or len(others) == 1:
        fractional = [column for column in others if not table.is_whole(column)]
        numeric = len(fractional) == 1 and all(map(looks_numeric, table.columns[fractional[0]][:1].to_pylist()))
        target = fractional[0] if numeric and table.header else others[-1]
    else:
        raise ValueError("value_column must say which of the other columns holds the values")
    if keys is None:
        # A nameless first column under a header is the row numbers that pandas and R write.
        keys = [column for column in every if column != target and (column or not table.header or table.header[0])]
    if len({*keys, target}) != len(keys) + 1 or len(keys) < 2:
        names = ", ".join(table.name(column) for column in (*keys, target))
        raise ValueError(f"two or more columns of indices and another of values are needed, got {names}")
    return keys, target


def _find(table: Table, name: str | int) -> int:
    if table.header and table.header.count(str(name)) == 1:
        return table.header.index(str(name))
    if isinstance(name, int) and 0 <= name < len(table.columns):
        return name
    names = f"one of {', '.join(table.header)}, or " if table.header else ""
    raise ValueError(f"no single column is {name!r}; give {names}a number from 0 to {len(table.columns) - 1}")


def _whole_numbers(table: Table, column: int) -> ndarray:
    try:
        numbers = parse_numbers(
            table.columns[column], ReadOptions(), table.delimiter, partial(table.place, column=column)
        )
    except ValueError as error:  # whose advice is for a column of values
        cause = str(error).partition(". If it means")[0]
        raise ValueError(f"{cause}. If the column holds no indices, set key_columns and value_column") from None
    wrong = ~((numbers.values >= 0) & (numbers.values <= checks.MAX_INDEX) & (numbers.values % 1 == 0))
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f'{table.place(row, column)}: "{table.columns[column][row].as_py()}" is not an index, a whole number '
            f"from 0 to {checks.MAX_INDEX}. If the column holds none, set key_columns and value_column"
        )
    return numbers.values.astype(np.int64)


def _bases(least: list[int], given: int | None, frostt: bool) -> list[int]:
    """Indices count from 1 unless there is a 0. In FROSTT files, each mode decides for itself."""
    if given is not None:
        return [given] * len(least)
    return [min(index if frostt else min(least), 1) for index in least]


def _require_within(table: Table, keys: list[int], indices: ndarray, shape: tuple[int, ...], bases: list[int]) -> None:
    if len(shape) != len(keys):
        raise ValueError(f"shape must have a size for each of the {len(keys)} columns of indices, got {shape}")
    for key, row, size, base in zip(keys, indices, shape, bases, strict=True):
        if (outside := (row < 0) | (row >= size)).any():
            raise ValueError(f"{table.place(int(outside.argmax()), key)}: indices run from {base} to {size - 1 + base}")


def _write_rows(stream: BinaryIO, table: Table, columns: list[pa.Array]) -> None:
    text = io.TextIOWrapper(stream, "utf-8", newline="")
    writer = csv.writer(text, delimiter=table.delimiter, lineterminator="\n")
    if table.header:
        writer.writerow(table.header)
    for batch in pa.table(columns, names=[str(place) for place in range(len(columns))]).to_batches(2**16):
        writer.writerows(zip(*(column.to_pylist() for column in batch.columns), strict=True))
    text.detach()
