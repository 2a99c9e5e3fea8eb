"""Finding the mode that is time, and putting its slices in order on even steps."""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, get_axes, with_axes
from tensorcomp.observations.steps import place_on_grid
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
        if members is None:
            grid = place_on_grid(times)
            steps = grid.numbers
        else:
            distinct, places = np.unique(times, return_inverse=True)
            grid = place_on_grid(distinct)
            steps = members * grid.length + grid.numbers[places]
        within = next((other for other, axis in enumerate(axes) if axis.kind == "time" and other != mode), None)
        per_day = 1 if within is None else len(axes[within])
        time = Timeline(mode, grid.length * per_day, (), within)
        cycles = [per_day * cycle for cycle in (1, *grid.cycles)]
        return cls(time, torch.from_numpy(steps).to(device, torch.int32), axes).with_cycles(cycles)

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
    return None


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


def _is_smooth(scores: Tensor) -> bool:
    """Return whether a good part of the series have like neighbours, beyond what chance gives so few steps."""
    correlations = measure_autocorrelation(scores, 1)
    pairs = (~(scores[:, 1:] + scores[:, :-1]).isnan()).sum(1)
    judged = ~correlations.isnan()
    alike = judged & (correlations > (2 / pairs.sqrt()).clamp(ALIKE, 0.75))
    return bool(3 * alike.sum() > judged.sum())
