"""How far from a model's predictions the true values lie."""

import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.gates import Local
from tensorcomp.support.packing import Saved, saved_as


@dataclass(frozen=True)
class Calibration(Saved, tag="spread"):
    """An entry's error has the size sqrt(product of its slices' noises * (1 + sum of their variances)^power).

    For labels the errors are of probabilities, and otherwise in the solver's units.
    """

    noises: tuple[Tensor, ...]  # each (size,): a slice's noise variance, relative to the others'
    variances: tuple[Tensor, ...] = field(metadata=saved_as("doubts"))  # a slice's posterior variance over the noise's
    power: float
    quantiles: Tensor  # of held-out errors over their sizes, at the levels 1 / (count + 1), 2 / (count + 1), ...
    variance: float  # of the held-out errors
    sample: tuple[Tensor, ...] = ()  # some held-out entries: their indices, values and predictions, in the data's units
    local: Local | None = None  # one more factor of the size

    @classmethod
    def normal(cls, shape: tuple[int, ...], deviation: float, like: Tensor) -> Self:
        """The same normal error everywhere."""
        quantiles = like.new_tensor([deviation * _normal(step / 200) for step in range(1, 200)])
        noises, variances = (tuple(like.new_full((size,), value) for size in shape) for value in (1, 0))
        return cls(noises, variances, 1.0, quantiles, deviation**2)

    def sizes(self, indices: Tensor) -> Tensor:
        """The size of the error at each position, up to the factor that `quantile` gives."""
        noises, variances = (
            torch.stack([part.index_select(0, index) for part, index in zip(parts, indices, strict=True)])
            for parts in (self.noises, self.variances)
        )
        sizes = (noises.prod(0) * (1 + variances.sum(0)) ** self.power).sqrt()
        if self.local is None:
            return sizes
        return sizes * self.local.sizes.values(indices)

    def quantile(self, level: float) -> Tensor:
        """The multiple of the size that holds this share of the errors: the conformal quantile, or a normal tail."""
        count = len(self.quantiles)
        place = math.ceil(level * (count + 1) - 1e-9)
        if place <= count:
            return self.quantiles[max(place, 1) - 1]
        return self.quantiles[-1] * (_normal(level) / _normal(count / (count + 1)))

    def with_mode(self, mode: int, noises: Tensor, variances: Tensor) -> Self:
        """For other slices along `mode`, which are like the mean slice in their surroundings."""
        local = self.local
        if local is not None:
            sizes = local.sizes.mixed(mode, lambda slices: slices.mean(0, keepdim=True))
            sizes = sizes.take_slices(mode, torch.zeros_like(noises, dtype=torch.int32))
            local = replace(local, sizes=sizes, ordered_modes=(), places=())
        return self._with_slices(mode, noises, variances, local)

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        """For the slices along `mode` that have these numbers."""
        local = self.local and self.local.take_slices(mode, numbers)
        return self._with_slices(mode, self.noises[mode][numbers], self.variances[mode][numbers], local)

    def with_slices(self, mode: int, noises: Tensor, variances: Tensor) -> Self:
        """With other numbers for the same slices along `mode`."""
        return replace(self._with_slices(mode, noises, variances, self.local), sample=self.sample)

    def _with_slices(self, mode: int, noises: Tensor, variances: Tensor, local: Local | None) -> Self:
        return replace(
            self,
            local=local,
            sample=(),
            noises=(*self.noises[:mode], noises, *self.noises[mode + 1 :]),
            variances=(*self.variances[:mode], variances, *self.variances[mode + 1 :]),
        )


def _normal(level: float) -> float:
    """The half-width of the central interval that holds this share of a standard normal."""
    return NormalDist().inv_cdf((1 + level) / 2)
