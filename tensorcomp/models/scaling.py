"""The change of units between a user's data and what a solver sees."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp.observations import checks


@dataclass(frozen=True)
class Scaling:
    """value = offset + scale * scaled value. For labels, that is the log-odds of the positive one."""

    offset: float
    scale: float
    dtype: torch.dtype  # of the user's values
    labels: bool = False

    def apply(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        if self.labels:
            return checks.positive_labels(values).to(dtype) * 2 - 1
        # float64: a large offset would swallow the digits that vary.
        return (values.double() - self.offset).div_(self.scale).to(dtype)

    def undo(self, scaled: Tensor) -> Tensor:
        values = (scaled.to(self.dtype) * self.scale).add_(self.offset)
        return values.sigmoid_() if self.labels else values
