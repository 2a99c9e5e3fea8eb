"""What variational Bayes believes of one mode of a CP model, and how entries change that."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kernels import packed
from tensorcomp.solvers.chains import Chain, turns

# The entries that a slice's prior noise level is worth, from a loose prior to one noise level for all.
NOISE_PRIORS = (2.0, 6.0, 20.0, 60.0, 200.0, 1e3, 1e7)
# The evidence, in nats, that a feature must give to enter a column's prior mean.
FEATURE_EVIDENCE = 1.5


class Evidence(NamedTuple):
    """Sums over the entries of each slice, with z the product of the other modes' rows and w their trust."""

    grams: Tensor  # packed: w E[z z^T]
    moments: Tensor  # w y E[z]
    energies: Tensor  # w y^2
    weight: Tensor | float  # w, over all the slices


@dataclass(frozen=True)
class Posterior:
    """Independent Gaussian rows under a learned prior, and a noise level for each slice."""

    means: Tensor  # (size, rank)
    seconds: Tensor  # packed second moments
    variances: Tensor  # (size, rank)
    solved: Tensor  # the means before momentum carried them on
    trend: Tensor  # (size, rank): the part of the prior mean that the slices' features give
    chain: Chain  # around the trend
    trust: Tensor  # (size,): the precision of a slice's noise, relative to the others'
    doubts: Tensor  # (size,): what each row's uncertainty adds to the variance of an entry
    costs: Tensor  # (rank,): about each column's divergence from its prior
    divergence: Tensor  # of the rows and the trust from their priors

    @classmethod
    def empty(cls, size: int, like: Tensor) -> Self:
        none, nothing = like.new_zeros((size, 0)), like.new_zeros(0)
        chain, ones = Chain(nothing, nothing, nothing), like.new_ones(size)
        return cls(none, none, none, none, none, chain, ones, 0 * ones, nothing.double(), like.new_zeros(()).double())

    def updated(self, evidence: Evidence, features: Tensor, precision: Tensor, momentum: float) -> Self:
        """The best rows given the other modes, then the best prior."""
        noise = (precision * self.trust[:, None]).reciprocal()
        solved, covariances, pivots = self.means.clone(), torch.empty_like(self.seconds), torch.empty_like(self.means)
        for rows in turns(self.chain, len(solved)):
            scale = noise[rows]
            ridges, pulls = (part[rows] * scale for part in self.chain.conditional(solved - self.trend))
            pulls += ridges * self.trend[rows]
            found = packed.invert(evidence.grams[rows], ridges, evidence.moments[rows] + pulls, solved[rows])
            torch.mul(found.inverses, scale, out=covariances[rows])
            solved[rows], pivots[rows] = found.solutions, found.pivots / scale

        means, variances = solved.lerp(self.solved, -momentum), packed.diagonal(covariances)
        trend, chain, cross_entropies = _prior(means, variances, features)
        return replace(
            self,
            means=means,
            variances=variances,
            solved=solved,
            trend=trend,
            chain=chain,
            doubts=packed.inner(covariances, evidence.grams.sum(0) / evidence.weight).to(means.dtype),
            seconds=packed.add_outer(covariances, means),
            costs=cross_entropies - variances.log().sum(0, dtype=torch.float64) / 2,
            divergence=cross_entropies.sum() + pivots.log().sum(dtype=torch.float64) / 2,
        )

    def squared_errors(self, evidence: Evidence) -> Tensor:
        """Each slice's sum of w E[(y - prediction)^2]."""
        fitted = (self.means * evidence.moments).sum(1, dtype=torch.float64)
        return evidence.energies - 2 * fitted + packed.inner(evidence.grams, self.seconds)

    def trusted(self, rows: Tensor) -> Tensor:
        return rows * self.trust[:, None]

    def with_trust(self, misfits: Tensor, counts: Tensor) -> Self:
        """The best Gamma posteriors of the trust, for slices with these sums of squared standardised errors."""
        prior = misfits.new_tensor(NOISE_PRIORS)[:, None] / 2
        shapes, rates = prior + counts / 2, prior + misfits / 2
        evidence = (shapes.lgamma() - shapes * rates.log() - prior.lgamma() + prior * prior.log()).sum(1)
        best = evidence.argmax(0, keepdim=True)
        trust = (shapes[best] / rates[best])[0]
        cost = -evidence.max() - (trust * misfits).sum() / 2
        return replace(self, trust=trust.to(self.trust.dtype), divergence=self.divergence + cost)

    def select(self, kept: Tensor) -> Self:
        """The components that the boolean `kept` marks."""
        columns = {name: getattr(self, name)[..., kept] for name in ("means", "variances", "solved", "trend", "costs")}
        return replace(self, seconds=packed.select(self.seconds, kept), chain=self.chain.select(kept), **columns)

    def plus(self, columns: Tensor, variances: Tensor) -> Self:
        """With more components, known exactly for now, whose rows have these prior variances."""
        means = torch.cat([self.means, columns], 1)
        return replace(
            self,
            means=means,
            seconds=packed.widen(self.seconds, means),
            variances=torch.cat([self.variances, torch.zeros_like(columns)], 1),
            solved=means,
            trend=torch.cat([self.trend, torch.zeros_like(columns)], 1),
            chain=self.chain.plus(variances),
            costs=torch.cat([self.costs, torch.full_like(variances, math.inf)]),
        )


def _prior(means: Tensor, variances: Tensor, features: Tensor) -> tuple[Tensor, Chain, Tensor]:
    """Each column's trend and chain, and its cross-entropy under them."""
    chain, costs = Chain.learned(means, variances)
    if features.shape[1] == 0:
        return torch.zeros_like(means), chain, costs
    slopes = features.T @ means
    used = slopes.square() > 2 * FEATURE_EVIDENCE * chain.variances
    trend = features @ (slopes * used)
    helps = Chain.learned(means - trend, variances)[1] + FEATURE_EVIDENCE * used.sum(0) < costs
    chain, costs = Chain.learned(means - trend * helps, variances)
    return trend * helps, chain, costs + FEATURE_EVIDENCE * used.sum(0) * helps
