"""Delimited text as records of cells, each with its place and its spelling."""

import functools
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

PADDING = " \t\u00a0"
# A record that goes on for more lines than this has a quotation mark left open.
MOST_LINES = 1000


class Record(NamedTuple):
    """One row of the text."""

    line: int  # its first, from 0
    lines: int
    raw: list[str]  # the cells as they are written

    @property
    def cells(self) -> list[str]:
        """Without quotation marks and padding."""
        return [_unquoted(cell).strip(PADDING) for cell in self.raw]


def records(text: bytes, delimiter: str) -> Iterator[Record]:
    """Of UTF-8 with line feeds. An empty line is a record of one empty cell."""
    lines = enumerate(io.TextIOWrapper(io.BytesIO(text), "utf-8", "replace", "\n"))
    for number, line in lines:
        if '"' not in line:
            yield Record(number, 1, line.removesuffix("\n").split(delimiter))
            continue
        count = 1
        while (raw := _split(line.removesuffix("\n"), delimiter)) is None:
            following = next(lines, None)
            if following is None or count > MOST_LINES:
                raise ValueError(f"line {number + 1}: a quotation mark is left open")
            line, count = line + following[1], count + 1
        yield Record(number, count, raw)


def quoted(cell: str, delimiter: str) -> str:
    """As it must be written."""
    if delimiter in cell or '"' in cell or "\n" in cell:
        return '"' + cell.replace('"', '""') + '"'
    return cell


def _split(line: str, delimiter: str) -> list[str] | None:
    """None if it ends within quotation marks."""
    pattern, cells, place = _cell_pattern(delimiter), [], 0
    while place <= len(line):
        match = pattern.match(line, place)
        if match is None:
            return None
        cells.append(match[0])
        place = match.end() + 1
    return cells


@functools.cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    rest = f"[^{re.escape(delimiter)}]*+"
    return re.compile(f'"(?:[^"]++|"")*+"{rest}|(?!"){rest}')


def _unquoted(cell: str) -> str:
    if not cell.startswith('"'):
        return cell
    match = re.match(r'"((?:[^"]++|"")*+)"(.*)', cell, re.S)
    return match[1].replace('""', '"') + match[2] if match else cell
