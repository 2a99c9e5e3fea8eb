"""Losses that outliers cannot dominate."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.losses.base import Loss
from tensorcomp.losses.links import Link
from tensorcomp.observations import Observations, assemble, get_pattern, replace_values, weigh
from tensorcomp.support.errors import require_number

# The standard deviation of normal noise over the median of its absolute value.
MEDIAN_TO_DEVIATION = 1.4826
# A held-out residual is scored up to this many scales: 3 leaves normal noise nearly untouched.
CLIP = 3.0
# A loss keeps at least this share of its scale from one stage to the next, so that the fit can follow.
LEAST_SHARE_KEPT = 0.25
# An estimate above this share of the last scale counts as no change, so that the stages come to an end.
SETTLED = 0.9
# The default cap, in scales. It is high because real residuals have heavy tails.
CAP = 8.0
# The cap's least height, in units of the data's size: what the signal itself could explain is no gross error.
LEAST_LEVEL = 2.0
# A cap that no residual reaches. It is finite so that the loss can be written in a summary and rebuilt.
UNREACHED_CAP = 1e12
# The data's size is measured with values pulled in to this many robust deviations from the median.
WINSORISED = 5.0


def estimate_robust_scale(residuals: Tensor) -> float:
    """Estimate the standard deviation of the residuals that are not outliers, from their median size."""
    return MEDIAN_TO_DEVIATION * float(residuals.abs().median())


@dataclass(frozen=True, kw_only=True)
class Huber(Loss):
    """The square loss up to a residual of threshold * scale, and a straight line beyond.

    Args:
        threshold: where the line begins, in scales.
        scale: the size of an ordinary residual, for data scaled to a size of 1. None estimates it from the median
            residual, and lowers it as the fit improves: the smoothing of Algorithm 3 in Yao et al. 2022.

    Raises:
        ValueError: if `threshold` or `scale` is not above 0.

    Example:
        >>> loss = tc.losses.Huber(threshold=1.0, scale=1.0)
        >>> loss.pointwise(torch.tensor([0.5, 10.0]), torch.zeros(2))
        tensor([0.1250, 9.5000])
    """

    threshold: float = 1.345  # loses 5% of the efficiency on normal noise
    scale: float | None = None

    measure: ClassVar[str] = "clipped RMSE"
    robust: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_number("threshold", self.threshold, above=0)
        if self.scale is not None:
            require_number("scale", self.scale, above=0)

    @property
    def knee(self) -> float:
        """The residual at which the parabola becomes a line."""
        return self.threshold * (self.scale or 1)

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return self._evaluate_sizes((predicted - values).abs())

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return (predicted - values).clamp_(-self.knee, self.knee)

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        weights = self._compute_irls_weights((predicted - data.values).abs())
        return assemble(get_pattern(data), data.values, weigh(weights, data))

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh((predicted - data.values).abs_().clamp_(max=CLIP * (self.scale or 1)).square_(), data)

    def tighten(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        last = 1.0
        if current is not None and current.scale is not None:
            last = current.scale
        goal = self.scale or max(estimate_robust_scale(predicted - data.values), torch.finfo(data.dtype).eps)
        if self.scale is None and goal >= SETTLED * last:
            return replace(self, scale=last)
        return replace(self, scale=max(goal, LEAST_SHARE_KEPT * last))

    def fit_link(self, data: Observations, centres_beyond: float) -> Link:
        median = float(data.values.median())
        reach = WINSORISED * estimate_robust_scale(data.values - median)
        if reach > 0:
            data = replace_values(data, data.values.clamp(median - reach, median + reach))
        return super().fit_link(data, centres_beyond)

    def settle(self, current: Self) -> Self:
        return replace(self, scale=self.scale or current.scale)

    def _evaluate_sizes(self, sizes: Tensor) -> Tensor:
        """Return the loss of residuals of these absolute values."""
        inner = sizes.clamp(max=self.knee)
        return inner * (sizes - inner / 2)

    def _compute_irls_weights(self, sizes: Tensor) -> Tensor:
        """Return derivative / residual at these absolute residuals: the weights in reweighted least squares."""
        return self.knee / sizes.clamp(min=self.knee)


@dataclass(frozen=True, kw_only=True)
class CappedL1(Huber):
    """`Huber`, but level beyond a residual of cap * scale, so that outliers have no pull at all.

    This is equation 41 of Yao et al. 2022, times its delta.

    Args:
        cap: where the loss becomes level, in scales. None is 8, but at least twice the data's size: real residuals
            have heavy tails, and one that the signal itself could explain is no gross error.

    Raises:
        ValueError: if `cap` is not above `threshold`.

    Example:
        >>> loss = tc.losses.CappedL1(threshold=1.0, scale=1.0, cap=4.0)
        >>> loss.pointwise(torch.tensor([0.5, 10.0, 100.0]), torch.zeros(3))
        tensor([0.1250, 3.5000, 3.5000])
    """

    cap: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cap is not None:
            require_number("cap", self.cap, above=self.threshold)

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return super().derivative(predicted, values) * ((predicted - values).abs() < self._level)

    def tighten(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        # Before the final fit, the cap would shut out for good the entries that it has yet to reach.
        return replace(super().tighten(current, predicted, data), cap=UNREACHED_CAP)

    def _evaluate_sizes(self, sizes: Tensor) -> Tensor:
        return super()._evaluate_sizes(sizes.clamp(max=self._level))

    def _compute_irls_weights(self, sizes: Tensor) -> Tensor:
        return super()._compute_irls_weights(sizes) * (sizes < self._level)

    @property
    def _level(self) -> float:
        """The absolute residual beyond which the loss is level."""
        scale = self.scale or 1
        if self.cap is None:
            return max(CAP * scale, LEAST_LEVEL, self.knee)
        return self.cap * scale
