"""Distributions of a table's rows: mixtures of Gaussians, which complete rows and draw from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.structures.records.warp import Warp
from tensorcomp.support.devices import split_into_chunks
from tensorcomp.support.packing import Saved

# Smaller responsibilities become zero, since denormal numbers are slow.
NEGLIGIBLE = 1e-6
# The numbers in a batch's largest array, for a mixture of low rank.
FACTOR_BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class GaussianMixture(Saved, tag="gaussian_mixture"):
    """A mixture with full covariances, for tables of few columns (Ghahramani and Jordan 1994)."""

    counts: Tensor  # (components,): the complete rows that each is worth
    means: Tensor  # (components, columns)
    covariances: Tensor

    def list_components(self, like: Tensor) -> kernels.Gaussians:
        """Return the components as the kernels take them, in the precision of `like`."""
        lower = torch.linalg.cholesky_ex(self.covariances.double())[0]  # float64: columns may be nearly collinear
        priors = (self.counts / lower.diagonal(dim1=1, dim2=2).prod(1)).log()
        return kernels.Gaussians(self.means.to(like), torch.cholesky_inverse(lower).to(like), priors.to(like))

    def expect_gaps(self, scores: Tensor, warp: Warp) -> Tensor:
        """Return `Warp.expect` in the gaps of rows (count, columns) with NaN in them, and zero elsewhere."""
        expected, components = torch.zeros_like(scores), self.list_components(scores)
        for part in split_into_chunks(len(scores), scores, 2 * len(self.means)):
            rows = kernels.GappedRows.find(scores[part])
            responsibilities, shifts, variances = kernels.condition_gaps(rows, components)
            each = warp.expect(rows.columns[:, None], shifts + components.means.T[rows.columns], variances)
            expected[part][rows.owners, rows.columns] = (each * responsibilities[rows.owners]).sum(1)
        return expected

    def draw_gaps(self, scores: Tensor, generator: torch.Generator) -> Tensor:
        """Return the rows with their gaps drawn jointly."""
        drawn, width = scores.clone(), scores.shape[1]
        for gaps in kernels.iterate_padded_gaps(kernels.GappedRows.find(scores), self.list_components(scores)):
            chosen = draw_categories(gaps.responsibilities, generator)
            each = torch.arange(len(chosen), device=chosen.device)
            lower = torch.linalg.cholesky_ex(gaps.covariances[chosen, each].double())[0]
            noise = (lower.to(scores) @ draw_gaussian(len(chosen), lower.shape[1], scores, generator)[..., None])[
                ..., 0
            ]
            moves = torch.zeros_like(gaps.deviations[0]).scatter_(1, gaps.columns, gaps.shifts[chosen, each] + noise)
            own = scores[gaps.rows]
            drawn[gaps.rows] = own.where(~own.isnan(), self.means[chosen] + moves[:, :width])
        return drawn

    def draw_parameters(self, generator: torch.Generator) -> Self:
        """Draw parameters as uncertain as the `counts` leave them, nearly from a normal-inverse-Wishart."""
        components, width = self.means.shape
        counts = self.counts.double()[:, None] + 2
        noise = draw_gaussian(components * width, width + 1, self.means, generator).double().view(components, width, -1)
        # Bartlett's factor of a Wishart matrix. A normal logarithm stands in for the chi-square's.
        factor = (noise[..., 1:] / counts.sqrt()[..., None]).tril(-1)
        factor += (noise[..., 1:].diagonal(dim1=1, dim2=2) / (2 * counts).sqrt()).exp().diag_embed()
        lower = torch.linalg.cholesky_ex(self.covariances.double())[0]
        root = torch.linalg.solve_triangular(factor, lower.mT, upper=False).mT
        means = self.means + ((root @ noise[..., :1])[..., 0] / counts.sqrt()).to(self.means)
        weights = self.counts * (draw_gaussian(components, 1, self.means, generator) / counts.sqrt()).exp()[:, 0]
        return replace(self, counts=weights.to(self.counts), means=means, covariances=(root @ root.mT).to(means))


def draw_categories(probabilities: Tensor, generator: torch.Generator) -> Tensor:
    """Draw one column for each row, by weights that need not add up to 1."""
    totals = probabilities.cumsum(1)
    draws = torch.rand((len(totals), 1), generator=generator, device="cpu").to(totals) * totals[:, -1:]
    return (totals <= draws).sum(1).clamp_(max=totals.shape[1] - 1)


def draw_indicators(chances: Tensor, generator: torch.Generator) -> Tensor:
    """Draw the indicators (rows, levels) of a category from their chances. A boolean has only one."""
    places = torch.arange(chances.shape[1], device=chances.device)
    if len(places) == 1:
        chances = torch.cat([chances, 1 - chances], 1)
    return (draw_categories(chances, generator)[:, None] == places).to(chances)


class FactorPosterior(NamedTuple):
    """The distribution of some rows' factors, under each component."""

    rows: slice
    responsibilities: Tensor  # (components, rows)
    factors: Tensor  # (components, rows, rank)
    covariances: Tensor  # (components, rows, rank, rank)


@dataclass(frozen=True)
class FactorMixture(Saved, tag="factor_mixture"):
    """A mixture of low rank, for tables of many columns (Ghahramani and Hinton 1996).

    A row is a component's mean, plus its loadings times standard normal factors, plus noise in each column.
    """

    counts: Tensor  # (components,): the complete rows that each is worth
    means: Tensor  # (components, columns)
    loadings: Tensor  # (components, columns, rank)
    noises: Tensor  # (columns,): variances

    def iterate_posteriors(self, scores: Tensor) -> Iterator[FactorPosterior]:
        """Yield the posteriors of rows (count, columns) with NaN in their gaps, a batch at a time."""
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

    def expect_gaps(self, scores: Tensor, warp: Warp) -> Tensor:
        """Return `Warp.expect` in every cell. It takes the factors as known, as many columns make them."""
        expected, columns = torch.empty_like(scores), torch.arange(scores.shape[1], device=scores.device)
        for rows, responsibilities, factors, _ in self.iterate_posteriors(scores):
            each = warp.expect(columns, factors @ self.loadings.mT + self.means[:, None], self.noises)
            expected[rows] = (each * responsibilities[..., None]).sum(0)
        return expected

    def draw_gaps(self, scores: Tensor, generator: torch.Generator) -> Tensor:
        """Return the rows with their gaps drawn jointly."""
        drawn = draw_gaussian(len(scores), scores.shape[1], scores, generator).mul_(self.noises.sqrt())
        for rows, responsibilities, factors, covariances in self.iterate_posteriors(scores):
            chosen = draw_categories(responsibilities.T, generator)
            each = torch.arange(len(chosen), device=chosen.device)
            noise = draw_gaussian(len(chosen), factors.shape[2], scores, generator)[..., None]
            factors = factors + (torch.linalg.cholesky_ex(covariances)[0] @ noise)[..., 0]
            drawn[rows] += (factors @ self.loadings.mT + self.means[:, None])[chosen, each]
        return torch.where(scores.isnan(), drawn, scores)

    def draw_parameters(self, generator: torch.Generator) -> Self:
        """Draw means and loadings as uncertain as a regression on so many rows leaves them."""
        components, width, rank = self.loadings.shape
        noise = draw_gaussian(components * width, rank + 1, self.means, generator).view(components, width, -1)
        noise *= (self.noises / (self.counts[:, None] + rank)).sqrt()[..., None]
        return replace(self, means=self.means + noise[..., 0], loadings=self.loadings + noise[..., 1:])


Mixture = GaussianMixture | FactorMixture


@dataclass(frozen=True)
class RowModel(Saved, tag="row_model"):
    """The distribution of a table's rows: several mixtures of the same warped columns, averaged.

    Rows are (count, columns), with NaN in their gaps and a category as one indicator column for each level.
    """

    warp: Warp
    mixtures: tuple[Mixture, ...]
    shares: Tensor  # (mixtures, columns)

    @classmethod
    def average(cls, warp: Warp, mixtures: Sequence[Mixture]) -> Self:
        """Return the average of the mixtures, with equal shares."""
        return cls(warp, tuple(mixtures), warp.means.new_full((len(mixtures), len(warp.means)), 1 / len(mixtures)))

    @classmethod
    def blend(cls, models: Sequence[Self], shares: Tensor) -> Self:
        """Return the blend of models with one warp. The `shares` (models, columns) need not add up to 1."""
        weights = torch.cat([model.shares * own for model, own in zip(models, shares + 1e-9, strict=True)])
        return cls(models[0].warp, tuple(each for model in models for each in model.mixtures), weights / weights.sum(0))

    def rescale(self, gains: Tensor | float, shifts: Tensor | float) -> Self:
        """Return the model of the same table in other units."""
        return replace(self, warp=self.warp.rescale(gains, shifts))

    def fill(self, rows: Tensor) -> Tensor:
        """Return the rows with each gap at its conditional mean."""
        gappy = rows.isnan().any(1).nonzero()[:, 0]
        scores = self.warp.apply(rows[gappy])
        expected = torch.zeros_like(scores)
        for mixture, shares in zip(self.mixtures, self.shares, strict=True):
            expected.addcmul_(mixture.expect_gaps(scores, self.warp), shares)
        return torch.where(rows.isnan(), rows.index_copy(0, gappy, self.warp.restore(expected).to(rows)), rows)

    def draw(self, rows: Tensor, categories: Sequence[Tensor], generator: torch.Generator) -> Tensor:
        """Return one imputation, with parameters that are drawn too. `categories` has the indicator columns of each.

        The categories are drawn in turn from their conditional probabilities, and then the numbers together.
        """
        mixture = self.mixtures[int(draw_categories(self.shares.mean(1)[None], generator))].draw_parameters(generator)
        model, rows = self.average(self.warp, [mixture]), rows.clone()
        for columns in categories:
            gappy = rows[:, columns[0]].isnan().nonzero()
            chances = model.fill(rows[gappy[:, 0]])[:, columns].clamp_(1e-6, 1)
            rows[gappy, columns] = draw_indicators(chances, generator)
        scores = mixture.draw_gaps(self.warp.apply(rows), generator)
        columns = torch.arange(rows.shape[1], device=rows.device)
        values = self.warp.restore(self.warp.expect(columns, scores, torch.zeros_like(scores[:1])))
        return torch.where(rows.isnan(), values.to(rows), rows)
