"""Biases for the slices, on top of another form."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from tensorcomp.linalg.multilinear import along
from tensorcomp.models.forms.base import Form, Mix, require_fit
from tensorcomp.models.forms.cp import CP
from tensorcomp.models.forms.dense import Dense


@dataclass(frozen=True)
class WithOffsets(Form, tag="with_offsets"):
    """Another form, plus a number for each slice of each mode."""

    base: Form
    offsets: tuple[Tensor, ...]

    def __post_init__(self) -> None:
        require_fit([offset.shape for offset in self.offsets] == [(size,) for size in self.base.shape])

    @classmethod
    def constant(cls, base: Form, shift: Tensor) -> Self:
        """`base` plus the same number everywhere."""
        share = shift / len(base.shape)
        return cls(base, tuple(share.repeat(size) for size in base.shape))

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
        return replace(self, base=self.base.smooth)

    def values(self, indices: Tensor) -> Tensor:
        shifts = (offset.index_select(0, index) for offset, index in zip(self.offsets, indices, strict=True))
        return sum(shifts, self.base.values(indices))

    def differentiable_values(self, indices: Tensor) -> Tensor:
        shifts = (offset[index] for offset, index in zip(self.offsets, indices, strict=True))
        return sum(shifts, self.base.differentiable_values(indices))

    def dense(self) -> Tensor:
        return sum(
            (along(offset, mode, len(self.shape)) for mode, offset in enumerate(self.offsets)), self.base.dense()
        )

    def mixed(self, mode: int, mix: Mix) -> Self:
        """The other modes' offsets stay whole, as they would under a mix that averages."""
        offsets = (*self.offsets[:mode], mix(self.offsets[mode]), *self.offsets[mode + 1 :])
        return replace(self, base=self.base.mixed(mode, mix), offsets=offsets)

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        offsets = (*self.offsets[:mode], self.offsets[mode][numbers], *self.offsets[mode + 1 :])
        return replace(self, base=self.base.take_slices(mode, numbers), offsets=offsets)

    def scale_slices(self, mode: int, gains: Tensor) -> Form:
        """The offsets become components, since those of the other modes then vary."""
        base = self.base.scale_slices(mode, gains)
        offsets = CP.additive(self.offsets).scale_slices(mode, gains)
        if isinstance(base, CP) and isinstance(offsets, CP):
            return base.plus(offsets)
        return Dense(base.dense() + offsets.dense(), base.ranks)
