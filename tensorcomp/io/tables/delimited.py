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

from tensorcomp.io.tables.dates import looks_like_date
from tensorcomp.io.tables.numbers import looks_missing, looks_numeric

# In order of preference: a file of semicolons may hold decimal commas, and any file may hold spaces.
DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES = 200
# A label such as #12 or #red starts no comment.
COMMENT = r"^(#+($|[\s!=*-])|#[^\s]*\s|```)"
SPREADSHEET_ERROR = "^#(N/A|[A-Z/0]+[!?]|##+$)"
PADDING = " \t\u00a0"
# Numbers in a first row are taken for the labels of columns, such as years, if at least this many rise or fall in turn.
FEWEST_IN_ORDER = 3


@dataclass(frozen=True)
class Split:
    header: list[str] | None
    columns: list[pa.ChunkedArray]
    places: list[int]  # of the columns among all in the text, some of which are empty
    delimiter: str
    text: bytes
    top_line: int  # of the header, or else of the first row, from 0
    first_line: int  # of the first row

    def lines(self) -> Iterator[int]:
        """Of each row, from 0."""
        return (line for line, _ in _records(self.text, self.delimiter) if line >= self.first_line)


def split_table(text: bytes, delimiter: str | None, has_header: bool | None) -> Split:
    if declared := re.match(rb'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1].decode(), text[declared.end() - 1 :]
    if delimiter is None and re.match(rb"[^\n,;|\t]+::[^\n:]+::", text):  # MovieLens
        delimiter, text = "\t", text.replace(b"::", b"\t")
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
    (top_line, top), below = rows[0], [cells for _, cells in rows[1:] if len(cells) == width]
    top = [""] * (len(top) == width - 1 and bool(top[0])) + top  # R leaves out the corner
    header = top if (_is_header(top, below) if has_header is None else has_header) else None
    if header and len(rows) == 1:
        raise ValueError("it has a header and no rows")

    first_line = rows[bool(header)][0]
    columns = _without_blanks(_parse(text, delimiter, first_line, width), text, delimiter)
    # Spreadsheets add columns with nothing in them.
    last = max(place for place, column in enumerate(columns) if (header and header[place]) or _any_filled(column))
    used = [place for place in range(last + 1) if not header or header[place] or _any_filled(columns[place])]
    used = list(itertools.dropwhile(lambda place: not header and not _any_filled(columns[place]), used))
    header = header and [header[place] for place in used]
    return Split(header, [columns[place] for place in used], used, delimiter, text, top_line, first_line)


def _records(text: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The first line and the cells of each row that is neither empty nor a comment."""
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline=""), delimiter=delimiter)
    line = 0
    try:
        for cells in reader:
            cells = [cell.strip(PADDING) for cell in cells]
            alone = delimiter == " " or len(cells) == 1
            if any(cells) and not _is_comment(cells[0]) and not (alone and cells[0].startswith("#")):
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
    unsplit = sum(any(re.fullmatch(r"\d+( +[-+.\deE]+){2,}|\d+ +\d{1,2}", cell) for cell in cells) for cells in rows)
    return (
        len(rows) * (1 + (numbers > len(rows) / 5)) * (1 - 0.2 * (unsplit > len(rows) / 2) - 0.1 * (delimiter == " "))
    )


def _single_spaced(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ").replace("\u00a0".encode(), b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if len(cells) == width:
        return len(filled) < 2 and not looks_numeric(filled[0])
    corner = len(cells) == width - 1 and len(filled) == len(cells) > 1
    return not corner and sum(map(looks_numeric, filled)) <= len(filled) // 2


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    """Whether words stand above numbers or dates, or the row labels the columns of a wide table by numbers."""
    if not below:
        return not any(map(looks_numeric, cells))
    columns = list(zip(*below, strict=True))
    numeric = [top for top, column in zip(cells, columns, strict=True) if any(map(looks_numeric, column))]
    dated = [top for top, column in zip(cells, columns, strict=True) if looks_like_date(column[0])]
    if not any(map(looks_numeric, numeric)):
        return not all(map(looks_missing, numeric)) or not all(map(looks_like_date, dated))
    tops, (corner, *_) = [top for top in cells[1:] if top], cells
    if looks_numeric(corner) or not all(columns[0]) or len(set(columns[0])) < len(below) or len(set(tops)) < len(tops):
        return False
    if any(not top and any(column) for top, column in zip(cells[1:], columns[1:], strict=True)):
        return False
    if not corner:
        return not any(re.search(r"[.,]\d{3}", label) for label in columns[0])  # measurements, below a gap
    if looks_numeric(columns[0][0]) or looks_like_date(columns[0][0]):
        return not (looks_missing(corner) or looks_like_date(corner))
    numbers = [int(top) for top in tops if top.isdecimal()]
    return len(numbers) == len(tops) >= FEWEST_IN_ORDER and numbers in (sorted(numbers), sorted(numbers)[::-1])


def _parse(text: bytes, delimiter: str, first_line: int, width: int) -> list[pa.ChunkedArray]:
    start = 0
    for _ in range(first_line):
        start = text.index(b"\n", start) + 1
    names = [str(place) for place in range(width)]

    def ragged(row: pyarrow.csv.InvalidRow) -> str:
        return (
            "error"
            if row.text.strip(PADDING + delimiter) and not row.text.lstrip().startswith(("#", "```"))
            else "skip"
        )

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
    return table.columns


def _without_blanks(columns: list[pa.ChunkedArray], text: bytes, delimiter: str) -> list[pa.ChunkedArray]:
    """Trimmed, and without empty rows and comments. Each step is skipped if the text shows no need for it."""
    if any(pad.encode() in text for pad in PADDING if pad != delimiter):
        columns = [pc.utf8_trim(column, PADDING) for column in columns]
    dropped = pc.equal(columns[0], "")
    for column in columns[1:]:
        if not pc.any(dropped).as_py():
            break
        dropped = pc.and_(dropped, pc.equal(column, ""))
    if b"#" in text or b"`" in text:
        patterns = "^(#|```)" if delimiter == " " else COMMENT, SPREADSHEET_ERROR
        comments, errors = (pc.match_substring_regex(columns[0], pattern) for pattern in patterns)
        dropped = pc.or_(dropped, pc.and_not(comments, errors))
    return [column.filter(pc.invert(dropped)) for column in columns] if pc.any(dropped).as_py() else columns


def _any_filled(column: pa.ChunkedArray) -> bool:
    return any(pc.any(pc.not_equal(chunk, "")).as_py() for chunk in column.chunks)
