"""The change of units between a user's data and what a solver sees."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Scaling:
    """value = offset + scale * scaled value."""

    offset: float
    scale: float
    dtype: torch.dtype  # of the user's values

    def apply(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        # float64: a large offset would swallow the digits that vary.
        return (values.double() - self.offset).div_(self.scale).to(dtype)

    def undo(self, scaled: Tensor) -> Tensor:
        return (scaled.to(self.dtype) * self.scale).add_(self.offset)
