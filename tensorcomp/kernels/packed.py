"""Many small symmetric matrices, one in each row of a tensor: the lower triangle, line by line."""

import functools
import math

import torch
from torch import Tensor


def diagonal(matrices: Tensor) -> Tensor:
    """(rows, rank)."""
    return matrices.index_select(-1, _places(matrices).diagonal())


def unpacked(matrix: Tensor) -> Tensor:
    """One of them, as a square."""
    return matrix.take(_places(matrix))


def inner(matrices: Tensor, square: Tensor) -> Tensor:
    """The trace of the product of each with one symmetric matrix."""
    elements, multiples = _triangle(len(square), square.device)
    return matrices @ (square.take(elements) * multiples)


def _places(matrices: Tensor) -> Tensor:
    return _square(math.isqrt(2 * matrices.shape[-1]), matrices.device)


@functools.lru_cache(64)
def _square(rank: int, device: torch.device) -> Tensor:
    """Where each element of a square matrix is packed."""
    numbers = torch.arange(rank, device=device)
    lines, columns = numbers.maximum(numbers[:, None]), numbers.minimum(numbers[:, None])
    return lines * (lines + 1) // 2 + columns


@functools.lru_cache(64)
def _triangle(rank: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each packed element's place in a square matrix, and how often it occurs there."""
    lines, columns = torch.tril_indices(rank, rank, device=device)
    return lines * rank + columns, 1 + (lines != columns)
