"""Finding the table in delimited text, and splitting it into cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tensorcomp.io.numbers import looks_missing, looks_numeric

# In order of preference: a file of semicolons may hold decimal commas, and any file may hold spaces.
DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES = 200
COMMENT = "^(#|```)"
SPREADSHEET_ERROR = "^#(N/A|[A-Z/0]+[!?]|##+$)"
PADDING = " \t\u00a0"


@dataclass(frozen=True)
class Table:
    """Trimmed text cells, without titles, comments and empty rows."""

    header: list[str] | None
    columns: list[pa.ChunkedArray]
    delimiter: str
    text: bytes
    first_line: int  # of the first row of cells, from 0

    def name(self, column: int) -> str:
        return f'column "{self.header[column]}"' if self.header and self.header[column] else f"column {column}"

    def is_whole(self, column: int) -> bool:
        """Whether the first cells of a column are all whole numbers from 0 up."""
        return all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in self.columns[column][:SAMPLE_LINES].to_pylist())

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        lines = (line for line, _ in _records(self.text, self.delimiter) if line >= self.first_line)
        return f"line {next(itertools.islice(lines, row, None)) + 1}, {self.name(column)}"


def split_table(text: bytes, delimiter: str | None) -> Table:
    if declared := re.match(rb'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1].decode(), text[declared.end() - 1 :]
    delimiter = delimiter or max(DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    if delimiter == " ":
        text = _single_spaced(text)
    sample = list(itertools.islice(_records(text, delimiter), SAMPLE_LINES))
    if not sample:
        raise ValueError("it holds no rows")
    width = _usual_width(sample)
    rows = list(itertools.dropwhile(lambda record: _is_title(record[1], width), sample))
    if not rows:
        raise ValueError("it has a single column; if that is wrong, set delimiter")
    header = rows.pop(0)[1] if _is_header(rows[0][1], [cells for _, cells in rows[1:]]) else None
    if not rows:
        raise ValueError("it has a header and no rows")

    columns = _parse(text, delimiter, rows[0][0], width)
    # Spreadsheets add columns with nothing in them.
    used = [place for place, column in enumerate(columns) if (header and header[place]) or _filled(column).true_count]
    header = header and [(header + [""] * width)[place] for place in used]
    return Table(header, [columns[place] for place in used], delimiter, text, rows[0][0])


def _records(text: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The first line and the cells of each row that is neither empty nor a comment."""
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline=""), delimiter=delimiter)
    line = 0
    try:
        for cells in reader:
            cells = [cell.strip(PADDING) for cell in cells]
            if any(cells) and not _is_comment(cells[0]):
                yield line, cells
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line + 1}: {error}; is a quotation mark left open?") from None


def _is_comment(start: str) -> bool:
    return bool(re.match(COMMENT, start)) and not re.match(SPREADSHEET_ERROR, start)


def _usual_width(sample: list[tuple[int, list[str]]]) -> int:
    return max(Counter(len(cells) for _, cells in sample).items(), key=lambda pair: pair[::-1])[0]


def _regularity(text: bytes, delimiter: str) -> float:
    """How well `delimiter` cuts the first lines into equally many cells."""
    head = b"\n".join(text[: 2**20].split(b"\n", SAMPLE_LINES)[:SAMPLE_LINES]).decode(errors="ignore").encode()
    sample = list(
        itertools.islice(_records(_single_spaced(head) if delimiter == " " else head, delimiter), SAMPLE_LINES)
    )
    if not sample or (width := _usual_width(sample)) < 2:
        return 0
    rows = [cells for _, cells in sample if len(cells) == width]
    numbers = sum(any(map(looks_numeric, cells)) for cells in rows)
    # A tab among spaces leaves cells that are themselves rows of numbers.
    unsplit = sum(any(re.fullmatch(r"\d+( +[-+.\deE]+)+", cell) for cell in cells) for cells in rows)
    return len(rows) + numbers - (unsplit > len(rows) / 2)


def _single_spaced(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ").replace("\u00a0".encode(), b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if len(cells) == width:
        return len(filled) < 2 and not looks_numeric(filled[0])
    return not all(map(looks_numeric, filled))


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    """Whether words stand above numbers, and no number does."""
    numeric = [place for place in range(len(cells)) if any(looks_numeric(row[place]) for row in below if row[place:])]
    tops = [cells[place] for place in numeric] if below else cells
    return not any(map(looks_numeric, tops)) and not all(map(looks_missing, tops))


def _parse(text: bytes, delimiter: str, first_line: int, width: int) -> list[pa.ChunkedArray]:
    start = 0
    for _ in range(first_line):
        start = text.index(b"\n", start) + 1
    names = [str(place) for place in range(width)]

    def ragged(row: pyarrow.csv.InvalidRow) -> str:
        return "error" if row.text.strip(PADDING + delimiter) and not _is_comment(row.text.lstrip()) else "skip"

    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text).slice(start),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in text, invalid_row_handler=ragged),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        for line, cells in _records(text, delimiter):
            if line >= first_line and len(cells) != width:
                raise ValueError(f"line {line + 1} has {len(cells)} cells, and the other lines have {width}") from None
        raise ValueError(str(error)) from None
    columns = [pc.utf8_trim(column, PADDING) for column in table.columns]
    keep = _filled(columns[0])
    for column in columns[1:]:
        keep = pc.or_(keep, _filled(column))
    comments, errors = (pc.match_substring_regex(columns[0], pattern) for pattern in (COMMENT, SPREADSHEET_ERROR))
    keep = pc.and_not(keep, pc.and_not(comments, errors).combine_chunks())
    return [column.filter(keep) for column in columns] if keep.false_count else columns


def _filled(column: pa.ChunkedArray) -> pa.BooleanArray:
    return pc.not_equal(column, "").combine_chunks()
