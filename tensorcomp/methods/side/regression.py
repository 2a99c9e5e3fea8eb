"""The prior of a factor whose rows are a regression on side information, plus a part of their own."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import run_conjugate_gradient
from tensorcomp.observations.axes import Axis
from tensorcomp.side.basis import LARGEST_CHANGE, LEAST_VARIANCE, Basis, Relevance
from tensorcomp.solvers.shared.posterior import Posterior, SufficientStatistics

# The steps of conjugate gradients for the weights in a sweep. Each sweep goes on from the last.
WEIGHT_STEPS = 4
# The share of a new component's variance that is first taken for the slices' own: beside features, and beside
# coordinates. Those must explain it nearly all at first, or slices with one entry would fit anything.
FIRST_SPREADS = (0.3, 1e-4)


@dataclass(frozen=True)
class Regression:
    """The prior of one mode: each row is normal around design[row] @ weights, with a variance for each component."""

    design: Tensor  # (size, functions)
    squares: Tensor  # of the design
    first_spread: float
    weights: Tensor  # (functions, rank)
    relevance: Relevance
    spreads: Tensor  # (rank,): the variance of a row around its prior mean

    @classmethod
    def empty(cls, axis: Axis, seen: Tensor, exposure: Tensor) -> Self:
        """Return the prior at rank 0. The columns of `exposure` are what the pattern of the entries tells."""
        basis, nothing = Basis.fit(axis.features, axis.points, seen), exposure.new_zeros(0)
        design = basis.evaluate(axis.features, axis.points, seen.to(exposure))
        design = torch.cat([design, exposure * math.sqrt(len(exposure))], 1)
        groups = basis.list_groups(design.device)
        groups = torch.cat([groups, (groups.max() + 1).expand(exposure.shape[1])])
        return cls(
            design=design,
            squares=design.square(),
            first_spread=FIRST_SPREADS[axis.points is not None],
            weights=design.new_zeros((len(groups), 0)),
            relevance=Relevance.guess(groups, nothing),
            spreads=nothing,
        )

    def plus(self, sizes: Tensor) -> Self:
        """Return the prior with more components, which have these mean squares."""
        added = Relevance.guess(self.relevance.groups, sizes)
        return replace(
            self,
            weights=torch.nn.functional.pad(self.weights, (0, len(sizes))),
            relevance=self.relevance._replace(levels=torch.cat([self.relevance.levels, added.levels], 1)),
            spreads=torch.cat([self.spreads, self.first_spread * sizes]),
        )

    def select(self, kept: Tensor) -> Self:
        """Return the prior of the components with these numbers."""
        relevance = self.relevance._replace(levels=self.relevance.levels[:, kept])
        return replace(self, weights=self.weights[:, kept], relevance=relevance, spreads=self.spreads[kept])

    def refit(
        self, posterior: Posterior, statistics: SufficientStatistics, precision: Tensor, momentum: float
    ) -> tuple[Self, Posterior]:
        """Fit the weights with the rows integrated out, then the rows, and then the variances.

        Fitting weights and rows in turn would barely move a slice with fewer entries than components.
        """
        grams, moments, ridges = precision * statistics.grams, precision * statistics.moments, 1 / self.spreads
        systems = kernels.Systems(grams, moments, ridges=ridges.expand_as(moments))
        alone, packed, _ = kernels.invert_rows(systems, torch.zeros_like(moments))
        covariances = kernels.unpack_symmetric(packed)
        decided = covariances @ grams  # the share of each row that its entries decide, and not its prior
        weights, weight_covariances = self._solve_weights(decided * ridges[:, None], alone * ridges)
        trend = self.design @ weights
        offsets = alone - (trend[:, None] @ decided.mT)[:, 0]
        solved = trend + offsets

        sizes, doubts = solved.square().mean(0), weight_covariances.diagonal(dim1=1, dim2=2)
        freedom = decided.diagonal(dim1=1, dim2=2).sum(0).clamp(min=1e-6)
        spent = (1 - doubts / self.relevance.variances).sum(0) / statistics.masses.count_nonzero()
        spreads = offsets.square().sum(0) / (freedom * (1 - spent).clamp(min=0.1))
        spreads = spreads.clamp(self.spreads / LARGEST_CHANGE, self.spreads * LARGEST_CHANGE)
        prior = replace(
            self,
            weights=weights,
            relevance=self.relevance.update(weights, doubts, sizes),
            spreads=spreads.maximum(LEAST_VARIANCE * sizes),
        )

        shares = statistics.masses / statistics.masses.sum()
        covariance = kernels.unpack_symmetric(shares @ packed)
        passed_on = covariance * ridges  # how a row follows its prior mean
        trend_covariance = torch.tensordot(shares @ self.squares, weight_covariances, 1)
        means = torch.lerp(solved, posterior.solved, -momentum)
        covariance = covariance + passed_on @ trend_covariance @ passed_on.T
        return prior, replace(
            posterior, means=means, solved=solved, covariance=covariance, products=means.T * shares @ means
        )

    def _solve_weights(self, precisions: Tensor, pulls: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights, and a covariance (functions, rank, rank) of each function's, were it alone.

        Each slice's entries tell of its prior mean by these `precisions` (size, rank, rank) and `pulls`.
        """
        ridges, total = 1 / self.relevance.variances, precisions.sum(0)
        deviations = total.diagonal().clamp(min=torch.finfo(total.dtype).tiny).sqrt()
        lengths = (self.squares.T @ precisions.diagonal(dim1=1, dim2=2)).clamp(min=0).sqrt() / deviations
        blocks = lengths[:, :, None] * (total + total.T) / 2 * lengths[:, None]
        inverted = kernels.invert_rows(kernels.Systems(blocks, ridges, ridges=ridges), torch.zeros_like(ridges))
        covariances = kernels.unpack_symmetric(inverted.inverses)

        def apply_curvature(weights: Tensor) -> Tensor:
            return self.design.T @ ((self.design @ weights)[:, None] @ precisions.mT)[:, 0] + ridges * weights

        def precondition(residuals: Tensor) -> Tensor:
            return (residuals[:, None] @ covariances)[:, 0]

        descent = self.design.T @ pulls - apply_curvature(self.weights)
        return self.weights + run_conjugate_gradient(apply_curvature, descent, precondition, WEIGHT_STEPS), covariances
