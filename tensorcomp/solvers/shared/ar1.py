"""A learned prior on a factor: each column is a stationary first-order autoregression along the mode."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kernels import Systems
from tensorcomp.linalg.subspace import gaussian

# The correlations between neighbouring rows that a column may have. The highest spans a thousand rows.
CORRELATIONS = (0.0, *(1 - 0.7**step for step in range(1, 21)))
# The evidence, in nats, that a column must give for any correlation at all.
EVIDENCE = 2.0
LEAST_VARIANCE = 1e-12


class Candidates(NamedTuple):
    """The best prior for each correlation (rows) and each column of a factor."""

    correlations: Tensor
    levels: Tensor
    masses: Tensor  # the precision of the level, in units of that of a row
    energies: Tensor  # the sum of squared innovations, scaled to the variance of a row
    costs: Tensor  # of the correlation itself, in nats


@dataclass(frozen=True)
class AR1Prior:
    """Row i is level + correlation * (row i - 1 less the level) + noise. Each field has one number a column."""

    levels: Tensor
    variances: Tensor  # of a row, not of the noise
    correlations: Tensor

    @classmethod
    def learned(cls, means: Tensor, variances: Tensor) -> tuple[Self, Tensor]:
        """The best prior for independent rows with these moments, and each column's cross-entropy less a constant."""
        found = _candidates(means, variances)
        spreads = found.energies.div_(len(means)).clamp_(min=LEAST_VARIANCE)
        cost, best = found.costs.add(spreads.log(), alpha=len(means) / 2).min(0, keepdim=True)
        chosen = torch.cat([found.levels.gather(0, best), spreads.gather(0, best), found.correlations.take(best)])
        return cls(*chosen.to(means.dtype).unbind()), cost.view(-1)

    @classmethod
    def drawn(cls, rows: Tensor, typical: Tensor, generator: torch.Generator) -> Self:
        """A draw from the posterior given `rows`, under a prior that is worth one more row of `typical` variance."""
        found, count = _candidates(rows, None), len(rows) + 1
        energies = found.energies + typical
        costs = count / 2 * energies.log() + found.masses.log() / 2 + found.costs
        races = torch.empty(costs.shape, device="cpu").exponential_(generator=generator).to(costs)
        best = (costs + races.log()).argmin(0, keepdim=True)
        normal = gaussian(count + 1, rows.shape[1], rows, generator)
        variances = energies.gather(0, best)[0] / normal[1:].square().sum(0)
        levels = found.levels.gather(0, best)[0] + normal[0] * (variances / found.masses.take(best[0])).sqrt()
        return cls(*(part.to(rows.dtype) for part in (levels, variances, found.correlations.take(best[0]))))

    def systems(self, grams: Tensor, moments: Tensor, scales: Tensor, trend: Tensor | None = None) -> Systems:
        """For each row given its neighbours, under normal equations with the noise precisions `scales`."""
        innovations = self.variances.addcmul(self.variances, self.correlations.square(), value=-1).reciprocal_()
        couplings = self.correlations * innovations
        inside, neighbours = _neighbours(len(moments), moments.dtype, moments.device)
        ridges = innovations.addcmul(inside, couplings * self.correlations)
        pulls = ridges.addcmul(neighbours, couplings, value=-1).mul_(self.levels)
        if trend is not None:
            padded = torch.nn.functional.pad(trend, (0, 0, 1, 1))
            pulls.addcmul_(ridges, trend).addcmul_(padded[:-2] + padded[2:], couplings, value=-1)
        return Systems(grams, moments, scales, ridges, pulls, couplings)

    def select(self, kept: Tensor) -> Self:
        return type(self)(self.levels[kept], self.variances[kept], self.correlations[kept])

    def plus(self, variances: Tensor) -> Self:
        """With more columns, of independent rows around zero."""
        zeros = torch.zeros_like(variances)
        pairs = (self.levels, zeros), (self.variances, variances), (self.correlations, zeros)
        return type(self)(*map(torch.cat, pairs))


def _candidates(rows: Tensor, variances: Tensor | None) -> Candidates:
    """The level is drawn from the same spread as the rows, which keeps that spread from collapsing."""
    rows = rows.double()  # with a correlation near 1, the energy is a small difference
    rho, quadratic, linear, masses, costs, ends = _coefficients(len(rows), rows.device)
    squares = rows * rows if variances is None else torch.addcmul(variances, rows, rows)
    energies = quadratic @ torch.cat([ends @ squares, (rows[1:] * rows[:-1]).sum(0, keepdim=True)])
    pulls = linear @ (ends @ rows)
    levels = pulls / masses
    return Candidates(rho, levels, masses, energies.addcmul_(pulls, levels, value=-1), costs)


@functools.lru_cache(64)
def _neighbours(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """(size, 1) each: whether a row has two neighbours, and how many it has."""
    places = torch.arange(size, device=device)[:, None]
    before, after = (places > 0).to(dtype), (places < size - 1).to(dtype)
    return before * after, before + after


@functools.lru_cache(64)
def _coefficients(size: int, device: torch.device) -> tuple[Tensor, ...]:
    """For each correlation, with P the prior's precision at a variance of 1, what the rows a do not change.

    These are the correlation; the parts of a P a in the sums of the squares, of those at the two ends and of the
    neighbours' products; those of 1 P a in the sums of the rows and of the ends; 1 P 1 + 1; the cost; and the
    matrix that gives those sums of all the rows and of the ends.
    """
    rho = torch.tensor(CORRELATIONS if size > 2 else CORRELATIONS[:1], dtype=torch.float64, device=device)[:, None]
    quadratic = torch.cat([1 + rho**2, -(rho**2), -2 * rho], 1) / (1 - rho**2)
    linear = torch.cat([1 - rho, rho], 1) / (1 + rho)
    masses = ((1 - rho) * size + 2 * rho) / (1 + rho) + 1
    costs = (size - 1) / 2 * (1 - rho**2).log() + EVIDENCE * (rho > 0)
    ends = 2 - _neighbours(size, torch.float64, device)[1].T
    return rho[:, 0], quadratic, linear, masses, costs, torch.cat([torch.ones_like(ends), ends])
