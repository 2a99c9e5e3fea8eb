"""The change of units between a user's data and what a solver sees."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.observations import Observations, assemble, checks, pattern_of


@dataclass(frozen=True)
class Scaling:
    """value = offset + scale * scaled value. For labels that is the log-odds, and with `root` the square root."""

    offset: float
    scale: float
    dtype: torch.dtype  # of the user's values
    labels: bool = False
    root: bool = False
    lift: float = 0.0  # the variance of a scaled root, by which the mean of a square exceeds the square of the mean
    low: float | None = None  # bounds on what is predicted
    high: float | None = None

    def apply(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        if self.labels:
            return checks.positive_labels(values).to(dtype) * 2 - 1
        # float64: a large offset would swallow the digits that vary.
        values = values.double().clamp(min=0).sqrt() if self.root else values.double()
        return (values - self.offset).div_(self.scale).to(dtype)

    def undo(self, scaled: Tensor, lifted: bool = True) -> Tensor:
        values = scaled.to(self.dtype) * self.scale + self.offset
        if self.labels:
            values = values.sigmoid()
        elif self.root:
            values = values.clamp(min=0).square() + lifted * self.lift * self.scale**2
        return values if self.low is None and self.high is None else values.clamp(self.low, self.high)

    def compared(self, predicted: Tensor, data: Observations) -> tuple[Tensor, Observations]:
        """Scaled predictions and entries, changed so that their differences are in proportion to the user's."""
        if self.labels:
            return predicted, data
        shift = self.offset / self.scale
        if self.root:
            predicted, values = (predicted + shift).clamp(min=0).square() + self.lift, (data.values + shift).square()
            data, shift = assemble(pattern_of(data), values, data.weights), 0
        if self.low is None and self.high is None:
            return predicted, data
        low, high = -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high
        return predicted.clamp(low / self.unit - shift, high / self.unit - shift), data

    def error(self, loss: Loss, predicted: Tensor, data: Observations) -> float:
        """The loss's measure in the user's units, for scaled arguments."""
        return self.unit * loss.error(*self.compared(predicted, data))

    @property
    def unit(self) -> float:
        return self.scale**2 if self.root else self.scale
