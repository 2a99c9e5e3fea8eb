"""The methods for series, as entrants of a race."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.methods.base import Context, Fit, InterpolatingMethod, Memo
from tensorcomp.models.forms import Dense
from tensorcomp.observations import Observations
from tensorcomp.structures.series import estimation, regression
from tensorcomp.structures.series.arrays import Timeline, count_steps_to_last, standardise_series
from tensorcomp.structures.series.cycles import fit_seasons, repeat_seasons
from tensorcomp.structures.series.process import Directions, Dynamics
from tensorcomp.structures.series.smoother import Smoother

# The rounds of chained equations.
REGRESSION_ROUNDS = 3
# The rounds of stochastic EM.
ROUNDS = 3
# The steps of conjugate gradients at an effort of 1: for a draw, which goes on from the last, and for the mean.
DRAW_STEPS = 15
MEAN_STEPS = 70
# Logarithms are tried if a third of the series are this skewed.
SKEWED = 1.0
# For `cost`: the series whose regressions are fitted in a second.
SERIES_A_SECOND = 500
# And the cells that a Gaussian process fills in a second.
SMOOTHED_A_SECOND = 30_000
# Regular series get a Gaussian process up to so many steps. Longer ones teach an autoregression as much.
SHORT = 500
# And up to so many cells, since it takes each series by itself, while many series tell more of each other.
FEW_CELLS = 20_000
# With more entries than this, its variances hardly depend on those that are held out, so the folds share them.
FEW_ENTRIES = 60


@dataclass(frozen=True)
class SeriesMethod(InterpolatingMethod):
    """A method that fills the series along a timeline."""

    time: Timeline

    def cost(self, data: Observations) -> float:
        """Only the regressions, one for each series, are not cheap beside the base model."""
        return math.prod(data.shape) / self.time.length / SERIES_A_SECOND

    def _make_fit(self, filled: Tensor, data: Observations, context: Context, dynamics: Dynamics | None = None) -> Fit:
        """Return filled series (series, steps) as a fit of the entries, and count an iteration."""
        form = Dense(self.time.from_series(filled, data.shape).contiguous(), data.shape)
        context.record(data, form)
        return Fit(form, context.exhausted() or "converged", predictor=dynamics)


class Interpolation(SeriesMethod):
    """Straight lines across the gaps, in true time."""

    name = "interpolation"

    def cost(self, data: Observations) -> float:
        return 0.0

    def fit(self, data: Observations, context: Context) -> Fit:
        scores, means, deviations = standardise_series(self.time.to_series(data))
        fit = self._make_fit(self.time.interpolate(scores) * deviations + means, data, context)
        return replace(fit, status="converged", evidence=_measure_persistence(scores))  # it cannot be cut short


def _measure_persistence(scores: Tensor) -> float:
    """Return the evidence, in nats, that standardised series follow their last step and are not white noise.

    A few long held-out gaps may well be filled best by the mean, but that is chance if neighbours plainly agree.
    """
    products = scores[:, 1:] * scores[:, :-1]
    pairs = (~products.isnan()).sum()
    correlation = products.nanmean().nan_to_num(0).clamp(0, 0.99)
    return float(-pairs / 2 * (-correlation.square()).log1p() - pairs.clamp(min=1).log() / 2)


@dataclass(frozen=True)
class GaussianProcess(SeriesMethod):
    """Each series as a Gaussian process in true time, for series that are short or keep to no schedule."""

    _learned: Memo[Smoother] = field(default_factory=Memo)

    name = "gaussian_process"

    def cost(self, data: Observations) -> float:
        return math.prod(data.shape) / SMOOTHED_A_SECOND

    def is_promising(self, data: Observations, context: Context) -> bool:
        return self.time.is_irregular or (self.time.length <= SHORT and math.prod(data.shape) <= FEW_CELLS)

    def fit(self, data: Observations, context: Context) -> Fit:
        series = self.time.to_series(data)
        is_shared = context.is_trial and context.valid is not None and data.count > FEW_ENTRIES
        learn = partial(Smoother.learn, series, self.time, context.exhausted)
        smoother = self._learned.compute_once("all folds", learn) if is_shared else learn()
        return self._make_fit(smoother.fill(series, self.time), data, context)


class Regressed(NamedTuple):
    """Standardised series less their seasons, and their fill by regression."""

    residuals: Tensor
    filled: Tensor
    directions: Directions
    seasons: tuple[Tensor, ...]
    units: list[tuple[Tensor, Tensor]]  # means and deviations; two pairs, if a logarithm was taken between them

    def restore(self, residuals: Tensor) -> Tensor:
        """Return residuals with their seasons, in the units of the entries."""
        series = residuals + repeat_seasons(self.seasons, residuals)
        for place, (means, deviations) in enumerate(reversed(self.units)):
            series = (series.clamp(max=10).expm1() if place else series) * deviations + means
        return series


@dataclass(frozen=True)
class Regression(SeriesMethod):
    """Chained ridge regressions of each series on the others (van Buuren 2007), with AR(1) residuals.

    Args:
        logarithmic: fit log(1 + the value less the least, in deviations), for series with high peaks.
    """

    logarithmic: bool = False
    _fits: Memo[Regressed] = field(default_factory=Memo)

    name = "regression"

    def fit(self, data: Observations, context: Context) -> Fit:
        regressed = self.regress(data, context)
        return self._make_fit(regressed.restore(regressed.filled), data, context)

    def regress(self, data: Observations, context: Context) -> Regressed:
        """Return the regressions' fill and all that led to it, which an autoregression goes on from."""
        return self._fits.compute_once(data, lambda: self._chain_regressions(data, context))

    def _chain_regressions(self, data: Observations, context: Context) -> Regressed:
        scores, means, deviations = standardise_series(self.time.to_series(data))
        units = [(means, deviations)]
        if self.logarithmic:
            least = scores.nan_to_num(0).amin(1, keepdim=True)
            scores, *inner = standardise_series((scores - least).log1p_())
            units = [(means + least * deviations, deviations), (inner[0], inner[1])]
        seasons = fit_seasons(scores, self.time.cycles)
        residuals = scores - repeat_seasons(seasons, scores)
        filled = regression.bridge_gaps(residuals)
        directions = Directions.fit(filled, torch.Generator("cpu").manual_seed(context.seed))
        for _ in range(REGRESSION_ROUNDS):
            if not context.exhausted():
                filled = regression.improve_fills(residuals, filled, directions)
        return Regressed(residuals, filled, directions, seasons, units)


@dataclass(frozen=True)
class Autoregression(SeriesMethod):
    """A mean cycle plus a vector autoregression, fitted by stochastic EM. The gaps get their conditional mean.

    Time and memory are linear in the steps and, through `Directions`, in the series.

    Args:
        base: gives the first fill, and the units.
    """

    base: Regression

    @property
    def name(self) -> str:
        return "log_autoregression" if self.base.logarithmic else "autoregression"

    def is_promising(self, data: Observations, context: Context) -> bool:
        if not self.base.logarithmic:
            return True
        skews = standardise_series(self.time.to_series(data))[0].pow(3).nanmean(1)
        return bool(3 * (skews > SKEWED).sum() >= len(skews))

    def fit(self, data: Observations, context: Context) -> Fit:
        start = self.base.regress(data, context)
        length = count_steps_to_last(start.residuals)
        if length < 4:
            return self._make_fit(start.restore(start.filled), data, context)
        mean, gaps = start.filled[:, :length], start.residuals[:, :length].isnan().to(data.dtype)
        lags = estimation.choose_lags(self.time.cycles, length)
        estimate = partial(
            estimation.estimate_process, own_lags=lags, directions=start.directions, generator=context.generator
        )
        pace = math.sqrt(context.effort)

        # Fills at their mean would be too smooth to estimate from. The noise is drawn once, so that the draws settle.
        drawn, white = mean, draw_gaussian(len(mean), length, mean, context.generator)
        process, step_weights = estimate(drawn, step_weights=torch.ones_like(mean[:1]))
        for _ in range(ROUNDS):
            if context.exhausted():
                return self._make_fit(start.restore(start.filled), data, context)
            drawn = process.condition(drawn, gaps, math.ceil(DRAW_STEPS * pace), white, context.exhausted)
            if not context.exhausted():
                process, step_weights = estimate(drawn, step_weights=step_weights)
        mean = process.condition(mean, gaps, math.ceil(MEAN_STEPS * pace), is_late=context.exhausted)
        filled = start.restore(process.lags.forecast(mean, self.time.length - length))
        if self.base.logarithmic:
            return self._make_fit(filled, data, context)
        dynamics = Dynamics(*start.units[0], start.seasons, process.lags, process.innovations, drawn.var(1))
        return self._make_fit(filled, data, context, dynamics)
