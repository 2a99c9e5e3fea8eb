"""The rules that tell a table's keys from its values, by the profiles of its columns.

The first rule that gives a plausible reading holds. Throughout, `named` says whether the table has a header.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from tensorcomp.observations.kind_inference import ID_NAME
from tensorcomp.observations.kinds import Column
from tensorcomp.observations.tables.dates import looks_like_date
from tensorcomp.observations.times import COORDINATE

# Fractions can be keys, such as wavelengths, if at most this share of them are distinct.
REPEATING = 0.75
# Keys can be seen to tell the rows apart by design only if chance would repeat at least this many rows.
CHANCE_REPEATS = 5.0
# At most this share of those may repeat, since a real list has a few duplicates.
TOLERATED = 0.05
# A table with more columns like keys than this is likelier to hold records.
MOST_KEYS = 8
# With fewer rows than this, distinct numbers in a first column may be chance.
FEW_ROWS = 30
# A column labels the rows if this share of its cells are distinct.
NEARLY_UNIQUE = 0.9
# Columns that tell less than this share of the rows apart are categories, and not keys.
MERGING = 0.5
# A list with two keys that fills less of its tensor than this needs a reason to be taken for a list.
ALMOST_EMPTY = 0.05
# With more keys, it needs one below this share.
MOSTLY_EMPTY = 0.5
# Numbers under these names stand for people or things.
THING_NAME = re.compile(r"(?i)(user|item|movie|film|product|customer|patient|subject|tag)s?_?\d*")
INDEX_NAME = re.compile(rf"{THING_NAME.pattern}|[a-z]\d*|(mode|dim|axis|idx|col|column)s?_?\d*")


class Profile(NamedTuple):
    """What a sample of the rows shows of one column."""

    place: int
    name: str
    codes: ndarray  # each row's number among the distinct cells
    distinct: int  # how many of those there are
    numbers: ndarray | None  # None for text and dates
    gappy: bool  # whether any cell is missing
    dated: bool = False

    @classmethod
    def from_column(cls, place: int, column: Column, rows: ndarray) -> "Profile":
        """Profile these `rows` of a column whose type is known. A gap in any row counts."""
        cells = column.values if column.moments is None else column.moments
        distinct, codes = np.unique(cells[rows], return_inverse=True)
        gaps = np.isnan(column.values)
        numbers = None
        if column.holds in ("numbers", "booleans"):
            numbers = column.values[rows][~gaps[rows]]
        dated = column.holds == "dates" or any(map(looks_like_date, column.levels[:1]))
        return cls(place, column.name, codes, len(distinct), numbers, bool(gaps.any()), dated)

    @property
    def is_countable(self) -> bool:
        """Whether it holds text, dates or whole numbers, with no gap."""
        return not self.gappy and (self.numbers is None or bool((self.numbers == np.floor(self.numbers)).all()))

    @property
    def is_keylike(self) -> bool:
        """Whether it could be a key: it is countable, or has no gap and repeats its fractions."""
        return self.is_countable or (not self.gappy and self.distinct <= REPEATING * len(self.codes))

    @property
    def is_unique(self) -> bool:
        """Whether it has several rows, and no two of them are equal."""
        return self.distinct == len(self.codes) > 1

    @property
    def is_rising(self) -> bool:
        """Whether it holds numbers that strictly rise, with no gap."""
        return self.numbers is not None and not self.gappy and bool((np.diff(self.numbers) > 0).all())


Columns = Sequence[Profile]


def _count_distinct_rows(columns: Columns) -> int:
    """Return how many distinct rows these columns have together."""
    groups = np.zeros(1, np.int64)
    for column in columns:
        groups = np.unique(groups * column.distinct + column.codes, return_inverse=True)[1]
    return int(groups.max()) + 1


def _count_cells(columns: Columns) -> float:
    """Return the number of cells in the tensor that has these keys."""
    return math.prod(float(each.distinct) for each in columns)


def count_repeats(keys: Columns) -> tuple[int, float]:
    """Return how many rows repeat the keys of another, and how many would if the keys were drawn at random."""
    rows, cells = len(keys[0].codes), _count_cells(keys)
    return rows - _count_distinct_rows(keys), rows + cells * math.expm1(-rows / cells)


def select_numeric(columns: Columns) -> list[Profile]:
    """Return the columns of numbers."""
    return [each for each in columns if each.numbers is not None]


def _select_text(columns: Columns) -> list[Profile]:
    """Return the columns of text or dates."""
    return [each for each in columns if each.numbers is None]


def exclude_columns(columns: Columns, others: Columns) -> list[Profile]:
    """Return the `columns` that are not among the `others`."""
    places = {each.place for each in others}
    return [each for each in columns if each.place not in places]


class Reading(NamedTuple):
    """One way to take the columns as keys and values."""

    keys: Columns
    values: Columns
    by_design: bool = False  # whether the keys tell the rows apart far better than chance would


def infer_reading(columns: Columns, named: bool) -> Reading | None:
    """Return the first plausible reading that a rule gives, or None if there is none."""
    columns = _drop_constant_text(columns)
    for rule in (
        _try_numbered_list,
        _try_keys_by_design,
        _try_labels_before_values,
        _try_keys_by_convention,
        _try_wide_table,
        _try_records,
    ):
        reading = rule(columns, named)
        if reading and reading.values and not merges_most_rows(reading) and not _is_false_list(reading, named):
            return reading
    return None


def is_event_list(columns: Columns) -> bool:
    """Return whether the columns are a list with no values, and not records.

    Such a list has two columns of labels, or three of text, that repeat and have no gap.
    """
    if not (len(columns) == 2 or len(columns) == len(_select_text(columns)) == 3):
        return False
    labelled = all(each.is_countable and 1 < each.distinct < NEARLY_UNIQUE * len(each.codes) for each in columns)
    named = all(ID_NAME.search(each.name) or INDEX_NAME.fullmatch(each.name) for each in columns)
    return labelled and (named or not merges_most_rows(Reading(columns, [])))


def _try_numbered_list(columns: Columns, named: bool) -> Reading | None:
    """Read the table as a list whose first column only counts its rows."""
    first, *rest = columns
    if not (first.is_unique and first.is_rising and first.is_countable and len(rest) > 2):
        return None
    nameless = named and not first.name
    return _split_by_design(rest, named) or (_split_by_convention(rest, named) if nameless else None)


def _try_keys_by_design(columns: Columns, named: bool) -> Reading | None:
    """Take the first columns that tell the rows apart far better than chance as keys, if the table may be a list."""
    return _split_by_design(columns, named) if _may_be_a_list(columns, named) else None


def _try_labels_before_values(columns: Columns, named: bool) -> Reading | None:
    """Take the columns of text as keys, if together they tell the rows apart and only numbers follow them."""
    labels, values = _select_text(columns), select_numeric(columns)
    if len(labels) < 2 or not values or values[0].place < labels[-1].place or any(each.gappy for each in labels):
        return None
    keys = _drop_descriptions(labels)
    return Reading(keys, values) if len(keys) > 1 and _count_distinct_rows(keys) == len(keys[0].codes) else None


def _try_keys_by_convention(columns: Columns, named: bool) -> Reading | None:
    """Read a table that is too small to tell by convention, if it may be a list."""
    return _split_by_convention(columns, named) if _may_be_a_list(columns, named) else None


def _try_wide_table(columns: Columns, named: bool) -> Reading | None:
    """Read the table as wide, if its first column holds names, dates, ids or a rising coordinate."""
    first, *rest = columns
    distinct = first.distinct >= NEARLY_UNIQUE * len(first.codes)
    if first.numbers is None:
        labels = distinct and not (first.gappy and not first.dated)
    elif named:
        known = bool(ID_NAME.search(first.name) or COORDINATE.fullmatch(first.name) or "date" in first.name.lower())
        labels = not first.gappy and (not first.name or (first.is_unique and (first.is_rising or known)))
    else:
        labels = len(rest) == 1 and first.is_rising
    return Reading([first], select_variables(rest)) if labels else None


def _try_records(columns: Columns, named: bool) -> Reading | None:
    """Take each row as a slice, labelled by a column of distinct text if there is one.

    With no gap anywhere there would be nothing to fill, so a few columns of whole numbers are likelier a list.
    """
    leading = len(columns) > 2 and columns[0].is_countable and columns[1].is_countable
    if leading and len(columns) <= MOST_KEYS and not any(each.gappy for each in columns) and not _select_text(columns):
        return None
    keys = [each for each in _select_text(columns) if each.is_unique and not each.gappy][:1]
    return Reading(keys, select_variables(exclude_columns(columns, keys)))


def merges_most_rows(reading: Reading) -> bool:
    """Return whether the keys tell few rows apart. Such keys are categories, and their rows are records."""
    return bool(reading.keys) and _count_distinct_rows(reading.keys) < MERGING * len(reading.keys[0].codes)


def _is_false_list(reading: Reading, named: bool) -> bool:
    """Return whether the reading spreads a full table of records over a tensor that is mostly empty.

    Records whose other columns happen to be whole can pass for a list. A real list has keys that are named like ids.
    """
    keys, values, by_design = reading
    if len(keys) < 2 or by_design or not named:
        return False
    if len(keys[0].codes) >= (ALMOST_EMPTY if len(keys) == 2 else MOSTLY_EMPTY) * _count_cells(keys):
        return False
    if all(ID_NAME.search(each.name) or INDEX_NAME.fullmatch(each.name) or each.dated for each in keys):
        return False
    gappy = any(each.gappy for each in values)
    fractional = not all(each.is_countable for each in keys)
    return fractional or (gappy and (len(keys) > 2 or len(values) > 1 or bool(select_numeric(keys))))


def _drop_descriptions(columns: Columns) -> list[Profile]:
    """Drop the columns that tell no more rows apart than those before them do, such as a code beside its name."""
    keys: list[Profile] = []
    for column in columns:
        if not keys or _count_distinct_rows([*keys, column]) > _count_distinct_rows(keys):
            keys.append(column)
    return keys


def find_identifying_columns(columns: Columns) -> list[Profile] | None:
    """Return the first few columns that together repeat far fewer rows than chance would, or None."""
    keys: list[Profile] = []
    for column in [each for each in columns if each.is_keylike][: 2 * MOST_KEYS]:
        if _count_distinct_rows([*keys, column]) == _count_distinct_rows(keys):
            continue
        keys.append(column)
        repeats, by_chance = count_repeats(keys)
        if len(keys) > 1 and by_chance >= CHANCE_REPEATS and repeats <= TOLERATED * by_chance:
            return keys
        if repeats == 0:
            break
    return None


def _drop_constant_text(columns: Columns) -> Columns:
    """Drop the columns that have one word, such as "ok", in every row, if at least two others remain."""
    varied = [each for each in columns if each.numbers is not None or each.distinct > 1]
    return varied if len(varied) > 1 else columns


def _may_be_a_list(columns: Columns, named: bool) -> bool:
    """Return False if the first column alone tells the rows apart, as a wide table's does, and not by chance."""
    first = columns[0]
    chance = first.numbers is not None and (not named or len(first.codes) < FEW_ROWS)
    second_is_key = len(columns) == 3 and columns[1].numbers is None and not columns[1].is_unique
    return not first.is_unique or chance or second_is_key


def _split_by_design(columns: Columns, named: bool) -> Reading | None:
    """Take the identifying columns as keys, and as values the numbers that remain, or else the categories with gaps."""
    has_earlier_value = named and any(each.gappy for each in select_numeric(columns[:-1]))
    is_last_the_value = columns[-1].numbers is not None and not has_earlier_value
    keys = find_identifying_columns(columns[:-1] if is_last_the_value else columns)
    if keys is None:
        return None
    rest = [each for each in exclude_columns(columns, keys) if each.place > keys[-1].place or not each.is_keylike]
    if not named and len(select_numeric(rest)) > 1 and all(each.is_countable for each in rest[:-1]):
        return None  # more indices, though the first already tell the rows apart
    return Reading(keys, select_numeric(rest) or select_gappy_variables(rest), by_design=True)


def _split_by_convention(columns: Columns, named: bool) -> Reading | None:
    """Take as values the columns that cannot be keys, or else the last column of numbers. The rest are keys."""
    last = select_numeric(columns)[-1:]
    unfit = [each for each in columns if not each.is_keylike]
    if _select_text(unfit):
        return None
    if named:
        values = unfit or [each for each in columns if not each.is_countable][-1:] or last
    else:
        values = [*exclude_columns(unfit, last), *last]
    keys = exclude_columns(columns, values)
    if not values or not 2 <= len(keys) <= MOST_KEYS:
        return None
    if len(values) == 1:
        return Reading(keys, values)
    keys = _drop_descriptions(keys)
    apart = _count_distinct_rows(keys) == len(keys[0].codes)
    if apart and len(keys) > 1 and _select_text(keys) and keys[-1].place < values[0].place:
        return Reading(keys, values)
    return None


def select_variables(columns: Columns) -> list[Profile]:
    """Return the columns of numbers, and then those of text that may be categories."""
    categories = [each for each in _select_text(columns) if not each.dated and not each.is_unique]
    return select_numeric(columns) + categories


def select_gappy_variables(columns: Columns) -> list[Profile]:
    """Return those of the variables that have something to fill."""
    return [each for each in select_variables(columns) if each.gappy]
