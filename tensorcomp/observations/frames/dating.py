"""Finding when each row of a table was measured, and in a panel of whom."""

import re
from collections.abc import Sequence, Set
from dataclasses import replace

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import Axis
from tensorcomp.observations.kinds import Column, Identifier, Kind, Time
from tensorcomp.observations.times import assemble_dates, find_date_parts, read_coordinates

COORDINATE = re.compile(r"(?i)(time|year|yr|month|week|day|hour|minute|second|period|t|timestamp)s?([ _(\[].*)?")
# A series may have this share of its times twice.
REPEATED = 0.02
# A panel has rows for at least this share of its members' times, and so many times.
FULL_PANEL, FEWEST_TIMES = 0.3, 6


def date_rows(
    rows: Axis, columns: Sequence[Column], variables: Sequence[Kind], declared: Set[str] = frozenset()
) -> tuple[Axis, tuple[Kind, ...]]:
    """The rows with their times, and the variables with the columns that told those set aside.

    Columns whose kind was `declared` keep it.
    """
    kinds = list(variables)
    whole = [place for place, column in enumerate(columns) if not np.isnan(column.values).any()]
    free = [place for place in whole if columns[place].name not in declared or kinds[place] == Time()]
    moments, used = read_coordinates(rows) if rows.kind == "date" or rows.coordinates is not None else None, list[int]()
    if moments is None:
        moments, used = _in_columns(columns, free, kinds)
    if moments is None:
        return rows, tuple(kinds)

    members, naming = rows.members, list[int]()
    if members is None and len(np.unique(moments)) < (1 - REPEATED) * len(moments) - 1:
        members, naming = _members(moments, columns, [place for place in whole if place not in used])
        if members is None:  # many rows share a time, so they are records
            return replace(rows, coordinates=None), tuple(kinds)
    for place in used:
        kinds[place] = Time()
    for place in naming:
        kinds[place] = Identifier()
    return replace(rows, coordinates=moments, members=members), tuple(kinds)


def is_panel(members: ndarray, moments: ndarray) -> bool:
    """Whether each member has most of the times, and none twice. `members` count from 0."""
    times, places = np.unique(moments, return_inverse=True)
    full = len(moments) >= FULL_PANEL * len(times) * (members.max() + 1)
    return bool(full and len(times) >= FEWEST_TIMES and len(np.unique(members * len(times) + places)) == len(moments))


def number_distinct_rows(columns: Sequence[ndarray]) -> ndarray:
    """A number from 0 for each distinct row of the columns."""
    return np.unique(np.stack(columns, 1), axis=0, return_inverse=True)[1].reshape(-1)


def _in_columns(columns: Sequence[Column], free: list[int], kinds: Sequence[Kind]) -> tuple[ndarray | None, list[int]]:
    """From a column of dates, the parts of a date, or a column of numbers that is named like time."""
    for place in free:
        if (moments := _dates(columns[place])) is not None:
            return moments, [place]
    numeric = [place for place in free if columns[place].holds == "numbers"]
    parts = {
        part: numeric[place] for part, place in find_date_parts([columns[place].name for place in numeric]).items()
    }
    if (
        parts
        and (moments := assemble_dates({part: columns[place].values.astype(float) for part, place in parts.items()}))
        is not None
    ):
        return moments, list(parts.values())
    for place in numeric:
        if kinds[place] == Time() or (COORDINATE.fullmatch(columns[place].name) and _is_coordinate(columns[place])):
            return columns[place].values.astype(float), [place]
    return None, []


def _dates(column: Column) -> ndarray | None:
    if column.holds != "text":
        return column.moments
    moments = read_coordinates(Axis(column.name, column.levels))  # in ISO 8601
    return None if moments is None else moments[column.values.astype(np.int64)]


def _is_coordinate(column: Column) -> bool:
    """And not a measured time, such as a runner's: it is sorted, or on whole numbers with few left out."""
    values = column.values
    changes = np.diff(values)
    if (changes >= 0).all() or (changes <= 0).all():
        return True
    return bool((values == np.floor(values)).all() and np.median(abs(np.diff(np.unique(values), 2))) == 0)


def _members(moments: ndarray, columns: Sequence[Column], free: list[int]) -> tuple[ndarray | None, list[int]]:
    labels = [place for place in free if columns[place].levels]
    whole = [place for place in free if place not in labels and not (columns[place].values % 1).any()]
    for naming in [*([place] for place in (labels + whole)[:10]), labels]:
        if naming and is_panel(members := number_distinct_rows([columns[place].values for place in naming]), moments):
            return members, naming
    return None, []
