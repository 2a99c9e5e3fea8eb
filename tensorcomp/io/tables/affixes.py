"""What people write around a number: a unit, a statistician's flag, or brackets for a minus."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

# Eurostat's letters, such as p for provisional, and the signs that point to a footnote.
FLAG = re.compile(r" ?[*\u2020\u2021]+| [bcdefnprsuz]{1,3}| [EPF]| ?[(\[][a-zA-Z]{1,2}[)\]]|")
CURRENCY = r"[$\u00a2-\u00a5\u20ac\u20b9]"
# A unit stands after a space, or begins with a sign, or is a common one. So 12a is a label.
UNIT = rf" [^\d\s]\S{{0,11}}|[%\u2030\u00b0*\u2020\u2021(\[]\S{{0,5}}|{CURRENCY}|[mck]?[mg]|ml|mm|ms|k?W|k?Hz|h?Pa"
AFFIXED = re.compile(rf"([-+\u2212]?)({CURRENCY} ?)?([-+\u2212]?[\d.,][\d.,' ]{{0,30}}?|:)({UNIT})?")
# As accounting systems export it. With no decimals, 65- may be the open end of a range.
TRAILING_MINUS = re.compile(r"\d[\d.,]*[.,]\d+-")
# Digits and signs of full width, as East Asian keyboards type them.
NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF3A + 1)}


class Affixed(NamedTuple):
    """A cell, taken apart."""

    prefix: str
    number: str
    suffix: str


def bare(cell: str) -> Affixed:
    """A cell that is no number with affixes is all `number`."""
    cell = cell.translate(NARROW)
    bracketed = cell.startswith("(") and cell.endswith(")")
    if TRAILING_MINUS.fullmatch(cell):
        return Affixed("", f"-{cell[:-1]}", "")
    match = AFFIXED.fullmatch((cell[1:-1] if bracketed else cell).replace("\u00a0", " "))
    if match is None:
        return Affixed("", cell, "")
    sign, prefix, number, suffix = match.groups("")
    return Affixed(prefix, "-" * bracketed + sign + number, suffix)


def common_unit(cells: Iterable[Affixed]) -> tuple[str, str]:
    """The prefix and the suffix that most of the cells have."""
    counts = Counter((cell.prefix, cell.suffix) for cell in cells)
    if not counts or (len(counts) > 1 and all(not prefix and FLAG.fullmatch(suffix) for prefix, suffix in counts)):
        return "", ""
    return counts.most_common(1)[0][0]
