"""The change of units between a user's data and what a solver sees."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.observations import Observations, assemble, checks, get_pattern, map_in_chunks
from tensorcomp.support.packing import saved_as

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Scaling:
    """value = offset + scale * scaled value. For labels that is the log-odds, and with `root` the square root."""

    offset: float
    scale: float
    dtype: torch.dtype  # of the user's values
    labels: bool = False
    root: bool = False
    # The variance of a scaled root, by which the mean of a square exceeds the square of the mean.
    retransformation_bias: float = field(default=0.0, metadata=saved_as("lift"))
    low: float | None = None  # bounds on what is predicted
    high: float | None = None

    @property
    def unit(self) -> float:
        """The size of a difference of 1 between the values that `compared` gives, in the user's units."""
        return self.scale**2 if self.root else self.scale

    @property
    def is_bounded(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def changes_errors(self) -> bool:
        """Whether `compared` does."""
        return not self.labels and (self.root or self.is_bounded)

    def bounded(self, bounds: Bounds | None) -> Self:
        """With these bounds on the predictions. None leaves them as they are."""
        if bounds is None:
            return self
        low, high = (None if end is None or math.isinf(end) else float(end) for end in bounds)
        return replace(self, low=low, high=high)

    def apply(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """From the user's values to a solver's. Labels become -1 and 1."""
        if self.labels:
            return checks.mark_positive_labels(values).to(dtype) * 2 - 1
        return map_in_chunks(self._scaled, values, dtype)

    def undo(self, scaled: Tensor, unbiased: bool = True) -> Tensor:
        """From a solver's values to the user's. A mean is made `unbiased`; a quantile or an observation is not."""
        values = scaled.to(self.dtype) * self.scale + self.offset
        if self.labels:
            values = values.sigmoid()
        if self.root:
            values = values.clamp(min=0).square()
        if self.root and unbiased:
            values = values + self.retransformation_bias * self.scale**2
        if self.is_bounded:
            values = values.clamp(self.low, self.high)
        return values

    def compared(self, predicted: Tensor, data: Observations) -> tuple[Tensor, Observations]:
        """Scaled predictions and entries, changed so that their differences are in proportion to the user's."""
        if self.labels:
            return predicted, data
        shift = self.offset / self.scale
        if self.root:
            predicted = (predicted + shift).clamp(min=0).square() + self.retransformation_bias
            data = assemble(get_pattern(data), (data.values + shift).square(), data.weights)
            shift = 0
        if self.low is not None:
            predicted = predicted.clamp(min=self.low / self.unit - shift)
        if self.high is not None:
            predicted = predicted.clamp(max=self.high / self.unit - shift)
        return predicted, data

    def error(self, loss: Loss, predicted: Tensor, data: Observations) -> float:
        """The loss's measure in the user's units, for scaled arguments."""
        return self.unit * loss.error(*self.compared(predicted, data))

    def _scaled(self, values: Tensor) -> Tensor:
        values = values.double()  # a large offset would swallow the digits that vary
        if self.root:
            values = values.clamp(min=0).sqrt()
        return (values - self.offset).div_(self.scale)
