"""Numbers as people write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.advice import option
from tensorcomp.io.tables.affixes import FLAG, bare, common_unit

MISSING_WORDS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")
# These can mean nothing else among numbers. The run says that it took them so.
GAP_SIGNS = ("?", "??", ".", "..", "...", "\u2026", ":", "-", "--", "---", "\u2013", "\u2014", "missing", "\\n")
SPACES = " '\u00a0\u2009\u202f\u2019"  # all used to group thousands
PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
# Written with a decimal point or comma: each may group thousands with the other.
WRITTEN = {
    mark: rf"^[-+\x{{2212}}]?((\d*|[1-9]\d{{0,2}}([{group}{SPACES}]\d{{3}})+)([{mark}]\d*)?)([eE][-+]?\d+)?$"
    for mark, group in ((".", ","), (",", "."))
}
NUMERIC = re.compile("|".join(WRITTEN.values()).replace(r"\x{2212}", "\u2212"))

Cells: TypeAlias = pa.Array | pa.ChunkedArray


class Notation(NamedTuple):
    decimal: str | None  # None if nothing tells which mark it is
    missing: Sequence[str] = ()
    takes_gaps: bool = True


def looks_numeric(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and bool(NUMERIC.match(cell))


def looks_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS or cell.lower() in GAP_SIGNS


def looks_like_value(cell: str) -> bool:
    """A number, also with a flag or a unit, or a limit such as <0.5."""
    return looks_numeric(cell) or looks_numeric(bare(cell.lstrip("<>=\u2264\u2265 ")).number)


def is_text(cells: Cells) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def decimal_mark(columns: Iterable[Cells]) -> str | None:
    """The mark that most of the cells which can be read in only one way have."""
    texts = [np.asarray(column, object) for column in columns if is_text(column)]
    cells = pa.array(np.concatenate(texts) if texts else [], pa.string())
    cells = cells.filter(pc.match_substring_regex(cells, r"\d"))
    cells = pc.replace_substring_regex(cells, r"^[($\x{a3}\x{20ac}] ?|(\)| ?[%*\x{20ac}]| [a-zA-Z]+)$", "")
    point, comma = (pc.match_substring_regex(cells, WRITTEN[mark]) for mark in ".,")
    only_point, only_comma = pc.and_not(point, comma).true_count, pc.and_not(comma, point).true_count
    return None if only_point == only_comma == 0 else "." if only_point >= only_comma else ","


def read_numbers(cells: Cells, notation: Notation) -> tuple[ndarray, ndarray]:
    """Float64 values with NaN where there is none, and which cells are neither numbers nor missing."""
    values, wrong = _cast(cells) if not is_text(cells) else None, np.zeros(len(cells), bool)
    if values is None and not is_text(cells):
        return np.full(len(cells), np.nan), np.asarray(cells.is_valid())
    if values is None and notation.decimal == ".":
        values = _cast(pc.if_else(pc.equal(cells, ""), None, cells))
    if values is None:
        marks = pa.array([*MISSING_WORDS, *GAP_SIGNS, *(mark.lower() for mark in notation.missing)])
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), marks), None, cells)
        values = _cast(cells) if notation.decimal == "." else None
    if values is None:
        decimal = notation.decimal or "."
        plain = pc.replace_substring_regex(cells, f"[{SPACES}{',' if decimal == '.' else '.'}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
        fits = pc.and_(pc.match_substring_regex(cells, WRITTEN[decimal]), pc.match_substring_regex(plain, PLAIN))
        values, wrong = pc.cast(pc.if_else(fits, plain, None), pa.float64()), ~np.asarray(fits.fill_null(True))
        values = np.asarray(values)
    numbers = [float(mark) for mark in notation.missing if re.match(rf"{PLAIN}|^-?inf$", mark.lower())]
    return np.where(np.isin(values, numbers), np.nan, values) if numbers else values, wrong


def parse_numbers(cells: Cells, notation: Notation, place: Callable[[int], str]) -> ndarray:
    """The column's numbers, with NaN where they are missing. `place` says where a row's cell is."""
    marked = (
        pc.index(pc.match_substring_regex(cells, "[.,]"), True).as_py()
        if notation.decimal is None and is_text(cells)
        else -1
    )
    if marked >= 0:
        notation = notation._replace(decimal=decimal_mark([cells]))
        if notation.decimal is None and looks_numeric(cell := cells[marked].as_py()):
            marks = f"{option('decimal', '.')} or {option('decimal', ',')}"
            raise ValueError(f'{place(marked)}: "{cell}" may have decimals or thousands. Pass {marks}')
    notation = notation._replace(decimal=notation.decimal or ".")
    values, wrong = read_numbers(cells, notation)
    if wrong.any() and is_text(cells):
        values, wrong = read_numbers(without_affixes(cells, notation), notation)
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(f"{place(row)}: {_complaint(str(cells[row].as_py()), notation)}")
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise ValueError(f"{place(row)}: values must be finite. {_if_missing(str(cells[row].as_py()), notation)}")
    if not notation.takes_gaps and np.isnan(values).any():
        raise ValueError(f"{place(int(np.isnan(values).argmax()))}: a number is missing")
    return values


def without_affixes(cells: Cells, notation: Notation) -> Cells:
    """Text with no flags, no unit that it has throughout, and a minus in place of an accountant's brackets."""
    distinct = pc.unique(cells).drop_null()
    parts = [bare(cell) for cell in distinct.to_pylist()]
    unit = common_unit(part for part in parts if looks_numeric(part.number))
    marked, numbers = {mark.lower() for mark in notation.missing}, []
    for cell, (prefix, number, suffix) in zip(distinct.to_pylist(), parts, strict=True):
        flagged = unit == ("", "") and not prefix and FLAG.fullmatch(suffix)
        numbers.append(number if cell.lower() not in marked and (flagged or (prefix, suffix) == unit) else cell)
    return pa.array(numbers, pa.string()).take(pc.index_in(cells, distinct))


def _complaint(cell: str, notation: Notation) -> str:
    if looks_numeric(cell):
        return f'"{cell}" does not have the decimal mark "{notation.decimal}" of the others'
    if looks_like_value(cell) and not looks_numeric(bare(cell).number):
        return (
            f'"{cell}" is a limit, and not a measured value. Put a number in its place. {_if_missing(cell, notation)}'
        )
    if looks_like_value(cell):
        return f'"{cell}" has a unit or a flag that the other cells have not. Bring the column to one unit.'
    return f'"{cell}" is not a number. {_if_missing(cell, notation)}'


def _if_missing(cell: str, notation: Notation) -> str:
    if not notation.takes_gaps:
        return "This file may have no gaps."
    return f"If it means missing, pass {option('missing', [*notation.missing, cell] if notation.missing else cell)}"


def format_numbers(values: ndarray, decimal: str | None) -> pa.Array:
    """Predictions as text, to the precision of a fit. NaN becomes null."""
    known = values[~np.isnan(values)]
    # float32 prints shortest, but it has neither the range nor, beside a large offset, the digits.
    spread, peak = (float(np.ptp(known)), float(np.abs(known).max())) if len(known) else (1.0, 1.0)
    short = 1e-30 < peak < 1e30 and peak < 100 * spread
    cells = pc.cast(pa.array(values.astype(np.float32) if short else values, from_pandas=True), pa.string())
    return pc.replace_substring(cells, ".", ",") if decimal == "," else cells


def _cast(cells: Cells) -> ndarray | None:
    try:
        return np.asarray(pc.cast(cells, pa.float64(), safe=False))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
