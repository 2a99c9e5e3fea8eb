"""The Triton programs for the AR(1) priors of a factor. A program takes one column, with all its correlations."""

import triton
import triton.language as tl


@triton.jit
def _energies(
    size: tl.tensor, rank: tl.tensor, candidates: tl.tensor, means: tl.tensor, variances: tl.tensor,
    quadratic: tl.tensor, linear: tl.tensor, masses: tl.tensor, UNCERTAIN: tl.constexpr, BLOCK: tl.constexpr,
    CANDIDATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """For each correlation, the best level and the energy around it. In float64: it is a small difference of sums."""
    column, first = tl.program_id(0).to(tl.int64), 0
    totals, squares = tl.zeros((BLOCK,), tl.float64), tl.zeros((BLOCK,), tl.float64)
    end_totals, end_squares = tl.zeros((BLOCK,), tl.float64), tl.zeros((BLOCK,), tl.float64)
    products = tl.zeros((BLOCK,), tl.float64)
    while first < size:
        rows = first + tl.arange(0, BLOCK)
        places = rows.to(tl.int64) * rank + column
        values = tl.load(means + places, rows < size, 0).to(tl.float64)
        seconds = values * values
        if UNCERTAIN:
            seconds += tl.load(variances + places, rows < size, 0).to(tl.float64)
        ends = (rows == 0).to(tl.float64) + (rows == size - 1).to(tl.float64)
        totals += values
        squares += seconds
        end_totals += ends * values
        end_squares += ends * seconds
        products += values * tl.load(means + places + rank, rows + 1 < size, 0).to(tl.float64)
        first += BLOCK

    each = tl.arange(0, CANDIDATES)
    live = each < candidates
    energies = tl.load(quadratic + 3 * each, live, 0) * tl.sum(squares, 0)
    energies += tl.load(quadratic + 3 * each + 1, live, 0) * tl.sum(end_squares, 0)
    energies += tl.load(quadratic + 3 * each + 2, live, 0) * tl.sum(products, 0)
    pulls = tl.load(linear + 2 * each, live, 0) * tl.sum(totals, 0)
    pulls += tl.load(linear + 2 * each + 1, live, 0) * tl.sum(end_totals, 0)
    levels = pulls / tl.load(masses + each, live, 1)
    return levels, energies - pulls * levels


@triton.jit
def _chosen(values: tl.tensor, best: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(best, values, 0), 0)


@triton.jit
def best_chains(
    size: tl.tensor, rank: tl.tensor, candidates: tl.tensor, means: tl.tensor, correlations: tl.tensor,
    quadratic: tl.tensor, linear: tl.tensor, masses: tl.tensor, costs: tl.tensor, variances: tl.tensor,
    parameters: tl.tensor, entropies: tl.tensor, BLOCK: tl.constexpr, CANDIDATES: tl.constexpr, LEAST: tl.constexpr,
) -> None:  # fmt: skip
    column, each = tl.program_id(0), tl.arange(0, CANDIDATES)
    live = each < candidates
    levels, energies = _energies(
        size, rank, candidates, means, variances, quadratic, linear, masses, True, BLOCK, CANDIDATES
    )
    spreads = tl.maximum(energies / size, LEAST)
    found = tl.load(costs + each, live, float("inf")) + tl.log(spreads) * size / 2
    best = each == tl.argmin(found, 0)
    tl.store(parameters + column, _chosen(levels, best))
    tl.store(parameters + rank + column, _chosen(spreads, best))
    tl.store(parameters + 2 * rank + column, _chosen(tl.load(correlations + each, live, 0), best))
    tl.store(entropies + column, tl.min(found, 0))


@triton.jit
def drawn_chains(
    size: tl.tensor, rank: tl.tensor, candidates: tl.tensor, rows: tl.tensor, correlations: tl.tensor,
    quadratic: tl.tensor, linear: tl.tensor, masses: tl.tensor, costs: tl.tensor, typical: tl.tensor, races: tl.tensor,
    normal: tl.tensor, parameters: tl.tensor, BLOCK: tl.constexpr, CANDIDATES: tl.constexpr,
) -> None:  # fmt: skip
    column, each = tl.program_id(0), tl.arange(0, CANDIDATES)
    live = each < candidates
    levels, energies = _energies(
        size, rank, candidates, rows, rows, quadratic, linear, masses, False, BLOCK, CANDIDATES
    )
    energies += tl.load(typical).to(tl.float64)
    precisions = tl.load(masses + each, live, 1)
    found = tl.load(costs + each, live, float("inf")) + (tl.log(energies) * (size + 1) + tl.log(precisions)) / 2
    found += tl.log(tl.load(races + each * rank + column, live, 1).to(tl.float64))
    best = each == tl.argmin(found, 0)

    chi_squared, first = tl.zeros((BLOCK,), tl.float64), 1
    while first < size + 2:
        steps = first + tl.arange(0, BLOCK)
        drawn = tl.load(normal + steps.to(tl.int64) * rank + column, steps < size + 2, 0).to(tl.float64)
        chi_squared += drawn * drawn
        first += BLOCK
    variance = _chosen(energies, best) / tl.sum(chi_squared, 0)
    deviation = tl.load(normal + column) * tl.sqrt(variance / _chosen(precisions, best))
    tl.store(parameters + column, _chosen(levels, best) + deviation)
    tl.store(parameters + rank + column, variance)
    tl.store(parameters + 2 * rank + column, _chosen(tl.load(correlations + each, live, 0), best))
