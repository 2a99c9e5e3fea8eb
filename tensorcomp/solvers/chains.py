"""A learned prior on a factor: each column is a stationary first-order autoregression along the mode."""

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
    """The best chain for each correlation (rows) and each column of a factor."""

    correlations: Tensor
    levels: Tensor
    masses: Tensor  # the precision of the level, in units of that of a row
    energies: Tensor  # the sum of squared innovations, scaled to the variance of a row
    costs: Tensor  # of the correlation itself, in nats


@dataclass(frozen=True)
class Chain:
    """Row i is level + correlation * (row i - 1 less the level) + noise. Each field has one number a column."""

    levels: Tensor
    variances: Tensor  # of a row, not of the noise
    correlations: Tensor

    @classmethod
    def learned(cls, means: Tensor, variances: Tensor) -> tuple[Self, Tensor]:
        """The best chain for independent rows with these moments, and each column's cross-entropy less a constant."""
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
        rho = self.correlations
        unit = 1 / (self.variances * (1 - rho**2))
        precisions = (unit * (1 + rho**2)).repeat(len(means), 1)
        precisions[0] = precisions[-1] = unit
        pulls, tugs = precisions * self.levels, (means - self.levels) * (rho * unit)
        pulls[1:] += tugs[:-1]
        pulls[:-1] += tugs[1:]
        return precisions, pulls

    def select(self, kept: Tensor) -> Self:
        return type(self)(self.levels[kept], self.variances[kept], self.correlations[kept])

    def plus(self, variances: Tensor) -> Self:
        """With more columns, of independent rows around zero."""
        zeros = torch.zeros_like(variances)
        pairs = (self.levels, zeros), (self.variances, variances), (self.correlations, zeros)
        return type(self)(*map(torch.cat, pairs))


def turns(chain: Chain, size: int) -> tuple[slice, ...]:
    """Sets of rows that can be updated at once. Where neighbours are coupled, the even rows and then the odd."""
    return (slice(0, None, 2), slice(1, None, 2)) if size > 1 and chain.correlations.any() else (slice(None),)


def _candidates(means: Tensor, variances: Tensor | float) -> Candidates:
    """The level is drawn from the same spread as the rows, which keeps that spread from collapsing."""
    size, rows = len(means), means.double()
    rho = rows.new_tensor(CORRELATIONS if size > 2 else CORRELATIONS[:1])[:, None]
    squares = rows.square() + variances
    total, ends, lagged = squares.sum(0), squares[0] + squares[-1], (rows[1:] * rows[:-1]).sum(0)
    # With P the chain's precision at a variance of 1, these are E[a P a], 1 P a and 1 P 1 + 1.
    energies = (total + rho**2 * (total - ends) - 2 * rho * lagged) / (1 - rho**2)
    pulls = ((1 - rho) * rows.sum(0) + rho * (rows[0] + rows[-1])) / (1 + rho)
    masses = ((1 - rho) * size + 2 * rho) / (1 + rho) + 1
    costs = (size - 1) / 2 * (1 - rho**2).log() + EVIDENCE * (rho > 0)
    return Candidates(rho, pulls / masses, masses, energies - pulls**2 / masses, costs)
