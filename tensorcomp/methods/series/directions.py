"""A few series that sum up many, so that the work is linear in their number."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tensorcomp.linalg.subspace import principal_components

# Up to so many series stand for themselves. More are dealt into groups, each with its principal components.
MOST_DIRECTIONS = 64
GROUPS = 4


@dataclass(frozen=True)
class Directions:
    """Weighted sums of the series. None has weights in two groups, so a series can be told from the others alone."""

    weights: Tensor | None  # (directions, series); None is the identity
    own: Tensor  # (series, directions): whether the series has a weight in the direction

    @classmethod
    def of(cls, filled: Tensor, generator: torch.Generator) -> Self:
        """For series with no gaps."""
        count = len(filled)
        if count <= MOST_DIRECTIONS:
            return cls(None, torch.eye(count, dtype=torch.bool, device=filled.device))
        each = min(MOST_DIRECTIONS // GROUPS, filled.shape[1])
        weights = filled.new_zeros((GROUPS, each, count))
        for group in range(GROUPS):
            weights[group, :, group::GROUPS] = principal_components(filled[group::GROUPS], each, generator)[1].T
        weights = weights.flatten(0, 1) / (count / MOST_DIRECTIONS) ** 0.5
        groups = torch.arange(count, device=filled.device) % GROUPS
        return cls(weights, groups[:, None] == torch.arange(len(weights), device=filled.device) // each)

    def summed(self, series: Tensor) -> Tensor:
        """(series, steps) -> (directions, steps)."""
        return series if self.weights is None else self.weights @ series

    def spread(self, sums: Tensor) -> Tensor:
        """The adjoint of `summed`."""
        return sums if self.weights is None else self.weights.T @ sums
