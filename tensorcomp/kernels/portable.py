"""The kernels in plain torch, for any device. `backends.Backend` describes each of them in full.

Entries and rows go through in chunks, so that no pass needs much memory.
"""

import functools
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tensorcomp.kernels.chunking import LONGEST_SUM, add_by_group, cut_into_pieces, iterate_chunks, join_pieces
from tensorcomp.kernels.designs import (
    ChainDraws,
    Chains,
    ChainTable,
    Design,
    Hadamard,
    Lookup,
    Picked,
    Rows,
    Systems,
    count_kronecker_columns,
    measure_footprint,
)

# Rows are cut into pieces of at most this many entries and padded to one length, for a batched product.
LONGEST_PIECE = 256
# Added to a diagonal beside the jitter, so that a matrix of zeros has a factor.
TINY = 1e-30
# The least variance of an AR(1) prior, so that that of a constant column has a logarithm.
LEAST_VARIANCE = 1e-12


def round_up_rank(rank: int, dtype: torch.dtype) -> int:
    """Return the rank itself, since torch needs no padding."""
    return rank


def evaluate_entries(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    """Return the dot product of each entry's vector with its row of `factor`."""
    result = factor.new_empty(indices.shape[1])
    for chunk in iterate_chunks(indices.shape[1], measure_footprint(design), factor):
        part = indices[:, chunk]
        result[chunk] = (_gather_vectors(part, design) * factor.index_select(0, part[mode])).sum(1)
    return result


def sum_rows(rows: Rows, design: Hadamard) -> Tensor:
    """Return each row's sum of value * vector, added up a piece at a time."""
    cuts, firsts = cut_into_pieces(rows.starts, len(rows.values), LONGEST_SUM)
    if len(design.factors) == 1:
        ((mode, factor),) = design.factors.items()
        return join_pieces(_sum_segments(rows.indices[mode], factor, cuts, rows.values), firsts)
    sums = rows.values.new_zeros((len(cuts) - 1, design.rank))
    chunks = list(iterate_chunks(len(rows.values), design.rank, sums))
    places = cuts.new_tensor([place for chunk in chunks for place in (chunk.start, chunk.stop - 1)])
    ends = (torch.searchsorted(cuts, places, right=True) - 1).tolist()
    for chunk, first, last in zip(chunks, ends[::2], ends[1::2], strict=True):
        vectors = _gather_vectors(rows.indices[:, chunk], design)
        starts = (cuts[first : last + 2] - chunk.start).clamp(0, len(vectors))
        every = torch.arange(len(vectors), device=sums.device)
        sums[first : last + 1] += _sum_segments(every, vectors, starts, rows.values[chunk])
    return join_pieces(sums, firsts)


def sum_row_terms(starts: Tensor, terms: Tensor) -> Tensor:
    """Return the sum of each row's terms, in float64."""
    return torch.segment_reduce(terms.double(), "sum", offsets=starts, unsafe=True)


def build_row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    """Return each row's Gram matrix and moment, by batched products over pieces of one length."""
    counts = rows.starts.diff()
    entries, longest = torch.stack([counts.sum(), counts.max()]).tolist()
    length = min(entries // len(counts) + 1, LONGEST_PIECE)
    dtype = torch.float64 if longest > LONGEST_SUM * length else rows.values.dtype
    grams = rows.values.new_zeros((len(counts), design.rank, design.rank), dtype=dtype)
    moments = rows.values.new_zeros((len(counts), design.rank), dtype=dtype)

    pieces = (counts + length - 1) // length
    owners = torch.repeat_interleave(pieces)
    earlier = torch.arange(len(owners), device=grams.device) - (pieces.cumsum(0) - pieces)[owners]
    begins, ends = rows.starts[owners] + earlier * length, rows.starts[owners + 1]
    steps = torch.arange(length, device=grams.device)

    for chunk in iterate_chunks(len(owners), max(length * measure_footprint(design), design.rank**2), grams):
        places, end = begins[chunk, None] + steps, ends[chunk, None]
        weights = (places < end).to(rows.values.dtype)
        places = torch.minimum(places, end - 1).flatten()
        if rows.weights is not None:
            weights *= rows.weights.index_select(0, places).view_as(weights)
        indices = torch.stack([along.index_select(0, places) for along in rows.indices])
        vectors = _gather_vectors(indices, design).view(-1, length, design.rank)
        weighted = vectors * weights[..., None]
        add_by_group(grams, owners[chunk], weighted.mT @ vectors, are_sorted=True)
        targets = rows.values.index_select(0, places).view(-1, 1, length)
        add_by_group(moments, owners[chunk], (targets @ weighted).squeeze(1), are_sorted=True)
    return grams.to(rows.values.dtype), moments.to(rows.values.dtype)


def scatter(
    indices: Tensor,
    coefficients: Tensor,
    source: Lookup,
    size: int,
    strides: tuple[int, ...],
    inner: Mapping[int, Tensor],
    dtype: torch.dtype,
) -> Tensor:
    """Apply the adjoint of a lookup, and return its table."""
    result = coefficients.new_zeros((size, count_kronecker_columns(inner), source.rank), dtype=dtype)
    for chunk in iterate_chunks(len(coefficients), result[0].numel(), result):
        part = indices[:, chunk]
        terms = (_gather_vectors(part, source) * coefficients[chunk, None])[:, None]
        if inner:
            terms = _gather_kronecker_rows(part, inner)[..., None] * terms
        add_by_group(result, _find_table_rows(part, strides), terms)
    return result.to(coefficients.dtype)


def add_products(totals: Picked, left: Picked, right: Picked) -> None:
    """Add the elementwise product of each pair of picked rows to the picked row of `totals`, in place."""
    for part in iterate_chunks(len(totals.rows), totals.table.shape[1], totals.table):
        products = left.table.index_select(0, left.rows[part]).mul_(right.table.index_select(0, right.rows[part]))
        add_by_group(totals.table, totals.rows[part], products)


def make_hollow_gram(rows: Tensor, begins: Tensor, entries: Tensor, size: int) -> Callable[[Tensor], Tensor]:
    """Return a function that multiplies by A A^T less its diagonal, as two sparse products."""
    by_column = torch.nn.functional.pad(begins.nonzero()[:, 0], (0, 1), value=len(rows))
    by_row, move = make_sorter(rows, size)
    columns, values = torch.empty_like(rows), torch.empty_like(entries)
    move(begins.cumsum(0, dtype=rows.dtype) - 1, columns)
    move(entries, values)
    diagonal = torch.segment_reduce(values.square(), "sum", offsets=by_row, unsafe=True)

    def multiply(block: Tensor) -> Tensor:
        return (
            _sum_segments(columns, _sum_segments(rows, block, by_column, entries), by_row, values)
            - diagonal[:, None] * block
        )

    return multiply


def make_sorter(keys: Tensor, size: int) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
    """Return where each key begins, and a function that applies the permutation which sorts the keys."""
    ordered, permutation = keys.sort(stable=True)
    permutation = permutation.int()

    def move(source: Tensor, target: Tensor) -> None:
        torch.index_select(source, 0, permutation, out=target)

    return torch.searchsorted(ordered, torch.arange(size + 1, dtype=keys.dtype, device=keys.device)), move


def _gather_vectors(indices: Tensor, design: Design) -> Tensor:
    """Return the design's vector at each entry, of shape (count, rank)."""
    if isinstance(design, Hadamard):
        gathered = (factor.index_select(0, indices[mode]) for mode, factor in design.factors.items())
        return functools.reduce(Tensor.mul_, gathered)
    matrices = design.table.index_select(0, _find_table_rows(indices, design.strides))
    if not design.inner:
        return matrices.squeeze(1)
    return (_gather_kronecker_rows(indices, design.inner)[..., None] * matrices).sum(1)


def _gather_kronecker_rows(indices: Tensor, factors: Mapping[int, Tensor]) -> Tensor:
    """Return for each entry the Kronecker product of its rows of the `factors`."""
    gathered = (factor.index_select(0, indices[mode]) for mode, factor in factors.items())
    return functools.reduce(lambda slow, fast: (slow[:, :, None] * fast[:, None]).flatten(1), gathered)


def _find_table_rows(indices: Tensor, strides: tuple[int, ...]) -> Tensor:
    rows = torch.zeros_like(indices[0], dtype=torch.int64)
    for along, stride in zip(indices, strides, strict=True):
        if stride:
            rows.add_(along, alpha=stride)
    return rows


def _sum_segments(members: Tensor, table: Tensor, starts: Tensor, coefficients: Tensor) -> Tensor:
    """Return each segment's sum of coefficient * table[member]."""
    offsets = starts.to(members.dtype)
    return embedding_bag(members, table, offsets, mode="sum", per_sample_weights=coefficients, include_last_offset=True)


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the systems' solutions, packed inverses and pivots, by Cholesky factors."""
    lines, columns = torch.tril_indices(*systems.grams.shape[1:], device=guesses.device)
    padded = torch.nn.functional.pad(guesses, (0, 0, 1, 1))
    inverses = guesses.new_empty((len(guesses), len(lines)))
    pivots = torch.empty_like(guesses)
    for rows, matrices, targets in _assemble_systems(systems, padded):
        residuals = targets[..., None].baddbmm(matrices, guesses[rows, :, None], alpha=-1)
        lower = _factorise(matrices, jitter)
        inverse_factor = _invert_lower(lower)
        padded[1:-1][rows] += (inverse_factor.mT @ (inverse_factor @ residuals))[..., 0]
        inverses[rows] = (inverse_factor.mT @ inverse_factor)[:, lines, columns]
        pivots[rows] = lower.diagonal(dim1=1, dim2=2).square()
    return padded[1:-1], inverses, pivots


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    """Return the systems' solutions plus the whitened `draws`, and the solutions themselves."""
    padded = torch.nn.functional.pad(rows, (0, 0, 1, 1))
    means = torch.empty_like(rows)
    for part, matrices, targets in _assemble_systems(systems, padded):
        lower = _factorise(matrices, jitter)
        whitened = torch.linalg.solve_triangular(lower, targets[..., None], upper=False)
        if draws is not None:
            whitened = torch.cat([whitened, whitened + draws[part, :, None]], 2)
        solved = torch.linalg.solve_triangular(lower.mT, whitened, upper=True)
        means[part], padded[1:-1][part] = solved[..., 0], solved[..., -1]
    return padded[1:-1], means


def fit_chains(means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
    """Return the best AR(1) prior for each column of independent rows with these moments."""
    return choose_chains(sum_chain_terms(means, variances, table, slice(0, len(means))), table, means.dtype)


def choose_chains(sums: Tensor, table: ChainTable, dtype: torch.dtype) -> Chains:
    """Return the best AR(1) prior for each column, from the `sum_chain_terms` of all the rows."""
    size = table.ends.shape[1]
    levels, energies = _compute_chain_energies(sums, table)
    spreads = energies.div_(size).clamp_(min=LEAST_VARIANCE)
    costs, best = table.costs.add(spreads.log(), alpha=size / 2).min(0, keepdim=True)
    chosen = torch.cat([levels.gather(0, best), spreads.gather(0, best), table.correlations.take(best)])
    return Chains(chosen.to(dtype), costs.view(-1))


def draw_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    """Draw each column's level, variance and correlation from their posterior. Return them as (3, rank)."""
    levels, energies = _compute_chain_energies(sum_chain_terms(rows, None, table, slice(0, len(rows))), table)
    energies = energies + typical
    costs = (len(rows) + 1) / 2 * energies.log() + table.masses.log() / 2 + table.costs
    best = (costs + draws.races.to(costs).log()).argmin(0, keepdim=True)
    variances = energies.gather(0, best)[0] / draws.normal[1:].square().sum(0)
    levels = levels.gather(0, best)[0] + draws.normal[0] * (variances / table.masses.take(best[0])).sqrt()
    return torch.stack([levels, variances, table.correlations.take(best[0])]).to(rows.dtype)


def sum_chain_terms(rows: Tensor, variances: Tensor | None, table: ChainTable, part: slice) -> Tensor:
    """Return the sums (5, rank) that `table.quadratic` and then `table.linear` weigh, over a `part` of the rows.

    The `variances` begin at the part's first row.
    """
    rows, ends = rows[part.start :], table.ends[:, part]
    sums = []
    for chunk in iterate_chunks(ends.shape[1], rows.shape[1], rows):
        # float64: with a correlation near 1, the energy is a small difference.
        extended = rows[chunk.start : chunk.stop + 1].double()
        own = extended[: chunk.stop - chunk.start]
        squares = own * own if variances is None else torch.addcmul(variances[chunk], own, own)
        products = (extended[1:] * extended[:-1]).sum(0, keepdim=True)
        sums.append(torch.cat([ends[:, chunk] @ squares, products, ends[:, chunk] @ own]))
    return sum(sums[1:], sums[0])


def _compute_chain_energies(sums: Tensor, table: ChainTable) -> tuple[Tensor, Tensor]:
    """Return for each correlation and column the best level, and the sum of squared innovations around it."""
    energies, pulls = table.quadratic @ sums[:3], table.linear @ sums[3:]
    levels = pulls / table.masses
    return levels, energies.addcmul_(pulls, levels, value=-1)


def _assemble_systems(systems: Systems, padded: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield rows that can be solved at once, with their matrices and right sides.

    The caller updates `padded` in between.
    """
    count, rank = systems.moments.shape
    step = 1 if systems.couplings is None else 2
    for first in range(step):
        for chunk in iterate_chunks(len(range(first, count, step)), rank**2, padded):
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


def _factorise(matrices: Tensor, jitter: float) -> Tensor:
    """Return the Cholesky factors.

    Where rounding has made a matrix indefinite, a diagonal bound on it is factorised.
    """
    diagonal = matrices.diagonal(dim1=1, dim2=2).mul_(1 + jitter).add_(TINY)
    lower, failures = torch.linalg.cholesky_ex(matrices)
    return torch.where(failures[:, None, None] > 0, torch.diag_embed((diagonal.shape[1] * diagonal).sqrt()), lower)


def _invert_lower(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)
