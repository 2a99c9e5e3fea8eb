"""The iterate of NORT: one low-rank unfolding a mode."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.multilinear import fold, without
from tensorcomp.linalg.operators import Refolded
from tensorcomp.models.forms.base import Form, Mix, complete_ranks, mix_along, require_fit


@dataclass(frozen=True)
class UnfoldedSum(Form, tag="unfolded_sum"):
    """The sum of tensors whose unfoldings along `modes` are left @ right.T."""

    sizes: tuple[int, ...]
    modes: tuple[int, ...]
    lefts: tuple[Tensor, ...]  # each (size of the mode, rank)
    rights: tuple[Tensor, ...]  # each (product of the other sizes, rank)

    def __post_init__(self) -> None:
        for mode, left, right in self._terms():
            require_fit(mode in range(len(self.sizes)) and left.ndim == 2 and len(left) == self.sizes[mode])
            require_fit(right.shape == (math.prod(without(self.sizes, mode)), left.shape[1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def ranks(self) -> tuple[int, ...]:
        return complete_ranks(self.sizes, {mode: left.shape[1] for mode, left, _ in self._terms()})

    def values(self, indices: Tensor) -> Tensor:
        total = self.lefts[0].new_zeros(indices.shape[1])
        for mode, left, right in self._terms():
            if left.shape[1]:
                total += kernels.unfolding_values(indices, self.sizes, mode, left, right)
        return total

    def differentiable_values(self, indices: Tensor) -> Tensor:
        terms = []
        for mode, left, right in self._terms():
            others = [other for other in range(len(self.sizes)) if other != mode]
            columns = right.reshape(*without(self.sizes, mode), right.shape[1])[tuple(indices[others])]
            terms.append((left[indices[mode]] * columns).sum(1))
        return torch.stack(terms).sum(0)

    def dense(self) -> Tensor:
        total = self.lefts[0].new_zeros(self.sizes)
        for mode, left, right in self._terms():
            total += fold(left @ right.T, mode, self.sizes)
        return total

    def mixed(self, mode: int, mix: Mix) -> Self:
        lefts, rights = list(self.lefts), list(self.rights)
        for term, (source, left, right) in enumerate(self._terms()):
            if source == mode:
                lefts[term] = mix(left)
            else:
                tensor = right.reshape(*without(self.sizes, source), right.shape[1])
                rights[term] = mix_along(tensor, mode - (mode > source), mix).flatten(0, -2)
        size = len(mix(self.lefts[0].new_zeros(self.sizes[mode])))
        sizes = (*self.sizes[:mode], size, *self.sizes[mode + 1 :])
        return replace(self, sizes=sizes, lefts=tuple(lefts), rights=tuple(rights))

    def inner(self, other: Self) -> Tensor:
        total = self.lefts[0].new_zeros(()).double()
        for mode, left, right in self._terms():
            for unfolding in other.unfoldings(mode) if left.shape[1] else ():
                total += (left * unfolding.times(right)).sum()
        return total

    def unfoldings(self, mode: int) -> list[Refolded]:
        """Operators that add up to the unfolding along `mode`."""
        return [Refolded(self.sizes, *term, mode) for term in self._terms() if term[1].shape[1]]

    def _terms(self) -> list[tuple[int, Tensor, Tensor]]:
        return list(zip(self.modes, self.lefts, self.rights, strict=True))
