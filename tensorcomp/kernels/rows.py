"""Solving for all the rows of a factor at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels import portable_rows
from tensorcomp.kernels.backends import backend_for
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Systems
from tensorcomp.observations.ownership import Ownership, Ranges

# Roundings of the diagonal that are added to it, so that a singular matrix has an inverse.
JITTER = 32


class Inverted(NamedTuple):
    """What `invert_rows` finds."""

    solutions: Tensor  # (rows, rank)
    inverses: Tensor  # packed
    pivots: Tensor  # (rows, rank): their product is the determinant


def invert_rows(systems: Systems, guesses: Tensor) -> Inverted:
    """The error of a solution is in proportion to that of its guess."""
    return Inverted(*backend_for(guesses).invert(systems, guesses, _jitter(guesses)))


def solve_rows(systems: Systems) -> Tensor:
    """The solutions of systems that are not coupled."""
    moments = systems.moments
    return backend_for(moments).solve(systems, moments, None, _jitter(moments))[0]


def draw_rows(systems: Systems, rows: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """A Gibbs sweep from `rows`, with the matrices as precisions: the new rows, and their conditional means."""
    return backend_for(rows).solve(systems, rows, normal, _jitter(rows))


def best_chains(means: Tensor, variances: Tensor, table: ChainTable, ownership: Ownership | None = None) -> Chains:
    """The AR(1) prior of least cross-entropy for each column of independent rows with these moments.

    The `variances` are those of the rows that this process solves.
    """
    if not isinstance(ownership, Ranges):
        return backend_for(means).best_chains(means, variances, table)
    (sums,) = ownership.sum_totals(portable_rows.chain_sums(means, variances, table, ownership.own_rows))
    return portable_rows.chains_for(sums, table, means.dtype)


def drawn_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    """(3, rank): each column's level, variance and correlation, from their posterior given the `rows`.

    The prior of the variance is worth one more row of the `typical` one.
    """
    return backend_for(rows).drawn_chains(rows, typical, draws, table)


def _jitter(like: Tensor) -> float:
    return JITTER * torch.finfo(like.dtype).eps
