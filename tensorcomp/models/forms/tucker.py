"""Forms of low multilinear rank: a core with one factor a mode, and a sum of low-rank unfoldings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import compute_gram, compute_qr
from tensorcomp.linalg.multilinear import Refolded, drop_modes, fold, multiply_mode
from tensorcomp.models.forms.base import Form, Mix, complete_ranks, mix_along, require_fit

# The numbers in the partly contracted cores that are held at once.
MOST_CONTRACTED = 2**22


@dataclass(frozen=True)
class Tucker(Form, tag="tucker"):
    """A small core times one factor along each mode: core x_1 factors[0] x_2 factors[1] ..."""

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
        return kernels.evaluate_tucker(indices, self.core, self.factors)

    def differentiable_values(self, indices: Tensor) -> Tensor:
        return self._contract_modes(indices)[:, 0]

    def evaluate_rows(self, rows: Tensor) -> Tensor:
        step = max(MOST_CONTRACTED // max(self.core[:1].numel(), 1), 1)
        return torch.cat([self._contract_modes(part) for part in rows.split(step, 1)]) @ self.factors[-1].T

    def dense(self) -> Tensor:
        tensor = self.core
        for mode, factor in enumerate(self.factors):
            tensor = multiply_mode(tensor, factor, mode)
        return tensor

    def mixed(self, mode: int, mix: Mix) -> Self:
        return self.with_factor(mode, mix(self.factors[mode]), self.core)

    def inner(self, other: Self) -> Tensor:
        core = self.core.double()
        for mode, (mine, theirs) in enumerate(zip(self.factors, other.factors, strict=True)):
            core = multiply_mode(core, compute_gram(theirs, mine), mode)
        return (core * other.core).sum()

    def orthonormalise(self) -> Self:
        """Return the same tensor with orthonormal factors."""
        model = self
        for mode, factor in enumerate(self.factors):
            basis, triangle = compute_qr(factor)
            model = model.with_factor(mode, basis, multiply_mode(model.core, triangle, mode))
        return model

    def project(self, bases: Sequence[Tensor | None]) -> Tensor:
        """Multiply the tensor by the transpose of each basis. A mode with None stays in this form's own coordinates."""
        core = self.core
        for mode, (factor, basis) in enumerate(zip(self.factors, bases, strict=True)):
            if basis is not None:
                core = multiply_mode(core, basis.T @ factor, mode)
        return core

    def with_factor(self, mode: int, factor: Tensor, core: Tensor) -> Self:
        """Return the form with another factor for `mode`, and the core that goes with it."""
        return replace(self, core=core, factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))

    def _contract_modes(self, indices: Tensor) -> Tensor:
        """Multiply the core by the factors' rows at `indices` (first modes, count). The result is (count, rest)."""
        rows = self.factors[0][indices[0]] @ self.core.flatten(1)
        for mode in range(1, indices.shape[0]):
            rows = rows.unflatten(1, (self.core.shape[mode], math.prod(self.core.shape[mode + 1 :])))
            rows = torch.einsum("er,erc->ec", self.factors[mode][indices[mode]], rows)
        return rows


@dataclass(frozen=True)
class UnfoldedSum(Form, tag="unfolded_sum"):
    """The sum of tensors whose unfoldings along `modes` are left @ right.T. It is the iterate of NORT."""

    sizes: tuple[int, ...]
    modes: tuple[int, ...]
    lefts: tuple[Tensor, ...]  # each (size of the mode, rank)
    rights: tuple[Tensor, ...]  # each (product of the other sizes, rank)

    def __post_init__(self) -> None:
        for mode, left, right in self._list_terms():
            require_fit(mode in range(len(self.sizes)) and left.ndim == 2 and len(left) == self.sizes[mode])
            require_fit(right.shape == (math.prod(drop_modes(self.sizes, mode)), left.shape[1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def ranks(self) -> tuple[int, ...]:
        return complete_ranks(self.sizes, {mode: left.shape[1] for mode, left, _ in self._list_terms()})

    def values(self, indices: Tensor) -> Tensor:
        total = self.lefts[0].new_zeros(indices.shape[1])
        for mode, left, right in self._list_terms():
            if left.shape[1]:
                total += kernels.evaluate_unfolding(indices, self.sizes, mode, left, right)
        return total

    def differentiable_values(self, indices: Tensor) -> Tensor:
        terms = []
        for mode, left, right in self._list_terms():
            others = [other for other in range(len(self.sizes)) if other != mode]
            columns = right.reshape(*drop_modes(self.sizes, mode), right.shape[1])[tuple(indices[others])]
            terms.append((left[indices[mode]] * columns).sum(1))
        return torch.stack(terms).sum(0)

    def dense(self) -> Tensor:
        total = self.lefts[0].new_zeros(self.sizes)
        for mode, left, right in self._list_terms():
            total += fold(left @ right.T, mode, self.sizes)
        return total

    def mixed(self, mode: int, mix: Mix) -> Self:
        lefts, rights = list(self.lefts), list(self.rights)
        for term, (source, left, right) in enumerate(self._list_terms()):
            if source == mode:
                lefts[term] = mix(left)
            else:
                tensor = right.reshape(*drop_modes(self.sizes, source), right.shape[1])
                rights[term] = mix_along(tensor, mode - (mode > source), mix).flatten(0, -2)
        size = len(mix(self.lefts[0].new_zeros(self.sizes[mode])))
        sizes = (*self.sizes[:mode], size, *self.sizes[mode + 1 :])
        return replace(self, sizes=sizes, lefts=tuple(lefts), rights=tuple(rights))

    def inner(self, other: Self) -> Tensor:
        total = self.lefts[0].new_zeros(()).double()
        for mode, left, right in self._list_terms():
            for unfolding in other.list_unfoldings(mode) if left.shape[1] else ():
                total += (left * unfolding.times(right)).sum()
        return total

    def list_unfoldings(self, mode: int) -> list[Refolded]:
        """Return operators that add up to the unfolding along `mode`."""
        return [Refolded(self.sizes, *term, mode) for term in self._list_terms() if term[1].shape[1]]

    def _list_terms(self) -> list[tuple[int, Tensor, Tensor]]:
        return list(zip(self.modes, self.lefts, self.rights, strict=True))
