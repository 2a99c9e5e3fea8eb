"""A tensor held whole."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.forms.base import Form, Mix, mix_along, require_fit

# Slices are copied while that grows a mode by at most this factor. Otherwise memory would follow the empty cells.
MOST_GROWTH = 1.25


@dataclass(frozen=True)
class Dense(Form, tag="dense"):
    """Every entry, with the ranks of the low-rank unfoldings that it was averaged from."""

    tensor: Tensor
    unfolding_ranks: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.unfolding_ranks

    def values(self, indices: Tensor) -> Tensor:
        return self.tensor[tuple(indices)]

    def dense(self) -> Tensor:
        return self.tensor

    def mixed(self, mode: int, mix: Mix) -> Self:
        return replace(self, tensor=mix_along(self.tensor, mode, mix))

    def take_slices(self, mode: int, numbers: Tensor) -> Form:
        if len(numbers) <= MOST_GROWTH * self.shape[mode]:
            return super().take_slices(mode, numbers)
        own = tuple(torch.arange(size, dtype=torch.int32, device=self.tensor.device) for size in self.shape)
        return Repeated(self, own).take_slices(mode, numbers)


@dataclass(frozen=True)
class Repeated(Form, tag="repeated"):
    """A tensor whose slices are those of a smaller one."""

    base: Form
    numbers: tuple[Tensor, ...]  # for each mode, the base's slice that each slice repeats

    def __post_init__(self) -> None:
        require_fit([each.ndim for each in self.numbers] == [1] * len(self.base.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each) for each in self.numbers)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    def dense(self) -> Tensor:
        tensor = self.base.dense()
        for mode, numbers in enumerate(self.numbers):
            tensor = tensor[(slice(None),) * mode + (numbers,)]
        return tensor

    def values(self, indices: Tensor) -> Tensor:
        return self.base.values(torch.stack([each[index] for each, index in zip(self.numbers, indices, strict=True)]))

    def mixed(self, mode: int, mix: Mix) -> Self:
        base = self.base.mixed(mode, lambda slices: mix(slices[self.numbers[mode]]))
        own = torch.arange(base.shape[mode], dtype=torch.int32, device=self.numbers[mode].device)
        return replace(self._with_numbers(mode, own), base=base)

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        return self._with_numbers(mode, self.numbers[mode][numbers])

    def _with_numbers(self, mode: int, numbers: Tensor) -> Self:
        return replace(self, numbers=(*self.numbers[:mode], numbers, *self.numbers[mode + 1 :]))
