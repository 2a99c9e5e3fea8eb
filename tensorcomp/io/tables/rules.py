"""The rules that tell a table's keys from its values. The first that gives a plausible reading holds."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tensorcomp.io.tables.profiles import Profile, besides, cells_of, distinct_rows, numeric, texts
from tensorcomp.observations.frames.dating import COORDINATE
from tensorcomp.observations.kinds import ID_NAME

# Keys tell the rows apart by design if chance would repeat at least so many rows, and at most this share of those do.
CHANCE_REPEATS, TOLERATED = 5.0, 0.05
MOST_KEYS = 8
# With fewer rows than this, distinct numbers in a first column may be chance.
FEW_ROWS = 30
# A column labels the rows if this share of its cells are distinct. Keys that tell fewer than the second apart are none.
NEARLY_UNIQUE, MERGING = 0.9, 0.5
# A list that fills less of its tensor than this needs a reason to be taken for one: with two keys, and with more.
ALMOST_EMPTY, MOSTLY_EMPTY = 0.05, 0.5
INDEX_NAME = re.compile(r"(?i)[a-z]\d*|(user|item|movie|product|tag|mode|dim|axis|idx|col|column)s?_?\d*")

Columns = Sequence[Profile]


class Reading(NamedTuple):
    """One way to take the columns."""

    keys: Columns
    values: Columns
    by_design: bool = False


def inferred(columns: Columns, named: bool) -> Reading | None:
    """`named` says whether the table has a header. None if it is not plain."""
    columns = _without_remarks(columns)
    rules: list[Callable[[Columns, bool], Reading | None]] = [
        list_after_row_numbers,
        keys_by_design,
        labels_before_values,
        keys_by_convention,
        first_column_labels_rows,
        records,
    ]
    for rule in rules:
        reading = rule(columns, named)
        if reading and reading.values and not merges_most_rows(reading) and not empties_a_full_table(reading, named):
            return reading
    return None


def lists_what_happened(columns: Columns) -> bool:
    """Two columns of labels, or three of text, that repeat and have no gap: a list with no values, and not records."""
    if not (len(columns) == 2 or len(columns) == len(texts(columns)) == 3):
        return False
    labelled = all(each.countable and 1 < each.distinct < NEARLY_UNIQUE * len(each.codes) for each in columns)
    named = all(ID_NAME.search(each.name) or INDEX_NAME.fullmatch(each.name) for each in columns)
    return labelled and (named or not merges_most_rows(Reading(columns, [])))


def list_after_row_numbers(columns: Columns, named: bool) -> Reading | None:
    """A first column may only count the rows of a list."""
    first, *rest = columns
    if not (first.unique and first.rising and first.countable and len(rest) > 2):
        return None
    nameless = named and not first.name
    return _by_design(rest, named) or (_by_convention(rest, named) if nameless else None)


def keys_by_design(columns: Columns, named: bool) -> Reading | None:
    """The first columns that tell the rows apart far better than chance would, and the numbers that remain."""
    return _by_design(columns, named) if _may_be_a_list(columns, named) else None


def labels_before_values(columns: Columns, named: bool) -> Reading | None:
    """Columns of text that together tell the rows apart, and after them only numbers."""
    labels, values = texts(columns), numeric(columns)
    if len(labels) < 2 or not values or values[0].place < labels[-1].place or any(each.gappy for each in labels):
        return None
    keys = without_descriptions(labels)
    return Reading(keys, values) if len(keys) > 1 and distinct_rows(keys) == len(keys[0].codes) else None


def keys_by_convention(columns: Columns, named: bool) -> Reading | None:
    """In a table too small to tell, the value is the one column that cannot be a key, or else the last of numbers."""
    return _by_convention(columns, named) if _may_be_a_list(columns, named) else None


def first_column_labels_rows(columns: Columns, named: bool) -> Reading | None:
    """Names, dates, ids or a rising coordinate, in a wide table."""
    first, *rest = columns
    distinct = first.distinct >= NEARLY_UNIQUE * len(first.codes)
    if first.numbers is None:
        labels = distinct and not (first.gappy and not first.dated)
    elif named:
        known = bool(ID_NAME.search(first.name) or COORDINATE.fullmatch(first.name) or "date" in first.name.lower())
        labels = not first.gappy and (not first.name or (first.unique and (first.rising or known)))
    else:
        labels = len(rest) == 1 and first.rising
    return Reading([first], variables(rest)) if labels else None


def records(columns: Columns, named: bool) -> Reading | None:
    """Each row is a slice, labelled by a column of distinct text if there is one.

    With no gap anywhere there would be nothing to fill, so a few columns of whole numbers are likelier a list.
    """
    leading = len(columns) > 2 and columns[0].countable and columns[1].countable
    if leading and len(columns) <= MOST_KEYS and not any(each.gappy for each in columns) and not texts(columns):
        return None
    keys = [each for each in texts(columns) if each.unique and not each.gappy][:1]
    return Reading(keys, variables(besides(columns, keys)))


def merges_most_rows(reading: Reading) -> bool:
    """Such keys are categories, and their rows are records."""
    return bool(reading.keys) and distinct_rows(reading.keys) < MERGING * len(reading.keys[0].codes)


def empties_a_full_table(reading: Reading, named: bool) -> bool:
    """Records whose other columns happen to be whole can pass for a list. A real one has keys named like ids."""
    keys, values, by_design = reading
    if len(keys) < 2 or by_design or not named:
        return False
    if len(keys[0].codes) >= (ALMOST_EMPTY if len(keys) == 2 else MOSTLY_EMPTY) * cells_of(keys):
        return False
    if all(ID_NAME.search(each.name) or INDEX_NAME.fullmatch(each.name) or each.dated for each in keys):
        return False
    gappy, fractional = any(each.gappy for each in values), not all(each.countable for each in keys)
    return fractional or (gappy and (len(keys) > 2 or len(values) > 1 or bool(numeric(keys))))


def without_descriptions(columns: Columns) -> list[Profile]:
    """Less those that tell no more rows apart than the ones before them do, as a code beside its name."""
    keys: list[Profile] = []
    for column in columns:
        if not keys or distinct_rows([*keys, column]) > distinct_rows(keys):
            keys.append(column)
    return keys


def identifying(columns: Columns) -> list[Profile] | None:
    """The first few that repeat far fewer rows than chance would."""
    keys: list[Profile] = []
    for column in [each for each in columns if each.keylike][: 2 * MOST_KEYS]:
        distinct, rows = distinct_rows([*keys, column]), len(column.codes)
        if distinct == distinct_rows(keys):
            continue
        keys.append(column)
        by_chance = rows + cells_of(keys) * math.expm1(-rows / cells_of(keys))
        if len(keys) > 1 and by_chance >= CHANCE_REPEATS and rows - distinct <= TOLERATED * by_chance:
            return keys
        if distinct == rows:
            break
    return None


def _without_remarks(columns: Columns) -> Columns:
    """Such as "ok" in every row."""
    varied = [each for each in columns if each.numbers is not None or each.distinct > 1]
    return varied if len(varied) > 1 else columns


def _may_be_a_list(columns: Columns, named: bool) -> bool:
    """A first column that tells the rows apart labels a wide table, unless that may be chance."""
    first = columns[0]
    chance = first.numbers is not None and (not named or len(first.codes) < FEW_ROWS)
    return not first.unique or chance or (len(columns) == 3 and columns[1].numbers is None and not columns[1].unique)


def _by_design(columns: Columns, named: bool) -> Reading | None:
    keys = identifying(columns[:-1] if columns[-1].numbers is not None else columns)
    if keys is None:
        return None
    rest = [each for each in besides(columns, keys) if each.place > keys[-1].place or not each.keylike]
    if not named and len(numeric(rest)) > 1 and all(each.countable for each in rest[:-1]):
        return None  # more indices, though the first already tell the rows apart
    return Reading(keys, numeric(rest), by_design=True)


def _by_convention(columns: Columns, named: bool) -> Reading | None:
    last, unfit = numeric(columns)[-1:], [each for each in columns if not each.keylike]
    if texts(unfit):
        return None
    if named:
        values = unfit or [each for each in columns if not each.countable][-1:] or last
    else:
        values = [*besides(unfit, last), *last]
    keys = besides(columns, values)
    if not values or not 2 <= len(keys) <= MOST_KEYS:
        return None
    if len(values) == 1:
        return Reading(keys, values)
    keys = without_descriptions(keys)
    apart = distinct_rows(keys) == len(keys[0].codes)
    return (
        Reading(keys, values) if apart and len(keys) > 1 and texts(keys) and keys[-1].place < values[0].place else None
    )


def variables(columns: Columns) -> list[Profile]:
    """The numbers, and then the text that may be categories."""
    return [*numeric(columns), *(each for each in texts(columns) if not each.dated and not each.unique)]
