"""Reading and writing CSV and its relatives. What is not filled is written back as it was."""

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
from tensorcomp.io.tables.delimited import Record, Split, quote_cell, split_table
from tensorcomp.io.tables.numbers import Notation, find_common_unit, format_numbers, infer_decimal_mark, looks_numeric
from tensorcomp.io.tables.table import Changes, Table, sample_rows
from tensorcomp.io.text import Text

# What a spreadsheet would run: a formula; or after a sign, a call, a link, a reference or a sum. It is written after an
# apostrophe, which reading takes off again.
FORMULA = r"[=@].|[-+].*([A-Za-z.]\(|[!|])|[-+][-+ (]*(\$?[A-Z]{1,3}\$?\d+|[\d.]+\)*) *[-+*/^&][-+*/^&$()A-Z\d. ]+$"
RUNS = re.compile(FORMULA)
# This many rows become Python strings at once, which bounds the memory.
ROWS_AT_ONCE = 2**16


def open_text_table(text: Text, options: ReadOptions) -> Table:
    """Return the table in delimited text."""
    split = split_table(text.content, options.delimiter, options.header)

    def save(path: Path, changes: Changes) -> None:
        with text.open_copy(path) as stream:
            stream.writelines(_generate_completed_lines(text.content, split, table, changes))

    table = make_table(split, options, "line", save, text.notes)
    return table


def make_table(
    split: Split, options: ReadOptions, unit: str, save: Callable[[Path, Changes], None], notes: tuple[str, ...]
) -> Table:
    """Return the table of split text, with its decimal mark inferred. Messages call a row a `unit`, such as "line"."""
    samples = [cells[:: -(-len(cells) // 2000)] for cells in sample_rows(split.columns[:2000])]
    decimal = options.decimal or infer_decimal_mark(samples)
    # Semicolons are the sign of a country where 1.234 may be a thousand and more.
    if decimal is None and split.delimiter != ";" and not any(map(_has_comma, samples)):
        decimal = "."
    header = split.header and [re.sub(f"^'(?={FORMULA})", "", name) for name in split.header]
    columns = split.columns
    if b"'" in split.text:
        columns = [pc.replace_substring_regex(column, f"^'({FORMULA})", r"\1") for column in columns]
    if len(columns) > 2 and _has_dittos(columns[0], columns[1]):
        columns = [pc.fill_null_forward(pc.if_else(pc.equal(columns[0], ""), None, columns[0])), *columns[1:]]
        notes += ("an empty label in the first column is the one above it",)

    def describe_row(row: int) -> str:
        return f"{unit} {next(itertools.islice(split.iterate_lines(), row, None), row) + 1}"

    notation = Notation(decimal, options.missing_marks)
    return Table(header, columns, notation, describe_row, save, notes + split.notes, split.is_header_commented)


def write_rows(stream: TextIO, header: Sequence[str], columns: Sequence[pa.Array]) -> None:
    """Write a new table with commas, in which no cell would run as a formula."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_escape_formula, header))
    writer.writerows(map(_escape_formula, row) for row in _iterate_rows(columns))


def format_cells(values: ndarray, decimal: str | None) -> pa.Array:
    """Return a new column as text: booleans as 1 and 0, and NaN as an empty cell."""
    if values.dtype == bool:
        return pa.array(np.where(values, "1", "0"))
    return format_numbers(values, decimal).fill_null("")


def _generate_completed_lines(original: bytes, split: Split, table: Table, changes: Changes) -> Iterator[str]:
    """Yield the text again, with its gaps filled, its new columns, and its new rows in their places."""
    delimiter = split.delimiter
    count = len(table)
    empty = '""' if delimiter == " " else ""
    joint = "::" if delimiter == "\t" and b"\t" not in original else delimiter
    places = [split.places[column] for column in changes.values]
    fills = [_format_fills(table, column, changes) for column in changes.values]
    extras = [format_cells(values, table.notation.decimal) for values in changes.extra.values()]

    def format_line(raw: list[str], new: Sequence[str | None], at: Sequence[int]) -> str:
        raw = [*raw, *[""] * len(extras)]
        for place, cell in zip([*at, *range(split.width, len(raw))], new, strict=True):
            if cell is not None:
                raw[place] = quote_cell(_escape_formula(cell), delimiter) or empty
        return joint.join(raw) + "\n"

    own = _iterate_rows([cells[:count] for cells in fills + extras])
    keyed = [split.places[column] for column in changes.keys] + places
    blank = [empty] * split.width
    added_cells = _iterate_rows([*changes.keys.values(), *(each[count:] for each in fills + extras)])
    added = (format_line(blank, new, keyed) for new in added_cells)
    positions = np.full(changes.added, count) if changes.places is None else changes.places
    before = np.bincount(positions, minlength=count + 1)  # how many added rows go before each of the table's
    source = io.TextIOWrapper(io.BytesIO(original), "utf-8", newline="\n")
    row = 0
    for record, is_data in split.iterate_records():
        verbatim = "".join(itertools.islice(source, record.lines))
        raw = _escape_record(record, delimiter)
        if not is_data:
            if extras and table.header and record.line == split.top_line:
                raw = [*raw, *(quote_cell(_escape_formula(name), delimiter) for name in changes.extra)]
            elif extras and len(raw) == split.width:
                raw = [*raw, *[""] * len(extras)]
            yield verbatim if raw is record.raw else joint.join(raw) + "\n"
            continue
        if before[row]:
            yield from itertools.islice(added, before[row])
        new = next(own, ())
        row += 1
        untouched = raw is record.raw and new.count(None) == len(new)
        yield verbatim.removesuffix("\n") + "\n" if untouched else format_line(raw, new, places)
        if row == count:
            yield from added


def _format_fills(table: Table, column: int, changes: Changes) -> pa.Array:
    """Return a column's filled cells as text, with null where a cell stays. Numbers get the column's unit."""
    values = changes.values[column]
    if column in changes.levels:
        return pa.array(changes.levels[column]).take(pa.array(values, from_pandas=True).cast(pa.int64()))
    prefix, suffix = find_common_unit(table.columns[column][:50].to_pylist())
    return pc.binary_join_element_wise(prefix, format_numbers(values, table.notation.decimal), suffix, "")


def _iterate_rows(columns: Sequence[pa.Array]) -> Iterator[tuple[str, ...]]:
    for first in range(0, len(columns[0]) if columns else 0, ROWS_AT_ONCE):
        yield from zip(*(column[first : first + ROWS_AT_ONCE].to_pylist() for column in columns), strict=True)


def _escape_formula(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run."""
    return f"'{cell}" if RUNS.match(cell) and not looks_numeric(cell) else cell


def _escape_record(record: Record, delimiter: str) -> list[str]:
    """Return the record's raw cells with formulas escaped. If it has none, return `record.raw` itself."""
    if not any(RUNS.match(cell.lstrip('" \t')) for cell in record.raw if not cell[:1].isalnum()):
        return record.raw
    escaped = zip(record.raw, record.cells, map(_escape_formula, record.cells), strict=True)
    return [raw if safe == cell else quote_cell(safe, delimiter) for raw, cell, safe in escaped]


def _has_dittos(first: pa.ChunkedArray, second: pa.ChunkedArray) -> bool:
    """Return whether each label of the first column heads a run of empty cells, in which the second's start over."""
    labels = first[:2000].to_pylist()
    heads = [row for row, label in enumerate(labels) if label]
    if len(heads) < 2 or heads[0] or 2 * len(heads) > len(labels) or len({labels[row] for row in heads}) < len(heads):
        return False
    inner = second[:2000].to_pylist()
    runs = [inner[begin:end] for begin, end in itertools.pairwise([*heads, len(labels)])]
    return all(inner) and all(len(set(run)) == len(run) for run in runs) and len(set(inner)) <= len(inner) / 2


def _has_comma(cells: pa.Array) -> bool:
    return pc.match_substring_regex(cells, r"^[-+]?\d+,\d+$").true_count > 0
