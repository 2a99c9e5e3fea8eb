"""The times of a mode's slices: from its labels, or from a table's columns, such as year, month and day."""

import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import Axis
from tensorcomp.observations.kinds import Column, Identifier, Kind, Time

# The names of the columns that a date may be spread over, with the least and the largest value of each.
PARTS = {
    "year": ("year|yr|yyyy|yy", 1000, 3000),
    "month": ("month|mon|mo|mnth|mm", 1, 12),
    "day": ("day|dom|dy|dd", 1, 31),
    "day of year": ("doy|yday|day_?of_?year|julian_?day", 1, 367),
    "hour": ("hour|hr|hh", 0, 24),
    "minute": ("minute|min|mi|mn", 0, 59.999),
    "second": ("second|sec|ss", 0, 60),
}
MICROSECONDS = {"hour": 3600e6, "minute": 60e6, "second": 1e6}
TIME_NAME = re.compile(r"(^|[^a-z])(time|date|year|yr|month|week|day|hour|minute|second|period|t)s?($|[^a-z])", re.I)
COORDINATE = re.compile(r"(?i)(time|year|yr|month|week|day|hour|minute|second|period|t|timestamp)s?([ _(\[].*)?")
# A series may have this share of its times twice.
REPEATED = 0.02
# A panel has rows for at least this share of its members' times.
FULL_PANEL = 0.3
# A panel has at least this many times.
FEWEST_TIMES = 6
# Only this many columns are tried alone as the names of a panel's members, since each try sorts the rows.
MOST_CANDIDATES = 10


def read_coordinates(axis: Axis) -> ndarray | None:
    """Return the slices' numbers, or their dates as datetime64 in UTC; or None if the labels have no order."""
    if axis.coordinates is not None:
        return axis.coordinates
    if isinstance(axis.labels, range):
        return np.arange(axis.labels.start, axis.labels.stop, dtype=float)
    try:
        moments = _parse_labels(axis)
    except ValueError:
        return None
    if moments is None or not np.isfinite(moments).all():
        return None
    return moments


def has_ordered_labels(axis: Axis) -> bool:
    """Return whether the slices are labelled by dates or numbers, such as years, and not merely counted."""
    return not isinstance(axis.labels, range) and read_coordinates(axis) is not None


def find_date_parts(names: Sequence[object]) -> dict[str, int]:
    """Return the place among `names` of each part of a date. There are none without a year, and its month or day."""
    words = [str(name).strip("# \t").lower() for name in names]
    for place in range(1, len(words)):
        if words[place - 1 : place + 1] == ["hh", "mm"]:  # elsewhere, mm is the month
            words[place] = "minute"
    found: dict[str, int] = {}
    for part, (spellings, _, _) in PARTS.items():
        places = [place for place, word in enumerate(words) if re.fullmatch(spellings, word)]
        if len(places) == 1:
            found[part] = places[0]
    if "day of year" in found and "day" not in found:
        wanted = ["year", "day of year", *MICROSECONDS]
    else:
        wanted = ["year", "month", "day", *MICROSECONDS]
    parts = {}
    for part in wanted:
        if part not in found:
            break
        parts[part] = found[part]
    return parts if len(parts) > 1 else {}


def assemble_dates(parts: Mapping[str, ndarray]) -> ndarray | None:
    """Return the datetime64 that the parts of `find_date_parts` spell, or None if some are not in the calendar."""
    for part, numbers in parts.items():
        _, least, largest = PARTS[part]
        if not ((numbers >= least) & (numbers <= largest)).all():
            return None
        if part not in MICROSECONDS and (numbers % 1).any():
            return None
    months = ((parts["year"] - 1970) * 12 + parts.get("month", 1) - 1).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.asarray(parts.get("day", parts.get("day of year", 1)) - 1, np.int64)
    if "day" in parts and (days.astype("datetime64[M]") != months).any():
        return None
    since_midnight = sum(parts.get(part, 0) * size for part, size in MICROSECONDS.items())
    return days.astype("datetime64[us]") + np.round(since_midnight).astype(np.int64)


def split_dates(moments: ndarray, parts: Sequence[str]) -> dict[str, ndarray]:
    """Split dates into these `parts`, which undoes `assemble_dates`. The last part of a time keeps the fraction."""
    years, months, days = (moments.astype(f"datetime64[{unit}]") for unit in "YMD")
    numbers = {
        "year": years.astype(float) + 1970,
        "month": (months - years).astype(float) + 1,
        "day": (days - months).astype(float) + 1,
        "day of year": (days - years).astype(float) + 1,
    }
    rest = (moments.astype("datetime64[us]") - days).astype(float)
    for part, size in MICROSECONDS.items():
        numbers[part] = rest / size if part == parts[-1] else rest // size
        rest = rest % size
    return {part: numbers[part] for part in parts}


def _parse_labels(axis: Axis) -> ndarray | None:
    """Parse the labels as numbers, years or ISO 8601 dates. Return None if they look like none of these."""
    labels = [str(label) for label in axis.labels]
    if axis.kind == "number":
        return np.array(labels, float)
    if axis.kind == "variable" and all(re.fullmatch(r"(1[89]|20)\d\d", label) for label in labels):  # years
        return np.array(labels, float)
    if axis.kind not in ("date", "day", "text", "variable") or not re.match(r"\d{4}-\d\d($|-\d\d)", labels[0]):
        return None
    if not re.search(r":.*([-+]\d\d:\d\d|Z)$", labels[0]):
        return np.array(labels, "datetime64[us]")
    zoned = (datetime.fromisoformat(label).astimezone(UTC) for label in labels)
    return np.array([moment.replace(tzinfo=None) for moment in zoned], "datetime64[us]")


def date_rows(
    rows: Axis, columns: Sequence[Column], variables: Sequence[Kind], declared: Set[str] = frozenset()
) -> tuple[Axis, tuple[Kind, ...]]:
    """Find when each row of a table was measured, and in a panel of whom.

    Return the rows' axis with those times and members, and the variables with the columns that told them set aside.
    Columns whose kind was `declared` keep it.
    """
    kinds = list(variables)
    whole = [place for place, column in enumerate(columns) if not np.isnan(column.values).any()]
    free = [place for place in whole if columns[place].name not in declared or kinds[place] == Time()]
    moments = None
    used: list[int] = []
    if rows.kind == "date" or rows.coordinates is not None:
        moments = read_coordinates(rows)
    if moments is None:
        moments, used = _find_times(columns, free, kinds)
    if moments is None:
        return rows, tuple(kinds)

    members = rows.members
    naming: list[int] = []
    if members is None and len(np.unique(moments)) < (1 - REPEATED) * len(moments) - 1:
        members, naming = _find_members(moments, columns, [place for place in whole if place not in used])
        if members is None:  # many rows share a time, so they are records
            return replace(rows, coordinates=None), tuple(kinds)
    for place in used:
        kinds[place] = Time()
    for place in naming:
        kinds[place] = Identifier()
    return replace(rows, coordinates=moments, members=members), tuple(kinds)


def is_panel(members: ndarray, moments: ndarray) -> bool:
    """Return whether each member has most of the times, and none twice. `members` count from 0."""
    times, places = np.unique(moments, return_inverse=True)
    full = len(moments) >= FULL_PANEL * len(times) * (members.max() + 1)
    return bool(full and len(times) >= FEWEST_TIMES and len(np.unique(members * len(times) + places)) == len(moments))


def number_distinct_rows(columns: Sequence[ndarray]) -> ndarray:
    """Return a number for each row of the columns. Equal rows share one, and they count from 0."""
    return np.unique(np.stack(columns, 1), axis=0, return_inverse=True)[1].reshape(-1)


def _find_times(columns: Sequence[Column], free: list[int], kinds: Sequence[Kind]) -> tuple[ndarray | None, list[int]]:
    """Find the rows' times in a column of dates, in the parts of a date, or in numbers that are named like time.

    Return the times or None, and the places of the `free` columns that were used.
    """
    for place in free:
        if (moments := _read_dates(columns[place])) is not None:
            return moments, [place]
    numeric = [place for place in free if columns[place].holds == "numbers"]
    found = find_date_parts([columns[place].name for place in numeric])
    parts = {part: numeric[place] for part, place in found.items()}
    if parts:
        moments = assemble_dates({part: columns[place].values.astype(float) for part, place in parts.items()})
        if moments is not None:
            return moments, list(parts.values())
    for place in numeric:
        if kinds[place] == Time() or (COORDINATE.fullmatch(columns[place].name) and _is_coordinate(columns[place])):
            return columns[place].values.astype(float), [place]
    return None, []


def _read_dates(column: Column) -> ndarray | None:
    if column.holds != "text":
        return column.moments
    moments = read_coordinates(Axis(column.name, column.levels))  # in ISO 8601
    return None if moments is None else moments[column.values.astype(np.int64)]


def _is_coordinate(column: Column) -> bool:
    """Return whether the column places the rows, and is not a measured time such as a runner's.

    It must be sorted, or on whole numbers with few left out.
    """
    values = column.values
    changes = np.diff(values)
    if (changes >= 0).all() or (changes <= 0).all():
        return True
    return bool((values == np.floor(values)).all() and np.median(abs(np.diff(np.unique(values), 2))) == 0)


def _find_members(moments: ndarray, columns: Sequence[Column], free: list[int]) -> tuple[ndarray | None, list[int]]:
    """Find columns that make the rows a panel. Return each row's member or None, and those columns' places."""
    labels = [place for place in free if columns[place].levels]
    whole = [place for place in free if place not in labels and not (columns[place].values % 1).any()]
    for naming in [*([place] for place in (labels + whole)[:MOST_CANDIDATES]), labels]:
        if naming and is_panel(members := number_distinct_rows([columns[place].values for place in naming]), moments):
            return members, naming
    return None, []
