"""Finding the table in delimited text, and splitting it into cells."""

import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tensorcomp.io.source import format_option
from tensorcomp.io.tables import headers
from tensorcomp.io.tables.numbers import looks_like_value

PADDING = " \t\u00a0"
# A record that goes on for more lines than this has a quotation mark left open.
MOST_LINES = 1000
# In order of preference: a file of semicolons may hold decimal commas, and any file may hold spaces.
DELIMITERS = ("\t", ";", "|", ",", " ")
# This many first rows are enough to tell how the text is laid out.
SAMPLE_LINES = 200
# The sample ends sooner at about this many bytes, so that a very wide table is not slow.
SAMPLE_BYTES = 2**20

Sample = list[tuple[int, list[str]]]


class Record(NamedTuple):
    """One row of the text, with its place and its spelling."""

    line: int  # its first, from 0
    lines: int
    raw: list[str]  # the cells as they are written

    @property
    def cells(self) -> list[str]:
        """The cells without quotation marks and padding."""
        return [_unquote_cell(cell).strip(PADDING) for cell in self.raw]


def _split_records(text: bytes, delimiter: str) -> Iterator[Record]:
    """Yield the records of UTF-8 text with line feeds. An empty line is a record of one empty cell."""
    lines = enumerate(io.TextIOWrapper(io.BytesIO(text), "utf-8", "replace", "\n"))
    for number, line in lines:
        if '"' not in line:
            yield Record(number, 1, line.removesuffix("\n").split(delimiter))
            continue
        count = 1
        while (raw := _split_line(line.removesuffix("\n"), delimiter)) is None:
            following = next(lines, None)
            if following is None or count > MOST_LINES:
                raise ValueError(f"line {number + 1}: a quotation mark is left open")
            line += following[1]
            count += 1
        yield Record(number, count, raw)


def quote_cell(cell: str, delimiter: str) -> str:
    """Return a cell as it must be written: in quotation marks if it holds one, the delimiter or a line end."""
    if delimiter in cell or '"' in cell or "\n" in cell:
        return '"' + cell.replace('"', '""') + '"'
    return cell


def _split_line(line: str, delimiter: str) -> list[str] | None:
    """Return the cells of a line as they are written, or None if it ends within quotation marks."""
    pattern = _compile_cell_pattern(delimiter)
    cells = []
    place = 0
    while place <= len(line):
        match = pattern.match(line, place)
        if match is None:
            return None
        cells.append(match[0])
        place = match.end() + 1
    return cells


@functools.cache
def _compile_cell_pattern(delimiter: str) -> re.Pattern[str]:
    rest = f"[^{re.escape(delimiter)}]*+"
    return re.compile(f'"(?:[^"]++|"")*+"{rest}|(?!"){rest}')


def _unquote_cell(cell: str) -> str:
    if not cell.startswith('"'):
        return cell
    match = re.match(r'"((?:[^"]++|"")*+)"(.*)', cell, re.S)
    return match[1].replace('""', '"') + match[2] if match else cell


@dataclass(frozen=True)
class Split:
    """The rows of data in a text, split into columns of cells."""

    header: list[str] | None
    columns: list[pa.ChunkedArray]
    places: list[int]  # of the columns among all in the text, some of which are empty
    delimiter: str
    text: bytes  # with the lines of the original, and single delimiters
    width: int
    top_line: int  # of the header, or else of the first row, from 0
    first_line: int  # of the first row
    skipped: frozenset[int]  # the rows of the table's width that are not data
    notes: tuple[str, ...]
    is_header_commented: bool

    def iterate_records(self) -> Iterator[tuple[Record, bool]]:
        """Yield every record of the text, and whether it is a row of data."""
        rows = itertools.count()
        for record in _split_records(self.text, self.delimiter):
            fits = record.line >= self.first_line and len(record.raw) == self.width
            yield record, fits and next(rows) not in self.skipped

    def iterate_lines(self) -> Iterator[int]:
        """Yield the line of each row of data, from 0."""
        return (record.line for record, is_data in self.iterate_records() if is_data)


def split_table(text: bytes, delimiter: str | None, has_header: bool | None) -> Split:
    """Find the table in UTF-8 text, and split it into cells. A `delimiter` or `has_header` of None is inferred."""
    text, delimiter = _choose_delimiter(text, delimiter)
    sample = _sample_records(text, delimiter)
    if not sample:
        raise ValueError("it holds no rows")
    width = _find_usual_width(sample)
    sample = [(line, cells) for line, cells in sample if not headers.is_comment(cells, width, delimiter)]
    sample = list(itertools.dropwhile(lambda row: headers.is_title(row[1], width), sample))
    if not sample or width < 2:
        advice = format_option("delimiter", ":")
        raise ValueError(f"it has a single column. If that is wrong, pass its delimiter, such as {advice}")
    top_line, top = sample[0]
    if len(top) == width - 1 and top[0]:  # R leaves out the corner
        top = ["", *top]
    if len(top) != width:
        raise ValueError(f"line {top_line + 1} has {len(top)} cells, and the other lines have {width}")
    lines, rows = zip((top_line, top), *(row for row in sample[1:] if len(row[1]) == width), strict=True)
    commented = None
    if has_header is not False and not headers.is_plain_header(rows[0], rows[1:]):
        commented = _find_commented_header(text, delimiter, top_line, width)
    if commented:  # only units may follow it
        depth = headers.count_header_rows([commented[1], *rows], True) - 1
    else:
        depth = headers.count_header_rows(rows, has_header)
    if depth == len(rows):
        raise ValueError("it has a header and no rows")

    first_line = min(line for line, _ in sample if line > lines[depth - 1]) if depth else top_line
    columns = _parse_columns(text, delimiter, first_line, width)
    non_data = headers.find_non_data_rows(columns, top if depth else None, text, delimiter)
    dropped = np.concatenate([np.zeros(0, int), *non_data.values()])
    if len(dropped):
        kept = pa.array(~np.isin(np.arange(len(columns[0])), dropped))
        columns = [column.filter(kept) for column in columns]
    if len(columns[0]) == 0:
        raise ValueError("it holds no rows")

    header = headers.join_header_rows(rows[:depth]) if depth else None
    notes = [f"a header of {depth} rows"] if depth > 1 else []
    if commented:
        top_line, header = commented
        advice = format_option("header", False)
        notes.append(f"the comment in line {top_line + 1} names the columns; if it does not, pass {advice}")
    used = _find_used_columns(columns, header)
    header = header and [header[place] for place in used]
    columns = [columns[place] for place in used]
    for kind, each in non_data.items():
        if kind not in ("empty", "comment"):
            notes.append(f"{kind} rows, kept but not fitted: {len(each)}")
    skipped = frozenset(dropped.tolist())
    return Split(
        header, columns, used, delimiter, text, width, top_line, first_line, skipped, tuple(notes), bool(commented)
    )


def _find_commented_header(text: bytes, delimiter: str, first_line: int, width: int) -> tuple[int, list[str]] | None:
    """Return the line and the names of a header behind "#" just above the data, or None. Units may follow it."""
    found = None
    for record in itertools.takewhile(lambda each: each.line < first_line, _split_records(text, delimiter)):
        first, *rest = record.cells
        if not re.search(r"[^\W_]", "".join(record.cells)):  # an empty line or a rule
            continue
        names = [first.lstrip("# "), *rest]
        if delimiter == " " and not names[0]:
            names = rest
        if not first.startswith("#") or len(names) != width or any(map(looks_like_value, names)):
            found = None
        elif found is None and len(set(names)) == width:
            found = record.line, names
    return found


def split_rows(text: bytes, delimiter: str | None, fewest_cells: int = 2) -> Iterator[tuple[int, list[str]]]:
    """Yield the line, from 1, and the cells of every row that is not empty. Nothing is taken for a title or a total.

    The cells may be words, so spaces are the delimiter only if no other gives most rows the `fewest_cells`.
    """

    def cuts_enough(candidate: str) -> bool:
        try:
            sample = _sample_records(text, candidate)
        except ValueError:
            return False
        return sum(len(cells) >= fewest_cells for _, cells in sample) > len(sample) / 2

    text, delimiter = _choose_delimiter(text, delimiter or next(filter(cuts_enough, DELIMITERS[:-1]), None))
    for record in _split_records(text, delimiter):
        if any(cells := record.cells):
            yield record.line + 1, cells


def _choose_delimiter(text: bytes, delimiter: str | None) -> tuple[bytes, str]:
    """Return the text with one character between its cells, and that character."""
    if declared := re.match(rb'"?sep=([ -~\t])"?\n', text):  # Excel's hint
        delimiter = delimiter or declared[1].decode()
        text = text[declared.end() - 1 :]
    if delimiter is None and re.match(rb"[^\n,;|\t]+::[^\n:]+::", text):  # MovieLens
        delimiter = "\t"
        text = text.replace(b"::", b"\t")
    delimiter = delimiter or max(DELIMITERS, key=lambda candidate: _score_delimiter(text, candidate))
    if not delimiter.isascii() or delimiter in '"\n\r':
        raise ValueError(f"the delimiter cannot be {delimiter!r}")
    return _collapse_spaces(text) if delimiter == " " else text, delimiter


def _sample_records(text: bytes, delimiter: str) -> Sample:
    """Return the line and the cells of the first rows that are neither empty nor plainly comments."""
    sample, size = [], 0
    for record in _split_records(text, delimiter):
        cells = record.cells
        if any(cells) and not headers.is_comment(cells, None, delimiter):
            sample.append((record.line, cells))
            size += sum(map(len, cells))
        if len(sample) == SAMPLE_LINES or (size > SAMPLE_BYTES and len(sample) > 5):
            break
    return sample


def _find_usual_width(sample: Sample) -> int:
    """Return the commonest number of cells in a row.

    Titles and footnotes may outnumber the rows of a small table, so rows with numbers count more.
    """
    widths: Counter[int] = Counter()
    for _, cells in sample:
        has_numbers = len(cells) > 1 and any(map(looks_like_value, cells))
        widths[len(cells)] += 4 if has_numbers else 1
    return max(widths, key=lambda width: (widths[width], width))


def _score_delimiter(text: bytes, delimiter: str) -> float:
    """Return how well `delimiter` cuts the first lines into equally many cells. Higher is better."""
    head = text[: max(text.find(b"\n", SAMPLE_BYTES), 0) or None]
    try:
        sample = _sample_records(_collapse_spaces(head) if delimiter == " " else head, delimiter)
    except ValueError:
        return 0.1  # an open quotation mark, which is reported if no other delimiter does better
    if not sample or (width := _find_usual_width(sample)) < 2:
        return 0
    rows = [cells for _, cells in sample if len(cells) == width]
    numbers = sum(any(map(looks_like_value, cells)) for cells in rows)
    # A tab among spaces leaves cells that are themselves rows of numbers.
    unsplit = sum(
        any(re.fullmatch(r"\d+( +[-+.\deE]+){2,}|\d+ +\d{1,2}", cell) for cell in cells[:50]) for cells in rows
    )
    doubts = 0.2 if unsplit > len(rows) / 2 else 0.0
    if delimiter == " ":
        doubts += 0.1
    weight = 2 if numbers > len(rows) / 5 else 1
    return len(rows) * weight * (1 - doubts)


def _collapse_spaces(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ").replace("\u00a0".encode(), b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _parse_columns(text: bytes, delimiter: str, first_line: int, width: int) -> list[pa.ChunkedArray]:
    """Return the trimmed cells of every row from `first_line` on that has the `width`, by column."""
    start = 0
    for _ in range(first_line):
        start = text.index(b"\n", start) + 1
    names = [str(place) for place in range(width)]

    def judge_row(row: pyarrow.csv.InvalidRow) -> str:
        try:
            records = _split_records(row.text.encode(), delimiter)
            return "skip" if all(headers.is_remark(each.cells) for each in records) else "error"
        except ValueError:
            return "error"

    if b'"' in text and text.count(b'"') % 2:
        _check_rows(text, delimiter, first_line, width)  # pyarrow would take the rest of the text for one cell
    try:
        columns = pyarrow.csv.read_csv(
            pa.py_buffer(text).slice(start),
            pyarrow.csv.ReadOptions(column_names=names, block_size=max(2**20, min(2**12 * width, 2**30))),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=b'"' in text, invalid_row_handler=judge_row
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except pa.ArrowInvalid as error:
        _check_rows(text, delimiter, first_line, width)
        raise ValueError(str(error)) from None
    if any(pad.encode() in text for pad in PADDING if pad != delimiter):
        return [pc.utf8_trim(column, PADDING) for column in columns]
    return columns


def _check_rows(text: bytes, delimiter: str, first_line: int, width: int) -> None:
    """Raise at the first row that has the wrong number of cells and is no remark."""
    for record in _split_records(text, delimiter):
        if record.line >= first_line and len(record.raw) != width and not headers.is_remark(record.cells):
            raise ValueError(f"line {record.line + 1} has {len(record.raw)} cells, and the other lines have {width}")


def _find_used_columns(columns: list[pa.ChunkedArray], header: list[str] | None) -> list[int]:
    """Return the places of the columns, less the empty ones that spreadsheets add.

    Without a header, an empty column among the others is a column of gaps, and stays.
    """
    used = [place for place, column in enumerate(columns) if (header and header[place]) or _has_filled_cell(column)]
    if not used:
        raise ValueError("it holds no rows")
    return used if header else list(range(used[0], used[-1] + 1))


def _has_filled_cell(column: pa.ChunkedArray) -> bool:
    return any(pc.any(pc.not_equal(chunk, "")).as_py() for chunk in column.chunks)
