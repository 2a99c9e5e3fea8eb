"""Least squares for the rows of a CP factor, where every cell is also a weak zero. See `losses.Implicit`.

The zeros add one Gram matrix to every row's system. That preconditions them too, so no row's own matrix is formed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import conjugate_gradient, eigenpairs
from tensorcomp.losses import weigh
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, assemble, get_pattern


class WeakZeros(NamedTuple):
    """The weight of every cell; and the ridge on a row, for each entry and each such weight in its slice."""

    weight: float
    strength: float

    def ridges(self, data: Observations, mode: int) -> Tensor:
        """(size, 1)."""
        cells = math.prod(data.shape) / data.shape[mode]
        return self.strength * (
            get_pattern(data).count_slice_entries(mode)[:, None].to(data.dtype) + self.weight * cells
        )

    def penalty(self, data: Observations, model: CP) -> Tensor:
        """The objective's terms beside those of the listed cells."""
        total = self.weight * model.multiply_grams().sum()
        for mode, factor in enumerate(model.factors):
            total = total + (self.ridges(data, mode) * factor.square()).sum()
        return total / 2

    def improved(self, data: Observations, model: CP, mode: int, steps: int) -> CP:
        """The factor of `mode` after so many steps of conjugate gradients. The model's weights are 1."""
        entries = kernels.with_mode_first(data, mode)
        rows, others = model.factors[mode], [*model.factors[:mode], *model.factors[mode + 1 :]]
        gram, ridges = model.multiply_grams(mode), self.ridges(data, mode)

        def pull_of(rows: Tensor, target: float) -> Tensor:
            """Minus the gradient at `rows`, if the listed cells had this value."""
            residuals = weigh(kernels.cp_values(entries.indices, [rows, *others]).neg_().add_(target), entries)
            pull = kernels.mttkrp(assemble(get_pattern(entries), residuals, None), [rows, *others], 0)
            return torch.addmm(pull, rows, gram, alpha=-self.weight).addcmul_(ridges, rows, value=-1)

        values, vectors = (each.to(rows) for each in eigenpairs(gram))
        densities = get_pattern(entries).count_slice_entries(0)[:, None] * (len(rows) / math.prod(data.shape))
        curvatures = (self.weight + densities.to(rows)) * values.clamp(min=0) + ridges

        def precondition(residuals: Tensor) -> Tensor:
            return (residuals @ vectors).div_(curvatures) @ vectors.T

        move = conjugate_gradient(
            lambda each: pull_of(each, 0.0).neg_(), pull_of(rows, 1.0), precondition, steps, by_row=True
        )
        return model.with_factor(mode, rows + move, model.weights)
