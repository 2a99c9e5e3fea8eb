"""A learned prior on a factor: each column is a stationary first-order autoregression along the mode."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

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
        spreads = (found.energies / len(means)).clamp(min=LEAST_VARIANCE)
        cost, best = (len(means) / 2 * spreads.log() + found.costs).min(0, keepdim=True)
        chosen = found.levels.gather(0, best)[0], spreads.gather(0, best)[0], found.correlations[best[0], 0]
        return cls(*(part.to(means.dtype) for part in chosen)), cost[0]

    @classmethod
    def drawn(cls, rows: Tensor, typical: Tensor, generator: torch.Generator) -> Self:
        """A draw from the posterior given `rows`, under a prior that is worth one more row of `typical` variance."""
        found, count = _candidates(rows, 0.0), len(rows) + 1
        energies = found.energies + typical
        costs = count / 2 * energies.log() + found.masses.log() / 2 + found.costs
        races = torch.empty(costs.shape, device="cpu").exponential_(generator=generator).to(costs)
        best = (costs + races.log()).argmin(0, keepdim=True)
        normal = gaussian(count + 1, rows.shape[1], rows, generator)
        variances = energies.gather(0, best)[0] / normal[1:].square().sum(0)
        levels = found.levels.gather(0, best)[0] + normal[0] * (variances / found.masses[best[0], 0]).sqrt()
        return cls(*(part.to(rows.dtype) for part in (levels, variances, found.correlations[best[0], 0])))

    def conditional(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's precision given its neighbours, and that times its mean."""
        squares = self.correlations.square()
        unit = (self.variances * (1 - squares)).reciprocal()
        precisions = unit.addcmul(unit, squares).expand_as(means).clone()
        precisions[0] = precisions[-1] = unit
        pulls, tugs = precisions * self.levels, (means - self.levels) * (self.correlations * unit)
        pulls[1:].add_(tugs[:-1])
        pulls[:-1].add_(tugs[1:])
        return precisions, pulls

    def select(self, kept: Tensor) -> Self:
        return type(self)(self.levels[kept], self.variances[kept], self.correlations[kept])

    def plus(self, variances: Tensor) -> Self:
        """With more columns, of independent rows around zero."""
        zeros = torch.zeros_like(variances)
        pairs = (self.levels, zeros), (self.variances, variances), (self.correlations, zeros)
        return type(self)(*map(torch.cat, pairs))


def independent_rows(prior: AR1Prior, size: int) -> tuple[slice, ...]:
    """Sets of rows that can be updated at once. Where neighbours are coupled, the even rows and then the odd."""
    return (slice(0, None, 2), slice(1, None, 2)) if size > 1 and prior.correlations.any() else (slice(None),)


def _candidates(means: Tensor, variances: Tensor | float) -> Candidates:
    """The level is drawn from the same spread as the rows, which keeps that spread from collapsing."""
    rows = means.double()
    rho, quadratic, linear, masses, costs = _coefficients(len(rows), rows.device)
    squares = rows.square() + variances
    energies = quadratic @ torch.stack([squares.sum(0), squares[0] + squares[-1], (rows[1:] * rows[:-1]).sum(0)])
    pulls = linear @ torch.stack([rows.sum(0), rows[0] + rows[-1]])
    levels = pulls / masses
    return Candidates(rho, levels, masses, energies - pulls * levels, costs)


@functools.lru_cache(64)
def _coefficients(size: int, device: torch.device) -> tuple[Tensor, ...]:
    """For each correlation, with P the prior's precision at a variance of 1, what the rows a do not change.

    These are the correlation; the parts of a P a in the sums of the squares, of those at the two ends and of the
    neighbours' products; those of 1 P a in the sums of the rows and of the ends; 1 P 1 + 1; and the cost.
    """
    rho = torch.tensor(CORRELATIONS if size > 2 else CORRELATIONS[:1], dtype=torch.float64, device=device)[:, None]
    quadratic = torch.cat([1 + rho**2, -(rho**2), -2 * rho], 1) / (1 - rho**2)
    linear = torch.cat([1 - rho, rho], 1) / (1 + rho)
    masses = ((1 - rho) * size + 2 * rho) / (1 + rho) + 1
    return rho, quadratic, linear, masses, (size - 1) / 2 * (1 - rho**2).log() + EVIDENCE * (rho > 0)
