"""What variational Bayes believes of one mode of a CP model, and how entries change that."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.kernels import packed
from tensorcomp.observations.ownership import Ownership
from tensorcomp.solvers.shared.ar1 import AR1Prior
from tensorcomp.support.memory import allocate
from tensorcomp.support.packing import saved_as

# The entries that a slice's prior noise level is worth, from a loose prior to one noise level for all.
NOISE_PRIORS = (2.0, 6.0, 20.0, 60.0, 200.0, 1e3, 1e7)
# The evidence, in nats, that a feature must give to enter a column's prior mean.
FEATURE_EVIDENCE = 1.5


class SufficientStatistics(NamedTuple):
    """Sums over the entries of each slice, with z the product of the other modes' rows and w their noise precision."""

    grams: Tensor  # w E[z z^T]
    moments: Tensor  # w y E[z]
    energies: Tensor  # w y^2
    masses: Tensor  # w
    typical: Tensor  # (rank, rank): E[z z^T] at an average entry
    ownership: Ownership  # the grams and moments are of the rows that this process solves


@dataclass(frozen=True)
class Posterior:
    """Independent Gaussian rows under a learned prior, and a noise level for each slice.

    The other modes see the rows' covariances only through their average over the entries. That is exact for a full
    tensor, and it makes a sweep cost what one of least squares does.
    """

    means: Tensor  # (size, rank)
    covariance: Tensor  # (rank, rank): the rows' average
    products: Tensor  # (rank, rank): the same average of each mean's outer product with itself
    solved: Tensor  # the means before momentum carried them on
    trend: Tensor  # (size, rank): the part of the prior mean that the slices' features give
    prior: AR1Prior = field(metadata=saved_as("chain"))  # around the trend
    precisions: Tensor = field(metadata=saved_as("trust"))  # (size,): of each slice's noise, relative to the others'
    entry_variances: Tensor = field(metadata=saved_as("doubts"))  # (size,): what each row adds to that of an entry
    divergence: Tensor  # of the rows and the noise precisions from their priors

    @classmethod
    def empty(cls, size: int, like: Tensor) -> Self:
        """Of rank 0."""
        rows, square, nothing = like.new_zeros((size, 0)), like.new_zeros((0, 0)), like.new_zeros(0)
        prior, ones = AR1Prior(nothing, nothing, nothing), like.new_ones(size)
        return cls(rows, square, square, rows, rows, prior, ones, 0 * ones, like.new_zeros(()).double())

    @staticmethod
    def migrated(saved: dict[str, Any]) -> dict[str, Any]:
        """Version 1 of a checkpoint has each row's second moments, packed."""
        if "seconds" not in saved:
            return saved
        means = saved["means"]
        products = means.T @ means / len(means)
        kept = {name: part for name, part in saved.items() if name not in ("seconds", "variances", "costs")}
        return kept | {"products": products, "covariance": packed.unpacked(saved["seconds"].mean(0)) - products}

    def updated(
        self, statistics: SufficientStatistics, features: Tensor, precision: Tensor, momentum: float
    ) -> tuple[Self, Tensor]:
        """The best rows given the other modes, then the best prior; and the prior's share of each number solved."""
        scales = precision * self.precisions
        systems = self.prior.systems(
            statistics.grams, statistics.moments, scales, self.trend if features.shape[1] else None
        )
        assert systems.ridges is not None
        own = statistics.ownership
        solved, covariances, pivots = kernels.invert_rows(
            systems.of_range(own.solved, self.means), self.means[own.solved]
        )
        variances = packed.diagonal(covariances)
        solved, entry_variances = own.gather_rows(solved, packed.inner(covariances, statistics.typical))
        # In huge pages: the passes over the entries read these rows at random.
        means = torch.lerp(solved, self.solved, -momentum, out=allocate(solved.shape, solved))
        trend, prior, cross_entropies = _prior(means, variances, features, own)
        shares = statistics.masses * self.precisions
        shares, own_means = shares[own.own_rows] / shares.sum(), means[own.own_rows]
        covariance, products, log_determinant = own.sum_totals(
            shares @ own.keep_own_rows(covariances),
            own_means.T * shares @ own_means,
            own.keep_own_rows(pivots).log_().sum(dtype=torch.float64),
        )
        posterior = replace(
            self,
            means=means,
            covariance=packed.unpacked(covariance),
            products=products,
            solved=solved,
            trend=self.trend if trend is None else trend,
            prior=prior,
            entry_variances=entry_variances,
            divergence=cross_entropies.sum() + log_determinant / 2,
        )
        return posterior, variances * systems.ridges[own.solved]

    def squared_errors(self, statistics: SufficientStatistics, shrinkages: Tensor, precision: Tensor) -> Tensor:
        """Each slice's sum of w E[(y - prediction)^2], after `updated`. A degree of freedom adds one noise variance."""
        own = statistics.ownership
        means = self.means[own.solved]
        fitted = (means[:, None] @ statistics.grams)[:, 0]
        explained = fitted.sub_(statistics.moments, alpha=2).mul_(means).sum(1, dtype=torch.float64)
        explained, freedom = own.gather_rows(explained, (1 - shrinkages).sum(1))
        return statistics.energies + explained + freedom / (precision * self.precisions)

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
        """The components with these numbers."""
        rows = {name: getattr(self, name)[:, kept] for name in ("means", "solved", "trend")}
        squares = {name: getattr(self, name)[kept][:, kept] for name in ("covariance", "products")}
        return replace(self, prior=self.prior.select(kept), **rows, **squares)

    def plus(self, columns: Tensor, variances: Tensor) -> Self:
        """With more components, known exactly for now, whose rows have these prior variances."""
        means = torch.cat([self.means, columns], 1)
        return replace(
            self,
            means=means,
            covariance=torch.nn.functional.pad(self.covariance, (0, len(variances)) * 2),
            products=means.T @ means / len(means),
            solved=means,
            trend=torch.cat([self.trend, torch.zeros_like(columns)], 1),
            prior=self.prior.plus(variances),
        )


def _prior(
    means: Tensor, variances: Tensor, features: Tensor, own: Ownership
) -> tuple[Tensor | None, AR1Prior, Tensor]:
    """Each column's trend, if there are features; its prior, and its cross-entropy under them."""
    prior, costs = AR1Prior.learned(means, variances, own)
    if features.shape[1] == 0:
        return None, prior, costs
    slopes = features.T @ means
    used = slopes.square() > 2 * FEATURE_EVIDENCE * prior.variances
    trend = features @ (slopes * used)
    helps = AR1Prior.learned(means - trend, variances, own)[1] + FEATURE_EVIDENCE * used.sum(0) < costs
    prior, costs = AR1Prior.learned(means - trend * helps, variances, own)
    return trend * helps, prior, costs + FEATURE_EVIDENCE * used.sum(0) * helps
