"""Finding the mode that is time, and putting its slices in order on even steps."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import (
    Arrangement,
    Axis,
    Observations,
    Timeline,
    arranged,
    arrangement_of,
    with_axes,
)
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.steps import place_on_grid
from tensorcomp.observations.times import TIME_NAME, read_coordinates
from tensorcomp.preprocessing.cycles import FEWEST_REPEATS, cycles_in
from tensorcomp.preprocessing.series import autocorrelation, series_of, standardised
from tensorcomp.preprocessing.transform import Transform
from tensorcomp.support.memory import count_free_bytes

# Sparser data are events, such as ratings with a date, and not series.
SPARSEST = 0.08
FEWEST_STEPS = 6
# An unlabelled mode may be time if it is this many times as long as any other.
LONGER = 4
# A mode with no dates is time if its series have a cycle, or their neighbouring steps this correlation.
ALIKE = 0.4
# The dense copies of the series that a fit holds.
DENSE_COPIES = 40


@dataclass(frozen=True)
class TimeGrid(Transform):
    """Moves each slice of the time mode to its step. Steps with no slice are gaps."""

    arrangement: Arrangement
    mode: int
    steps: Tensor  # of each slice
    count: int

    @classmethod
    def fit(cls, data: Observations, automatic: bool) -> Self | None:
        """None unless a mode has dates, or an order in which the values show that it matters."""
        if not automatic or data.density < SPARSEST:
            return None
        axes = data.axes or make_counting_axes(data.shape)
        for mode in _candidates(data, axes):
            moments = None if mode in arrangement_of(data).ordered_modes else read_coordinates(axes[mode])
            if moments is not None and (grid := cls._along(data, mode, moments, axes)):
                return grid
        return None

    def apply(self, data: Observations) -> Observations:
        if not self._is_identity:
            indices = data.indices.clone()
            indices[self.mode] = self.steps[indices[self.mode]]
            shape = (*data.shape[: self.mode], self.count, *data.shape[self.mode + 1 :])
            axes = data.axes and (
                *data.axes[: self.mode],
                make_counting_axes(shape)[self.mode],
                *data.axes[self.mode + 1 :],
            )
            data = with_axes(Observations(indices, data.values, shape, data.weights), axes)
        return arranged(data, self.arrangement)

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """A step with no slice takes the one before it."""
        slices = self._slices
        form = earlier.form.low_rank.take_slices(self.mode, slices)
        known = len(earlier.calibration.noises[self.mode])
        return earlier._replace(
            form=form, calibration=earlier.calibration.take_slices(self.mode, slices.clamp(max=known - 1))
        )

    def invert_indices(self, indices: Tensor) -> Tensor:
        indices = indices.clone()
        indices[self.mode] = self._slices[indices[self.mode]]
        return indices

    def invert(self, fitted: FittedParts) -> FittedParts:
        if self._is_identity:
            return fitted
        calibration = fitted.calibration.take_slices(self.mode, self.steps)
        if fitted.calibration.sample:
            indices, *values = fitted.calibration.sample
            calibration = replace(calibration, sample=(self.invert_indices(indices), *values))
        return fitted._replace(form=fitted.form.take_slices(self.mode, self.steps), calibration=calibration)

    @property
    def _is_identity(self) -> bool:
        return self.count == len(self.steps) and bool((self.steps.diff() > 0).all())

    @property
    def _slices(self) -> Tensor:
        """For each step, the slice at it or before it."""
        ordered, order = self.steps.sort()
        every = torch.arange(self.count, dtype=ordered.dtype, device=ordered.device)
        return order[(torch.searchsorted(ordered, every, right=True) - 1).clamp_(min=0)].int()

    @classmethod
    def _along(cls, data: Observations, mode: int, moments: np.ndarray, axes: tuple[Axis, ...]) -> Self | None:
        members = axes[mode].members
        if members is None:
            steps = place_on_grid(moments)
            numbers, count = steps.numbers, steps.length
        else:
            distinct, places = np.unique(moments, return_inverse=True)
            steps = place_on_grid(distinct)
            numbers, count = members * steps.length + steps.numbers[places], int(members.max() + 1) * steps.length
        within = next((other for other, axis in enumerate(axes) if axis.kind == "time" and other != mode), None)
        per_day = 1 if within is None else data.shape[within]
        cells, length = math.prod(data.shape) // data.shape[mode] * count, steps.length * per_day
        if length < FEWEST_STEPS or data.count < SPARSEST / 2 * cells:
            return None
        if DENSE_COPIES * cells * data.dtype.itemsize > count_free_bytes(data.device):
            return None

        cycles = (per_day * cycle for cycle in (1, *steps.cycles))
        time = Timeline(mode, length, tuple(each for each in cycles if 1 < each <= length / FEWEST_REPEATS), within)
        variable_mode = None if arrangement_of(data).plane else _variable_mode(axes, time)
        arrangement = replace(arrangement_of(data), time=time, variable_mode=variable_mode)
        grid = cls(arrangement, mode, torch.from_numpy(numbers).to(data.device, torch.int32), count)
        if moments.dtype.kind == "M" and time.cycles:
            return grid
        scores = standardised(series_of(grid.apply(data)))[0]
        time = replace(time, cycles=cycles_in(scores))
        if moments.dtype.kind != "M" and data.shape[mode] < data.count and not (time.cycles or _is_smooth(scores)):
            return None
        return replace(grid, arrangement=replace(arrangement, time=time))


def _candidates(data: Observations, axes: tuple[Axis, ...]) -> list[int]:
    """The modes that may be time, the likeliest first."""
    modes = sorted(range(data.order), key=lambda mode: -data.shape[mode])
    dated = [mode for mode in modes if axes[mode].kind in ("date", "day") or axes[mode].moments is not None]
    named = [mode for mode in modes if data.axes and TIME_NAME.search(axes[mode].name)]
    variables = [mode for mode in modes if axes[mode].kind == "variable"]
    if variables:
        rest = variables + [mode for mode in modes if mode not in variables]
    else:
        rest = modes[:1] if data.shape[modes[0]] >= LONGER * data.shape[modes[1]] else []
    return list(dict.fromkeys([*dated, *named, *(mode for mode in rest if not _only_counts(axes[mode]))]))


def _only_counts(axis: Axis) -> bool:
    """Whether it is of columns with no names."""
    return axis.kind == "variable" and isinstance(axis.labels, range) and axis.labels.start == 0


def _variable_mode(axes: tuple[Axis, ...], time: Timeline) -> int | None:
    others = [mode for mode in range(len(axes)) if mode not in time.modes]
    return max(others, key=lambda mode: (axes[mode].kind == "variable", len(axes[mode])), default=None)


def _is_smooth(scores: Tensor) -> bool:
    """Whether a good part of the series have like neighbours, beyond what chance gives so few steps."""
    correlations = autocorrelation(scores, 1)
    pairs = (~(scores[:, 1:] + scores[:, :-1]).isnan()).sum(1)
    judged = ~correlations.isnan()
    alike = judged & (correlations > (2 / pairs.sqrt()).clamp(ALIKE, 0.75))
    return bool(3 * alike.sum() > judged.sum())
