"""Numbers as people write them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.source import ReadOptions

MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "none")
SPACES = " '\u00a0\u2009\u202f\u2019"  # all used to group thousands
PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
# Written with a decimal point or comma: each may group thousands with the other.
WRITTEN = {
    mark: rf"^[-+]?((\d*|[1-9]\d{{0,2}}([{group}{SPACES}]\d{{3}})+)([{mark}]\d*)?)([eE][-+]?\d+)?$"
    for mark, group in ((".", ","), (",", "."))
}


class Numbers(NamedTuple):
    values: ndarray  # float64, NaN where missing
    decimal: str


def looks_numeric(cell: str) -> bool:
    cell = cell.replace("\u2212", "-")
    return any(map(str.isdigit, cell)) and any(re.match(pattern, cell) for pattern in WRITTEN.values())


def looks_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def parse_numbers(cells: pa.ChunkedArray, options: ReadOptions, delimiter: str, place: Callable[[int], str]) -> Numbers:
    """The column's numbers. `place` says where a row's cell is."""
    marks = pa.array([*MISSING_WORDS, *(mark.lower() for mark in options.missing_marks)])
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), marks), None, cells)
    # Semicolons are the sign of a country where 1.234 may be a thousand and more.
    values = None if options.decimal == "," or delimiter == ";" else _cast(cells)
    decimal = "."
    if values is None:
        cells = pc.replace_substring(cells, "\u2212", "-")
        decimal = options.decimal or _decimal_mark(cells, place)
        plain = pc.replace_substring_regex(cells, f"[{SPACES}{',' if decimal == '.' else '.'}]", "")
        plain = pc.replace_substring(plain, ",", ".")
        fits = pc.and_(pc.match_substring_regex(cells, WRITTEN[decimal]), pc.match_substring_regex(plain, f"^{PLAIN}$"))
        if (row := pc.index(fits, False).as_py()) >= 0:
            cell = cells[row].as_py()
            if looks_numeric(cell):
                raise ValueError(f'{place(row)}: "{cell}" does not have the decimal mark "{decimal}" of the others')
            raise ValueError(f'{place(row)}: "{cell}" is not a number. If it means missing, set missing={cell}')
        values = _cast(plain)
    assert values is not None
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise ValueError(f"{place(row)}: values must be finite. If it means missing, set missing={cells[row].as_py()}")
    if options.missing_numbers:
        values = np.where(np.isin(values, options.missing_numbers), np.nan, values)
    return Numbers(values, decimal)


def _cast(cells: pa.ChunkedArray) -> ndarray | None:
    try:
        return pc.cast(cells, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _decimal_mark(cells: pa.ChunkedArray, place: Callable[[int], str]) -> str:
    point, comma = (pc.match_substring_regex(cells, WRITTEN[mark]) for mark in ".,")
    only_point, only_comma = (pc.sum(pc.and_not(*pair)).as_py() or 0 for pair in ((point, comma), (comma, point)))
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    if (row := pc.index(pc.and_(point, pc.match_substring_regex(cells, "[.,]")), True).as_py()) >= 0:
        raise ValueError(
            f'{place(row)}: "{cells[row].as_py()}" may have decimals or thousands. Set decimal to "." or ","'
        )
    return "."


def format_numbers(values: ndarray, decimal: str) -> pa.Array:
    """Predictions as text, to the precision of a fit."""
    # float32 prints shortest, but it has neither the range nor, beside a large offset, the digits.
    spread, peak = (float(np.ptp(values)), float(np.abs(values).max())) if len(values) else (1.0, 1.0)
    short = 1e-30 < peak < 1e30 and peak < 100 * spread
    cells = pc.cast(pa.array(values.astype(np.float32) if short else values), pa.string())
    return cells if decimal == "." else pc.replace_substring(cells, ".", decimal)
