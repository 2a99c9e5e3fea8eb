"""Weighted sums of the tensors that several methods found."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Dense, Form, Mix, WithOffsets, require_fit


@dataclass(frozen=True)
class Blend(Form):
    """The sum of shares times parts. The guide, a CP model of the same tensor, lends it ranks and factors."""

    parts: tuple[Form, ...]
    shares: tuple[float, ...]
    guide: CP

    def __post_init__(self) -> None:
        require_fit([part.shape for part in self.parts] == [self.guide.shape] * len(self.shares))

    @classmethod
    def of(cls, parts: Sequence[Form], shares: Sequence[float], guide: CP, numbers: int) -> Self:
        """As one dense part, if that takes fewer than the `numbers` in the parts."""
        blend = cls(tuple(parts), tuple(shares), guide)
        return cls((Dense(blend.dense(), guide.ranks),), (1.0,), guide) if math.prod(guide.shape) <= numbers else blend

    @property
    def shape(self) -> tuple[int, ...]:
        return self.guide.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.guide.ranks

    def values(self, indices: Tensor) -> Tensor:
        return _weighted(self.shares, (part.values(indices) for part in self.parts))

    def dense(self) -> Tensor:
        return _weighted(self.shares, (part.dense() for part in self.parts))

    def mixed(self, mode: int, mix: Mix) -> Self:
        parts = tuple(part.mixed(mode, mix) for part in self.parts)
        return replace(self, parts=parts, guide=self.guide.mixed(mode, mix))


def _weighted(shares: Sequence[float], terms: Iterator[Tensor]) -> Tensor:
    total = shares[0] * next(terms)
    for share, term in zip(shares[1:], terms, strict=True):
        total.add_(term, alpha=share)
    return total


def bare(form: Form) -> Form:
    """Without its offsets, and for a blend its guide."""
    return bare(form.base) if isinstance(form, WithOffsets) else form.guide if isinstance(form, Blend) else form
