"""A small core with one factor a mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import gram, qr
from tensorcomp.linalg.multilinear import mode_product
from tensorcomp.models.forms.base import Form, Mix, require_fit


@dataclass(frozen=True)
class Tucker(Form, tag="tucker"):
    """core x_1 factors[0] x_2 factors[1] ..."""

    core: Tensor
    factors: tuple[Tensor, ...]  # each (size, rank)

    def __post_init__(self) -> None:
        require_fit([factor.shape[1:] for factor in self.factors] == [(rank,) for rank in self.core.shape])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self.core.shape)

    def values(self, indices: Tensor) -> Tensor:
        if self.core.numel() == 0:
            return self.core.new_zeros(indices.shape[1])
        return kernels.tucker_values(indices, self.core, self.factors)

    def differentiable_values(self, indices: Tensor) -> Tensor:
        rows = self.factors[0][indices[0]] @ self.core.flatten(1)
        for mode in range(1, self.core.ndim):
            rows = rows.view(len(rows), self.core.shape[mode], math.prod(self.core.shape[mode + 1 :]))
            rows = torch.einsum("er,erc->ec", self.factors[mode][indices[mode]], rows)
        return rows[:, 0]

    def dense(self) -> Tensor:
        tensor = self.core
        for mode, factor in enumerate(self.factors):
            tensor = mode_product(tensor, factor, mode)
        return tensor

    def mixed(self, mode: int, mix: Mix) -> Self:
        return self.with_factor(mode, mix(self.factors[mode]), self.core)

    def inner(self, other: Self) -> Tensor:
        core = self.core.double()
        for mode, (mine, theirs) in enumerate(zip(self.factors, other.factors, strict=True)):
            core = mode_product(core, gram(theirs, mine), mode)
        return (core * other.core).sum()

    def orthonormalise(self) -> Self:
        """The same tensor with orthonormal factors."""
        model = self
        for mode, factor in enumerate(self.factors):
            basis, triangle = qr(factor)
            model = model.with_factor(mode, basis, mode_product(model.core, triangle, mode))
        return model

    def project(self, bases: Sequence[Tensor | None]) -> Tensor:
        """The tensor times the transpose of each basis. A mode with None stays in this form's own coordinates."""
        core = self.core
        for mode, (factor, basis) in enumerate(zip(self.factors, bases, strict=True)):
            if basis is not None:
                core = mode_product(core, basis.T @ factor, mode)
        return core

    def with_factor(self, mode: int, factor: Tensor, core: Tensor) -> Self:
        return replace(self, core=core, factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))
