"""The sums over the entries that a sweep of variational Bayes needs."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.smoothing import Smoothing
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.observations.ownership import assign_rows
from tensorcomp.observations.shards import sum_over_processes
from tensorcomp.solvers.shared.exposure import exposure
from tensorcomp.solvers.shared.posterior import Posterior, SufficientStatistics
from tensorcomp.support.memory import allocate


class LeastSquares(NamedTuple):
    """Targets and weights, with what no sweep changes. Each tuple has one tensor a mode."""

    data: Observations
    masses: tuple[Tensor, ...]  # each slice's sum of weights
    energies: tuple[Tensor, ...]  # and of weighted squares
    features: tuple[Tensor, ...]

    @classmethod
    def of(cls, data: Observations, earlier: "LeastSquares | None" = None) -> Self:
        """The features are those of an `earlier` problem, if it has the same pattern."""
        masses, energies = zip(*(_totals(data, mode, None) for mode in range(data.order)), strict=True)
        if earlier is not None and get_pattern(earlier.data) is get_pattern(data):
            return cls(data, masses, energies, earlier.features)
        return cls(data, masses, energies, tuple(exposure(data, mode) for mode in range(data.order)))

    def statistics(self, modes: Sequence[Posterior], mode: int, uneven: bool) -> SufficientStatistics:
        """For the rows of `mode`. If the noise is `uneven`, the other modes' precisions weigh the entries too."""
        others = [*modes[:mode], *modes[mode + 1 :]]
        masses, energies, weights = self.masses[mode], self.energies[mode], None
        if uneven:
            rows = kernels.rows_of(self.data, mode)
            weights = kernels.slice_products(rows.indices, [other.precisions for other in others])
            if rows.weights is not None:
                weights *= rows.weights
            masses, energies = _totals(self.data, mode, weights)
        design = kernels.cp_design([each.means for each in modes], mode)
        ownership = assign_rows(get_pattern(self.data), mode)
        grams, moments = kernels.own_row_systems(self.data, design, mode, weights, ownership)
        products, covariance = _product_moments(others)
        grams.addcmul_(masses[ownership.solved, None, None], covariance)
        return SufficientStatistics(grams, moments, energies, masses, products + covariance, ownership)


def with_graphs(
    statistics: SufficientStatistics, smoothing: Smoothing, modes: Sequence[Posterior], mode: int
) -> SufficientStatistics:
    """With the graphs' penalty on the means. Along `mode` itself it is bounded by one that leaves the rows apart."""
    factors = tuple(each.means for each in modes)
    model = CP(factors[0].new_ones(factors[0].shape[1]), factors)
    grams, moments = statistics.grams, statistics.moments
    for other, term in smoothing.modes.items():
        if other == mode:
            gram = model.multiply_grams(mode)
            grams = grams + term.bounds[:, None, None] * gram
            moments = moments + (term.bounds[:, None] * factors[mode] - term.matrix @ factors[mode]) @ gram
        else:
            grams = grams + smoothing.project(other, factors[other]) * model.multiply_grams(mode, other)
    return statistics._replace(grams=grams, moments=moments)


def _totals(data: Observations, mode: int, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each slice's mass and energy, under other `weights` if there are any."""
    rows, shard = kernels.rows_of(data, mode), get_pattern(data).shard
    if weights is None:
        weights = rows.weights
    squares = torch.mul(rows.values, rows.values, out=allocate(rows.values.shape, rows.values))
    if weights is None:
        masses = rows.starts.diff()
    else:
        masses = kernels.row_totals(rows.starts, weights)
        squares *= weights
    return sum_over_processes(masses, shard).to(data.dtype), sum_over_processes(
        kernels.row_totals(rows.starts, squares), shard
    )


def _product_moments(modes: Sequence[Posterior]) -> tuple[Tensor, Tensor]:
    """The two parts of the second moment of an elementwise product of independent rows. Nothing is subtracted."""
    products, covariance = modes[0].products, modes[0].covariance
    for mode in modes[1:]:
        covariance = (covariance * (mode.products + mode.covariance)).addcmul_(products, mode.covariance)
        products = products * mode.products
    return products, covariance
