"""A batch of dense CP problems under a ridge, real or complex: the objective, its derivatives and a sweep of ALS.

Each problem minimises  sum(weights * |values - fit|^2) / 2 + strength * sum over modes of |factor|^2 / 2.
Every tensor here has the batch as its first dimension, and no operation mixes two problems.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

# One (batch, size, rank) matrix a mode.
Factors = list[Tensor]

# Up to this rank, elimination across all rows at once is faster than a library's call for each.
SMALL_RANK = 8


@dataclass(frozen=True)
class RidgeCP:
    """The data of the problems. A gap has the weight 0 and the value 0."""

    values: Tensor  # (batch, *sizes)
    weights: Tensor  # the same shape, and real
    strength: Tensor  # of one element

    @property
    def sizes(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(self.values.shape[1:])

    def select(self, members: Tensor) -> Self:
        """Return the problems with these numbers."""
        return type(self)(self.values[members], self.weights[members], self.strength)

    def compute_objective(self, factors: Factors) -> Tensor:
        """Return each problem's objective (batch,)."""
        residuals = expand_factors(factors) - self.values
        misfit = multiply_members([self.weights * residuals], [residuals])
        return (misfit + self.strength * multiply_members(factors, factors)) / 2

    def compute_gradient(self, factors: Factors) -> Factors:
        """Return the objective's gradient in each factor. Autograd can follow this to the data and to the factors."""
        residuals = self.weights * (expand_factors(factors) - self.values)
        return [
            unfold(residuals, mode) @ multiply_others(factors, mode).conj() + self.strength * factor
            for mode, factor in enumerate(factors)
        ]

    def make_hessian_product(self, factors: Factors) -> Callable[[Factors], Factors]:
        """Return the function that gives the change of `compute_gradient` along a direction."""
        modes = range(len(factors))
        designs = [multiply_others(factors, mode) for mode in modes]
        residuals = self.weights * (expand_factors(factors) - self.values)
        unfolded_residuals = [unfold(residuals, mode) for mode in modes]

        def multiply(direction: Factors) -> Factors:
            design_changes = [_differentiate_design(factors, direction, mode) for mode in modes]
            fit_change = direction[0] @ designs[0].mT + factors[0] @ design_changes[0].mT
            residual_change = self.weights * fit_change.view(self.weights.shape)
            return [
                unfold(residual_change, mode) @ designs[mode].conj()
                + unfolded_residuals[mode] @ design_changes[mode].conj()
                + self.strength * direction[mode]
                for mode in modes
            ]

        return multiply

    def invert_rows(self, design: Tensor, mode: int, ridge: Tensor) -> Tensor:
        """Return the inverses (batch, size, rank, rank) of the normal equations of a mode's rows."""
        rank = design.shape[-1]
        products = (design.conj()[..., :, None] * design[..., None, :]).flatten(2)
        grams = (self._unfolded_weights[mode] @ products).unflatten(2, (rank, rank))
        diagonal = grams.diagonal(dim1=2, dim2=3)
        # A ridge below the rounding error of a Gram matrix would not keep it positive definite.
        rounding = torch.finfo(ridge.dtype).eps * rank * diagonal.real.amax(2, keepdim=True)
        diagonal += torch.maximum(ridge, rounding)
        return _invert_positive(grams)

    def sweep(self, factors: Factors, ridge: Tensor) -> Factors:
        """Solve for each factor in turn, given the others and this `ridge`. Return them balanced."""
        factors = list(factors)
        for mode in range(len(factors)):
            design = multiply_others(factors, mode)
            moments = self.unfolded_targets[mode] @ design.conj()
            factors[mode] = solve_rows(self.invert_rows(design, mode, ridge), moments)
        return balance_factors(factors)

    @cached_property
    def unfolded_targets(self) -> list[Tensor]:
        """The weights times the values, unfolded along each mode."""
        targets = self.weights * self.values
        return [unfold(targets, mode) for mode in range(len(self.sizes))]

    @cached_property
    def _unfolded_weights(self) -> list[Tensor]:
        return [unfold(self.weights.to(self.values.dtype), mode) for mode in range(len(self.sizes))]


def unfold(tensors: Tensor, mode: int) -> Tensor:
    """Return each tensor's unfolding (batch, size, cells of the other modes)."""
    return tensors.movedim(mode + 1, 1).flatten(2)


def multiply_others(factors: Factors, mode: int) -> Tensor:
    """Return the Khatri-Rao product (batch, cells, rank) of all the factors but one, in the order of `unfold`."""
    product, *others = (factor for other, factor in enumerate(factors) if other != mode)
    for factor in others:
        product = (product[:, :, None] * factor[:, None]).flatten(1, 2)
    return product


def expand_factors(factors: Factors) -> Tensor:
    """Return the dense tensors (batch, *sizes) that the factors stand for."""
    unfolded = factors[0] @ multiply_others(factors, 0).mT
    return unfolded.unflatten(2, [factor.shape[1] for factor in factors[1:]])


def multiply_members(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """Return the real inner product (batch,) of each member of two batches, summed over their parts."""
    terms = [(mine.conj() * theirs).real.flatten(1).sum(1) for mine, theirs in zip(left, right, strict=True)]
    return torch.stack(terms).sum(0)


def solve_rows(inverses: Tensor, moments: Tensor) -> Tensor:
    """Solve each row's normal equations, given their inverses. `moments` are (batch, size, rank)."""
    return (inverses * moments[..., None, :]).sum(-1)


def balance_factors(factors: Factors) -> Factors:
    """Return the factors of the same tensors that have the least ridge. Sweeps alone would approach them slowly."""
    if len(factors) == 2:
        return _balance_matrices(*factors)
    lengths = torch.stack([torch.linalg.vector_norm(factor, dim=1, keepdim=True) for factor in factors])
    shared = (lengths ** (1 / len(factors))).prod(0)
    gains = shared / lengths.clamp(min=torch.finfo(lengths.dtype).tiny)
    return [factor * gain for factor, gain in zip(factors, gains, strict=True)]


def _differentiate_design(factors: Factors, direction: Factors, mode: int) -> Tensor:
    """Return the change of `multiply_others` along a direction, by the product rule."""
    terms = (
        multiply_others([*factors[:moved], change, *factors[moved + 1 :]], mode)
        for moved, change in enumerate(direction)
        if moved != mode
    )
    return sum(terms, next(terms))


def _balance_matrices(left: Tensor, right: Tensor) -> Factors:
    """A matrix's components can be mixed as well as scaled, so each factor gets the roots of its singular values."""
    (left, near), (right, far) = torch.linalg.qr(left), torch.linalg.qr(right)
    inner, values, outer = torch.linalg.svd(near @ far.mT)
    roots = values.sqrt()[:, None]
    return [left @ inner * roots, right @ outer.mT * roots]


def _invert_positive(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices (..., rank, rank). Gauss-Jordan elimination needs no pivoting for those."""
    rank = matrices.shape[-1]
    if rank > SMALL_RANK:
        return torch.linalg.inv_ex(matrices).inverse
    table = matrices.flatten(0, -3).permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    for pivot in range(rank):
        reciprocal = table[pivot, pivot].reciprocal()
        column = table[:, pivot] * reciprocal
        column[pivot] = 1 - reciprocal
        table[:, pivot] = 0
        table[pivot, pivot] = 1
        table -= column[:, None] * table[pivot].clone()
    return table.permute(2, 0, 1).reshape(matrices.shape)
