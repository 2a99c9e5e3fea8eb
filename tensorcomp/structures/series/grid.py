"""Finding the mode that is time, and putting its slices in order on even steps.

The steps are calendar months, or the usual difference. Irregular times go to the nearest free step, and very long
pauses are shortened; but interpolation, the Gaussian process and the intervals go by the true times. Members of a panel
that share few dates each get steps of their own.
"""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.linalg.multilinear import broadcast_along
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, get_axes, with_axes
from tensorcomp.observations.steps import measure_step_times, place_on_grid
from tensorcomp.observations.times import TIME_NAME, read_coordinates
from tensorcomp.structures.series.arrays import Timeline, measure_autocorrelation, standardise_series
from tensorcomp.structures.series.cycles import FEWEST_REPEATS, detect_cycles
from tensorcomp.transforms.base import Transform

# Sparser data are events, such as ratings with a date, and not series.
SPARSEST = 0.08
FEWEST_STEPS = 6
# An unlabelled mode may be time if it is this many times as long as any other.
LONGER = 4
# A mode with no dates is time if its series have a cycle, or their neighbouring steps have this correlation.
ALIKE = 0.4
# Any other unlabelled mode may be time too if it has so many steps, and most of its series are smooth.
FEWEST_UNLABELLED = 12
# The array must then have so few cells that a longer race costs little, or a mode of so few variables.
SMALL_ARRAY = 50_000
FEW_VARIABLES = 16
# Steps are even if their lengths differ within this factor, as months do.
EVEN = 1.25
# Times are irregular if less than this share of the steps have a slice.
LEAST_TAKEN = 0.5
# The members of a panel each get steps of their own if they would take less than this share of common ones.
LEAST_SHARED = 0.2


@dataclass(frozen=True)
class TimeGrid(Transform):
    """Moves each slice of the time mode to its step. Steps with no slice are gaps."""

    time: Timeline
    steps: Tensor  # of each slice
    axes: tuple[Axis, ...]  # of the data

    @classmethod
    def lay_out(cls, axes: tuple[Axis, ...], mode: int, device: torch.device) -> Self:
        """Return the grid for the times of this mode's slices; or if they have none, for their order.

        Its cycles are those of the calendar.
        """
        times, members = read_coordinates(axes[mode]), axes[mode].members
        if times is None:
            times = np.arange(len(axes[mode]), dtype=float)
        distinct, places = times, np.arange(len(times))
        if members is not None:
            distinct, places = np.unique(times, return_inverse=True)
        grid = place_on_grid(distinct)
        steps, moments = grid.numbers[places], measure_step_times(distinct, grid.numbers, grid.length)[None]
        within = next((other for other, axis in enumerate(axes) if axis.kind == "time" and other != mode), None)
        taken = len(steps) / grid.length / (1 if members is None else members.max() + 1)
        cycles = grid.cycles
        if members is not None and within is None and taken < LEAST_SHARED:
            (steps, moments), cycles = _lay_out_members(moments[0, steps], members), ()
        length = moments.shape[1]
        if members is not None:
            steps = members * length + steps

        per_day = 1 if within is None else len(axes[within])
        time = Timeline(mode, length * per_day, (), within)
        if within is None:
            is_irregular = bool(taken < LEAST_TAKEN or not grid.is_regular)
            time = replace(time, moments=_keep_uneven(moments, device), is_irregular=is_irregular)
        laid_out = cls(time, torch.from_numpy(steps).to(device, torch.int32), axes)
        return laid_out.with_cycles([per_day * cycle for cycle in (1, *cycles)])

    def with_cycles(self, cycles: Sequence[int]) -> Self:
        """Return the grid with those of the cycles that come often enough on it to be learned."""
        repeated = tuple(cycle for cycle in cycles if 1 < cycle <= self.time.length / FEWEST_REPEATS)
        return replace(self, time=replace(self.time, cycles=repeated))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the entries on the grid, where each member of a panel has all the steps."""
        sizes, mode, within = list(map(len, self.axes)), self.time.mode, self.time.within
        each = self.time.length if within is None else self.time.length // sizes[within]
        sizes[mode] = each * (int(self.steps.max()) // each + 1)
        return tuple(sizes)

    @property
    def is_dated(self) -> bool:
        """Whether the slices have dates, and not only numbers or an order."""
        times = read_coordinates(self.axes[self.time.mode])
        return times is not None and times.dtype.kind == "M"

    def mark_rows(self) -> Tensor | None:
        """Mark the cells (series, steps) that the data have a slice for. Return None if they have one for all."""
        mode = self.time.mode
        if self.shape[mode] == len(self.steps):
            return None
        has_row = self.steps.new_zeros(self.shape[mode], dtype=torch.bool).index_fill_(0, self.steps.long(), True)
        return self.time.unfold(broadcast_along(has_row, mode, len(self.shape)).expand(self.shape))

    def find_cycles(self, data: Observations) -> Self:
        """Return the grid with the cycles that the values show, unless the calendar has given it some."""
        if self.time.cycles and self.is_dated:
            return self
        return replace(self, time=replace(self.time, cycles=detect_cycles(self.standardise(data))))

    def standardise(self, data: Observations) -> Tensor:
        """Return the entries as series (series, steps) of mean 0 and deviation 1, with NaN in their gaps."""
        return standardise_series(self.time.to_series(self.apply(data)))[0]

    def fill_series(self, fill: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
        """Fill a dense tensor of the data's shape, by a function that fills series (series, steps) on the grid."""
        mode, steps = self.time.mode, self.steps.long()
        on_grid = tensor.new_full(self.shape, torch.nan).index_copy_(mode, steps, tensor)
        return self.time.from_series(fill(self.time.unfold(on_grid)), self.shape).index_select(mode, steps).to(tensor)

    def apply(self, data: Observations) -> Observations:
        if self._is_identity:
            return data
        indices = data.indices.clone()
        indices[self.time.mode] = self.steps[indices[self.time.mode]]
        return with_axes(Observations(indices, data.values, self.shape, data.weights), self._grid_axes)

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """A step with no slice takes the one before it."""
        mode, slices = self.time.mode, self._find_slices()
        known = len(earlier.calibration.noises[mode])
        calibration = earlier.calibration.take_slices(mode, slices.clamp(max=known - 1))
        return earlier._replace(form=earlier.form.low_rank.take_slices(mode, slices), calibration=calibration)

    def invert_indices(self, indices: Tensor) -> Tensor:
        indices = indices.clone()
        indices[self.time.mode] = self._find_slices()[indices[self.time.mode]]
        return indices

    def invert(self, fitted: FittedParts) -> FittedParts:
        if self._is_identity:
            return fitted
        calibration = fitted.calibration.take_slices(self.time.mode, self.steps)
        if fitted.calibration.sample:
            indices, *values = fitted.calibration.sample
            calibration = replace(calibration, sample=(self.invert_indices(indices), *values))
        return fitted._replace(form=fitted.form.take_slices(self.time.mode, self.steps), calibration=calibration)

    @property
    def _is_identity(self) -> bool:
        return self.shape[self.time.mode] == len(self.steps) and bool((self.steps.diff() > 0).all())

    @cached_property
    def _grid_axes(self) -> tuple[Axis, ...]:
        mode = self.time.mode
        slices: ndarray = np.full(self.shape[mode], -1)
        slices[self.steps.cpu().numpy()] = np.arange(len(self.steps))
        axis = replace(self.axes[mode], coordinates=read_coordinates(self.axes[mode])).take(slices)
        return *self.axes[:mode], axis, *self.axes[mode + 1 :]

    def _find_slices(self) -> Tensor:
        """Return, for each step, the slice at it or before it."""
        ordered, order = self.steps.sort()
        every = torch.arange(self.shape[self.time.mode], dtype=ordered.dtype, device=ordered.device)
        return order[(torch.searchsorted(ordered, every, right=True) - 1).clamp_(min=0)].int()


def _lay_out_members(times: ndarray, members: ndarray) -> tuple[ndarray, ndarray]:
    """Return each row's place among those of its member, and the times (members, places) since each one's first."""
    order, counts = np.lexsort((times, members)), np.bincount(members)
    places = np.empty(len(times), np.int64)
    places[order] = np.arange(len(times)) - (np.cumsum(counts) - counts)[members[order]]
    moments = np.zeros((len(counts), counts.max()))
    moments[members, places] = times
    return places, np.maximum.accumulate(moments, axis=1) - moments[:, :1]


def _keep_uneven(moments: ndarray, device: torch.device) -> Tensor | None:
    """Return the times of the steps in units of the usual step, or None if all the steps are about as long."""
    lengths = np.diff(moments)
    lengths = lengths[lengths > 0]
    if len(lengths) == 0 or lengths.max() <= EVEN * lengths.min():
        return None
    return torch.from_numpy(moments / np.median(lengths)).to(device)


def detect_time(data: Observations, excluded: Container[int]) -> TimeGrid | None:
    """Return the grid of a mode that has dates, or an order that the values bear out. None if there is no such mode."""
    if data.density < SPARSEST:
        return None
    axes = get_axes(data)
    for mode in _list_candidates(axes):
        if mode in excluded or read_coordinates(axes[mode]) is None:
            continue
        grid = TimeGrid.lay_out(axes, mode, data.device)
        if grid.time.length < FEWEST_STEPS or data.count < SPARSEST / 2 * math.prod(grid.shape):
            continue
        grid = grid.find_cycles(data)
        is_single = data.shape[mode] >= data.count  # then nothing but its order can fill it
        if grid.is_dated or is_single or grid.time.cycles or _is_smooth(grid.standardise(data)):
            return grid
    return _detect_unlabelled_time(data, excluded)


def _detect_unlabelled_time(data: Observations, excluded: Container[int]) -> TimeGrid | None:
    """Return the grid of the smoothest mode of a plain array, such as members x steps x variables, if it is smooth.

    A large array with no short mode is left to the methods for tensors, which find its smoothness by themselves.
    """
    axes = get_axes(data)
    has_variables = data.order == 3 and min(data.shape) <= FEW_VARIABLES
    if excluded or not (has_variables or math.prod(data.shape) <= SMALL_ARRAY):
        return None
    modes = [mode for mode, axis in enumerate(axes) if isinstance(axis.labels, range) and axis.kind != "variable"]
    grids = [TimeGrid.lay_out(axes, mode, data.device) for mode in modes if len(axes[mode]) >= FEWEST_UNLABELLED]
    grids = [grid for grid in grids if _is_smooth(grid.standardise(data), least_share=1 / 2)]
    return find_smoothest(grids, data).find_cycles(data) if grids else None


def find_smoothest(grids: Sequence[TimeGrid], data: Observations) -> TimeGrid:
    """Return the grid along which neighbouring steps are most alike."""
    return max(
        grids, key=lambda grid: float(measure_autocorrelation(grid.standardise(data), 1).nanmean().nan_to_num(-1))
    )


def list_named_times(axes: Sequence[Axis]) -> list[int]:
    """Return the modes that have dates, and then those that are named like time, each the longest first."""
    modes = sorted(range(len(axes)), key=lambda mode: -len(axes[mode]))
    dated = [mode for mode in modes if axes[mode].kind in ("date", "day") or axes[mode].coordinates is not None]
    return list(dict.fromkeys([*dated, *(mode for mode in modes if TIME_NAME.search(axes[mode].name))]))


def _list_candidates(axes: Sequence[Axis]) -> list[int]:
    """Return the modes that may be time, the likeliest first."""
    modes = sorted(range(len(axes)), key=lambda mode: -len(axes[mode]))
    variables = [mode for mode in modes if axes[mode].kind == "variable"]
    others = []
    if variables:
        others = [*variables, *modes]
    elif len(axes[modes[0]]) >= LONGER * len(axes[modes[1]]):
        others = modes[:1]
    return list(dict.fromkeys([*list_named_times(axes), *(mode for mode in others if not _is_unnamed(axes[mode]))]))


def _is_unnamed(axis: Axis) -> bool:
    """Return whether the axis is of columns with no names."""
    return axis.kind == "variable" and isinstance(axis.labels, range) and axis.labels.start == 0


def _is_smooth(scores: Tensor, least_share: float = 1 / 3) -> bool:
    """Return whether over this share of the series have like neighbours, beyond what chance gives so few steps."""
    correlations = measure_autocorrelation(scores, 1)
    pairs = (~(scores[:, 1:] + scores[:, :-1]).isnan()).sum(1)
    judged = ~correlations.isnan()
    alike = judged & (correlations > (2 / pairs.sqrt()).clamp(ALIKE, 0.75))
    return bool(alike.sum() > least_share * judged.sum())
