"""A learned prior on a factor: each column is a stationary first-order autoregression along the mode."""

import functools
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.kernels import ChainDraws, ChainTable, Systems
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.observations.shards import Ownership

# The correlations between neighbouring rows that a column may have. The highest spans a thousand rows.
CORRELATIONS = (0.0, *(1 - 0.7**step for step in range(1, 21)))
# The evidence, in nats, that a column must give for any correlation at all.
EVIDENCE = 2.0


@dataclass(frozen=True)
class AR1Prior:
    """The prior in which row i is level + correlation * (row i - 1 less the level) + noise.

    Each field has one number for each column.
    """

    levels: Tensor
    variances: Tensor  # of a row, not of the noise
    correlations: Tensor

    @classmethod
    def learn(cls, means: Tensor, variances: Tensor, ownership: Ownership | None = None) -> tuple[Self, Tensor]:
        """Return the best prior for independent rows with these moments, and the columns' cross-entropies.

        The cross-entropies leave out a constant.
        """
        chains = kernels.fit_chains(means, variances, _build_table(len(means), means.device), ownership)
        return cls(*chains.parameters.unbind()), chains.costs

    @classmethod
    def draw(cls, rows: Tensor, typical: Tensor, generator: torch.Generator) -> Self:
        """Draw the parameters from their posterior given `rows`.

        Their own prior is worth one more row of `typical` variance.
        """
        size, rank = rows.shape
        table = _build_table(size, rows.device)
        races = torch.empty((len(table.correlations), rank), dtype=torch.float32, device=generator.device)
        races = races.exponential_(generator=generator).to(rows.device)
        draws = ChainDraws(races, draw_gaussian(size + 2, rank, rows, generator))
        return cls(*kernels.draw_chains(rows, typical, draws, table).unbind())

    def build_systems(self, grams: Tensor, moments: Tensor, scales: Tensor, trend: Tensor | None = None) -> Systems:
        """Return each row's system given its neighbours, from normal equations with the noise precisions `scales`."""
        innovations = self.variances.addcmul(self.variances, self.correlations.square(), value=-1).reciprocal_()
        couplings = self.correlations * innovations
        inside, neighbours = _count_neighbours(len(scales), moments.dtype, moments.device)
        ridges = innovations.addcmul(inside, couplings * self.correlations)
        pulls = ridges.addcmul(neighbours, couplings, value=-1).mul_(self.levels)
        if trend is not None:
            padded = torch.nn.functional.pad(trend, (0, 0, 1, 1))
            pulls.addcmul_(ridges, trend).addcmul_(padded[:-2] + padded[2:], couplings, value=-1)
        return Systems(grams, moments, scales, ridges, pulls, couplings)

    def select(self, kept: Tensor) -> Self:
        """Return the prior of the columns with these numbers."""
        return type(self)(self.levels[kept], self.variances[kept], self.correlations[kept])

    def plus(self, variances: Tensor) -> Self:
        """Return the prior with more columns, of independent rows around zero that have these `variances`."""
        zeros = torch.zeros_like(variances)
        pairs = (self.levels, zeros), (self.variances, variances), (self.correlations, zeros)
        return type(self)(*map(torch.cat, pairs))


@functools.lru_cache(64)
def _count_neighbours(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return whether each row has two neighbours, and how many it has, both of shape (size, 1)."""
    places = torch.arange(size, device=device)[:, None]
    before, after = (places > 0).to(dtype), (places < size - 1).to(dtype)
    return before * after, before + after


@functools.lru_cache(64)
def _build_table(size: int, device: torch.device) -> ChainTable:
    """Tabulate the terms of the evidence for each correlation that a column of this `size` may have.

    The level is drawn from the same spread as the rows, which keeps that spread from collapsing.
    """
    rho = torch.tensor(CORRELATIONS if size > 2 else CORRELATIONS[:1], dtype=torch.float64, device=device)[:, None]
    quadratic = torch.cat([1 + rho**2, -(rho**2), -2 * rho], 1) / (1 - rho**2)
    linear = torch.cat([1 - rho, rho], 1) / (1 + rho)
    masses = ((1 - rho) * size + 2 * rho) / (1 + rho) + 1
    costs = (size - 1) / 2 * (1 - rho**2).log() + EVIDENCE * (rho > 0)
    ends = 2 - _count_neighbours(size, torch.float64, device)[1].T
    return ChainTable(rho[:, 0], quadratic, linear, masses, costs, torch.cat([torch.ones_like(ends), ends]))
