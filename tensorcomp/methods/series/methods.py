"""The methods for series, as entrants of a race."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.linalg.subspace import gaussian
from tensorcomp.methods.base import Fit, InterpolatingMethod
from tensorcomp.methods.context import Context
from tensorcomp.methods.series import estimation, regression
from tensorcomp.methods.series.directions import Directions
from tensorcomp.methods.series.seasons import seasons_of
from tensorcomp.models.forms import Dense
from tensorcomp.observations import Observations, arrangement_of
from tensorcomp.preprocessing.series import as_tensor, interpolated, series_of, standardised, timeline_of

# Rounds of chained equations, and of stochastic EM.
REGRESSION_ROUNDS = 3
ROUNDS = 3
# Steps of conjugate gradients at an effort of 1: for a draw, which goes on from the last, and for the mean.
DRAW_STEPS, MEAN_STEPS = 15, 70
# Logarithms are tried if a third of the series are this skewed.
SKEWED = 1.0
SERIES_A_SECOND = 500


class SeriesMethod(InterpolatingMethod):
    """A method for data with a time mode."""

    def applies(self, data: Observations) -> bool:
        return arrangement_of(data).time is not None

    def cost(self, data: Observations) -> float:
        """Only the regressions, one for each series, are not cheap beside the base model."""
        return math.prod(data.shape) / timeline_of(data).length / SERIES_A_SECOND

    def fit(self, data: Observations, context: Context) -> Fit:
        form = _form(self.filled(data, context), data)
        return Fit(form, context.exhausted() or "converged")

    @abstractmethod
    def filled(self, data: Observations, context: Context) -> Tensor:
        """The series (series, steps) with no gaps."""


class Interpolation(SeriesMethod):
    """Straight lines across the gaps."""

    name = "interpolation"

    def cost(self, data: Observations) -> float:
        return 0.0

    def fit(self, data: Observations, context: Context) -> Fit:
        return replace(super().fit(data, context), status="converged")  # it cannot be cut short

    def filled(self, data: Observations, context: Context) -> Tensor:
        scores, means, deviations = standardised(series_of(data))
        filled = interpolated(scores) * deviations + means
        context.record(data, _form(filled, data))
        return filled


class Regression(SeriesMethod):
    """Chained ridge regressions of each series on the others (van Buuren 2007), with AR(1) residuals."""

    name = "regression"

    def filled(self, data: Observations, context: Context) -> Tensor:
        start = _start(data, context, logarithmic=False)
        filled = start.restored(start.filled)
        context.record(data, _form(filled, data))
        return filled


@dataclass(frozen=True)
class Autoregression(SeriesMethod):
    """A mean cycle plus a vector autoregression, fitted by stochastic EM. The gaps get their conditional mean.

    Time and memory are linear in the steps and, through `Directions`, in the series.

    Args:
        logarithmic: fit log(1 + the value less the least, in deviations), for series with high peaks.
    """

    logarithmic: bool = False

    @property
    def name(self) -> str:
        return "log_autoregression" if self.logarithmic else "autoregression"

    def is_promising(self, data: Observations, context: Context) -> bool:
        if not self.logarithmic:
            return True
        skews = standardised(series_of(data))[0].pow(3).nanmean(1)
        return bool(3 * (skews > SKEWED).sum() >= len(skews))

    def filled(self, data: Observations, context: Context) -> Tensor:
        start, time = _start(data, context, self.logarithmic), timeline_of(data)
        horizon = int(start.residuals.isnan().all(0).flip(0).byte().argmin())
        length = time.length - horizon
        if length < 4:
            return start.restored(start.filled)
        mean, gaps = start.filled[:, :length], start.residuals[:, :length].isnan().to(data.dtype)
        lags = estimation.lags_for(time.cycles, length)
        estimate = partial(
            estimation.estimated, own_lags=lags, directions=start.directions, generator=context.generator
        )
        pace = math.sqrt(context.effort)

        # Fills at their mean would be too smooth to estimate from. The noise is drawn once, so that the draws settle.
        drawn, white = mean, gaussian(len(mean), length, mean, context.generator)
        process, calm = estimate(drawn, calm=torch.ones_like(mean[:1]))
        for _ in range(ROUNDS):
            if context.exhausted():
                return start.restored(start.filled)
            drawn = process.conditioned(drawn, gaps, math.ceil(DRAW_STEPS * pace), white)
            process, calm = estimate(drawn, calm=calm)
        mean = process.conditioned(mean, gaps, math.ceil(MEAN_STEPS * pace))
        filled = start.restored(process.lags.continued(mean, horizon))
        context.record(data, _form(filled, data))
        return filled


class Start(NamedTuple):
    """Standardised series less their seasons, and their fill by regression."""

    residuals: Tensor
    filled: Tensor
    directions: Directions
    seasons: Tensor
    units: list[tuple[Tensor, Tensor]]  # means and deviations; two pairs, if a logarithm was taken between them

    def restored(self, residuals: Tensor) -> Tensor:
        """In the units of the entries."""
        series = residuals + self.seasons
        for place, (means, deviations) in enumerate(reversed(self.units)):
            series = (series.clamp(max=10).expm1() if place else series) * deviations + means
        return series


def _start(data: Observations, context: Context, logarithmic: bool) -> Start:
    return context.cached(("series", data, logarithmic), lambda: _regressed(data, context, logarithmic))


def _regressed(data: Observations, context: Context, logarithmic: bool) -> Start:
    scores, means, deviations = standardised(series_of(data))
    units = [(means, deviations)]
    if logarithmic:
        least = scores.nan_to_num(0).amin(1, keepdim=True)
        scores, *inner = standardised((scores - least).log1p_())
        units = [(means + least * deviations, deviations), (inner[0], inner[1])]
    seasons = seasons_of(scores, timeline_of(data).cycles)
    residuals = scores - seasons
    filled = regression.bridged(residuals)
    directions = Directions.of(filled, torch.Generator("cpu").manual_seed(context.seed))
    for _ in range(REGRESSION_ROUNDS):
        if not context.exhausted():
            filled = regression.improved(residuals, filled, directions)
    return Start(residuals, filled, directions, seasons, units)


def _form(series: Tensor, data: Observations) -> Dense:
    return Dense(as_tensor(series, data).contiguous(), data.shape)
