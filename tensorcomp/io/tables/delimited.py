"""Finding the table in delimited text, and splitting it into cells."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tensorcomp.io.advice import option
from tensorcomp.io.tables.asides import asides_in, is_comment, is_remark
from tensorcomp.io.tables.headers import header_rows, is_title, names_in
from tensorcomp.io.tables.numbers import looks_like_value
from tensorcomp.io.tables.records import PADDING, Record, records

# In order of preference: a file of semicolons may hold decimal commas, and any file may hold spaces.
DELIMITERS = ("\t", ";", "|", ",", " ")
# The first rows, of about so many bytes at most, tell how the text is laid out.
SAMPLE_LINES, SAMPLE_BYTES = 200, 2**20

Sample = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Split:
    """The rows of data in a text."""

    header: list[str] | None
    columns: list[pa.ChunkedArray]
    places: list[int]  # of the columns among all in the text, some of which are empty
    delimiter: str
    text: bytes  # with the lines of the original, and single delimiters
    width: int
    top_line: int  # of the header, or else of the first row, from 0
    first_line: int  # of the first row
    asides: frozenset[int]  # the rows of the table's width that are not data
    notes: tuple[str, ...]

    def records(self) -> Iterator[tuple[Record, bool]]:
        """All of the text, and whether each is a row of data."""
        rows = itertools.count()
        for record in records(self.text, self.delimiter):
            fits = record.line >= self.first_line and len(record.raw) == self.width
            yield record, fits and next(rows) not in self.asides

    def lines(self) -> Iterator[int]:
        """Of each row, from 0."""
        return (record.line for record, is_data in self.records() if is_data)


def split_table(text: bytes, delimiter: str | None, has_header: bool | None) -> Split:
    text, delimiter = _with_delimiter(text, delimiter)
    sample = _sample(text, delimiter)
    if not sample:
        raise ValueError("it holds no rows")
    width = _usual_width(sample)
    sample = [(line, cells) for line, cells in sample if not is_comment(cells, width, delimiter)]
    sample = list(itertools.dropwhile(lambda row: is_title(row[1], width), sample))
    if not sample or width < 2:
        raise ValueError(
            f"it has a single column. If that is wrong, pass its delimiter, such as {option('delimiter', ':')}"
        )
    top_line, top = sample[0]
    top = [""] * (len(top) == width - 1 and bool(top[0])) + top  # R leaves out the corner
    if len(top) != width:
        raise ValueError(f"line {top_line + 1} has {len(top)} cells, and the other lines have {width}")
    lines, rows = zip((top_line, top), *(row for row in sample[1:] if len(row[1]) == width), strict=True)
    depth = header_rows(rows, has_header)
    if depth == len(rows):
        raise ValueError("it has a header and no rows")

    first_line = min(line for line, _ in sample if line > lines[depth - 1]) if depth else top_line
    columns = _parsed(text, delimiter, first_line, width)
    asides = asides_in(columns, top if depth else None, text, delimiter)
    dropped = np.concatenate([np.zeros(0, int), *asides.values()])
    if len(dropped):
        kept = pa.array(~np.isin(np.arange(len(columns[0])), dropped))
        columns = [column.filter(kept) for column in columns]
    if len(columns[0]) == 0:
        raise ValueError("it holds no rows")

    header = names_in(rows[:depth]) if depth else None
    used = _used(columns, header)
    notes = [f"a header of {depth} rows"] * (depth > 1)
    notes += [
        f"{kind} rows, kept but not fitted: {len(each)}"
        for kind, each in asides.items()
        if kind not in ("empty", "comment")
    ]
    header, columns = header and [header[place] for place in used], [columns[place] for place in used]
    return Split(
        header, columns, used, delimiter, text, width, top_line, first_line, frozenset(dropped.tolist()), tuple(notes)
    )


def _with_delimiter(text: bytes, delimiter: str | None) -> tuple[bytes, str]:
    if declared := re.match(rb'"?sep=([ -~\t])"?\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1].decode(), text[declared.end() - 1 :]
    if delimiter is None and re.match(rb"[^\n,;|\t]+::[^\n:]+::", text):  # MovieLens
        delimiter, text = "\t", text.replace(b"::", b"\t")
    delimiter = delimiter or max(DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    if not delimiter.isascii() or delimiter in '"\n\r':
        raise ValueError(f"the delimiter cannot be {delimiter!r}")
    return _single_spaced(text) if delimiter == " " else text, delimiter


def _sample(text: bytes, delimiter: str) -> Sample:
    """The first rows that are neither empty nor plainly comments, with their lines."""
    sample, size = [], 0
    for record in records(text, delimiter):
        cells = record.cells
        if any(cells) and not is_comment(cells, None, delimiter):
            sample.append((record.line, cells))
            size += sum(map(len, cells))
        if len(sample) == SAMPLE_LINES or (size > SAMPLE_BYTES and len(sample) > 5):
            break
    return sample


def _usual_width(sample: Sample) -> int:
    """Titles and footnotes may outnumber the rows of a small table, so rows with numbers count more."""
    widths: Counter[int] = Counter()
    for _, cells in sample:
        widths[len(cells)] += 1 + 3 * (len(cells) > 1 and any(map(looks_like_value, cells)))
    return max(widths, key=lambda width: (widths[width], width))


def _regularity(text: bytes, delimiter: str) -> float:
    """How well `delimiter` cuts the first lines into equally many cells."""
    head = text[: max(text.find(b"\n", SAMPLE_BYTES), 0) or None]
    try:
        sample = _sample(_single_spaced(head) if delimiter == " " else head, delimiter)
    except ValueError:
        return 0.1  # an open quotation mark, which is reported if no other delimiter does better
    if not sample or (width := _usual_width(sample)) < 2:
        return 0
    rows = [cells for _, cells in sample if len(cells) == width]
    numbers = sum(any(map(looks_like_value, cells)) for cells in rows)
    # A tab among spaces leaves cells that are themselves rows of numbers.
    unsplit = sum(
        any(re.fullmatch(r"\d+( +[-+.\deE]+){2,}|\d+ +\d{1,2}", cell) for cell in cells[:50]) for cells in rows
    )
    doubts = 0.2 * (unsplit > len(rows) / 2) + 0.1 * (delimiter == " ")
    return len(rows) * (1 + (numbers > len(rows) / 5)) * (1 - doubts)


def _single_spaced(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ").replace("\u00a0".encode(), b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _parsed(text: bytes, delimiter: str, first_line: int, width: int) -> list[pa.ChunkedArray]:
    """The trimmed cells of every row that has the `width`."""
    start = 0
    for _ in range(first_line):
        start = text.index(b"\n", start) + 1
    names = [str(place) for place in range(width)]

    def ragged(row: pyarrow.csv.InvalidRow) -> str:
        try:
            return "skip" if all(is_remark(each.cells) for each in records(row.text.encode(), delimiter)) else "error"
        except ValueError:
            return "error"

    if b'"' in text and text.count(b'"') % 2:
        _check_rows(text, delimiter, first_line, width)  # pyarrow would take the rest of the text for one cell
    try:
        columns = pyarrow.csv.read_csv(
            pa.py_buffer(text).slice(start),
            pyarrow.csv.ReadOptions(column_names=names, block_size=max(2**20, min(2**12 * width, 2**30))),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in text, invalid_row_handler=ragged),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except pa.ArrowInvalid as error:
        _check_rows(text, delimiter, first_line, width)
        raise ValueError(str(error)) from None
    if any(pad.encode() in text for pad in PADDING if pad != delimiter):
        return [pc.utf8_trim(column, PADDING) for column in columns]
    return columns


def _check_rows(text: bytes, delimiter: str, first_line: int, width: int) -> None:
    for record in records(text, delimiter):
        if record.line >= first_line and len(record.raw) != width and not is_remark(record.cells):
            raise ValueError(f"line {record.line + 1} has {len(record.raw)} cells, and the other lines have {width}")


def _used(columns: list[pa.ChunkedArray], header: list[str] | None) -> list[int]:
    """Spreadsheets add columns with nothing in them. Without a header, one among the others is a column of gaps."""
    used = [place for place, column in enumerate(columns) if (header and header[place]) or _any_filled(column)]
    if not used:
        raise ValueError("it holds no rows")
    return used if header else list(range(used[0], used[-1] + 1))


def _any_filled(column: pa.ChunkedArray) -> bool:
    return any(pc.any(pc.not_equal(chunk, "")).as_py() for chunk in column.chunks)
