"""Many small symmetric matrices, one in each row of a tensor: the lower triangle, line by line."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.backends import backend_for

# Roundings of the diagonal that are added to it, so that a singular matrix has an inverse.
JITTER = 32


class Inverted(NamedTuple):
    inverses: Tensor  # packed
    solutions: Tensor  # (rows, rank)
    pivots: Tensor  # (rows, rank): their product is the determinant


def invert(matrices: Tensor, ridges: Tensor, targets: Tensor, guesses: Tensor) -> Inverted:
    """Solve (matrix + diag(ridge)) x = target in each row. The error of x is in proportion to that of the guess."""
    jitter = JITTER * torch.finfo(matrices.dtype).eps
    return Inverted(*backend_for(matrices).invert(matrices, ridges, targets, guesses, jitter))


def add_outer(matrices: Tensor, vectors: Tensor) -> Tensor:
    """matrices + x x^T for each row x of `vectors`, in place."""
    backend_for(matrices).add_outer(matrices, vectors)
    return matrices


def rank_of(matrices: Tensor) -> int:
    return math.isqrt(2 * matrices.shape[-1])


def diagonal(matrices: Tensor) -> Tensor:
    return matrices.index_select(-1, _diagonal_places(rank_of(matrices), matrices.device))


def inner(matrices: Tensor, others: Tensor) -> Tensor:
    """The trace of the product of each pair, in float64. `others` may be a single matrix."""
    if others.ndim == 1:
        return (2 * (matrices @ others) - diagonal(matrices) @ diagonal(others)).double()
    products = matrices * others
    return 2 * products.sum(1).double() - diagonal(products).sum(1)


def select(matrices: Tensor, kept: Tensor) -> Tensor:
    """The lines and columns that the boolean `kept` marks."""
    lines, columns = torch.tril_indices(len(kept), len(kept), device=kept.device)
    return matrices.index_select(1, (kept[lines] & kept[columns]).nonzero()[:, 0])


def widen(matrices: Tensor, vectors: Tensor) -> Tensor:
    """With more lines and columns, taken from x x^T for each row x of the longer `vectors`."""
    rank = vectors.shape[1]
    wider = add_outer(vectors.new_zeros((len(vectors), rank * (rank + 1) // 2)), vectors)
    wider[:, : matrices.shape[1]] = matrices
    return wider


@functools.lru_cache(64)
def _diagonal_places(rank: int, device: torch.device) -> Tensor:
    lines = torch.arange(rank, device=device)
    return lines * (lines + 3) // 2
