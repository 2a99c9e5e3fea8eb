"""Reading and writing numbers as people do: with decimal commas, groups of thousands, units and flags."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.source import format_option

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
# Eurostat's letters, such as p for provisional, and the signs that point to a footnote.
FLAG = re.compile(r" ?[*\u2020\u2021]+| [bcdefnprsuz]{1,3}| [EPF]| ?[(\[][a-zA-Z]{1,2}[)\]]|")
CURRENCY = r"[$\u00a2-\u00a5\u20ac\u20b9]"
# A unit stands after a space, or begins with a sign, or is a common one. So 12a is a label.
UNIT = rf" [^\d\s]\S{{0,11}}|[%\u2030\u00b0*\u2020\u2021(\[]\S{{0,5}}|{CURRENCY}|[mck]?[mg]|ml|mm|ms|k?W|k?Hz|h?Pa"
AFFIXED = re.compile(rf"([-+\u2212]?)({CURRENCY} ?)?([-+\u2212]?[\d.,][\d.,' ]{{0,30}}?|:)({UNIT})?")
# As accounting systems export it. With no decimals, 65- may be the open end of a range.
TRAILING_MINUS = re.compile(r"\d[\d.,]*[.,]\d+-")
# A value beyond a limit of detection, such as <0.5.
BELOW = r"^(<=?|\x{2264}) ?"
ABOVE = r"^(>=?|\x{2265}) ?"
# Digits and signs of full width, as East Asian keyboards type them.
NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF3A + 1)}


class Notation(NamedTuple):
    """The way in which a table writes its numbers and its gaps."""

    decimal: str | None  # None if nothing tells which mark it is
    missing: Sequence[str] = ()
    takes_gaps: bool = True


def looks_numeric(cell: str) -> bool:
    """Return whether the cell is a bare number, with either decimal mark."""
    return any(map(str.isdigit, cell)) and bool(NUMERIC.match(cell))


def looks_missing(cell: str) -> bool:
    """Return whether the cell is one of the usual words or signs for a gap."""
    return cell.lower() in MISSING_WORDS or cell.lower() in GAP_SIGNS


def looks_like_value(cell: str) -> bool:
    """Return whether the cell is a number, also with a flag or a unit, or a limit such as <0.5."""
    return looks_numeric(cell) or looks_numeric(_split_affixes(cell.lstrip("<>=\u2264\u2265 ")).number)


def is_text(cells: Cells) -> bool:
    """Return whether the cells are stored as strings."""
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def infer_decimal_mark(columns: Iterable[Cells]) -> str | None:
    """Return the decimal mark of most of the cells that can be read in only one way, or None if none can."""
    texts = [np.asarray(column, object) for column in columns if is_text(column)]
    cells = pa.array(np.concatenate(texts) if texts else [], pa.string())
    cells = cells.filter(pc.match_substring_regex(cells, r"\d"))
    cells = pc.replace_substring_regex(cells, r"^[($\x{a3}\x{20ac}] ?|(\)| ?[%*\x{20ac}]| [a-zA-Z]+)$", "")
    point, comma = (pc.match_substring_regex(cells, WRITTEN[mark]) for mark in ".,")
    only_point, only_comma = pc.and_not(point, comma).true_count, pc.and_not(comma, point).true_count
    if only_point == only_comma == 0:
        return None
    return "." if only_point >= only_comma else ","


def read_numbers(cells: Cells, notation: Notation) -> tuple[ndarray, ndarray]:
    """Read the cells as numbers, trying the quickest ways first.

    Returns:
        The float64 values, with NaN where there is none, and a mask of the cells that are neither numbers nor missing.
    """
    values = None
    wrong = np.zeros(len(cells), bool)
    if not is_text(cells):
        values = _try_float_cast(cells)
        if values is None:
            return np.full(len(cells), np.nan), np.asarray(cells.is_valid())
    elif notation.decimal == ".":
        values = _try_float_cast(pc.if_else(pc.equal(cells, ""), None, cells))
    if values is None:
        cells = nullify_marks(cells, [*MISSING_WORDS, *GAP_SIGNS, *notation.missing])
        values = _try_float_cast(cells) if notation.decimal == "." else None
    if values is None:
        decimal = notation.decimal or "."
        plain = pc.replace_substring_regex(cells, f"[{SPACES}{',' if decimal == '.' else '.'}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
        fits = pc.and_(pc.match_substring_regex(cells, WRITTEN[decimal]), pc.match_substring_regex(plain, PLAIN))
        values = np.asarray(pc.cast(pc.if_else(fits, plain, None), pa.float64()))
        wrong = ~np.asarray(fits.fill_null(True))
    numbers = [float(mark) for mark in notation.missing if re.match(rf"{PLAIN}|^-?inf$", mark.lower())]
    if numbers:
        values = np.where(np.isin(values, numbers), np.nan, values)
    return values, wrong


def read_affixed_numbers(cells: Cells, notation: Notation) -> tuple[ndarray, ndarray]:
    """Read the cells as `read_numbers` does, but also take numbers with flags or with the column's unit."""
    values, wrong = read_numbers(cells, notation)
    if wrong.any() and is_text(cells):
        return read_numbers(_strip_affixes(cells, notation), notation)
    return values, wrong


def split_limits(cells: Cells) -> tuple[Cells, ndarray]:
    """Return the cells without the signs of limits, and the side of each: -1 as for <0.5, 1 as for >90, or else 0."""
    if not is_text(cells):
        return cells, np.zeros(len(cells), np.int8)
    below, above = (pc.match_substring_regex(cells, sign + r"[-+.,]?\d").fill_null(False) for sign in (BELOW, ABOVE))
    sides = np.asarray(above, np.int8) - np.asarray(below, np.int8)
    if not sides.any():
        return cells, sides
    return pc.if_else(pc.or_(below, above), pc.replace_substring_regex(cells, f"{BELOW}|{ABOVE}", ""), cells), sides


def nullify_marks(cells: Cells, marks: Iterable[str]) -> Cells:
    """Return the text with null in place of each of the `marks`, in upper or lower case."""
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array([mark.lower() for mark in marks])), None, cells)


def parse_numbers(cells: Cells, notation: Notation, place: Callable[[int], str], advice: str = "") -> ndarray:
    """Return a column's numbers, with NaN where they are missing. Raise at the first cell that is neither.

    For the message, `place` says where a row's cell is, and `advice` is another way out.
    """
    marked = -1
    if notation.decimal is None and is_text(cells):
        marked = pc.index(pc.match_substring_regex(cells, "[.,]"), True).as_py()
    if marked >= 0:
        notation = notation._replace(decimal=infer_decimal_mark([cells]))
        if notation.decimal is None and looks_numeric(cell := cells[marked].as_py()):
            marks = f"{format_option('decimal', '.')} or {format_option('decimal', ',')}"
            raise ValueError(f'{place(marked)}: "{cell}" may have decimals or thousands. Pass {marks}')
    notation = notation._replace(decimal=notation.decimal or ".")
    values, wrong = read_affixed_numbers(cells, notation)
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(f"{place(row)}: {_explain_bad_cell(str(cells[row].as_py()), notation)}{advice}")
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise ValueError(f"{place(row)}: values must be finite. {_advise_on_gap(str(cells[row].as_py()), notation)}")
    if not notation.takes_gaps and np.isnan(values).any():
        raise ValueError(f"{place(int(np.isnan(values).argmax()))}: a number is missing")
    return values


def _strip_affixes(cells: Cells, notation: Notation) -> Cells:
    """Return the text without flags, without a unit that it has throughout, and with a minus for brackets."""
    distinct = pc.unique(cells).drop_null()
    texts = distinct.to_pylist()
    unit = find_common_unit(texts)
    marked = {mark.lower() for mark in notation.missing}
    numbers = []
    for cell in texts:
        prefix, number, suffix = _split_affixes(cell)
        flagged = unit == ("", "") and not prefix and FLAG.fullmatch(suffix)
        numbers.append(number if cell.lower() not in marked and (flagged or (prefix, suffix) == unit) else cell)
    return pa.array(numbers, pa.string()).take(pc.index_in(cells, distinct))


def _explain_bad_cell(cell: str, notation: Notation) -> str:
    if looks_numeric(cell):
        return f'"{cell}" does not have the decimal mark "{notation.decimal}" of the others'
    if looks_like_value(cell) and not looks_numeric(_split_affixes(cell).number):
        return f'"{cell}" is a limit, which only a column of values may hold. {_advise_on_gap(cell, notation)}'
    if looks_like_value(cell):
        return f'"{cell}" has a unit or a flag that the other cells have not. Bring the column to one unit.'
    return f'"{cell}" is not a number. {_advise_on_gap(cell, notation)}'


def _advise_on_gap(cell: str, notation: Notation) -> str:
    if not notation.takes_gaps:
        return "This file may have no gaps."
    marks = [*notation.missing, cell] if notation.missing else cell
    return f"If it means missing, pass {format_option('missing', marks)}"


def format_numbers(values: ndarray, decimal: str | None) -> pa.Array:
    """Return predictions as text, to the precision of a fit. NaN becomes null."""
    known = values[~np.isnan(values)]
    # float32 prints shortest, but it has neither the range nor, beside a large offset, the digits.
    spread, peak = (float(np.ptp(known)), float(np.abs(known).max())) if len(known) else (1.0, 1.0)
    short = 1e-30 < peak < 1e30 and peak < 100 * spread
    cells = pc.cast(pa.array(values.astype(np.float32) if short else values, from_pandas=True), pa.string())
    return pc.replace_substring(cells, ".", ",") if decimal == "," else cells


def _try_float_cast(cells: Cells) -> ndarray | None:
    try:
        return np.asarray(pc.cast(cells, pa.float64(), safe=False))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


class Affixed(NamedTuple):
    """A cell, split into its number and what is written around it."""

    prefix: str
    number: str
    suffix: str


def _split_affixes(cell: str) -> Affixed:
    """Split a unit or a statistician's flag from a number, and turn an accountant's brackets into a minus.

    A cell that is no number with affixes is returned whole, as `number`.
    """
    cell = cell.translate(NARROW)
    bracketed = cell.startswith("(") and cell.endswith(")")
    if TRAILING_MINUS.fullmatch(cell):
        return Affixed("", f"-{cell[:-1]}", "")
    match = AFFIXED.fullmatch((cell[1:-1] if bracketed else cell).replace("\u00a0", " "))
    if match is None:
        return Affixed("", cell, "")
    sign, prefix, number, suffix = match.groups("")
    if bracketed:
        sign = f"-{sign}"
    return Affixed(prefix, sign + number, suffix)


def find_common_unit(cells: Iterable[str]) -> tuple[str, str]:
    """Return the prefix and the suffix that most of the numbers among the cells have. Mixed flags are no unit."""
    counts = Counter((each.prefix, each.suffix) for each in map(_split_affixes, cells) if looks_numeric(each.number))
    if not counts or (len(counts) > 1 and all(not prefix and FLAG.fullmatch(suffix) for prefix, suffix in counts)):
        return "", ""
    return counts.most_common(1)[0][0]
