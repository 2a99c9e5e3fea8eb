"""Slices that each have units of their own, such as a table's columns of temperature and pressure."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import WithOffsets
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations, arrangement_of, assemble, get_pattern, with_axes
from tensorcomp.observations.times import read_coordinates
from tensorcomp.preprocessing.transform import Transform
from tensorcomp.support.packing import convert_tensors

# Units differ if sizes differ by this factor, or means by so many deviations. Like sensors stay well within both.
UNLIKE = 30.0
APART = 10.0
# A slice with fewer entries says too little of its units.
FEWEST_ENTRIES = 5
# How the note in a summary ends. Saved models have it, and it is all that tells the report.
OWN_UNITS = "has units of its own, so errors are in its standard deviations."


@dataclass(frozen=True)
class Variables(Transform):
    """Standardises each slice of a mode of variables."""

    mode: int
    name: str
    means: Tensor  # float64
    deviations: Tensor

    @classmethod
    def fit(cls, data: Observations, automatic: bool = False) -> Self | None:
        """None unless the data have a mode of variables, and those plainly differ in their units."""
        for mode, axis in enumerate(data.axes or ()):
            timed = (
                automatic and not isinstance(axis.labels, range) and read_coordinates(axis) is not None
            )  # such as years
            if axis.kind == "variable" and not timed and (found := cls._along(data, mode, axis.name)):
                return found
        return None

    @property
    def changes_values(self) -> bool:
        return True

    def apply(self, data: Observations) -> Observations:
        scores = self.scores(data.indices, data.values).to(data.dtype)
        return with_axes(assemble(get_pattern(data), scores, data.weights), data.axes)

    def scores(self, indices: Tensor, values: Tensor) -> Tensor:
        """The values in standard deviations from their slices' means."""
        return (values - self.means[indices[self.mode]]) / self.deviations[indices[self.mode]]

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """The earlier fit's offsets are dropped, as for any start."""
        gains = earlier.scaling.scale / self.deviations
        known = len(earlier.calibration.noises[self.mode])
        return earlier._replace(
            form=earlier.form.low_rank.scale_slices(self.mode, gains),
            scaling=Scaling(0.0, 1.0, earlier.scaling.dtype),
            calibration=self._with_gains(earlier.calibration, gains[:known]),
        )

    def invert(self, fitted: FittedParts) -> FittedParts:
        """The units go into the form itself, which is in float64 so that a large mean swallows no digits."""
        gains = self.deviations * fitted.scaling.scale
        offsets = [gains.new_zeros(size) for size in fitted.form.shape]
        offsets[self.mode] = self.means + self.deviations * fitted.scaling.offset
        form = WithOffsets(convert_tensors(fitted.form, Tensor.double).scale_slices(self.mode, gains), tuple(offsets))

        calibration = self._with_gains(fitted.calibration, gains)
        if calibration.sample:
            indices, actual, predicted = calibration.sample
            sample = indices, self._unscored(indices, actual), self._unscored(indices, predicted)
            calibration = replace(calibration, sample=sample)
        summary = fitted.summary.noting(f"Each {self.name} {OWN_UNITS}")
        rows = fitted.rows and fitted.rows.affine(self.deviations, self.means)
        return FittedParts(form, Scaling(0.0, 1.0, fitted.scaling.dtype), summary, calibration, rows=rows)

    @classmethod
    def _along(cls, data: Observations, mode: int, name: str) -> Self | None:
        index, values, size = data.indices[mode], data.values.double(), data.shape[mode]
        counts = get_pattern(data).count_slice_entries(mode)
        means = torch.where(counts > 0, kernels.group_sums(index, values, size) / counts, values.mean())
        deviations = (kernels.group_sums(index, (values - means[index]).square(), size) / counts).sqrt()
        varied = deviations > 1e-12 * means.abs()
        telling = varied & (counts >= FEWEST_ENTRIES)
        leaders = arrangement_of(data).leaders
        if leaders is not None:  # the indicators of a category have one unit
            groups = torch.tensor(leaders, device=data.device)
            deviations = kernels.group_sums(groups, deviations.nan_to_num(0).square(), size)[groups].sqrt()
            return cls(mode, name, means, torch.where(deviations > 1e-12 * means.abs(), deviations, 1))
        if telling.sum() < 2 or values.abs().max() == 1:  # the second is so for labels
            return None
        sizes = means.hypot(deviations)[telling]
        unlike = sizes.max() > UNLIKE * sizes.min()
        apart = means[telling].max() - means[telling].min() > APART * deviations[telling].median()
        if not (unlike or apart):
            return None
        return cls(mode, name, means, torch.where(varied, deviations, deviations[telling].min()))

    def _unscored(self, indices: Tensor, scores: Tensor) -> Tensor:
        return scores * self.deviations[indices[self.mode]] + self.means[indices[self.mode]]

    def _with_gains(self, calibration: Calibration, gains: Tensor) -> Calibration:
        noises = [each.to(gains) for each in calibration.noises]
        noises[self.mode] = noises[self.mode] * gains.square()
        return replace(calibration, noises=tuple(noises))
