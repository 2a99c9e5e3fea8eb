"""What variational Bayes believes of one mode of a CP model, and how entries change that."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kernels import packed
from tensorcomp.models.packing import saved_as
from tensorcomp.solvers.shared.ar1 import AR1Prior, independent_rows

# The entries that a slice's prior noise level is worth, from a loose prior to one noise level for all.
NOISE_PRIORS = (2.0, 6.0, 20.0, 60.0, 200.0, 1e3, 1e7)
# The evidence, in nats, that a feature must give to enter a column's prior mean.
FEATURE_EVIDENCE = 1.5


class SufficientStatistics(NamedTuple):
    """Sums over the entries of each slice, with z the product of the other modes' rows and w their noise precision."""

    grams: Tensor  # packed: w E[z z^T]
    moments: Tensor  # w y E[z]
    energies: Tensor  # w y^2
    weight: Tensor | float  # w, over all the slices


@dataclass(frozen=True)
class Posterior:
    """Independent Gaussian rows under a learned prior, and a noise level for each slice."""

    means: Tensor  # (size, rank)
    second_moments: Tensor = field(metadata=saved_as("seconds"))  # packed
    variances: Tensor  # (size, rank)
    solved: Tensor  # the means before momentum carried them on
    trend: Tensor  # (size, rank): the part of the prior mean that the slices' features give
    prior: AR1Prior = field(metadata=saved_as("chain"))  # around the trend
    precisions: Tensor = field(metadata=saved_as("trust"))  # (size,): of each slice's noise, relative to the others'
    entry_variances: Tensor = field(metadata=saved_as("doubts"))  # (size,): what each row adds to that of an entry
    costs: Tensor  # (rank,): about each column's divergence from its prior
    divergence: Tensor  # of the rows and the noise precisions from their priors

    @classmethod
    def empty(cls, size: int, like: Tensor) -> Self:
        """Of rank 0."""
        none, nothing = like.new_zeros((size, 0)), like.new_zeros(0)
        prior, ones = AR1Prior(nothing, nothing, nothing), like.new_ones(size)
        return cls(none, none, none, none, none, prior, ones, 0 * ones, nothing.double(), like.new_zeros(()).double())

    def updated(self, statistics: SufficientStatistics, features: Tensor, precision: Tensor, momentum: float) -> Self:
        """The best rows given the other modes, then the best prior."""
        noise = (precision * self.precisions[:, None]).reciprocal()
        solved, covariances, pivots = (
            self.means.clone(),
            torch.empty_like(self.second_moments),
            torch.empty_like(self.means),
        )
        for rows in independent_rows(self.prior, len(solved)):
            scale = noise[rows]
            ridges, pulls = (part[rows] * scale for part in self.prior.conditional(solved - self.trend))
            pulls += ridges * self.trend[rows]
            found = packed.invert(statistics.grams[rows], ridges, statistics.moments[rows] + pulls, solved[rows])
            torch.mul(found.inverses, scale, out=covariances[rows])
            solved[rows], pivots[rows] = found.solutions, found.pivots / scale

        means, variances = solved.lerp(self.solved, -momentum), packed.diagonal(covariances)
        trend, prior, cross_entropies = _prior(means, variances, features)
        return replace(
            self,
            means=means,
            variances=variances,
            solved=solved,
            trend=trend,
            prior=prior,
            entry_variances=packed.inner(covariances, statistics.grams.sum(0) / statistics.weight).to(means.dtype),
            second_moments=packed.add_outer(covariances, means),
            costs=cross_entropies - variances.log().sum(0, dtype=torch.float64) / 2,
            divergence=cross_entropies.sum() + pivots.log().sum(dtype=torch.float64) / 2,
        )

    def squared_errors(self, statistics: SufficientStatistics) -> Tensor:
        """Each slice's sum of w E[(y - prediction)^2]."""
        fitted = (self.means * statistics.moments).sum(1, dtype=torch.float64)
        return statistics.energies - 2 * fitted + packed.inner(statistics.grams, self.second_moments)

    def weighted(self, rows: Tensor) -> Tensor:
        """Each row times its slice's noise precision."""
        return rows * self.precisions[:, None]

    def with_noise_levels(self, errors: Tensor, counts: Tensor) -> Self:
        """The best Gamma posteriors of the noise precisions, for these sums of squared standardised errors."""
        prior = errors.new_tensor(NOISE_PRIORS)[:, None] / 2
        shapes, rates = prior + counts / 2, prior + errors / 2
        evidence = (shapes.lgamma() - shapes * rates.log() - prior.lgamma() + prior * prior.log()).sum(1)
        best = evidence.argmax(0, keepdim=True)
        precisions = (shapes[best] / rates[best])[0]
        cost = -evidence.max() - (precisions * errors).sum() / 2
        return replace(self, precisions=precisions.to(self.precisions.dtype), divergence=self.divergence + cost)

    def select(self, kept: Tensor) -> Self:
        """The components that the boolean `kept` marks."""
        columns = {name: getattr(self, name)[..., kept] for name in ("means", "variances", "solved", "trend", "costs")}
        return replace(
            self, second_moments=packed.select(self.second_moments, kept), prior=self.prior.select(kept), **columns
        )

    def plus(self, columns: Tensor, variances: Tensor) -> Self:
        """With more components, known exactly for now, whose rows have these prior variances."""
        means = torch.cat([self.means, columns], 1)
        return replace(
            self,
            means=means,
            second_moments=packed.widen(self.second_moments, means),
            variances=torch.cat([self.variances, torch.zeros_like(columns)], 1),
            solved=means,
            trend=torch.cat([self.trend, torch.zeros_like(columns)], 1),
            prior=self.prior.plus(variances),
            costs=torch.cat([self.costs, torch.full_like(variances, math.inf)]),
        )


def _prior(means: Tensor, variances: Tensor, features: Tensor) -> tuple[Tensor, AR1Prior, Tensor]:
    """Each column's trend and prior, and its cross-entropy under them."""
    prior, costs = AR1Prior.learned(means, variances)
    if features.shape[1] == 0:
        return torch.zeros_like(means), prior, costs
    slopes = features.T @ means
    used = slopes.square() > 2 * FEATURE_EVIDENCE * prior.variances
    trend = features @ (slopes * used)
    helps = AR1Prior.learned(means - trend, variances)[1] + FEATURE_EVIDENCE * used.sum(0) < costs
    prior, costs = AR1Prior.learned(means - trend * helps, variances)
    return trend * helps, prior, costs + FEATURE_EVIDENCE * used.sum(0) * helps
