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
from tensorcomp.support.packing import Configurable

__all__ = ["LSP", "MCP", "SCAD", "TNN", "CappedL1", "Nuclear"]

# With no closed form, the proximal point is searched for from this many starts, since there may be several minima.
PROX_STARTS = 8
# The search takes this many steps from each start.
PROX_STEPS = 60


class Regularizer(Configurable, ABC):
    """A concave, non-decreasing function kappa, summed over singular values given in descending order.

    A new regularizer defines `pointwise` and `derivative`. If its proximal map has a closed form, it may define
    `stationary_points` too, which is faster.

    Example:
        >>> class Exponential(tc.extend.Regularizer):
        ...     def pointwise(self, singular_values):
        ...         return 1 - torch.exp(-singular_values)
        ...
        ...     def derivative(self, singular_values):
        ...         return torch.exp(-singular_values)
        >>> Exponential().prox(torch.tensor([5.0, 0.5]), 1.0).round(decimals=2)
        tensor([4.9900, 0.0000])
    """

    @abstractmethod
    def pointwise(self, singular_values: Tensor) -> Tensor:
        """Return kappa(s) for each singular value s along the last axis."""

    @abstractmethod
    def derivative(self, singular_values: Tensor) -> Tensor:
        """Return kappa'(s) for each singular value s. It must be finite at zero."""

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        """Return points that include the proximal point of each value, unless that is zero or the value itself.

        The map y -> s - step * kappa'(y) rises with y, so repeating it leads to a local minimum from any start.
        """
        points = torch.stack([singular_values * (start + 1) / PROX_STARTS for start in range(PROX_STARTS)])
        for _ in range(PROX_STEPS):
            points = (singular_values - step * self.derivative(points)).clamp(min=0)
        return list(points)

    @property
    def slope_at_zero(self) -> float:
        """The slope kappa'(0), which is the steepest."""
        return float(self.derivative(torch.zeros(1, dtype=torch.float64, device="cpu")))

    def value(self, singular_values: Tensor) -> Tensor:
        """Return the sum of kappa(s) over the singular values."""
        return self.pointwise(singular_values).sum()

    def prox(self, singular_values: Tensor, step: float) -> Tensor:
        """Return, for each singular value s, the y >= 0 that minimises (y - s)^2 / 2 + step * kappa(y)."""
        exact = singular_values.double()  # float64: rival minima differ by far less than their size
        points = torch.stack([torch.zeros_like(exact), exact, *self.stationary_points(exact, step)]).clamp(min=0)
        costs = (points - exact).square() / 2 + step * self.pointwise(points)
        return points.gather(0, costs.argmin(0, keepdim=True))[0].to(singular_values.dtype)


class _UnitSlope(Regularizer):
    """A regularizer that begins like the nuclear norm. One that also has a curved part adds its points."""

    @property
    def slope_at_zero(self) -> float:
        return 1.0

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        return [singular_values - step]


@dataclass(frozen=True)
class Nuclear(_UnitSlope):
    """The nuclear norm, kappa(s) = s. It is convex, and shrinks large singular values as much as small ones.

    Example:
        >>> tc.regularizers.Nuclear().prox(torch.tensor([5.0, 2.0, 0.5]), 1.0)
        tensor([4., 1., 0.])
    """

    def pointwise(self, singular_values: Tensor) -> Tensor:
        return singular_values

    def derivative(self, singular_values: Tensor) -> Tensor:
        return torch.ones_like(singular_values)


@dataclass(frozen=True)
class CappedL1(_UnitSlope):
    """The capped l1 penalty, kappa(s) = min(s, theta) (Zhang 2010).

    Args:
        theta: singular values above this are not shrunk.

    Raises:
        ValueError: if `theta` is not above 0.

    Example:
        >>> tc.regularizers.CappedL1().prox(torch.tensor([5.0, 2.0, 0.5]), 1.0)
        tensor([5., 1., 0.])
    """

    theta: float = 2.0

    def __post_init__(self) -> None:
        require_number("CappedL1's theta", self.theta, above=0)

    def pointwise(self, singular_values: Tensor) -> Tensor:
        return singular_values.clamp(max=self.theta)

    def derivative(self, singular_values: Tensor) -> Tensor:
        return (singular_values < self.theta).to(singular_values.dtype)


@dataclass(frozen=True)
class LSP(Regularizer):
    """The log-sum penalty, kappa(s) = log(1 + s / theta) (Candes, Wakin and Boyd 2008).

    Args:
        theta: the singular value at which the slope has halved. A larger one is closer to the nuclear norm.

    Raises:
        ValueError: if `theta` is not above 0.

    Example:
        >>> tc.regularizers.LSP().prox(torch.tensor([5.0, 2.0, 0.5]), 1.0).round(decimals=2)
        tensor([4.8300, 1.6200, 0.0000])
    """

    theta: float = 1.0

    def __post_init__(self) -> None:
        require_number("LSP's theta", self.theta, above=0)

    @property
    def slope_at_zero(self) -> float:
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
    """The truncated nuclear norm: kappa(s) = s for all but the theta largest singular values (Hu et al. 2013).

    Args:
        theta: how many singular values are not shrunk.

    Raises:
        ValueError: if `theta` is negative.

    Example:
        >>> tc.regularizers.TNN(theta=1).prox(torch.tensor([5.0, 2.0, 0.5]), 1.0)
        tensor([5., 1., 0.])
    """

    theta: int = 3

    def __post_init__(self) -> None:
        require_integer("TNN's theta", self.theta, at_least=0)

    def pointwise(self, singular_values: Tensor) -> Tensor:
        return singular_values * self.derivative(singular_values)

    def derivative(self, singular_values: Tensor) -> Tensor:
        slopes = torch.ones_like(singular_values)
        slopes[..., : self.theta] = 0
        return slopes


@dataclass(frozen=True)
class SCAD(_UnitSlope):
    """The smoothly clipped absolute deviation: s up to 1, then a parabola that levels off (Fan and Li 2001).

    Args:
        theta: the singular value from which kappa is level, at the height (theta + 1) / 2.

    Raises:
        ValueError: if `theta` is not above 1.

    Example:
        >>> tc.regularizers.SCAD().prox(torch.tensor([5.0, 2.0, 0.5]), 1.0)
        tensor([5., 1., 0.])
    """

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
    """The minimax concave penalty, kappa(s) = s - s^2 / (2 theta) up to theta (Zhang 2010).

    Args:
        theta: the singular value from which kappa is level.

    Raises:
        ValueError: if `theta` is not above 0.

    Example:
        >>> tc.regularizers.MCP().prox(torch.tensor([5.0, 2.0, 0.5]), 1.0)
        tensor([5.0000, 1.5000, 0.0000])
    """

    theta: float = 3.0

    def __post_init__(self) -> None:
        require_number("MCP's theta", self.theta, above=0)

    def pointwise(self, singular_values: Tensor) -> Tensor:
        capped = singular_values.clamp(max=self.theta)
        return capped - capped.square() / (2 * self.theta)

    def derivative(self, singular_values: Tensor) -> Tensor:
        return (1 - singular_values / self.theta).clamp(min=0)

    def stationary_points(self, singular_values: Tensor, step: float) -> list[Tensor]:
        if step < self.theta:
            return [self.theta * (singular_values - step) / (self.theta - step)]
        return []  # the cost is concave up to theta, so its minimum is at zero or at the value itself


@dataclass(frozen=True)
class Penalty:
    """A regularizer scaled to have the slope `strength` at zero: strength * unit * kappa(s / unit) / kappa'(0)."""

    regularizer: Regularizer
    strength: float
    unit: float

    def value(self, singular_values: Tensor) -> Tensor:
        """Return the sum of the penalty over the singular values, in float64."""
        return self._height * self.unit * self.regularizer.value(singular_values.double() / self.unit)

    def derivative(self, singular_values: Tensor) -> Tensor:
        """Return the slope of the penalty at each singular value."""
        return self._height * self.regularizer.derivative(singular_values / self.unit)

    def prox(self, singular_values: Tensor, step: float) -> Tensor:
        """Return, for each singular value s, the y >= 0 that minimises (y - s)^2 / 2 + step * penalty(y)."""
        return self.unit * self.regularizer.prox(singular_values / self.unit, step * self._height / self.unit)

    @cached_property
    def _height(self) -> float:
        return self.strength / self.regularizer.slope_at_zero
