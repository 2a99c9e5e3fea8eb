"""What a solver is asked to minimise."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch

from tensorcomp.engine.smoothing import Smoothing
from tensorcomp.losses import Loss, Square
from tensorcomp.observations import Observations

# Errors below this many roundings of a scaled value are noise of the arithmetic.
ROUNDINGS = 30


def get_resolution(data: Observations) -> float:
    """The least error that can be told from rounding, for scaled data."""
    return ROUNDINGS * torch.finfo(data.dtype).eps


@dataclass(frozen=True)
class Problem:
    """One stage of a fit: an objective with nothing left open.

    Attributes:
        data: the scaled entries, with weights of mean 1.
        strength: the weight of the penalty, lambda.
        generator: the source of all the solver's randomness, on the CPU.
        loss: what a prediction's distance from each entry costs.
    """

    data: Observations
    strength: float
    generator: torch.Generator
    loss: Loss = field(default_factory=Square)
    smoothing: Smoothing = field(default_factory=Smoothing)

    @property
    def shrinkage(self) -> float:
        """How much the nuclear norm shrinks a singular value: the strength over the loss's mean curvature."""
        return self.strength / (self.data.density * self.loss.smoothness)

    @cached_property
    def largest_curvature(self) -> float:
        """A bound on the second derivative of any entry's weighted loss."""
        if self.data.weights is None:
            return self.loss.smoothness
        return self.loss.smoothness * float(self.data.weights.max())

    @property
    def lipschitz(self) -> float:
        """A bound on the curvature of the loss with its graphs."""
        return self.largest_curvature + self.smoothing.norm

    def rounding(self, objective: float) -> float:
        """How far rounding alone can move an objective of this size."""
        tiny = get_resolution(self.data) / 10
        return self.data.count * tiny**2 + tiny * (objective + math.sqrt(objective))
