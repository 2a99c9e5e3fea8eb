"""A tensor that is another but for some cells."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp.models.forms.base import Form, require_fit
from tensorcomp.observations.pattern import ravel_indices


@dataclass(frozen=True)
class Patched(Form, tag="patched"):
    """It takes room only for those cells, such as the scratches of a large picture."""

    base: Form
    cells: Tensor  # flat, and rising
    patches: Tensor

    def __post_init__(self) -> None:
        require_fit(self.cells.shape == self.patches.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def values(self, indices: Tensor) -> Tensor:
        if len(self.cells) == 0:
            return self.base.values(indices)
        cells = ravel_indices(indices, self.shape)
        places = torch.searchsorted(self.cells, cells).clamp_(max=len(self.cells) - 1)
        return torch.where(self.cells[places] == cells, self.patches[places], self.base.values(indices))

    def dense(self) -> Tensor:
        tensor = self.base.dense().clone(memory_format=torch.contiguous_format)
        tensor.view(-1)[self.cells] = self.patches
        return tensor
