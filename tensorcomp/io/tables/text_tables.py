"""CSV and its relatives. What is not filled is written back as it was."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.affixes import bare, common_unit
from tensorcomp.io.tables.delimited import Split, split_table
from tensorcomp.io.tables.numbers import Notation, decimal_mark, format_numbers, looks_numeric
from tensorcomp.io.tables.records import Record, quoted
from tensorcomp.io.tables.table import Changes, Table, sampled
from tensorcomp.io.text import Text

# What a spreadsheet would run: a formula; or after a sign, a call, a link, a reference or a sum. It is written after an
# apostrophe, which reading takes off again.
FORMULA = r"[=@].|[-+].*([A-Za-z.]\(|[!|])|[-+][-+ (]*(\$?[A-Z]{1,3}\$?\d+|[\d.]+\)*) *[-+*/^&][-+*/^&$()A-Z\d. ]+$"
RUNS = re.compile(FORMULA)
ROWS_AT_ONCE = 2**16


def text_table(text: Text, options: ReadOptions) -> Table:
    split = split_table(text.content, options.delimiter, options.header)

    def save(path: Path, changes: Changes) -> None:
        with text.writing(path) as stream:
            stream.writelines(_lines(text.content, split, table, changes))

    table = table_of(split, options, "line", save, text.notes)
    return table


def table_of(
    split: Split, options: ReadOptions, unit: str, save: Callable[[Path, Changes], None], notes: tuple[str, ...]
) -> Table:
    samples = [cells[:: -(-len(cells) // 2000)] for cells in sampled(split.columns[:2000])]
    decimal = options.decimal or decimal_mark(samples)
    # Semicolons are the sign of a country where 1.234 may be a thousand and more.
    if decimal is None and split.delimiter != ";" and not any(map(_has_comma, samples)):
        decimal = "."
    header, columns = split.header and [re.sub(f"^'(?={FORMULA})", "", name) for name in split.header], split.columns
    if b"'" in split.text:
        columns = [pc.replace_substring_regex(column, f"^'({FORMULA})", r"\1") for column in columns]
    if len(columns) > 2 and _has_dittos(columns[0], columns[1]):
        columns = [pc.fill_null_forward(pc.if_else(pc.equal(columns[0], ""), None, columns[0])), *columns[1:]]
        notes += ("an empty label in the first column is the one above it",)

    def row_name(row: int) -> str:
        return f"{unit} {next(itertools.islice(split.lines(), row, None), row) + 1}"

    return Table(header, columns, Notation(decimal, options.missing_marks), row_name, save, notes + split.notes)


def write_rows(stream: TextIO, header: Sequence[str], columns: Sequence[pa.Array]) -> None:
    """A new table, with commas."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in _rows(columns))


def cells_of(values: ndarray, decimal: str | None) -> pa.Array:
    if values.dtype == bool:
        return pa.array(np.where(values, "1", "0"))
    return format_numbers(values, decimal).fill_null("")


def _lines(original: bytes, split: Split, table: Table, changes: Changes) -> Iterator[str]:
    """The text again, with its gaps filled, its new columns, and its new rows in their places."""
    delimiter, count = split.delimiter, len(table)
    joint = "::" if delimiter == "\t" and b"\t" not in original else delimiter
    places = [split.places[column] for column in changes.values]
    fills = [_fills(table, column, changes) for column in changes.values]
    extras = [cells_of(values, table.notation.decimal) for values in changes.extra.values()]

    def line(raw: list[str], new: Sequence[str | None], at: Sequence[int]) -> str:
        raw = [*raw, *[""] * len(extras)]
        for place, cell in zip([*at, *range(split.width, len(raw))], new, strict=True):
            if cell is not None:
                raw[place] = quoted(_inert(cell), delimiter) or '""' * (delimiter == " ")
        return joint.join(raw) + "\n"

    own = _rows([cells[:count] for cells in fills + extras])
    keyed = [split.places[column] for column in changes.keys] + places
    blank = ['""' * (delimiter == " ")] * split.width
    added = (
        line(blank, new, keyed) for new in _rows([*changes.keys.values(), *(each[count:] for each in fills + extras)])
    )
    before = np.bincount(
        np.full(changes.added, count) if changes.places is None else changes.places, minlength=count + 1
    )
    source, row = io.TextIOWrapper(io.BytesIO(original), "utf-8", newline="\n"), 0
    for record, is_data in split.records():
        verbatim, raw = "".join(itertools.islice(source, record.lines)), _inert_cells(record, delimiter)
        if not is_data:
            if extras and table.header and record.line == split.top_line:
                raw = [*raw, *(quoted(_inert(name), delimiter) for name in changes.extra)]
            elif extras and len(raw) == split.width:
                raw = [*raw, *[""] * len(extras)]
            yield verbatim if raw is record.raw else joint.join(raw) + "\n"
            continue
        yield from itertools.islice(added, before[row]) if before[row] else ()
        new, row = next(own, ()), row + 1
        untouched = raw is record.raw and new.count(None) == len(new)
        yield verbatim.removesuffix("\n") + "\n" if untouched else line(raw, new, places)
        if row == count:
            yield from added


def _fills(table: Table, column: int, changes: Changes) -> pa.Array:
    """Null where a cell stays. Numbers get the unit that the column has."""
    values = changes.values[column]
    if column in changes.levels:
        return pa.array(changes.levels[column]).take(pa.array(values, from_pandas=True).cast(pa.int64()))
    examples = map(bare, table.columns[column][:50].to_pylist())
    prefix, suffix = common_unit(each for each in examples if looks_numeric(each.number))
    return pc.binary_join_element_wise(prefix, format_numbers(values, table.notation.decimal), suffix, "")


def _rows(columns: Sequence[pa.Array]) -> Iterator[tuple[str, ...]]:
    for first in range(0, len(columns[0]) if columns else 0, ROWS_AT_ONCE):
        yield from zip(*(column[first : first + ROWS_AT_ONCE].to_pylist() for column in columns), strict=True)


def _inert(cell: str) -> str:
    return f"'{cell}" if RUNS.match(cell) and not looks_numeric(cell) else cell


def _inert_cells(record: Record, delimiter: str) -> list[str]:
    """The record's own list, if no cell would run."""
    if not any(RUNS.match(cell.lstrip('" \t')) for cell in record.raw if not cell[:1].isalnum()):
        return record.raw
    pairs = zip(record.raw, record.cells, strict=True)
    return [raw if _inert(cell) == cell else quoted(_inert(cell), delimiter) for raw, cell in pairs]


def _has_dittos(first: pa.ChunkedArray, second: pa.ChunkedArray) -> bool:
    """Whether each label of the first column heads a run of empty cells, in which the second's start over."""
    labels = first[:2000].to_pylist()
    heads = [row for row, label in enumerate(labels) if label]
    if len(heads) < 2 or heads[0] or 2 * len(heads) > len(labels) or len({labels[row] for row in heads}) < len(heads):
        return False
    inner = second[:2000].to_pylist()
    runs = [inner[begin:end] for begin, end in itertools.pairwise([*heads, len(labels)])]
    return all(inner) and all(len(set(run)) == len(run) for run in runs) and len(set(inner)) <= len(inner) / 2


def _has_comma(cells: pa.Array) -> bool:
    return pc.match_substring_regex(cells, r"^[-+]?\d+,\d+$").true_count > 0
