"""The rows of a file of facts or of queries, as text: from delimited text, N-Triples, Parquet or a workbook."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from tensorcomp.io.source import ReadOptions
from tensorcomp.io.text import read_text
from tensorcomp.observations.axes import format_label

# Deleted from the ends of a label. Spaces within it are kept.
PADDING = " \u00a0"
# A fact has at least so many labels.
FEWEST_LABELS = 3
# The terms of N-Triples: an address, a node with no name, and a literal. N-Quads add the name of a graph.
ADDRESS = r"<[^<>\s]*>"
NODE = rf"{ADDRESS}|_:\S*[^\s.]"
LITERAL = rf'"(?:[^"\\]|\\.)*"(?:@[\w-]+|\^\^{ADDRESS})?'
STATEMENT = re.compile(rf"\s*({NODE})\s*({ADDRESS})\s*({NODE}|{LITERAL})\s*(?:{NODE})?\s*\.\s*(?:#.*)?")


class Row(NamedTuple):
    """One row, without any empty cells at its end."""

    number: int  # of its line, from 1
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """The rows of one file or frame."""

    source: str  # for messages
    rows: list[Row]
    names: list[str] | None = None  # of the columns, in a format that keeps them apart from the rows
    notes: tuple[str, ...] = ()
    unit: str = "line"

    @classmethod
    def from_frame(cls, frame: Any, source: str) -> Self:
        """Return the rows of a pandas frame. A missing value is an empty cell."""
        rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
        return cls(source, _number_rows(rows), [str(name) for name in frame.columns], unit="row")

    def locate(self, row: Row) -> str:
        """Return how a message refers to a row."""
        return f"{self.source}, {self.unit} {row.number}"


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Read the rows of a file. Every label is kept as it is written."""
    try:
        if path.suffix.lower() == ".parquet":
            return _read_parquet(path, options)
        if path.suffix.lower() == ".xlsx":
            from tensorcomp.io.tables.excel import read_sheet_text

            return Sheet(str(path), _split_text(read_sheet_text(path), ",")[0], unit="row")
        text = read_text(path, options.encoding)
        rows, notes = _split_text(text.content, options.delimiter)
        return Sheet(str(path), rows, None, (*text.notes, *notes))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def list_lines(text: bytes) -> list[tuple[int, str]]:
    """Return the number and the text of each line that is not blank."""
    return [(number, line) for number, line in enumerate(text.decode().split("\n"), 1) if line.strip()]


def _read_parquet(path: Path, options: ReadOptions) -> Sheet:
    from tensorcomp.io.tables.parquet import open_parquet_table

    table = open_parquet_table(path, options)
    rows = _number_rows(zip(*(column.to_pylist() for column in table.columns), strict=True))
    return Sheet(str(path), rows, table.header, unit="row")


def _number_rows(rows: Any) -> list[Row]:
    cells = (["" if cell is None or cell != cell else format_label(cell) for cell in row] for row in rows)
    return [Row(number, _trim_cells(each)) for number, each in enumerate(cells, 1)]


def _split_text(text: bytes, delimiter: str | None) -> tuple[list[Row], list[str]]:
    """Return the rows of a text but its comments, and notes on how it was split."""
    lines = list_lines(text)
    first = next((line for _, line in lines if not line.startswith("#")), "\t")
    if delimiter is None and STATEMENT.fullmatch(first):
        return list(_parse_statements(lines)), ["N-Triples"]
    if delimiter == "\t" or (delimiter is None and "\t" in first):
        rows = [Row(number, _split_at_tabs(line)) for number, line in lines]
    else:
        from tensorcomp.io.tables.delimited import split_rows

        rows = [
            Row(number, _trim_cells(cells))
            for number, cells in split_rows(text, delimiter, FEWEST_LABELS)
            if cells[0] != "#"
        ]
    # A label may begin with #, so a row of a fact's length is no comment.
    return [row for row in rows if len(row.cells) >= FEWEST_LABELS or not row.cells[0].startswith("#")], []


def _split_at_tabs(line: str) -> list[str]:
    """Split a line into its labels. A quotation mark is part of a label, unless all of them are quoted."""
    labels = [label.strip(PADDING) for label in line.rstrip("\t" + PADDING).split("\t")]
    if all(len(label) > 1 and label[0] == label[-1] == '"' for label in labels):  # as spreadsheets may save them
        return [label[1:-1].replace('""', '"') for label in labels]
    return labels


def _parse_statements(lines: list[tuple[int, str]]) -> Iterator[Row]:
    """Yield the rows of N-Triples. An address loses its brackets, and a literal is an entity as it is written."""
    for number, line in lines:
        if line.lstrip().startswith("#"):
            continue
        if not (statement := STATEMENT.fullmatch(line)):
            raise ValueError(f"line {number}: expected three terms and a full stop, as in N-Triples; got {line[:80]!r}")
        yield Row(number, [term[1:-1] if term.startswith("<") else term for term in statement.groups()])


def _trim_cells(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells
