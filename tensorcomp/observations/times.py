"""The times of a mode's slices: from its labels, or from columns such as year, month and day."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import Axis

# The names of the columns that a date may be spread over, with the least and the largest value of each.
PARTS = {
    "year": ("year|yr|yyyy|yy", 1000, 3000),
    "month": ("month|mon|mo|mnth|mm", 1, 12),
    "day": ("day|dom|dy|dd", 1, 31),
    "day of year": ("doy|yday|day_?of_?year|julian_?day", 1, 367),
    "hour": ("hour|hr|hh", 0, 24),
    "minute": ("minute|min|mi", 0, 59.999),
    "second": ("second|sec|ss", 0, 60),
}
MICROSECONDS = {"hour": 3600e6, "minute": 60e6, "second": 1e6}
TIME_NAME = re.compile(r"(^|[^a-z])(time|date|year|yr|month|week|day|hour|minute|second|period|t)s?($|[^a-z])", re.I)


def read_coordinates(axis: Axis) -> ndarray | None:
    """Dates as datetime64, in UTC if they have a zone; or numbers. None if the labels have no order."""
    if axis.coordinates is not None:
        return axis.coordinates
    if isinstance(axis.labels, range):
        return np.arange(axis.labels.start, axis.labels.stop, dtype=float)
    try:
        moments = _parsed(axis)
    except ValueError:
        return None
    if moments is None or not np.isfinite(moments).all():
        return None
    return moments


def has_ordered_labels(axis: Axis) -> bool:
    """Return whether the slices are labelled by dates or numbers, such as years, and not merely counted."""
    return not isinstance(axis.labels, range) and read_coordinates(axis) is not None


def find_date_parts(names: Sequence[object]) -> dict[str, int]:
    """The place among `names` of each part of a date. It is empty without a year, and its month or day."""
    found: dict[str, int] = {}
    for part, (spellings, _, _) in PARTS.items():
        places = [place for place, name in enumerate(names) if re.fullmatch(spellings, str(name).strip(), re.I)]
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
    """The datetime64 that the numbers of `find_date_parts` spell, or None if some are not in the calendar."""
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
    """The inverse of `assemble_dates`. The last part of the time of day keeps the fraction."""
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


def _parsed(axis: Axis) -> ndarray | None:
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
