"""A table's key of times: the hour that comes twice, and the steps that have no row."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from tensorcomp.io.tables.keys import Key
from tensorcomp.io.tables.spelling import as_numbers
from tensorcomp.observations import Axis
from tensorcomp.observations.axes import format_dates, format_label
from tensorcomp.observations.frames.dating import COORDINATE, number_distinct_rows
from tensorcomp.observations.steps import place_on_grid
from tensorcomp.observations.times import read_coordinates

# The keys of a series have rows for this share of their cells, and so many times.
FULL, FEWEST_TIMES = 0.4, 6
# Clocks go back on a weekend night in these months, counted from 0, before this hour.
AUTUMNS, LATEST_HOUR = (2, 3, 8, 9, 10), 4


def time_mode(keys: Sequence[Key]) -> int | None:
    """The first key of dates, or of numbers that are named like time; if the table is a series along it."""
    if len(keys[0].indices) < FULL * math.prod(len(key.axis) for key in keys):
        return None
    for mode, (_, axis) in enumerate(keys):
        named = axis.kind == "number" and not isinstance(axis.labels, range) and COORDINATE.fullmatch(axis.name)
        if (axis.kind == "date" or axis.coordinates is not None or named) and len(axis) >= FEWEST_TIMES:
            return mode
    return None


def with_repeated_hours(keys: Sequence[Key], mode: int) -> Key:
    """The key with new slices, at its end, for the second readings of an hour in which clocks go back."""
    indices, axis = keys[mode]
    moments = read_coordinates(axis)
    if moments is None or axis.kind != "date":
        return keys[mode]
    days = moments.astype("datetime64[D]")
    night = (moments - days < np.timedelta64(LATEST_HOUR, "h")) & ~np.is_busday(days) & (moments != days).any()
    rows = np.flatnonzero((night & np.isin(moments.astype("datetime64[M]").astype(int) % 12, AUTUMNS))[indices])
    if len(rows) == 0:
        return keys[mode]
    again = np.delete(rows, np.unique(number_distinct_rows([key.indices[rows] for key in keys]), return_index=True)[1])
    repeated, places = np.unique(indices[again], return_inverse=True)
    indices = indices.copy()
    indices[again] = len(axis) + places
    return Key(indices, replace(axis, labels=(*axis.labels, *(str(axis.labels[each]) for each in repeated))))


def with_absent_steps(axis: Axis) -> Axis:
    """With them at its end, so that the file's own slices keep their indices. A few rows in a long span get none."""
    moments = read_coordinates(axis)
    if moments is None:
        return axis
    absent = place_on_grid(moments).absent
    if not 0 < len(absent) <= len(axis):
        return axis
    labels: Sequence[str]
    if axis.coordinates is not None:
        labels = as_numbers(absent, float(axis.labels[0]), moments[0])
        axis = replace(axis, coordinates=np.concatenate([moments, absent]))
    elif axis.kind == "date":
        labels = format_dates(absent)
    else:
        labels = [format_label(float(f"{number:.12g}")) for number in absent.tolist()]
    return replace(axis, labels=(*map(str, axis.labels), *labels))


def places_among(rows: ndarray, added: ndarray, axes: Sequence[Axis], mode: int) -> tuple[ndarray, ndarray] | None:
    """The order of the `added` rows, and how many of the file's `rows` go before each. Both are (keys, count).

    The file may be sorted by time, in either direction, or by its series and then by time. Otherwise this is None.
    """
    moments = read_coordinates(axes[mode])
    assert moments is not None
    every, count = np.concatenate([rows, added], 1), rows.shape[1]
    clocks = [every[other] for other, axis in enumerate(axes) if axis.kind == "time"]
    times = number_distinct_rows([place_on_grid(moments).numbers[every[mode]], *clocks])
    others = [every[other] for other, axis in enumerate(axes) if other != mode and axis.kind != "time"]
    series = number_distinct_rows(others) if others else np.zeros_like(times)
    series = np.unique(series, return_index=True)[1][series]  # by first appearance
    for direction in (times, times.max() - times):
        for ranks in (direction, series * len(times) + direction):
            if (np.diff(ranks[:count]) >= 0).all():
                order = np.argsort(ranks[count:], kind="stable")
                return order, np.searchsorted(ranks[:count], ranks[count:][order], "right")
    return None
