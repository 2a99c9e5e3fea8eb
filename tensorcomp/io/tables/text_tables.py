"""CSV and its relatives, read and written in the style that they came in."""

import csv
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.delimited import Split, split_table
from tensorcomp.io.tables.numbers import PLAIN, Notation, decimal_mark, format_numbers
from tensorcomp.io.tables.table import Changes, Table, sampled
from tensorcomp.io.text import Text

# What a spreadsheet would run. It is written after an apostrophe, which reading takes off again.
FORMULA = r"[=@].|[-+].*[-+*/(!|]"
ROWS_AT_ONCE = 2**16


def text_table(text: Text, options: ReadOptions) -> Table:
    split = split_table(text.content, options.delimiter, options.header)

    def save(path: Path, changes: Changes) -> None:
        columns = [_changed(cells, place, changes, table.notation.decimal) for place, cells in enumerate(table.columns)]
        columns += [cells_of(values, table.notation.decimal) for values in changes.extra.values()]
        title = b"".join(line + b"\n" for line in split.text.split(b"\n", split.top_line)[: split.top_line])
        with text.writing(path) as stream:
            stream.write(title.decode().lstrip("\n"))
            write_rows(stream, table.header and [*table.header, *changes.extra], columns, split.delimiter)

    table = table_of(split, options, "line", save, text.notes)
    return table


def table_of(
    split: Split, options: ReadOptions, unit: str, save: Callable[[Path, Changes], None], notes: tuple[str, ...]
) -> Table:
    # Semicolons are the sign of a country where 1.234 may be a thousand and more.
    decimal = options.decimal or decimal_mark(cells[:: -(-len(cells) // 2000)] for cells in sampled(split.columns))
    if decimal is None and split.delimiter != ";" and not any(_has_comma(cells) for cells in sampled(split.columns)):
        decimal = "."
    header, columns = split.header and [re.sub(f"^'(?={FORMULA})", "", name) for name in split.header], split.columns
    if b"'" in split.text:
        columns = [pc.replace_substring_regex(column, f"^'({FORMULA})", r"\1") for column in columns]

    def row_name(row: int) -> str:
        return f"{unit} {next(itertools.islice(split.lines(), row, None)) + 1}"

    return Table(header, columns, Notation(decimal, options.missing_marks), row_name, save, notes)


def write_rows(stream: TextIO, header: Sequence[str] | None, columns: Sequence[pa.Array], delimiter: str = ",") -> None:
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    if header:
        writer.writerow(_inert(pa.array(header)).to_pylist())
    for first in range(0, len(columns[0]), ROWS_AT_ONCE):
        parts = (_inert(column[first : first + ROWS_AT_ONCE]).to_pylist() for column in columns)
        writer.writerows(zip(*parts, strict=True))


def cells_of(values: ndarray, decimal: str | None) -> pa.Array:
    return (
        pa.array(np.where(values, "1", "0")) if values.dtype == bool else format_numbers(values, decimal).fill_null("")
    )


def _changed(column: pa.ChunkedArray, place: int, changes: Changes, decimal: str | None) -> pa.Array:
    cells = pa.concat_arrays([*column.chunks, changes.keys.get(place, pa.repeat("", changes.added))])
    return pc.coalesce(format_numbers(changes.values[place], decimal), cells) if place in changes.values else cells


def _inert(cells: pa.Array) -> pa.Array:
    runs = pc.match_substring_regex(cells, f"^({FORMULA})")
    if runs.true_count == 0:
        return cells
    runs = pc.and_not(runs, pc.match_substring_regex(pc.replace_substring(cells, ",", "."), PLAIN))
    return pc.if_else(runs, pc.binary_join_element_wise("'", cells, ""), cells)


def _has_comma(cells: pa.Array) -> bool:
    return pc.match_substring_regex(cells, r"^[-+]?\d+,\d+$").true_count > 0
