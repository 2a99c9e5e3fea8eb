"""Finding the gaps in time that are too long to fill, for `max_gap`."""

import math
import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.models.structure import Structure
from tensorcomp.observations import Axis, checks, foreign, frames
from tensorcomp.observations.times import read_coordinates
from tensorcomp.support.errors import require_integer

# A number of steps, or a duration.
MaxGap = int | str | timedelta | np.timedelta64

# The seconds in each unit of a duration. A bare "m" is not among them, since it may mean minutes or months.
SECONDS = {
    "w|weeks?": 604800.0,
    "d|days?": 86400.0,
    "h|hrs?|hours?": 3600.0,
    "mins?|minutes?": 60.0,
    "s|secs?|seconds?": 1.0,
    "ms": 0.001,
}
TERM = r"\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*"
# A duration that falls short of a whole number of steps by this share of one counts as that number. Clocks drift.
SLACK = 0.05
# Differences between times within this share of their median are single steps, as months of 28 to 31 days are.
UNEVEN = 0.25


class Calendar(NamedTuple):
    """Where the slices of a model lie in time."""

    modes: tuple[int, ...]  # that of time, and then that of the times of day if there is one
    steps: Tensor  # for each slice along the first of those, its place on the grid of even steps
    length: int  # the steps of one member of a panel, with the times of day. Members follow each other on the grid.


def parse_max_gap(max_gap: MaxGap) -> int | timedelta:
    """Return the user's option as a number of steps or as a duration, and raise if it is neither."""
    if isinstance(max_gap, np.timedelta64):
        if np.isnat(max_gap) or np.datetime_data(max_gap.dtype)[0] in ("Y", "M", "generic"):
            raise ValueError(f'max_gap must have a fixed length, such as "90d", got {max_gap!r}')
        max_gap = timedelta(seconds=float(max_gap / np.timedelta64(1, "s")))
    if isinstance(max_gap, str):
        max_gap = _parse_duration(max_gap)
    if isinstance(max_gap, timedelta):
        if max_gap < timedelta(0):
            raise ValueError(f"max_gap must not be negative, got {max_gap}")
        return max_gap
    if isinstance(max_gap, float):
        raise TypeError(f'max_gap must be a whole number of steps, or a duration such as "6h", got {max_gap!r}')
    require_integer("max_gap", max_gap, at_least=0)
    return int(max_gap)


def _parse_duration(text: str) -> timedelta:
    terms = re.findall(TERM, text.lower()) if re.fullmatch(f"({TERM})+", text.lower()) else []
    sizes = [next((size for names, size in SECONDS.items() if re.fullmatch(names, unit)), None) for _, unit in terms]
    if not terms or None in sizes:
        raise ValueError(
            f'max_gap must be a number of steps, or a duration in w, d, h, min, s or ms, such as "6h", got "{text}"'
        )
    return timedelta(seconds=sum(float(number) * (size or 0) for (number, _), size in zip(terms, sizes, strict=True)))


def find_calendar(structure: Structure) -> Calendar:
    """Return the time of a series, or of the series within a stack of pictures. Raise if there is none."""
    series: Any = getattr(structure, "series", None) or structure
    if not hasattr(series, "steps"):
        raise ValueError(
            f"max_gap counts steps in time, but this model has none: its structure is {structure.name}. "
            'Fit with structure="series" and no named solver, or leave max_gap out.'
        )
    return Calendar(series.time.modes, series.steps.cpu().long(), series.time.length)


def mark_long_gaps(
    calendar: Calendar, axes: Sequence[Axis], seen: Tensor, given: Tensor, limit: int | timedelta
) -> Tensor:
    """Mark the cells that lie in gaps longer than the limit.

    A gap runs from one reading of a series to its next, over any steps that have no slice. At either end it runs to the
    last cell that the user gave. Its duration is the time between those readings, less one step.

    Args:
        calendar, axes: the model's.
        seen: marks of the observed cells, in the model's shape and on the CPU.
        given: marks of the cells that the user's data have, observed or not.
        limit: the longest gap that is filled.
    """
    modes, ends = calendar.modes, tuple(range(-len(calendar.modes), 0))
    per_day = math.prod(seen.shape[mode] for mode in modes[1:])
    places = (calendar.steps[:, None] * per_day + torch.arange(per_day, device="cpu")).flatten()
    total = calendar.length * (int(places.max()) // calendar.length + 1)

    def lay_on_grid(marks: Tensor) -> Tensor:
        fibres = marks.movedim(modes, ends).reshape(-1, len(places))
        return fibres.new_zeros(len(fibres), total).index_copy_(1, places, fibres).view(-1, calendar.length)

    firsts, lasts, before, after = _find_gap_ends(lay_on_grid(seen), lay_on_grid(given))
    if isinstance(limit, timedelta):
        times = _read_seconds(axes, modes)
        step = _measure_step(times)
        clock = torch.zeros(total, dtype=torch.float64, device="cpu").index_copy_(
            0, places, torch.from_numpy(times / step)
        )
        clock = clock.view(-1, calendar.length).repeat(len(before) * calendar.length // total, 1)
        begin = clock.gather(1, before.maximum(firsts)) - (before < firsts).double()
        end = clock.gather(1, after.minimum(lasts)) + (after > lasts).double()
        is_long = ((end - begin).round() - 1).clamp(min=1) > limit.total_seconds() / step + SLACK
    else:
        is_long = after.minimum(lasts + 1) - before.maximum(firsts - 1) - 1 > min(limit, total)
    marks = is_long.view(-1, total)[:, places].view(seen.movedim(modes, ends).shape).movedim(ends, modes)
    return marks & given & ~seen


def _find_gap_ends(seen: Tensor, given: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Find what bounds the gaps of series (series, steps).

    Returns:
        The first and the last given step of each series, as columns; and for each step the nearest seen one at or
        before it, or -1, and that at or after it, or the length.
    """
    length = seen.shape[1]
    steps = torch.arange(length, device="cpu")
    firsts = torch.where(given, steps, length - 1).amin(1, keepdim=True)
    lasts = torch.where(given, steps, 0).amax(1, keepdim=True)
    before = torch.where(seen, steps, -1).cummax(1).values
    after = torch.where(seen, steps, length).flip(1).cummin(1).values.flip(1)
    return firsts, lasts, before, after


def _read_seconds(axes: Sequence[Axis], modes: Sequence[int]) -> ndarray:
    """Return the time of each slice, or of each time of day on each day, in seconds from the earliest."""
    moments = read_coordinates(axes[modes[0]])
    if moments is None or moments.dtype.kind != "M":
        raise ValueError(f"max_gap is a duration, but {axes[modes[0]].name} has no dates. Pass a number of steps.")
    for mode in modes[1:]:
        times_of_day = np.array([f"1970-01-01T{label}" for label in axes[mode].labels], "datetime64[us]")
        moments = (moments[:, None] + (times_of_day - np.datetime64(0, "us"))).ravel()
    return (moments - moments.min()) / np.timedelta64(1, "s")


def _measure_step(times: ndarray) -> float:
    """Return the usual time from one step to the next."""
    differences = np.diff(np.unique(times))
    if len(differences) == 0:
        return 1.0
    median = np.quantile(differences, 0.5, method="lower")
    return float(differences[abs(differences - median) <= UNEVEN * median].mean())


def empty_masked_cells(frame: Any, mask: Any) -> Any:
    """Return a table or a Series with nothing in the cells that `mask` hides. Integers and booleans become nullable."""
    if not foreign.is_labelled(frame):
        raise TypeError("with max_gap, mark the gaps of a polars or Arrow table with nulls, and leave mask out")
    blank = torch.zeros(tuple(frame.shape), device="cpu")
    hidden = ~checks.mark_observed_cells(blank, mask).numpy()
    if not frames.is_frame(frame):
        return _make_nullable(frame).mask(hidden) if hidden.any() else frame
    emptied = frame.copy()
    for place in np.flatnonzero(hidden.any(0)).tolist():
        emptied.isetitem(place, _make_nullable(frame.iloc[:, place]).mask(hidden[:, place]).array)
    return emptied


def _make_nullable(series: Any) -> Any:
    return series.convert_dtypes() if series.dtype.kind in "iub" else series
