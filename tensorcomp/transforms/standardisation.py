"""Slices that each have units of their own, such as a table's columns of temperature and pressure."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses.links import IdentityLink
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import WithOffsets
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes, get_pattern, replace_values
from tensorcomp.observations.times import has_ordered_labels
from tensorcomp.support.packing import convert_tensors
from tensorcomp.transforms.base import Transform

# Units differ if the slices' sizes differ by this factor. Like sensors stay well within it.
UNLIKE = 30.0
# They also differ if the slices' means lie so many deviations apart.
APART = 10.0
# A slice with fewer entries says too little of its units.
FEWEST_ENTRIES = 5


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
        for mode, axis in enumerate(get_axes(data)):
            if axis.kind != "variable" or (automatic and has_ordered_labels(axis)):
                continue
            if (found := cls._fit_mode(data, mode)) is not None:
                return found
        return None

    @property
    def changes_values(self) -> bool:
        return True

    def apply(self, data: Observations) -> Observations:
        return replace_values(data, self.standardise(data.indices, data.values).to(data.dtype))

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
            calibration=self._scale_errors(earlier.calibration, gains[:known]),
        )

    def invert(self, fitted: FittedParts) -> FittedParts:
        """The units go into the form itself, which is in float64 so that a large mean swallows no digits."""
        gains = self.deviations * fitted.link.scale
        offsets = [gains.new_zeros(size) for size in fitted.form.shape]
        offsets[self.mode] = self.means + self.deviations * fitted.link.offset
        form = WithOffsets(convert_tensors(fitted.form, Tensor.double).scale_slices(self.mode, gains), tuple(offsets))

        calibration = self._scale_errors(fitted.calibration, gains)
        if calibration.sample:
            indices, actual, predicted = calibration.sample
            sample = indices, self._restore_units(indices, actual), self._restore_units(indices, predicted)
            calibration = replace(calibration, sample=sample)
        fitted = fitted._replace(
            form=form,
            link=IdentityLink(dtype=fitted.link.dtype),
            structure=fitted.structure.rescale(self.deviations, self.means, self.mode),
            calibration=calibration,
            summary=replace(fitted.summary, in_deviations=True),
        )
        return fitted.add_note(f"Each {self.name} has units of its own, so errors are in its standard deviations.")

    @classmethod
    def _fit_mode(cls, data: Observations, mode: int) -> Self | None:
        axis, index, values = get_axes(data)[mode], data.indices[mode], data.values.double()
        counts = get_pattern(data).count_slice_entries(mode)
        means = torch.where(counts > 0, kernels.sum_groups(index, values, len(axis)) / counts, values.mean())
        deviations = (kernels.sum_groups(index, (values - means[index]).square(), len(axis)) / counts).sqrt()
        if axis.first_columns is not None:  # the indicators of a category have one unit
            groups = torch.tensor(axis.first_columns, device=data.device)
            deviations = kernels.sum_groups(groups, deviations.nan_to_num(0).square(), len(axis))[groups].sqrt()
            return cls(mode, axis.name, means, torch.where(deviations > 1e-12 * means.abs(), deviations, 1))

        varied = deviations > 1e-12 * means.abs()
        telling = varied & (counts >= FEWEST_ENTRIES)
        if telling.sum() < 2 or values.abs().max() == 1:  # the second is so for labels
            return None
        sizes = means.hypot(deviations)[telling]
        unlike = sizes.max() > UNLIKE * sizes.min()
        apart = means[telling].max() - means[telling].min() > APART * deviations[telling].median()
        if not (unlike or apart):
            return None
        return cls(mode, axis.name, means, torch.where(varied, deviations, deviations[telling].min()))

    def _restore_units(self, indices: Tensor, scores: Tensor) -> Tensor:
        return scores * self.deviations[indices[self.mode]] + self.means[indices[self.mode]]

    def _scale_errors(self, calibration: Calibration, gains: Tensor) -> Calibration:
        noises = [each.to(gains) for each in calibration.noises]
        noises[self.mode] = noises[self.mode] * gains.square()
        return replace(calibration, noises=tuple(noises))
