"""Penalties on singular values: kappa in Table 1 of Yao et al. 2022.

A solver measures singular values in units of the shrinkage that the nuclear norm would cause at the same
strength, so `theta` is a pure number and one value of it suits data of any size. See `Penalty`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tensorcomp.support.errors import require_integer, require_number
from tensorcomp.support.settings import Configurable

__all__ = ["LSP", "MCP", "SCAD", "TNN", "CappedL1", "Nuclear"]

# The search for the proximal point of a regularizer with no closed form: its starts, and its steps from each.
PROX_STARTS = 8
PROX_STEPS = 60


class Regularizer(Configurable, ABC):
    """A concave, non-decreasing function kappa, summed over singular values given in descending order.

    A new regularizer defines `pointwise` and `derivative`. If its proximal map has a closed form, it may define
    `stationary_points` too, which is faster.
    """

    @abstractmethod
    def pointwise(self, singular_values: Tensor) -> Tensor:
        """kappa(s) for each s along the last axis."""

    @abstractmethod
    def derivative(self, singular_values: Tensor) -> Tensor:
        """kappa'(s) for each s. It must be finite at zero."""

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        """Points that include the proximal point, unless that is zero or the value itself.

        The map y -> s - step * kappa'(y) rises with y, so repeating it leads to a local minimum from any start.
        """
        points = torch.stack([singular_values * (start + 1) / PROX_STARTS for start in range(PROX_STARTS)])
        for _ in range(PROX_STEPS):
            points = (singular_values - step * self.derivative(points)).clamp(min=0)
        return list(points)

    @property
    def steepest(self) -> float:
        """kappa'(0)."""
        return float(self.derivative(torch.zeros(1, dtype=torch.float64, device="cpu")))

    def value(self, singular_values: Tensor) -> Tensor:
        """The sum of kappa(s)."""
        return self.pointwise(singular_values).sum()

    def prox(self, singular_values: Tensor, step: float) -> Tensor:
        """For each s, the y >= 0 that minimises (y - s)^2 / 2 + step * kappa(y)."""
        exact = singular_values.double()  # float64: rival minima differ by far less than their size
        points = torch.stack([torch.zeros_like(exact), exact, *self.stationary_points(exact, step)]).clamp(min=0)
        costs = (points - exact).square() / 2 + step * self.pointwise(points)
        return points.gather(0, costs.argmin(0, keepdim=True))[0].to(singular_values.dtype)


class _UnitSlope(Regularizer):
    """A regularizer that begins like the nuclear norm."""

    @property
    def steepest(self) -> float:
        return 1.0


@dataclass(frozen=True)
class Nuclear(_UnitSlope):
    """s itself: the nuclear norm, which is convex, and shrinks large singular values as much as small ones."""

    def pointwise(self, singular_values: Tensor) -> Tensor:
        return singular_values

    def derivative(self, singular_values: Tensor) -> Tensor:
        return torch.ones_like(singular_values)

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        return [singular_values - step]


@dataclass(frozen=True)
class CappedL1(_UnitSlope):
    """min(s, theta): singular values above theta are not shrunk (Zhang 2010)."""

    theta: float = 2.0

    def __post_init__(self) -> None:
        require_number("CappedL1's theta", self.theta, above=0)

    def pointwise(self, singular_values: Tensor) -> Tensor:
        return singular_values.clamp(max=self.theta)

    def derivative(self, singular_values: Tensor) -> Tensor:
        return (singular_values < self.theta).to(singular_values.dtype)

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        return [singular_values - step]


@dataclass(frozen=True)
class LSP(Regularizer):
    """log(1 + s / theta): the log-sum penalty (Candes, Wakin and Boyd 2008)."""

    theta: float = 1.0

    def __post_init__(self) -> None:
        require_number("LSP's theta", self.theta, above=0)

    @property
    def steepest(self) -> float:
        return 1 / self.theta

    def pointwise(self, singular_values: Tensor) -> Tensor:
        return torch.log1p(singular_values / self.theta)

    def derivative(self, singular_values: Tensor) -> Tensor:
        return 1 / (singular_values + self.theta)

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        root = ((singular_values + self.theta).square() - 4 * step).clamp(min=0).sqrt()
        return [(singular_values - self.theta + root) / 2]


@dataclass(frozen=True)
class TNN(_UnitSlope):
    """s for all but the theta largest singular values: the truncated nuclear norm (Hu et al. 2013)."""

    theta: int = 3

    def __post_init__(self) -> None:
        require_integer("TNN's theta", self.theta, at_least=0)

    def pointwise(self, singular_values: Tensor) -> Tensor:
        return singular_values * self.derivative(singular_values)

    def derivative(self, singular_values: Tensor) -> Tensor:
        slopes = torch.ones_like(singular_values)
        slopes[..., : self.theta] = 0
        return slopes

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        return [singular_values - step]


@dataclass(frozen=True)
class SCAD(_UnitSlope):
    """s up to 1, then a parabola that levels off at theta, at the height (theta + 1) / 2 (Fan and Li 2001)."""

    theta: float = 3.7

    def __post_init__(self) -> None:
        require_number("SCAD's theta", self.theta, above=1)

    def pointwise(self, singular_values: Tensor) -> Tensor:
        capped = singular_values.clamp(max=self.theta)
        return capped - (capped - 1).clamp(min=0).square() / (2 * (self.theta - 1))

    def derivative(self, singular_values: Tensor) -> Tensor:
        return ((self.theta - singular_values) / (self.theta - 1)).clamp(0, 1)

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        curvature = self.theta - 1 - step
        if curvature <= 0:  # the cost is concave along the parabola, so its minimum lies elsewhere
            return [singular_values - step]
        return [singular_values - step, ((self.theta - 1) * singular_values - self.theta * step) / curvature]


@dataclass(frozen=True)
class MCP(_UnitSlope):
    """s - s^2 / (2 theta), level from theta on: the minimax concave penalty (Zhang 2010)."""

    theta: float = 3.0

    def __post_init__(self) -> None:
        require_number("MCP's theta", self.theta, above=0)

    def pointwise(self, singular_values: Tensor) -> Tensor:
        capped = singular_values.clamp(max=self.theta)
        return capped - capped.square() / (2 * self.theta)

    def derivative(self, singular_values: Tensor) -> Tensor:
        return (1 - singular_values / self.theta).clamp(min=0)

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        return [self.theta * (singular_values - step) / (self.theta - step)] if step < self.theta else []


@dataclass(frozen=True)
class Penalty:
    """strength * unit * kappa(s / unit) / kappa'(0): a regularizer whose slope at zero is `strength`."""

    regularizer: Regularizer
    strength: float
    unit: float

    def value(self, singular_values: Tensor) -> Tensor:
        return self._height * self.unit * self.regularizer.value(singular_values.double() / self.unit)

    def derivative(self, singular_values: Tensor) -> Tensor:
        return self._height * self.regularizer.derivative(singular_values / self.unit)

    def prox(self, singular_values: Tensor, step: float) -> Tensor:
        return self.unit * self.regularizer.prox(singular_values / self.unit, step * self._height / self.unit)

    @cached_property
    def _height(self) -> float:
        return self.strength / self.regularizer.steepest
