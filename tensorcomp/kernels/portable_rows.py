"""The work on a factor's rows in plain torch: their small systems, a chunk at a time, and their AR(1) priors."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tensorcomp.kernels.chunking import chunks_of
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Systems

# Added to a diagonal beside the jitter, so that a matrix of zeros has a factor.
TINY = 1e-30
LEAST_VARIANCE = 1e-12


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    lines, columns = torch.tril_indices(*systems.grams.shape[1:], device=guesses.device)
    padded = torch.nn.functional.pad(guesses, (0, 0, 1, 1))
    inverses, pivots = guesses.new_empty((len(guesses), len(lines))), torch.empty_like(guesses)
    for rows, matrices, targets in _assembled(systems, padded):
        residuals = targets[..., None].baddbmm(matrices, guesses[rows, :, None], alpha=-1)
        lower = _cholesky(matrices, jitter)
        inverse_factor = _inverse_of(lower)
        padded[1:-1][rows] += (inverse_factor.mT @ (inverse_factor @ residuals))[..., 0]
        inverses[rows] = (inverse_factor.mT @ inverse_factor)[:, lines, columns]
        pivots[rows] = lower.diagonal(dim1=1, dim2=2).square()
    return padded[1:-1], inverses, pivots


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    padded, means = torch.nn.functional.pad(rows, (0, 0, 1, 1)), torch.empty_like(rows)
    for part, matrices, targets in _assembled(systems, padded):
        lower = _cholesky(matrices, jitter)
        whitened = torch.linalg.solve_triangular(lower, targets[..., None], upper=False)
        if draws is not None:
            whitened = torch.cat([whitened, whitened + draws[part, :, None]], 2)
        solved = torch.linalg.solve_triangular(lower.mT, whitened, upper=True)
        means[part], padded[1:-1][part] = solved[..., 0], solved[..., -1]
    return padded[1:-1], means


def best_chains(means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
    return chains_for(chain_sums(means, variances, table, slice(0, len(means))), table, means.dtype)


def chains_for(sums: Tensor, table: ChainTable, dtype: torch.dtype) -> Chains:
    """The best, from the `chain_sums` of all the rows."""
    size = table.ends.shape[1]
    levels, energies = _chain_energies(sums, table)
    spreads = energies.div_(size).clamp_(min=LEAST_VARIANCE)
    costs, best = table.costs.add(spreads.log(), alpha=size / 2).min(0, keepdim=True)
    chosen = torch.cat([levels.gather(0, best), spreads.gather(0, best), table.correlations.take(best)])
    return Chains(chosen.to(dtype), costs.view(-1))


def drawn_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    levels, energies = _chain_energies(chain_sums(rows, None, table, slice(0, len(rows))), table)
    energies = energies + typical
    costs = (len(rows) + 1) / 2 * energies.log() + table.masses.log() / 2 + table.costs
    best = (costs + draws.races.to(costs).log()).argmin(0, keepdim=True)
    variances = energies.gather(0, best)[0] / draws.normal[1:].square().sum(0)
    levels = levels.gather(0, best)[0] + draws.normal[0] * (variances / table.masses.take(best[0])).sqrt()
    return torch.stack([levels, variances, table.correlations.take(best[0])]).to(rows.dtype)


def chain_sums(rows: Tensor, variances: Tensor | None, table: ChainTable, part: slice) -> Tensor:
    """(5, rank): the sums that `table.quadratic` and then `table.linear` weigh, over a `part` of the rows.

    The `variances` begin at its first row.
    """
    rows, ends, sums = rows[part.start :], table.ends[:, part], []
    for chunk in chunks_of(ends.shape[1], rows.shape[1], rows):
        # float64: with a correlation near 1, the energy is a small difference.
        extended = rows[chunk.start : chunk.stop + 1].double()
        own = extended[: chunk.stop - chunk.start]
        squares = own * own if variances is None else torch.addcmul(variances[chunk], own, own)
        products = (extended[1:] * extended[:-1]).sum(0, keepdim=True)
        sums.append(torch.cat([ends[:, chunk] @ squares, products, ends[:, chunk] @ own]))
    return sum(sums[1:], sums[0])


def _chain_energies(sums: Tensor, table: ChainTable) -> tuple[Tensor, Tensor]:
    """For each correlation and each column: the best level, and the sum of squared innovations around it."""
    energies, pulls = table.quadratic @ sums[:3], table.linear @ sums[3:]
    levels = pulls / table.masses
    return levels, energies.addcmul_(pulls, levels, value=-1)


def _assembled(systems: Systems, padded: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Rows that can be solved at once, with their matrices and right sides. The caller updates `padded` in between."""
    (count, rank), step = systems.moments.shape, 1 if systems.couplings is None else 2
    for first in range(step):
        for chunk in chunks_of(len(range(first, count, step)), rank**2, padded):
            rows = slice(first + step * chunk.start, first + step * chunk.stop, step)
            scales = 1.0 if systems.scales is None else systems.scales[rows, None]
            targets = systems.moments[rows] * scales
            matrices = systems.grams[rows] * (scales if isinstance(scales, float) else scales[..., None])
            if systems.ridges is not None:
                matrices.diagonal(dim1=1, dim2=2).add_(systems.ridges[rows])
            if systems.pulls is not None:
                targets += systems.pulls[rows]
            if systems.couplings is not None:
                targets.addcmul_(padded[:-2][rows] + padded[2:][rows], systems.couplings)
            yield rows, matrices, targets


def _cholesky(matrices: Tensor, jitter: float) -> Tensor:
    """Where rounding has made a matrix indefinite, that of a diagonal bound on it."""
    diagonal = matrices.diagonal(dim1=1, dim2=2).mul_(1 + jitter).add_(TINY)
    lower, failures = torch.linalg.cholesky_ex(matrices)
    return torch.where(failures[:, None, None] > 0, torch.diag_embed((diagonal.shape[1] * diagonal).sqrt()), lower)


def _inverse_of(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)
