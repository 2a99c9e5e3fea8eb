"""Fitting mixtures to rows with gaps, by expectation maximisation."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import solve_positive
from tensorcomp.linalg.subspace import find_principal_components
from tensorcomp.structures.records.mixtures import FactorMixture, GaussianMixture, Mixture

# Wider tables get covariances of this rank, or of one for so many rows if that is less.
WIDEST = 80
RANK = 16
ROWS_A_FACTOR = 8
# The least variance of a number within a component, and of an indicator, whose values are never between 0 and 1.
FLOOR = 0.002
INDICATOR_FLOOR = 0.05
# Each covariance is pulled towards the pooled one as if by so many rows, for every eight columns.
PRIOR_ROWS = 3.0
# A mixture starts from so many rounds of k-means, with this share of the whole table's covariance.
CLUSTERING_ROUNDS = 3
FIRST_SPREAD = 0.4
# A part of the rows has so many for each column of each component.
ROWS_A_NUMBER = 5


@dataclass(frozen=True)
class Table:
    """Warped rows with NaN in their gaps."""

    scores: Tensor
    first_columns: Tensor  # see `Axis`

    @property
    def is_wide(self) -> bool:
        """Whether it has too many columns for full covariances."""
        return self.scores.shape[1] > WIDEST

    @property
    def rank(self) -> int:
        """The rank of each covariance, if the table is wide."""
        return max(min(RANK, len(self.scores) // ROWS_A_FACTOR), 1)

    def take_part(self, number: int, components: int) -> "Table":
        """Return one of some disjoint parts of the rows that each suffice for so many components."""
        parts = len(self.scores) // (ROWS_A_NUMBER * components * self.scores.shape[1])
        return self if parts < 2 else Table(self.scores[number % parts :: parts], self.first_columns)

    @cached_property
    def rows(self) -> kernels.GappedRows:
        """The rows as the kernels take them."""
        return kernels.GappedRows.find(self.scores)

    @cached_property
    def indicators(self) -> Tensor:
        """Marks of the columns that are indicators of a category."""
        return mark_indicators(self.first_columns)

    @cached_property
    def floors(self) -> Tensor:
        """The least variance of each column within a component."""
        return torch.where(self.indicators, INDICATOR_FLOOR, FLOOR).to(self.scores)

    @cached_property
    def least_covariances(self) -> tuple[Tensor, Tensor]:
        """What is added to the covariance of a single Gaussian, and to that of each of several components."""
        return torch.where(self.indicators, self.floors, FLOOR / 100).diag(), self.floors.diag()

    @cached_property
    def coverage(self) -> float:
        """About the share of the rows in which a pair of columns is observed, among those that have any value."""
        seen = ~self.scores.isnan()
        return float(seen[seen.any(1)].float().mean()) ** 2

    @cached_property
    def shrinkage(self) -> Tensor:
        """A factor for each covariance, which takes off the share that chance would give (Ledoit and Wolf 2004)."""
        seen, known = (~self.scores.isnan()).to(self.scores), self.scores.nan_to_num(0)
        pairs, energies = (seen.T @ seen).clamp_(min=1), known.square().T @ seen
        squares = ((known.T @ known).square() / (energies * energies.T)).nan_to_num_(0)
        apart = self.first_columns[:, None] != self.first_columns
        chance = ((1 - squares).square() / pairs * apart).sum() / (squares * apart).sum().clamp(min=1e-12)
        chance = chance.clamp(max=0.9)
        # The gaps are filled from the shrunk covariance, so the iterations compound it.
        return 1 - apart * chance * self.coverage / (1 - chance * (1 - self.coverage))

    @cached_property
    def work(self) -> float:
        """The arithmetic of one component in one row."""
        width = self.scores.shape[1]
        if self.is_wide:
            return width * (self.rank**2 / 8 + 10) + 3 * self.rank**3
        gaps = self.scores.isnan().sum(1).float()
        return float((2.5 * gaps**3 + 10 * gaps**2).mean()) + width**2 / 4 + 15 * width


def mark_indicators(first_columns: Tensor) -> Tensor:
    """Mark the columns that are among the several indicators of a category."""
    return torch.bincount(first_columns)[first_columns] > 1


def start_single(table: Table, generator: torch.Generator) -> Mixture:
    """Return a mixture of one component, to start from."""
    known = table.scores.nan_to_num(0)
    count, means = known.new_full((1,), len(known)), torch.zeros_like(known[:1])
    if not table.is_wide:
        return GaussianMixture(count, means, torch.eye(known.shape[1], dtype=known.dtype, device=known.device)[None])
    values, vectors = find_principal_components(known.T, table.rank, generator)
    return FactorMixture(count, means, (vectors * values.sqrt())[None], torch.full_like(known[0], 0.5))


def split_mixture(whole: Mixture, filled: Tensor, components: int, generator: torch.Generator) -> Mixture:
    """Return a start with so many components, from one Gaussian that was fitted to the table and from its fill."""
    centres = filled[torch.randperm(len(filled), generator=generator, device="cpu")[:components].to(filled.device)]
    for _ in range(CLUSTERING_ROUNDS):
        nearest = (filled @ centres.T - centres.square().sum(1) / 2).argmax(1)
        members = (nearest == torch.arange(components, device=filled.device)[:, None]).to(filled)
        centres = (members @ filled + 0.01 * centres) / (members.sum(1, keepdim=True) + 0.01)
    counts = whole.counts.repeat(components) / components
    if isinstance(whole, GaussianMixture):
        return GaussianMixture(counts, centres, FIRST_SPREAD * whole.covariances.repeat(components, 1, 1))
    return FactorMixture(counts, centres, FIRST_SPREAD**0.5 * whole.loadings.repeat(components, 1, 1), whole.noises)


def improve_mixture(mixture: Mixture, table: Table) -> Mixture:
    """Return the mixture after one iteration of EM."""
    if isinstance(mixture, GaussianMixture):
        return _improve_gaussians(mixture, table)
    return _improve_factors(mixture, table)


def _improve_gaussians(mixture: GaussianMixture, table: Table) -> GaussianMixture:
    components, width = mixture.means.shape
    moments = kernels.sum_completed_moments(table.rows, mixture.list_components(table.scores))
    counts, sums = moments[:, -1, -1], moments[:, -1, :-1]
    moves = sums / (counts[:, None] + 1e-3)
    scatters = moments[:, :-1, :-1].addcmul(sums[..., None], moves[:, None], value=-1)
    pooled = scatters.sum(0).mul_(table.shrinkage).div_(counts.sum())
    if components == 1:
        covariances = pooled[None] + table.least_covariances[0]
    else:
        prior = PRIOR_ROWS * max(width / 8, 1)
        covariances = table.least_covariances[1].addcdiv(
            scatters.add(pooled, alpha=prior), (counts + prior)[:, None, None]
        )
    return GaussianMixture(
        (counts + 0.5) * table.coverage, mixture.means + moves, covariances.lerp(covariances.mT, 0.5)
    )


def _improve_factors(mixture: FactorMixture, table: Table) -> FactorMixture:
    """Update each column by a ridge regression on each component's factors and a constant."""
    components, width, rank = mixture.loadings.shape
    counts = torch.zeros_like(mixture.counts)
    grams, moments = (counts.new_zeros((components, width, size)) for size in ((rank + 1) ** 2, rank + 1))
    seen, known = (~table.scores.isnan()).to(counts), table.scores.nan_to_num(0)
    for rows, responsibilities, factors, covariances in mixture.iterate_posteriors(table.scores):
        factors = torch.nn.functional.pad(factors, (0, 1), value=1)
        seconds = torch.nn.functional.pad(covariances, (0, 1, 0, 1)) + factors[..., None] * factors[..., None, :]
        counts += responsibilities.sum(1)
        grams += seen[rows].T @ (seconds.flatten(2) * responsibilities[..., None])
        moments += known[rows].T @ (factors * responsibilities[..., None])

    grams = grams.view(-1, rank + 1, rank + 1)
    # Each factor's loadings have the prior variance that they show.
    variances = torch.nn.functional.pad(mixture.loadings.square().mean(1), (0, 1), value=1).clamp(min=1e-4)
    grams.diagonal(dim1=1, dim2=2).add_((mixture.noises[:, None] / variances[:, None]).flatten(0, 1))
    solved = solve_positive(grams, moments.flatten(0, 1)).view(components, width, -1)
    unexplained = known.square().sum(0) - (solved * moments).sum((0, 2))
    noises = ((unexplained + 1) / (seen.sum(0) + 1)).maximum(table.floors)
    return FactorMixture((counts + 0.5) * table.coverage, solved[..., -1], solved[..., :-1].contiguous(), noises)
