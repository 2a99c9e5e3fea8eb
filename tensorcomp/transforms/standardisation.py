"""Slices that each have units of their own, such as a table's columns of temperature and pressure."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses.links import IdentityLink
from tensorcomp.models.forms import WithOffsets
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes, get_pattern, replace_values, thin_entries, with_axes
from tensorcomp.observations.axes import find_twin_modes
from tensorcomp.observations.times import TIME_NAME, has_ordered_labels
from tensorcomp.support.packing import convert_tensors
from tensorcomp.transforms.base import Transform

# Units differ if the slices' sizes differ by this factor. Like sensors stay well within it.
UNLIKE = 30.0
# They also differ if the slices' means lie so many deviations apart.
APART = 10.0
# A slice with fewer entries says too little of its units.
FEWEST_ENTRIES = 5
# A constant slice gets this share of the least deviation, so that its fills keep its value.
CONSTANT = 1e-6
# A mode with no labels may be of variables if it has at most so many slices. So many entries tell.
MOST_VARIABLES = 100
SAMPLED = 100_000
# Its slices' spreads must differ by the first factor, and those of some neighbours by the second.
PLAINLY_UNLIKE = 100.0
NEIGHBOURS_UNLIKE = 4.0
# Or the medians of some neighbours must lie so many spreads apart.
PLAINLY_APART = 30.0


@dataclass(frozen=True)
class Standardisation(Transform):
    """Gives each slice of a mode of variables the mean 0 and the standard deviation 1."""

    mode: int
    name: str  # of the mode
    means: Tensor  # float64
    deviations: Tensor

    @classmethod
    def fit(cls, data: Observations, automatic: bool) -> Self | None:
        """Return the transform if the data have a mode of variables that plainly differ in their units, else None.

        An `automatic` fit takes columns such as years for steps of one variable.
        """
        axes = get_axes(data)
        for mode, axis in enumerate(axes):
            if axis.kind != "variable" or (automatic and has_ordered_labels(axis)):
                continue
            if axis.first_columns is not None:
                return cls.impose(data, mode)
            if find_twin_modes(axes) is None and _has_unlike_units(data, mode):
                return cls.impose(data, mode)
        return None

    @classmethod
    def impose(cls, data: Observations, mode: int) -> Self:
        """Return the transform for the slices of this mode, whatever their units."""
        axis = get_axes(data)[mode]
        counts, means, deviations = _measure_slices(data, mode)
        if axis.first_columns is not None:  # the indicators of a category have one unit
            groups = torch.tensor(axis.first_columns, device=data.device)
            deviations = kernels.sum_groups(groups, deviations.square(), len(axis))[groups].sqrt()
        least = deviations[deviations > 0].min() if deviations.any() else deviations.new_ones(())
        stand_ins = torch.where(counts >= FEWEST_ENTRIES, CONSTANT * least, least)
        return cls(mode, axis.name, means, torch.where(deviations > 0, deviations, stand_ins))

    @property
    def changes_values(self) -> bool:
        return True

    def apply(self, data: Observations) -> Observations:
        axes = list(get_axes(data))
        axes[self.mode] = replace(axes[self.mode], kind="variable")
        return with_axes(replace_values(data, self.standardise(data.indices, data.values).to(data.dtype)), tuple(axes))

    def standardise(self, indices: Tensor, values: Tensor) -> Tensor:
        """Return the values at `indices` in standard deviations from their slices' means."""
        return (values - self.means[indices[self.mode]]) / self.deviations[indices[self.mode]]

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """The earlier fit's offsets are dropped, as for any start."""
        gains = earlier.link.scale / self.deviations
        known = len(earlier.calibration.noises[self.mode])
        return earlier._replace(
            form=earlier.form.low_rank.scale_slices(self.mode, gains),
            link=IdentityLink(dtype=earlier.link.dtype),
            calibration=earlier.calibration.scale_slices(self.mode, gains[:known]),
        )

    def invert(self, fitted: FittedParts) -> FittedParts:
        """The units go into the form itself, which is in float64 so that a large mean swallows no digits."""
        gains = self.deviations * fitted.link.scale
        offsets = [gains.new_zeros(size) for size in fitted.form.shape]
        offsets[self.mode] = self.means + self.deviations * fitted.link.offset
        form = WithOffsets(convert_tensors(fitted.form, Tensor.double).scale_slices(self.mode, gains), tuple(offsets))

        calibration = fitted.calibration.scale_slices(self.mode, gains)
        if calibration.sample:
            indices, actual, predicted = calibration.sample
            sample = indices, self._restore_units(indices, actual), self._restore_units(indices, predicted)
            calibration = replace(calibration, sample=sample)
        fitted = fitted._replace(
            form=form,
            link=IdentityLink(dtype=fitted.link.dtype),
            structure=fitted.structure.rescale(self.deviations, self.means, self.mode),
            calibration=calibration,
            summary=replace(fitted.summary, in_deviations=True, variable_mode=self.mode),
        )
        name = f"slice of {self.name}" if self.name.startswith("mode ") else self.name
        note = f"Each {name} has units of its own, so errors are in its standard deviations."
        if fitted.summary.solver == "Auto" and fitted.summary.settings.get("standardise") is None:
            note += " Auto's option standardise overrules that."
        return fitted.add_note(note)

    def _restore_units(self, indices: Tensor, scores: Tensor) -> Tensor:
        return scores * self.deviations[indices[self.mode]] + self.means[indices[self.mode]]


def detect_variable_mode(data: Observations) -> int | None:
    """Return a mode that has no labels to tell so, but whose slices plainly differ in their units; or None.

    The evidence must be stronger than for a table's columns, since slices of one unit differ much in size too.
    """
    axes = get_axes(data)
    if any(axis.kind == "variable" for axis in axes):
        return None
    data = thin_entries(data, SAMPLED)
    contrasts = {}
    for mode, axis in enumerate(axes):
        is_short = 1 < len(axis) <= min(MOST_VARIABLES, data.count / len(axis))
        if is_short and axis.graph is None and axis.kind in ("number", "text") and not TIME_NAME.search(axis.name):
            contrasts[mode] = _measure_contrast(data, mode)
    if max(contrasts.values(), default=0) < 1:
        return None
    return max(contrasts, key=contrasts.__getitem__)


def _measure_contrast(data: Observations, mode: int) -> float:
    """Return how far the slices' spreads or their medians differ, over the least that tells of other units.

    Neighbours must differ too, since slices that change by degrees are steps of one quantity.
    """
    values, order = data.values.double().sort()
    values = values[data.indices[mode, order].argsort(stable=True)]
    counts = get_pattern(data).count_slice_entries(mode)
    starts, is_telling = counts.cumsum(0) - counts, counts >= FEWEST_ENTRIES
    places = torch.stack([starts + (level * counts).long() for level in (0.15, 0.5, 0.85)], 1)
    low, median, high = values[places[is_telling]].T
    spreads = (high - low) / 2  # of normal values, about their deviation
    if len(spreads) < 2 or not spreads.any():
        return 0.0
    jumps = median.diff().abs() / spreads[spreads > 0].median().maximum(spreads[1:].minimum(spreads[:-1]))
    apart = float(jumps.max()) / PLAINLY_APART
    if values.min() == 0 and (values == values.round()).all():  # counts of rare and of common things have one unit
        return 0.0
    logs = spreads[spreads > 0].log()
    if len(logs) < 2 or logs.diff().abs().max() < math.log(NEIGHBOURS_UNLIKE):
        return apart
    return max(apart, math.exp(logs.max() - logs.min()) / PLAINLY_UNLIKE)


def _measure_slices(data: Observations, mode: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each slice's number of entries, mean and deviation. That of a constant or an empty slice is zero."""
    index, values, counts = data.indices[mode], data.values.double(), get_pattern(data).count_slice_entries(mode)
    means = torch.where(counts > 0, kernels.sum_groups(index, values, len(counts)) / counts, values.mean())
    deviations = (kernels.sum_groups(index, (values - means[index]).square(), len(counts)) / counts).sqrt()
    return counts, means, torch.where(deviations > 1e-12 * means.abs(), deviations, 0)


def _has_unlike_units(data: Observations, mode: int) -> bool:
    """Return whether the variables along `mode` differ in their sizes, or lie far apart."""
    counts, means, deviations = _measure_slices(data, mode)
    is_telling = counts >= min(FEWEST_ENTRIES, max(int(counts.max()) - 2, 2))  # a tiny table has only so many
    is_varied = is_telling & (deviations > 0)
    if not is_varied.any() or data.values.abs().max() == 1:  # the second is so for labels
        return False
    sizes = means.hypot(deviations)[is_varied]
    span = means[is_telling].max() - means[is_telling].min()
    return bool(sizes.max() > UNLIKE * sizes.min() or span > APART * deviations[is_varied].median())
