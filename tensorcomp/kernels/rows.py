"""Work on all the rows of a factor at once: solving for them, reading their systems' inverses, and adding to them.

The inverses are packed: each symmetric matrix is one row of a tensor, which holds its lower triangle line by line.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels import portable
from tensorcomp.kernels.backends import choose_backend
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Picked, Systems
from tensorcomp.observations.shards import Ownership, Ranges

# Roundings of the diagonal that are added to it, so that a singular matrix has an inverse.
JITTER = 32


class Inverted(NamedTuple):
    """The solutions of the rows' systems, with their inverses and pivots."""

    solutions: Tensor  # (rows, rank)
    inverses: Tensor  # packed
    pivots: Tensor  # (rows, rank): their product is the determinant


def invert_rows(systems: Systems, guesses: Tensor) -> Inverted:
    """Solve and invert each row's system. The error of a solution is in proportion to that of its guess."""
    return Inverted(*choose_backend(guesses).invert(systems, guesses, compute_jitter(guesses)))


def solve_rows(systems: Systems) -> Tensor:
    """Return the solutions (rows, rank) of systems that are not coupled."""
    moments = systems.moments
    return choose_backend(moments).solve(systems, moments, None, compute_jitter(moments))[0]


def draw_rows(systems: Systems, rows: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Take a Gibbs sweep from `rows`, with the matrices as precisions.

    Return the new rows and their conditional means.
    """
    return choose_backend(rows).solve(systems, rows, normal, compute_jitter(rows))


def fit_chains(means: Tensor, variances: Tensor, table: ChainTable, ownership: Ownership | None = None) -> Chains:
    """Return the AR(1) prior of least cross-entropy for each column of independent rows with these moments.

    The `variances` are those of the rows that this process solves.
    """
    if not isinstance(ownership, Ranges):
        return choose_backend(means).fit_chains(means, variances, table)
    (sums,) = ownership.sum_totals(portable.sum_chain_terms(means, variances, table, ownership.own_rows))
    return portable.choose_chains(sums, table, means.dtype)


def draw_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    """Draw each column's level, variance and correlation from their posterior given the `rows`, as (3, rank).

    The prior of the variance is worth one more row of the `typical` one.
    """
    return choose_backend(rows).draw_chains(rows, typical, draws, table)


def compute_jitter(like: Tensor) -> float:
    """Return the share of a diagonal that is added to it, in the precision of `like`."""
    return JITTER * torch.finfo(like.dtype).eps


def take_packed_diagonals(matrices: Tensor) -> Tensor:
    """Return the diagonals of packed matrices, of shape (rows, rank)."""
    return matrices.index_select(-1, _index_square(matrices.shape[-1], matrices.device).diagonal())


def unpack_symmetric(matrices: Tensor) -> Tensor:
    """Return packed matrices as squares, of shape (..., rank, rank)."""
    places = _index_square(matrices.shape[-1], matrices.device)
    return matrices.gather(-1, places.flatten().expand(*matrices.shape[:-1], -1)).unflatten(-1, places.shape)


def trace_packed_products(matrices: Tensor, square: Tensor) -> Tensor:
    """Return the trace of the product of each packed matrix with one symmetric `square`, of shape (rows,)."""
    elements, multiples = _index_triangle(len(square), square.device)
    return matrices @ (square.take(elements) * multiples)


@functools.lru_cache(64)
def _index_square(length: int, device: torch.device) -> Tensor:
    """Return where each element of a square matrix lies among `length` packed numbers, of shape (rank, rank)."""
    numbers = torch.arange(math.isqrt(2 * length), device=device)
    lines, columns = numbers.maximum(numbers[:, None]), numbers.minimum(numbers[:, None])
    return lines * (lines + 1) // 2 + columns


@functools.lru_cache(64)
def _index_triangle(rank: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return each packed element's flat place in a square matrix, and how often it occurs there."""
    lines, columns = torch.tril_indices(rank, rank, device=device)
    return lines * rank + columns, 1 + (lines != columns)


def add_products(totals: Picked, left: Picked, right: Picked) -> None:
    """Add the elementwise product of each pair of picked rows to the picked row of `totals`, in place.

    It is one round of messages on a graph, and with the roles exchanged it is that round's gradient.
    """
    choose_backend(totals.table).add_products(totals, left, right)
