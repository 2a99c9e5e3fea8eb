"""What a sample of the rows shows of each column."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.tables.dates import looks_like_date
from tensorcomp.io.tables.numbers import Notation, is_text, read_numbers, without_affixes

# Fractions can be keys, such as wavelengths, if at most this share of them are distinct.
REPEATING = 0.75


class Profile(NamedTuple):
    """One column."""

    place: int
    name: str
    codes: ndarray
    distinct: int
    numbers: ndarray | None  # None for text and dates
    gappy: bool
    dated: bool = False

    @classmethod
    def of(cls, place: int, name: str, cells: pa.Array, notation: Notation) -> "Profile":
        """A column is of numbers if they are most of its cells, or most of its spellings."""
        encoded = pc.dictionary_encode(cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells, "encode")
        spellings, codes = encoded.dictionary, np.asarray(encoded.indices)
        numbers, wrong = read_numbers(spellings, notation)
        if wrong.any() and is_text(spellings):
            numbers, wrong = read_numbers(without_affixes(spellings, notation), notation)
        known = ~np.isnan(numbers)
        if wrong[codes].sum() < max(known[codes].sum(), 1) or 2 * wrong.sum() < known.sum():
            return cls(place, name, codes, len(spellings), numbers[codes][known[codes]], not (known | wrong).all())
        if not is_text(spellings):
            return cls(place, name, codes, len(spellings), None, cells.null_count > 0, pa.types.is_temporal(cells.type))
        blank = pc.is_in(spellings.fill_null(""), pa.array(["", "?"])).true_count > 0
        return cls(place, name, codes, len(spellings), None, blank, looks_like_date(spellings[0].as_py() or ""))

    @property
    def countable(self) -> bool:
        """Whether it holds text, dates or whole numbers, with no gap."""
        return not self.gappy and (self.numbers is None or bool((self.numbers == np.floor(self.numbers)).all()))

    @property
    def keylike(self) -> bool:
        return self.countable or (not self.gappy and self.distinct <= REPEATING * len(self.codes))

    @property
    def unique(self) -> bool:
        return self.distinct == len(self.codes) > 1

    @property
    def rising(self) -> bool:
        return self.numbers is not None and not self.gappy and bool((np.diff(self.numbers) > 0).all())


def distinct_rows(columns: Sequence[Profile]) -> int:
    """In these columns together."""
    groups = np.zeros(1, np.int64)
    for column in columns:
        groups = np.unique(groups * column.distinct + column.codes, return_inverse=True)[1]
    return int(groups.max()) + 1


def cells_of(columns: Sequence[Profile]) -> float:
    """Of the tensor that has these keys."""
    return math.prod(float(each.distinct) for each in columns)


def numeric(columns: Sequence[Profile]) -> list[Profile]:
    return [each for each in columns if each.numbers is not None]


def texts(columns: Sequence[Profile]) -> list[Profile]:
    return [each for each in columns if each.numbers is None]


def besides(columns: Sequence[Profile], others: Sequence[Profile]) -> list[Profile]:
    places = {each.place for each in others}
    return [each for each in columns if each.place not in places]
