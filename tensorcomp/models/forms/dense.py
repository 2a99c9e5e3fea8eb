"""A tensor held whole."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from tensorcomp.models.forms.base import Form, Mix, mix_along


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
