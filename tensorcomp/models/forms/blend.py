"""Weighted sums of the tensors that several methods found."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.forms.base import Form, Mix, require_fit
from tensorcomp.models.forms.dense import Dense
from tensorcomp.support.packing import pack, saved_as


@dataclass(frozen=True)
class Blend(Form, tag="blend"):
    """The sum of shares times parts. The base model, a fit of the same tensor, lends it ranks and factors."""

    parts: tuple[Form, ...]
    shares: tuple[float, ...]
    base: Form = field(metadata=saved_as("guide"))

    def __post_init__(self) -> None:
        require_fit([part.shape for part in self.parts] == [self.base.shape] * len(self.shares))

    @classmethod
    def of(cls, parts: Sequence[Form], shares: Sequence[float], base: Form) -> Self:
        """With one dense part in place of them all, if that takes fewer numbers."""
        blend = cls(tuple(parts), tuple(shares), base)
        numbers = sum(tensor.numel() for part in parts for tensor in pack(part)[1].values())
        if math.prod(base.shape) > numbers:
            return blend
        return cls((Dense(blend.dense(), base.ranks),), (1.0,), base)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    @property
    def low_rank(self) -> Form:
        return self.base.low_rank

    @property
    def smooth(self) -> Form:
        return self.base

    def values(self, indices: Tensor) -> Tensor:
        return self._weighted(part.values(indices) for part in self.parts)

    def differentiable_values(self, indices: Tensor) -> Tensor:
        pairs = zip(self.parts, self.shares, strict=True)
        return torch.stack([share * part.differentiable_values(indices) for part, share in pairs]).sum(0)

    def dense(self) -> Tensor:
        return self._weighted(part.dense() for part in self.parts)

    def mixed(self, mode: int, mix: Mix) -> Self:
        parts = tuple(part.mixed(mode, mix) for part in self.parts)
        return replace(self, parts=parts, base=self.base.mixed(mode, mix))

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        parts = tuple(part.take_slices(mode, numbers) for part in self.parts)
        return replace(self, parts=parts, base=self.base.take_slices(mode, numbers))

    def scale_slices(self, mode: int, gains: Tensor) -> Self:
        parts = tuple(part.scale_slices(mode, gains) for part in self.parts)
        return replace(self, parts=parts, base=self.base.scale_slices(mode, gains))

    def _weighted(self, terms: Iterator[Tensor]) -> Tensor:
        """One term at a time, since each may be as large as the result."""
        total = self.shares[0] * next(terms)
        for share, term in zip(self.shares[1:], terms, strict=True):
            total.add_(term, alpha=share)
        return total
