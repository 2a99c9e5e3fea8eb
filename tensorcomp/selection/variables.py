"""Slices that each have units of their own, such as a table's columns of temperature and pressure."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.multilinear import along
from tensorcomp.models.blend import Blend, bare
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Dense, Form, WithOffsets
from tensorcomp.models.packing import pack, unpack
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.storage import Contents
from tensorcomp.observations import Observations, assemble, pattern_of

# Units differ if sizes differ by this factor, or means by so many deviations, among slices with enough entries to tell.
UNLIKE, APART, FEWEST_ENTRIES = 30.0, 10.0, 5


@dataclass(frozen=True)
class Variables:
    mode: int
    name: str
    means: Tensor  # float64
    deviations: Tensor

    @classmethod
    def of(cls, data: Observations) -> Self | None:
        """None unless the data have a mode of variables, and those plainly differ in their units."""
        for mode, axis in enumerate(data.axes or ()):
            if axis.kind != "variable":
                continue
            index, values = data.indices[mode], data.values.double()
            counts = pattern_of(data).slice_counts(mode)
            means = torch.where(counts > 0, kernels.group_sums(index, values, len(axis)) / counts, values.mean())
            deviations = (kernels.group_sums(index, (values - means[index]).square(), len(axis)) / counts).sqrt()
            varied = deviations > 1e-12 * means.abs()
            if (told := varied & (counts >= FEWEST_ENTRIES)).sum() < 2 or values.abs().max() == 1:
                return None
            sizes, typical = means.hypot(deviations)[told], deviations[told].median()
            if sizes.max() > UNLIKE * sizes.min() or means[told].max() - means[told].min() > APART * typical:
                return cls(mode, axis.name, means, torch.where(varied, deviations, deviations[told].min()))
        return None

    def standardised(self, data: Observations) -> Observations:
        return assemble(pattern_of(data), self.scores(data.indices, data.values).to(data.dtype), data.weights)

    def scores(self, indices: Tensor, values: Tensor) -> Tensor:
        return (values - self.means[indices[self.mode]]) / self.deviations[indices[self.mode]]

    def standardised_start(self, earlier: Contents) -> Contents:
        """The earlier fit's offsets are dropped, as for any start."""
        form = _times(bare(earlier.form), self.mode, earlier.scaling.scale / self.deviations)
        noises = self._noises(earlier, earlier.scaling.scale / self.deviations[: len(earlier.spread.noises[self.mode])])
        scaling = Scaling(0.0, 1.0, earlier.scaling.dtype)
        return earlier._replace(form=form, scaling=scaling, spread=replace(earlier.spread, noises=noises))

    def restored(self, fitted: Contents) -> Contents:
        """With the units in the form itself, which is in float64 so that a large mean swallows no digits."""
        layout, tensors = pack(fitted.form)
        form = unpack(layout, {name: tensor.double() for name, tensor in tensors.items()})
        gains, shifts = self.deviations * fitted.scaling.scale, self.means + self.deviations * fitted.scaling.offset
        offsets = tuple(shifts if mode == self.mode else gains.new_zeros(size) for mode, size in enumerate(form.shape))
        spread = replace(fitted.spread, noises=self._noises(fitted, gains))
        if spread.sample:
            indices, *both = spread.sample
            index = indices[self.mode]
            spread = replace(
                spread, sample=(indices, *(each * self.deviations[index] + self.means[index] for each in both))
            )
        note = f"Each {self.name} has units of its own, so errors are in its standard deviations."
        summary = replace(fitted.summary, notes=(*fitted.summary.notes, note))
        whole = WithOffsets(_times(form, self.mode, gains), offsets)
        return Contents(whole, Scaling(0.0, 1.0, fitted.scaling.dtype), summary, spread)

    def _noises(self, contents: Contents, gains: Tensor) -> tuple[Tensor, ...]:
        noises = contents.spread.noises
        return tuple(each.to(gains) * (gains.square() if mode == self.mode else 1) for mode, each in enumerate(noises))


def _times(form: Form, mode: int, gains: Tensor) -> Form:
    """Each slice along `mode` times its gain. Offsets become components, since those of other modes then vary."""
    if isinstance(form, Blend):
        guide = form.guide.mixed(mode, partial(_scaled_slices, gains=gains))
        return Blend(tuple(_times(part, mode, gains) for part in form.parts), form.shares, guide)
    if isinstance(form, WithOffsets):
        base, offsets = _times(form.base, mode, gains), _times(CP.additive(form.offsets), mode, gains)
        return (
            base.plus(offsets)
            if isinstance(base, CP) and isinstance(offsets, CP)
            else Dense(base.dense() + offsets.dense(), base.ranks)
        )
    return form.mixed(mode, partial(_scaled_slices, gains=gains))


def _scaled_slices(slices: Tensor, gains: Tensor) -> Tensor:
    return slices * along(gains.to(slices), 0, slices.ndim)
