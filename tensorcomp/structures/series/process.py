"""A vector autoregression as a Gaussian prior with a banded precision, and the gaps' distribution under it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import run_conjugate_gradient
from tensorcomp.linalg.subspace import find_principal_components
from tensorcomp.structures.series.arrays import count_steps_to_last, interpolate_series
from tensorcomp.structures.series.cycles import match_phases, repeat_seasons
from tensorcomp.support.packing import Saved

# Up to so many series stand for themselves. More are dealt into groups, each with its principal components.
MOST_DIRECTIONS = 64
GROUPS = 4
# No series is taken to be known from the others to better than this share of its innovations' variance.
LEAST_NOISE = 1e-4
# The steps of conjugate gradients that fill new series, which start from straight lines.
FILL_STEPS = 100
# A process says nothing of readings beyond so many standard deviations. A steady trend takes 30 lengths to get there.
FARTHEST = 100


@dataclass(frozen=True)
class Directions(Saved, tag="series.directions"):
    """Weighted sums of the series. None has weights in two groups, so a series can be told from the others alone."""

    weights: Tensor | None  # (directions, series); None is the identity
    own: Tensor  # (series, directions): whether the series has a weight in the direction

    @classmethod
    def fit(cls, filled: Tensor, generator: torch.Generator) -> Self:
        """Return the directions of series with no gaps."""
        count = len(filled)
        if count <= MOST_DIRECTIONS:
            return cls(None, torch.eye(count, dtype=torch.bool, device=filled.device))
        each = min(MOST_DIRECTIONS // GROUPS, filled.shape[1])
        weights = filled.new_zeros((GROUPS, each, count))
        for group in range(GROUPS):
            weights[group, :, group::GROUPS] = find_principal_components(filled[group::GROUPS], each, generator)[1].T
        weights = weights.flatten(0, 1) / (count / MOST_DIRECTIONS) ** 0.5
        groups = torch.arange(count, device=filled.device) % GROUPS
        return cls(weights, groups[:, None] == torch.arange(len(weights), device=filled.device) // each)

    def project(self, series: Tensor) -> Tensor:
        """Turn series (series, steps) into their weighted sums (directions, steps)."""
        return series if self.weights is None else self.weights @ series

    def spread(self, sums: Tensor) -> Tensor:
        """Apply the adjoint of `project`."""
        return sums if self.weights is None else self.weights.T @ sums


@dataclass(frozen=True)
class Innovations(Saved, tag="series.innovations"):
    """The innovations' precision, S (I - V diag(shrinkages) V^T) S: a few common factors, and noise by series."""

    scales: Tensor  # S, as a column
    vectors: Tensor  # V, orthonormal columns
    shrinkages: Tensor  # a column

    @classmethod
    def fit(cls, errors: Tensor, generator: torch.Generator) -> Self:
        """Fit the precision, with correlations shrunk by the share that chance would give (Ledoit and Wolf 2004)."""
        count, length = errors.shape
        deviations = errors.square().mean(1, keepdim=True).sqrt_().clamp_(min=1e-4)
        values, vectors = find_principal_components(errors / deviations, min(MOST_DIRECTIONS, length), generator)
        chance = count * (count - 1) / length / (values.square().sum() - count).clamp(min=1e-9)
        loadings = vectors * (values * (1 - chance.clamp(LEAST_NOISE, 1))).sqrt()
        noises = (1 - loadings.square().sum(1, keepdim=True)).clamp_(min=LEAST_NOISE).sqrt_()
        vectors, sizes, _ = torch.linalg.svd((loadings / noises).double(), full_matrices=False)
        shrinkages = sizes.square() / (1 + sizes.square())
        return cls(1 / (deviations * noises), vectors.to(errors), shrinkages.to(errors)[:, None])

    @property
    def diagonal(self) -> Tensor:
        """The diagonal of the precision, as a column."""
        return self.scales.square() * (1 - self.vectors.square() @ self.shrinkages).clamp(min=1e-6)

    def weigh(self, errors: Tensor) -> Tensor:
        """Multiply the `errors` by the precision."""
        scaled = self.vectors * self.scales
        common = (scaled * self.shrinkages.T).T @ errors
        return (errors * self.scales.square()).addmm_(scaled, common, alpha=-1)

    def colour(self, white: Tensor) -> Tensor:
        """Turn white noise into noise whose covariance is the precision."""
        common = (1 - (1 - self.shrinkages).sqrt()) * (self.vectors.T @ white)
        return white.addmm(self.vectors, common, alpha=-1).mul_(self.scales)


@dataclass(frozen=True)
class Lags(Saved, tag="series.lags"):
    """x_t = sum over l of own_l * x_(t - l) + sum over k of cross_k D x_(t - k) + innovation, with D the directions."""

    own_lags: tuple[int, ...]
    own: Tensor  # (series, lags)
    cross_lags: tuple[int, ...]
    cross: Tensor  # (lags, series, directions)
    directions: Directions

    def compute_innovations(self, series: Tensor) -> Tensor:
        """Return what the lags leave unexplained. Before the first step, the series are taken to be at their means."""
        errors, sums = series.clone(memory_format=torch.contiguous_format), self.directions.project(series)
        kernels.subtract_lagged(errors, series, self.own, self.own_lags)
        for lag, coefficients in zip(self.cross_lags, self.cross, strict=True):
            errors[:, lag:].addmm_(coefficients, sums[:, :-lag], alpha=-1)
        return errors

    def apply_adjoint(self, errors: Tensor) -> Tensor:
        """Apply the adjoint of `compute_innovations`."""
        sums = errors.new_zeros((self.cross.shape[2], errors.shape[1]))
        for lag, coefficients in zip(self.cross_lags, self.cross, strict=True):
            sums[:, :-lag].addmm_(coefficients.T, errors[:, lag:], alpha=-1)
        series = self.directions.spread(sums).add_(errors)
        return kernels.subtract_lagged(series, errors, self.own, tuple(-lag for lag in self.own_lags))

    def weigh_start(self, variances: Tensor) -> Tensor:
        """Return weights (series, longest lag) for the first innovations, to which the unknown past adds.

        `variances` are those of the series, over those of their innovations.
        """
        own_lags = torch.tensor(self.own_lags, device=variances.device)
        unknown = own_lags[:, None] > torch.arange(self.own_lags[-1], device=variances.device)
        return (1 + variances[:, None] * (self.own.square() @ unknown.to(variances))).rsqrt_()

    def forecast(self, series: Tensor, horizon: int) -> Tensor:
        """Append so many steps with no innovation. A fit may be slightly explosive, so they stay near the past."""
        length, device = series.shape[1], series.device
        low, high = series.aminmax(dim=1)
        reach = (high - low) * (1 + 2 * horizon / length)
        steps = torch.nn.functional.pad(series, (0, horizon)).T.contiguous()
        own_lags, cross_lags = (torch.tensor(each, device=device).long() for each in (self.own_lags, self.cross_lags))
        cross = self.cross.permute(1, 2, 0).flatten(1)
        for step in range(length, length + horizon):
            own = (steps[step - own_lags] * self.own.T).sum(0)
            sums = self.directions.project(steps[step - cross_lags].T)
            steps[step] = own.addmv_(cross, sums.flatten()).clamp_(low - reach, high + reach)
        return steps.T


@dataclass(frozen=True)
class Process:
    """A Gaussian prior, under which the series x have the density of `weights * lags.compute_innovations(x)`."""

    lags: Lags
    innovations: Innovations
    weights: Tensor  # (series, steps): lower where the past is unknown, and where the series are volatile

    def condition(
        self,
        filled: Tensor,
        gaps: Tensor,
        steps: int,
        white: Tensor | None = None,
        is_late: Callable[[], object] = lambda: False,
    ) -> Tensor:
        """Move the series' `gaps` towards their conditional mean; or with `white` noise, towards a draw."""

        def precision(series: Tensor) -> Tensor:
            errors = self.lags.compute_innovations(series).mul_(self.weights)
            return self.lags.apply_adjoint(self.innovations.weigh(errors).mul_(self.weights)).mul_(gaps)

        target = precision(filled).neg_()
        if white is not None:
            target.addcmul_(self.lags.apply_adjoint(self.innovations.colour(white).mul_(self.weights)), gaps)
        diagonal = self.innovations.diagonal * (1 + self.lags.own.square().sum(1, keepdim=True))
        return filled + run_conjugate_gradient(
            precision, target, lambda residual: residual / diagonal, steps, is_late=is_late
        )


@dataclass(frozen=True)
class Dynamics(Saved, tag="series.dynamics"):
    """All that an autoregression learned, with which it fills other steps of the same series."""

    means: Tensor  # (series, 1)
    deviations: Tensor
    seasons: tuple[Tensor, ...]  # each (series, cycle), in deviations
    lags: Lags
    innovations: Innovations
    variances: Tensor  # (series,): of the series less their seasons

    def rescale(self, gains: Tensor, shifts: Tensor) -> Self:
        """Return the dynamics of the series times `gains` plus `shifts`, both (series, 1), in float64."""
        return replace(self, means=self.means.double() * gains + shifts, deviations=self.deviations.double() * gains)

    def fill(self, series: Tensor, first: int | None) -> Tensor:
        """Return the series (series, steps) with each gap at its conditional mean.

        They begin at step `first` of those that were fitted. With None, their values tell their seasons' phases.
        A series far beyond what was fitted, as when a constant one begins to move, would throw the others off. It is
        hidden from the process, and gets straight lines.
        """
        scores = ((series - self.means) / self.deviations).to(self.lags.own)
        is_far = self._mark_far_series(scores)
        filled = self._fill_scores(scores.masked_fill(is_far, torch.nan), first) * self.deviations + self.means
        return torch.where(is_far, interpolate_series(series), filled)

    def _mark_far_series(self, scores: Tensor) -> Tensor:
        """Return whether each series (series, 1) has a score far beyond those that were fitted."""
        # The fitted scores of a constant series have a variance near 0, not 1.
        variances = self.variances + sum(season.square().mean(1) for season in self.seasons)
        return (scores.abs() > FARTHEST * variances.sqrt()[:, None]).any(1, keepdim=True)

    def _fill_scores(self, scores: Tensor, first: int | None) -> Tensor:
        if first is None:
            seasons = repeat_seasons(match_phases(self.seasons, scores), scores)
        else:
            seasons = repeat_seasons([season.roll(-first, 1) for season in self.seasons], scores)
        residuals, longest = scores - seasons, self.lags.own_lags[-1]
        # Steps after the last reading follow from the recursion itself, once it has a whole past to go on.
        length = min(max(count_steps_to_last(residuals), longest), residuals.shape[1])
        known = residuals[:, :length]
        weights = torch.ones_like(known)
        weights[:, :longest] = self.lags.weigh_start(self.variances * self.innovations.diagonal[:, 0])[:, :length]
        process = Process(self.lags, self.innovations, weights)
        filled = process.condition(interpolate_series(known), known.isnan().to(known), FILL_STEPS)
        return self.lags.forecast(filled, residuals.shape[1] - length) + seasons
