"""Fitting with a loss that only gives its values: one of the user's own, or one of `torch.nn`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from tensorcomp.losses.base import Loss
from tensorcomp.losses.links import Link
from tensorcomp.losses.robust import Huber
from tensorcomp.observations import Observations, assemble, get_pattern, weigh

# A corner of the loss is rounded within this share of an ordinary residual. That moves a quantile by about 0.01.
KNEE = 0.15
# The curvature is bounded for residuals up to this multiple of the ordinary one.
REACH = 3.0
# The residuals at which the loss is tabulated, for values scaled to a size of 1.
SIZES = np.geomspace(1e-8, 1e4, 241)


def adapt_loss(loss: Loss) -> Loss:
    """Return the loss as the solvers need it. One that has a bound or an error measure of its own stays as it is."""
    kind = type(loss)
    has_own_rules = kind.majorise is not Loss.majorise or kind.pointwise_error is not Loss.pointwise_error
    if has_own_rules or loss.gaussian or loss.robust or loss.positive_only:
        return loss
    if loss.link.is_additive:
        return RoundedLoss(loss)
    return LinkedLoss(loss)


@dataclass(frozen=True, repr=False)
class WrappedLoss(Loss):
    """Another loss, with rules for bounding it and for comparing fits by it. It is saved as that other loss."""

    loss: Loss

    measure: ClassVar[str] = "typical error"

    def __post_init__(self) -> None:
        for name in ("link", "baseline", "has_fixed_scale"):
            object.__setattr__(self, name, getattr(self.loss, name))

    def __repr__(self) -> str:
        return repr(self.loss)

    def fit_link(self, data: Observations, centres_beyond: float) -> Link:
        return self.loss.fit_link(data, centres_beyond)

    def with_link(self, link: Link) -> Self:
        return replace(self, loss=self.loss.with_link(link))

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(self.measure_excess(predicted, data.values), data)

    def measure_excess(self, predicted: Tensor, values: Tensor) -> Tensor:
        """Return each entry's loss, less that of a perfect prediction."""
        perfect = self.loss.link.find_perfect_scores(values)
        return self.loss.pointwise(predicted, values) - self.loss.pointwise(perfect, values)


@dataclass(frozen=True, repr=False)
class RoundedLoss(WrappedLoss):
    """A loss of real values, made a parabola on each side of a perfect prediction and scaled to a curvature of 1.

    So a loss with a corner, such as the absolute error, serves every solver. As with `Huber`, the parabola narrows
    as the fit improves. Fits are compared by the loss itself. The typical error is the size of an error that would
    have the same loss if it were made on every entry: the RMSE for a square, and the MAE for an absolute value.
    """

    scale: float = 1.0  # the size of an ordinary residual

    has_stages: ClassVar[bool] = True

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        residuals, outer = self._move_beyond_knee(predicted, values)
        slopes = self.loss.derivative(values + outer, values)
        at_knee = outer.sign() * self._knee
        level = self.loss.pointwise(values + at_knee, values)
        level = level - self.loss.derivative(values + at_knee, values) * at_knee / 2
        inner = slopes * (residuals.square() - outer.square()) / (2 * outer)
        return (self.loss.pointwise(values + outer, values) + inner - level) / self._curvature

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        residuals, outer = self._move_beyond_knee(predicted, values)
        return self.loss.derivative(values + outer, values) * (residuals / outer) / self._curvature

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        residuals, outer = self._move_beyond_knee(predicted, data.values)
        slopes, curvatures = self._measure_curvatures(outer, data.values)
        steps = (slopes * (residuals / outer) / curvatures).nan_to_num_(0, 0, 0)
        return assemble(get_pattern(data), predicted - steps, weigh(curvatures / self._curvature, data))

    def report_error(self, total: float, data: Observations) -> float:
        mean = total / data.count
        if not 0 < mean < math.inf:
            return max(mean, 0.0)
        return math.exp(np.interp(math.log(mean), self._log_losses, np.log(SIZES)))

    def tighten(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        sized = Huber().tighten(None if current is None else Huber(scale=current.scale), predicted, data)
        return replace(self, scale=sized.scale or 1.0)

    def settle(self, current: Self) -> Self:
        return replace(self, scale=current.scale)

    @property
    def _knee(self) -> float:
        return KNEE * self.scale

    @cached_property
    def _curvature(self) -> float:
        """The largest curvature among ordinary residuals."""
        sizes = torch.from_numpy(np.geomspace(self._knee, REACH * self.scale, 16))
        residuals = torch.cat([-sizes, sizes])
        largest = float(self._measure_curvatures(residuals, torch.zeros_like(residuals))[1].max())
        if not 0 < largest < math.inf:
            raise ValueError(f"{self.loss!r} must be finite, and rise as a prediction moves away from its value")
        return largest

    @cached_property
    def _log_losses(self) -> np.ndarray:
        """The log of the mean loss of an error of each of the `SIZES`, made to rise strictly."""
        sizes = torch.from_numpy(SIZES)
        losses = sum(self.measure_excess(side * sizes, torch.zeros_like(sizes)) for side in (-1, 1)) / 2
        logs = np.log(np.nan_to_num(np.asarray(losses), nan=0.0).clip(1e-300))
        return np.maximum.accumulate(logs) + 1e-9 * np.arange(len(SIZES))

    def _move_beyond_knee(self, predicted: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals, and the same with those within the knee moved out to it."""
        residuals = predicted - values
        least = (16 * torch.finfo(values.dtype).eps * values.abs()).clamp(min=self._knee)
        return residuals, residuals.abs().maximum(least).copysign(residuals)

    def _measure_curvatures(self, residuals: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slopes and the curvatures: those of reweighted least squares, or more where the loss steepens."""
        slopes = self.loss.derivative(values + residuals, values)
        halfway = self.loss.derivative(values + residuals / 2, values)
        return slopes, torch.maximum(slopes / residuals, 2 * (slopes - halfway) / residuals).clamp(min=0)


@dataclass(frozen=True, repr=False)
class LinkedLoss(WrappedLoss):
    """A loss whose link is not additive, such as a likelihood of counts. It is bounded by its own curvature.

    The typical error is the root of the mean deviance, in units of the values' mean.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "smoothness", self.loss.smoothness)

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return self.measure_excess(predicted, values)

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return self.loss.derivative(predicted, values)

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        """Take the curvature over a step downhill, and at least so much that no score moves by more than 1."""
        slopes = self.derivative(predicted, data.values)
        step = torch.ones_like(slopes).copysign(slopes) / 2
        curvatures = (slopes - self.derivative(predicted - step, data.values)) / step
        curvatures = curvatures.maximum(slopes.abs()).clamp(min=1e-12)
        return assemble(get_pattern(data), predicted - slopes / curvatures, weigh(curvatures, data))

    def report_error(self, total: float, data: Observations) -> float:
        return math.sqrt(2 * max(total, 0.0) / data.count)
