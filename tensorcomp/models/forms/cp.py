"""Sums of rank-one tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import compute_gram, compute_left_svd, compute_qr
from tensorcomp.models.forms.base import Form, Mix, require_fit
from tensorcomp.support.devices import allocate


@dataclass(frozen=True)
class CP(Form, tag="cp"):
    """The sum over components r of weights[r] times the outer product of the factors' columns r.

    Args:
        weights: (rank,).
        factors: one (size, rank) matrix a mode.

    Raises:
        ValueError: if the factors do not all have as many columns as there are weights.

    Example:
        >>> tc.extend.CP(torch.tensor([2.0]), (torch.ones(2, 1), torch.tensor([[1.0], [3.0]]))).dense()
        tensor([[2., 6.],
                [2., 6.]])
    """

    weights: Tensor
    factors: tuple[Tensor, ...]

    def __post_init__(self) -> None:
        require_fit(self.weights.ndim == 1 and all(factor.shape[1:] == self.weights.shape for factor in self.factors))

    @classmethod
    def zero(cls, shape: Sequence[int], like: Tensor) -> Self:
        """Return the model of rank 0."""
        return cls(like.new_zeros(0), tuple(like.new_zeros((size, 0)) for size in shape))

    @classmethod
    def constant(cls, shape: Sequence[int], value: Tensor) -> Self:
        """Return the model that has the same number everywhere."""
        return cls(value.reshape(1), tuple(value.new_ones((size, 1)) for size in shape))

    @classmethod
    def from_offsets(cls, offsets: Sequence[Tensor]) -> Self:
        """Return the sum of a number for each slice of each mode."""
        own = torch.eye(len(offsets), dtype=torch.bool, device=offsets[0].device)
        factors = (torch.where(own[mode], offset[:, None], 1) for mode, offset in enumerate(offsets))
        return cls(offsets[0].new_ones(len(offsets)), tuple(factors))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def order(self) -> int:
        """The number of modes."""
        return len(self.factors)

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.weights.shape[0]

    @property
    def ranks(self) -> tuple[int, ...]:
        return (self.rank,) * self.order

    def values(self, indices: Tensor) -> Tensor:
        if self.rank == 0:
            return self.weights.new_zeros(indices.shape[1])
        return kernels.evaluate_cp(indices, [self.factors[0] * self.weights, *self.factors[1:]])

    def differentiable_values(self, indices: Tensor) -> Tensor:
        rows = torch.stack([factor[index] for factor, index in zip(self.factors, indices, strict=True)])
        return rows.prod(0) @ self.weights

    def evaluate_rows(self, rows: Tensor) -> Tensor:
        products = self.weights
        for factor, index in zip(self.factors, rows, strict=False):
            products = products * factor.index_select(0, index)
        return products @ self.factors[-1].T

    def dense(self) -> Tensor:
        *others, longest = sorted(range(self.order), key=lambda mode: self.shape[mode])
        total = allocate((math.prod(self.shape) // self.shape[longest], self.shape[longest]), self.weights).zero_()
        width = max(self.shape[longest], 16)  # so many components at a time take no more memory than the result
        for part in (slice(first, first + width) for first in range(0, self.rank, width)):
            rows = self.weights[part]
            for mode in others:
                rows = rows[..., None, :] * self.factors[mode][:, part]
            total.addmm_(rows.flatten(0, -2), self.factors[longest][:, part].T)
        tensor = total.view([self.shape[mode] for mode in (*others, longest)])
        return tensor.movedim(tuple(range(self.order)), (*others, longest)).contiguous()

    def mixed(self, mode: int, mix: Mix) -> Self:
        return self.with_factor(mode, mix(self.factors[mode]), self.weights)

    def inner(self, other: Self) -> Tensor:
        grams = [compute_gram(mine, theirs) for mine, theirs in zip(self.factors, other.factors, strict=True)]
        return self.weights.double() @ torch.stack(grams).prod(0) @ other.weights.double()

    def compute_mttkrp(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        """Return the unfolding along `mode`, times the Khatri-Rao product of the other `factors`."""
        grams = [self.factors[other].T @ factor for other, factor in enumerate(factors) if other != mode]
        return self.factors[mode] * self.weights @ torch.stack(grams).prod(0)

    def multiply_grams(self, *skipped: int) -> Tensor:
        """Return the inner products of the components over all modes but `skipped`, without their weights."""
        product = self.weights.new_ones((self.rank, self.rank))
        for mode, factor in enumerate(self.factors):
            if mode not in skipped:
                product = product * (factor.T @ factor)
        return product

    def with_factor(self, mode: int, factor: Tensor, weights: Tensor) -> Self:
        """Return the model with another factor for `mode`, and the weights that go with it."""
        return replace(self, weights=weights, factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))

    def select(self, components: Tensor | list[int]) -> Self:
        """Return some components, by their numbers or by boolean marks."""
        chosen = components
        if not isinstance(chosen, Tensor):
            chosen = self.weights.new_tensor(chosen, dtype=torch.int64)
        elif chosen.dtype == torch.bool:  # each use of marks would be a read
            chosen = chosen.nonzero()[:, 0]
        return replace(self, weights=self.weights[chosen], factors=tuple(factor[:, chosen] for factor in self.factors))

    def plus(self, other: Self, mine: float = 1.0, theirs: float = 1.0) -> Self:
        """Return mine * self + theirs * other, with the components of both."""
        factors = tuple(torch.cat(pair, 1) for pair in zip(self.factors, other.factors, strict=True))
        return replace(self, weights=torch.cat([mine * self.weights, theirs * other.weights]), factors=factors)

    def lerp(self, other: Self, share: float) -> Self:
        """Return the point at `share` of the way to `other` in every parameter."""
        factors = tuple(mine.lerp(theirs, share) for mine, theirs in zip(self.factors, other.factors, strict=True))
        return replace(self, weights=self.weights.lerp(other.weights, share), factors=factors)

    def normalise(self) -> Self:
        """Return the same tensor with columns of length 1 and weights of at least 0."""
        lengths = torch.stack([factor.norm(dim=0) for factor in self.factors])
        divisors = lengths.clamp(min=torch.finfo(lengths.dtype).tiny)
        divisors[0] = divisors[0].copysign(self.weights)
        factors = tuple(factor / divisor for factor, divisor in zip(self.factors, divisors, strict=True))
        return replace(self, weights=self.weights.abs() * lengths.prod(0), factors=factors)

    def balance_factors(self) -> tuple[Tensor, ...]:
        """Return the factors with the weights shared out, so that a component has one mean square in all modes."""
        unit = self.normalise()
        sizes = (unit.weights / math.sqrt(math.prod(self.shape))) ** (1 / self.order)
        return tuple(factor * (math.sqrt(len(factor)) * sizes) for factor in unit.factors)

    def as_svd(self, floor: float) -> Self:
        """Return a matrix as its singular triplets above `floor`."""
        (left, near), (right, far) = map(compute_qr, self.factors)
        small = near * self.weights @ far.T
        values, vectors = compute_left_svd(small)
        rank = int((values > floor).sum())
        values, vectors = values[:rank], vectors[:, :rank]
        return replace(self, weights=values, factors=(left @ vectors, right @ (small.T @ vectors / values)))
