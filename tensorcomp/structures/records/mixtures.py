"""A mixture of Gaussians with full covariances, for tables of few columns (Ghahramani and Jordan 1994)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.linalg.subspace import gaussian
from tensorcomp.structures.records.warp import Warp
from tensorcomp.support.packing import Saved

# The numbers in a batch's largest array. On a CPU they stay in the cache.
BATCH_NUMBERS = 2**20
# Smaller responsibilities become zero, since denormal numbers are slow.
NEGLIGIBLE = 1e-6
# The numbers in a batch's largest array, for a mixture of low rank.
FACTOR_BATCH_NUMBERS = 2**22


class Posterior(NamedTuple):
    """Of some rows with equally many gaps, under each component."""

    rows: Tensor
    columns: Tensor  # (gaps, rows)
    responsibilities: Tensor  # (rows, components)
    deviations: Tensor  # (components, rows, columns): from the component's mean, and zero in the gaps
    shifts: Tensor  # (gaps, rows, components): the gaps' conditional means, less the component's
    covariances: Tensor  # (gaps, gaps, rows, components)


@dataclass(frozen=True)
class GaussianMixture(Saved, tag="gaussian_mixture"):
    """The gaps are integrated out through the missing block of each precision matrix, which is small."""

    counts: Tensor  # (components,): the complete rows that each is worth
    means: Tensor  # (components, columns)
    covariances: Tensor

    def posteriors(self, scores: Tensor) -> Iterator[Posterior]:
        """For rows (count, columns) with NaN in their gaps."""
        components, width = self.means.shape
        lower = torch.linalg.cholesky_ex(self.covariances.double())[0]  # float64: columns may be nearly collinear
        precisions = torch.cholesky_inverse(lower).to(scores).contiguous()
        priors = (self.counts.log() - lower.diagonal(dim1=1, dim2=2).log().sum(1)).to(scores)
        by_pair = precisions.view(components, -1).T.contiguous()
        for rows, columns in _batches(scores.isnan(), components):
            gaps, count = columns.shape
            deviations = (scores[rows] - self.means[:, None]).nan_to_num_(0)
            pulls = deviations @ precisions
            costs = (pulls * deviations).sum(2).T
            pairs = (columns[:, None] * width + columns).flatten()
            covariances, logs = _inverted(by_pair.index_select(0, pairs).view(gaps, gaps, count, components))
            pulls = pulls.gather(2, columns.T.expand(components, count, gaps)).permute(2, 1, 0).contiguous()
            shifts = (covariances * pulls).sum(1).neg_()
            responsibilities = (priors - (costs + logs + (shifts * pulls).sum(0)) / 2).softmax(1)
            responsibilities *= responsibilities > NEGLIGIBLE
            yield Posterior(rows, columns, responsibilities, deviations, shifts, covariances)

    def expectations(self, scores: Tensor, warp: Warp) -> Tensor:
        """`Warp.expectation` in the gaps, and zero elsewhere."""
        expected = torch.zeros_like(scores)
        for rows, columns, responsibilities, _, shifts, covariances in self.posteriors(scores):
            variances = covariances.diagonal().permute(2, 0, 1)
            each = warp.expectation(columns[..., None], shifts + self.means.T[columns], variances)
            expected[rows, columns] = (each * responsibilities).sum(2)
        return expected

    def sampled(self, scores: Tensor, generator: torch.Generator) -> Tensor:
        """The rows with their gaps drawn jointly."""
        drawn = scores.clone()
        for rows, columns, responsibilities, _, shifts, covariances in self.posteriors(scores):
            chosen, each = choices(responsibilities, generator), torch.arange(len(rows), device=rows.device)
            lower = torch.linalg.cholesky_ex(covariances[:, :, each, chosen].permute(2, 0, 1).double())[0]
            noise = lower.to(scores) @ gaussian(len(rows), len(columns), scores, generator)[..., None]
            drawn[rows, columns] = self.means[chosen, columns] + shifts[:, each, chosen] + noise[..., 0].T
        return drawn

    def perturbed(self, generator: torch.Generator) -> Self:
        """Parameters as uncertain as the `counts` leave them: nearly a draw from a normal-inverse-Wishart."""
        components, width = self.means.shape
        counts = self.counts.double()[:, None] + 2
        noise = gaussian(components * width, width + 1, self.means, generator).double().view(components, width, -1)
        # Bartlett's factor of a Wishart matrix. A normal logarithm stands in for the chi-square's.
        factor = (noise[..., 1:] / counts.sqrt()[..., None]).tril(-1)
        factor += (noise[..., 1:].diagonal(dim1=1, dim2=2) / (2 * counts).sqrt()).exp().diag_embed()
        lower = torch.linalg.cholesky_ex(self.covariances.double())[0]
        root = torch.linalg.solve_triangular(factor, lower.mT, upper=False).mT
        means = self.means + ((root @ noise[..., :1])[..., 0] / counts.sqrt()).to(self.means)
        weights = self.counts * (gaussian(components, 1, self.means, generator) / counts.sqrt()).exp()[:, 0]
        return replace(self, counts=weights.to(self.counts), means=means, covariances=(root @ root.mT).to(means))


def choices(probabilities: Tensor, generator: torch.Generator) -> Tensor:
    """One column for each row, by weights that need not add up to 1."""
    totals = probabilities.cumsum(1)
    draws = torch.rand((len(totals), 1), generator=generator, device="cpu").to(totals) * totals[:, -1:]
    return (totals <= draws).sum(1).clamp_(max=totals.shape[1] - 1)


def _batches(gaps: Tensor, components: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows with equally many gaps, and the columns (gaps, rows) of those."""
    counts, order = gaps.sum(1).sort(stable=True)
    for count, rows in enumerate(order.split(torch.bincount(counts).tolist())):
        size = max(BATCH_NUMBERS // (components * max(count**2, gaps.shape[1])), 8)
        columns = gaps[rows].nonzero()[:, 1].view(len(rows), count)
        for first in range(0, len(rows), size):
            yield rows[first : first + size], columns[first : first + size].T


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log-determinants of positive matrices (size, size, ...), which are used up.

    The sweep operator (Goodnight 1979) takes the whole batch in each step, where LAPACK would take one tiny matrix.
    """
    logs = matrices.new_zeros(matrices.shape[2:])
    for place in range(len(matrices)):
        column = matrices[place].clone()
        pivot = column[place].clamp(min=1e-6)
        row = column / pivot
        matrices.addcmul_(column[:, None], row, value=-1)
        matrices[place], matrices[:, place] = row, row
        matrices[place, place] = -1 / pivot
        logs += pivot.log()
    return matrices.neg_(), logs


class FactorPosterior(NamedTuple):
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

    def posteriors(self, scores: Tensor) -> Iterator[FactorPosterior]:
        """For rows (count, columns) with NaN in their gaps."""
        components, width, rank = self.loadings.shape
        weighted = self.loadings / self.noises[:, None]
        products = (weighted[..., None] * self.loadings[:, :, None]).flatten(2)
        identity = torch.eye(rank, dtype=scores.dtype, device=scores.device)
        size = max(FACTOR_BATCH_NUMBERS // (components * max(width, rank**2)), 8)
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
            yield FactorPosterior(rows, responsibilities * (responsibilities > NEGLIGIBLE), factors, covariances)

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
