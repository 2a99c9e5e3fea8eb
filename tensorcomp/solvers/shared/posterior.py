"""What variational Bayes believes of one mode of a CP model, and the sums over the entries that update it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Smoothing
from tensorcomp.linalg.factorisations import compute_qr
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, assemble, get_pattern
from tensorcomp.observations.shards import Ownership, assign_rows, sum_over_processes
from tensorcomp.solvers.shared.ar1 import AR1Prior
from tensorcomp.solvers.shared.ranks import find_leading_directions
from tensorcomp.support.devices import allocate
from tensorcomp.support.packing import saved_as

# The entries that a slice's prior noise level is worth, from a loose prior to one noise level for all.
NOISE_PRIORS = (2.0, 6.0, 20.0, 60.0, 200.0, 1e3, 1e7)
# The evidence, in nats, that a feature must give to enter a column's prior mean.
FEATURE_EVIDENCE = 1.5
# A pattern is informative if the slices' counts vary by this many times what chance would give.
UNEVEN = 10.0
# A mode has at most this many features of its pattern.
FEATURES = 16
# It takes this many slices to learn from each of them.
SLICES_EACH = 30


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
        """Return the posterior of a mode of this `size` at rank 0."""
        rows, square, nothing = like.new_zeros((size, 0)), like.new_zeros((0, 0)), like.new_zeros(0)
        prior = AR1Prior(nothing, nothing, nothing)
        ones = like.new_ones(size)
        return cls(rows, square, square, rows, rows, prior, ones, 0 * ones, like.new_zeros(()).double())

    @staticmethod
    def migrate_fields(saved: dict[str, Any]) -> dict[str, Any]:
        """Bring the `saved` fields up to date. Version 1 of a checkpoint has each row's second moments, packed."""
        if "seconds" not in saved:
            return saved
        means = saved["means"]
        products = means.T @ means / len(means)
        kept = {name: part for name, part in saved.items() if name not in ("seconds", "variances", "costs")}
        return kept | {
            "products": products,
            "covariance": kernels.unpack_symmetric(saved["seconds"].mean(0)) - products,
        }

    def refit(
        self, statistics: SufficientStatistics, features: Tensor, precision: Tensor, momentum: float
    ) -> tuple[Self, Tensor]:
        """Fit the best rows given the other modes, and then the best prior.

        Returns:
            The new posterior, and the prior's share (rows, rank) of each number that this process solved.
        """
        scales = precision * self.precisions
        trend = self.trend if features.shape[1] else None
        systems = self.prior.build_systems(statistics.grams, statistics.moments, scales, trend)
        assert systems.ridges is not None
        own = statistics.ownership
        solved, covariances, pivots = kernels.invert_rows(
            systems.restrict_to_range(own.solved, self.means), self.means[own.solved]
        )
        variances = kernels.take_packed_diagonals(covariances)
        solved, entry_variances = own.gather_rows(
            solved, kernels.trace_packed_products(covariances, statistics.typical)
        )
        # In huge pages: the passes over the entries read these rows at random.
        means = torch.lerp(solved, self.solved, -momentum, out=allocate(solved.shape, solved))
        trend, prior, cross_entropies = _learn_prior(means, variances, features, own)
        shares = statistics.masses * self.precisions
        shares = shares[own.own_rows] / shares.sum()
        own_means = means[own.own_rows]
        covariance, products, log_determinant = own.sum_totals(
            shares @ own.keep_own_rows(covariances),
            own_means.T * shares @ own_means,
            own.keep_own_rows(pivots).log_().sum(dtype=torch.float64),
        )
        posterior = replace(
            self,
            means=means,
            covariance=kernels.unpack_symmetric(covariance),
            products=products,
            solved=solved,
            trend=self.trend if trend is None else trend,
            prior=prior,
            entry_variances=entry_variances,
            divergence=cross_entropies.sum() + log_determinant / 2,
        )
        return posterior, variances * systems.ridges[own.solved]

    def sum_squared_errors(self, statistics: SufficientStatistics, shrinkages: Tensor, precision: Tensor) -> Tensor:
        """Return each slice's sum of w E[(y - prediction)^2], after `refit`.

        A degree of freedom adds one noise variance.
        """
        own = statistics.ownership
        means = self.means[own.solved]
        fitted = (means[:, None] @ statistics.grams)[:, 0]
        explained = fitted.sub_(statistics.moments, alpha=2).mul_(means).sum(1, dtype=torch.float64)
        explained, freedom = own.gather_rows(explained, (1 - shrinkages).sum(1))
        return statistics.energies + explained + freedom / (precision * self.precisions)

    def with_noise_levels(self, errors: Tensor, counts: Tensor) -> Self:
        """Return the posterior with the best Gamma noise precisions for these sums of squared standardised errors."""
        prior = errors.new_tensor(NOISE_PRIORS)[:, None] / 2
        shapes, rates = prior + counts / 2, prior + errors / 2
        evidence = (shapes.lgamma() - shapes * rates.log() - prior.lgamma() + prior * prior.log()).sum(1)
        best = evidence.argmax(0, keepdim=True)
        precisions = (shapes[best] / rates[best])[0]
        cost = -evidence.max() - (precisions * errors).sum() / 2
        return replace(self, precisions=precisions.to(self.precisions.dtype), divergence=self.divergence + cost)

    def select(self, kept: Tensor) -> Self:
        """Return the posterior of the components with these numbers."""
        rows = {name: getattr(self, name)[:, kept] for name in ("means", "solved", "trend")}
        squares = {name: getattr(self, name)[kept][:, kept] for name in ("covariance", "products")}
        return replace(self, prior=self.prior.select(kept), **rows, **squares)

    def plus(self, columns: Tensor, variances: Tensor) -> Self:
        """Return the posterior with more components, known exactly for now, whose rows have these prior variances."""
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


def _learn_prior(
    means: Tensor, variances: Tensor, features: Tensor, own: Ownership
) -> tuple[Tensor | None, AR1Prior, Tensor]:
    """Return each column's trend, or None with no features; its prior; and its cross-entropy under the two."""
    prior, costs = AR1Prior.learn(means, variances, own)
    if features.shape[1] == 0:
        return None, prior, costs
    slopes = features.T @ means
    used = slopes.square() > 2 * FEATURE_EVIDENCE * prior.variances
    trend = features @ (slopes * used)
    helps = AR1Prior.learn(means - trend, variances, own)[1] + FEATURE_EVIDENCE * used.sum(0) < costs
    prior, costs = AR1Prior.learn(means - trend * helps, variances, own)
    return trend * helps, prior, costs + FEATURE_EVIDENCE * used.sum(0) * helps


class LeastSquares(NamedTuple):
    """The targets and weights of a sweep, with the sums that no sweep changes. Each tuple has one tensor a mode."""

    data: Observations
    masses: tuple[Tensor, ...]  # each slice's sum of weights
    energies: tuple[Tensor, ...]  # each slice's sum of weighted squares
    features: tuple[Tensor, ...]

    @classmethod
    def from_data(cls, data: Observations, earlier: "LeastSquares | None" = None) -> Self:
        """Sum up `data`. The features are those of an `earlier` problem, if it has the same pattern."""
        masses, energies = zip(*(_sum_slices(data, mode, None) for mode in range(data.order)), strict=True)
        if earlier is not None and get_pattern(earlier.data) is get_pattern(data):
            return cls(data, masses, energies, earlier.features)
        return cls(data, masses, energies, tuple(_compute_exposure(data, mode) for mode in range(data.order)))

    def sum_statistics(self, modes: Sequence[Posterior], mode: int, uneven: bool) -> SufficientStatistics:
        """Return the sums for the rows of `mode`. With `uneven` noise, the other modes' precisions are weights too."""
        others = [*modes[:mode], *modes[mode + 1 :]]
        masses, energies, weights = self.masses[mode], self.energies[mode], None
        if uneven:
            rows = kernels.sort_by_mode(self.data, mode)
            weights = kernels.multiply_slice_numbers(rows.indices, [other.precisions for other in others])
            if rows.weights is not None:
                weights *= rows.weights
            masses, energies = _sum_slices(self.data, mode, weights)
        design = kernels.make_cp_design([each.means for each in modes], mode)
        ownership = assign_rows(get_pattern(self.data), mode)
        grams, moments = kernels.build_own_row_systems(self.data, design, mode, weights, ownership)
        products, covariance = _multiply_moments(others)
        grams.addcmul_(masses[ownership.solved, None, None], covariance)
        return SufficientStatistics(grams, moments, energies, masses, products + covariance, ownership)


def build_mean_form(modes: Sequence[Posterior]) -> CP:
    """Return the CP model whose factors are the posterior means."""
    factors = tuple(mode.means for mode in modes)
    return CP(factors[0].new_ones(factors[0].shape[1]), factors)


def with_graphs(
    statistics: SufficientStatistics, smoothing: Smoothing, modes: Sequence[Posterior], mode: int
) -> SufficientStatistics:
    """Add the graphs' penalty on the means. Along `mode` itself it is bounded by one that leaves the rows apart."""
    model = build_mean_form(modes)
    factors = model.factors
    grams, moments = statistics.grams, statistics.moments
    for other, term in smoothing.modes.items():
        if other == mode:
            gram = model.multiply_grams(mode)
            grams = grams + term.bounds[:, None, None] * gram
            moments = moments + (term.bounds[:, None] * factors[mode] - term.matrix @ factors[mode]) @ gram
        else:
            grams = grams + smoothing.project(other, factors[other]) * model.multiply_grams(mode, other)
    return statistics._replace(grams=grams, moments=moments)


def _sum_slices(data: Observations, mode: int, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return each slice's mass and energy, under other `weights` if there are any."""
    rows, shard = kernels.sort_by_mode(data, mode), get_pattern(data).shard
    if weights is None:
        weights = rows.weights
    squares = torch.mul(rows.values, rows.values, out=allocate(rows.values.shape, rows.values))
    if weights is None:
        masses = rows.starts.diff()
    else:
        masses = kernels.sum_row_terms(rows.starts, weights)
        squares *= weights
    energies = kernels.sum_row_terms(rows.starts, squares)
    return sum_over_processes(masses, shard).to(data.dtype), sum_over_processes(energies, shard)


def _multiply_moments(modes: Sequence[Posterior]) -> tuple[Tensor, Tensor]:
    """Return the two parts of the second moment of an elementwise product of independent rows, subtracting nothing."""
    products, covariance = modes[0].products, modes[0].covariance
    for mode in modes[1:]:
        covariance = (covariance * (mode.products + mode.covariance)).addcmul_(products, mode.covariance)
        products = products * mode.products
    return products, covariance


def _compute_exposure(data: Observations, mode: int) -> Tensor:
    """Return what the pattern of the observed entries says of each slice.

    Which films a person has rated tells of their taste, and films that are often rated are better liked.

    Returns:
        Orthonormal columns of mean zero (size, features): the logarithm of the counts, and the pattern's spectrum.
    """
    pattern, size = get_pattern(data), data.shape[mode]
    counts = pattern.count_slice_entries(mode).to(data.dtype)
    width = min(FEATURES, size // SLICES_EACH)
    if width < 2 or counts.var() < UNEVEN * counts.mean():
        return data.values.new_zeros((size, 0))
    ones = assemble(pattern, torch.ones_like(data.values), None)
    generator = torch.Generator("cpu").manual_seed(0)
    spectrum = find_leading_directions(ones, mode, ones.values.new_zeros((size, 0)), width - 1, generator)
    tastes = spectrum / spectrum.norm(dim=1, keepdim=True).clamp(min=torch.finfo(data.dtype).tiny)
    return compute_qr(torch.cat([torch.ones_like(counts)[:, None], counts.log1p()[:, None], tastes], 1))[0][:, 1:]
