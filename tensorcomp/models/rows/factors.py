"""A mixture of Gaussians of low rank, for tables of many columns (Ghahramani and Hinton 1996)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.linalg.subspace import gaussian
from tensorcomp.models.rows.gaussians import NEGLIGIBLE, choices
from tensorcomp.models.rows.warp import Warp
from tensorcomp.support.packing import Saved

BATCH_NUMBERS = 2**22


class Posterior(NamedTuple):
    """Of some rows' factors, under each component."""

    rows: slice
    responsibilities: Tensor  # (components, rows)
    factors: Tensor  # (components, rows, rank)
    covariances: Tensor  # (components, rows, rank, rank)


@dataclass(frozen=True)
class FactorMixture(Saved, tag="factor_mixture"):
    """A row is a component's mean, plus its loadings times standard normal factors, plus noise in each column."""

    counts: Tensor  # (components,): the complete rows that each is worth
    means: Tensor  # (components, columns)
    loadings: Tensor  # (components, columns, rank)
    noises: Tensor  # (columns,): variances

    def posteriors(self, scores: Tensor) -> Iterator[Posterior]:
        """For rows (count, columns) with NaN in their gaps."""
        components, width, rank = self.loadings.shape
        weighted = self.loadings / self.noises[:, None]
        products = (weighted[..., None] * self.loadings[:, :, None]).flatten(2)
        identity = torch.eye(rank, dtype=scores.dtype, device=scores.device)
        size = max(BATCH_NUMBERS // (components * max(width, rank**2)), 8)
        for first in range(0, len(scores), size):
            rows = slice(first, first + size)
            deviations = (scores[rows] - self.means[:, None]).nan_to_num_(0)
            precisions = ((~scores[rows].isnan()).to(scores) @ products).unflatten(2, (rank, rank)) + identity
            lower = torch.linalg.cholesky_ex(precisions.double())[0]  # float64: thousands of columns add up
            covariances, pulls = torch.cholesky_inverse(lower).to(scores), deviations @ weighted
            factors = (covariances @ pulls[..., None])[..., 0]
            costs = deviations.square_() @ self.noises.reciprocal() - (factors * pulls).sum(2)
            logs = lower.diagonal(dim1=2, dim2=3).log().sum(2).to(scores)
            responsibilities = (self.counts.log()[:, None] - logs - costs / 2).softmax(0)
            yield Posterior(rows, responsibilities * (responsibilities > NEGLIGIBLE), factors, covariances)

    def expectations(self, scores: Tensor, warp: Warp) -> Tensor:
        """`Warp.expectation` in every cell. It takes the factors as known, as many columns make them."""
        expected, columns = torch.empty_like(scores), torch.arange(scores.shape[1], device=scores.device)
        for rows, responsibilities, factors, _ in self.posteriors(scores):
            each = warp.expectation(columns, factors @ self.loadings.mT + self.means[:, None], self.noises)
            expected[rows] = (each * responsibilities[..., None]).sum(0)
        return expected

    def sampled(self, scores: Tensor, generator: torch.Generator) -> Tensor:
        """The rows with their gaps drawn jointly."""
        drawn = gaussian(len(scores), scores.shape[1], scores, generator).mul_(self.noises.sqrt())
        for rows, responsibilities, factors, covariances in self.posteriors(scores):
            chosen = choices(responsibilities.T, generator)
            each = torch.arange(len(chosen), device=chosen.device)
            noise = gaussian(len(chosen), factors.shape[2], scores, generator)[..., None]
            factors = factors + (torch.linalg.cholesky_ex(covariances)[0] @ noise)[..., 0]
            drawn[rows] += (factors @ self.loadings.mT + self.means[:, None])[chosen, each]
        return torch.where(scores.isnan(), drawn, scores)

    def perturbed(self, generator: torch.Generator) -> Self:
        """With the means and loadings as uncertain as a regression on so many rows leaves them."""
        components, width, rank = self.loadings.shape
        noise = gaussian(components * width, rank + 1, self.means, generator).view(components, width, -1)
        noise *= (self.noises / (self.counts[:, None] + rank)).sqrt()[..., None]
        return replace(self, means=self.means + noise[..., 0], loadings=self.loadings + noise[..., 1:])
