"""The passes over the entries that CP models, unfoldings and least squares need."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.backends import backend_for
from tensorcomp.kernels.designs import Design, Hadamard, Lookup, strides_over
from tensorcomp.kernels.packed import JITTER
from tensorcomp.observations import Observations, Pattern, pattern_of, rows_of
from tensorcomp.observations.shards import summed

# Numbers in one batch of Gram matrices, which would otherwise take rank times the memory of the factor.
GRAM_BATCH = 2**23
# Back ends pad ranks up to at most this.
PADDED_RANK = 16


class RowSystems(NamedTuple):
    """Normal equations for consecutive rows of a factor."""

    grams: Tensor  # (rows, rank, rank)
    moments: Tensor  # (rows, rank)


def cp_design(factors: Sequence[Tensor], mode: int) -> Hadamard:
    return Hadamard({other: factor for other, factor in enumerate(factors) if other != mode})


def cp_values(indices: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The entries of a CP model at `indices`: (count,)."""
    return backend_for(factors[0]).values(indices, cp_design(factors, 0), 0, factors[0])


def mttkrp(data: Observations, factors: Sequence[Tensor], mode: int) -> Tensor:
    """The unfolding of the values along `mode`, times the Khatri-Rao product of the other factors."""
    sums = backend_for(data.values).row_sums(rows_of(data, mode), cp_design(factors, mode))
    return summed(sums, pattern_of(data).shard)


def row_systems(data: Observations, design: Design, mode: int) -> Iterator[RowSystems]:
    """The weighted normal equations of every row of the factor of `mode`, in batches of bounded memory."""
    rows, backend = rows_of(data, mode), backend_for(data.values)
    batch = max(GRAM_BATCH // max(design.rank, PADDED_RANK) ** 2, 1)
    for first in range(0, data.shape[mode], batch):
        parts = backend.row_systems(rows._replace(starts=rows.starts[first : first + batch + 1]), design)
        yield RowSystems(*(summed(part, pattern_of(data).shard) for part in parts))


def all_row_systems(data: Observations, design: Design, mode: int) -> RowSystems:
    return RowSystems(*backend_for(data.values).row_systems(rows_of(data, mode), design))


def solve_rows(grams: Tensor, ridges: Tensor, targets: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions of (gram + diag(ridge)) x = target, and white `draws` given the inverse as their covariance."""
    return backend_for(grams).solve(grams, ridges, targets, draws, JITTER * torch.finfo(grams.dtype).eps)


def unfolding_values(indices: Tensor, shape: Sequence[int], mode: int, left: Tensor, right: Tensor) -> Tensor:
    """The entries at `indices` of the tensor whose unfolding along `mode` is left @ right.T."""
    return backend_for(left).values(indices, _rows_of(right, shape, _others(shape, mode)), mode, left)


def unfolding_times(pattern: Pattern, values: Tensor, mode: int, block: Tensor) -> Tensor:
    """The sparse unfolding along `mode`, times `block` (columns, width). Columns are in row-major order."""
    return _sparse_times(pattern, values, [mode], _others(pattern.shape, mode), block)


def unfolding_transposed_times(pattern: Pattern, values: Tensor, mode: int, block: Tensor) -> Tensor:
    """The transpose of the sparse unfolding along `mode`, times `block` (size of the mode, width)."""
    return _sparse_times(pattern, values, _others(pattern.shape, mode), [mode], block)


def hollow_gram(pattern: Pattern, values: Tensor, mode: int) -> Callable[[Tensor], Tensor]:
    """Multiplication by the Gram matrix of the sparse unfolding along `mode`, with its diagonal removed."""
    rows, starts, permutation, route = pattern.fibres(mode)
    entries, backend = (route(values) if route else values).index_select(0, permutation), backend_for(values)
    return lambda block: summed(backend.hollow_gram(rows, starts, entries, block), pattern.shard)


def _sparse_times(pattern: Pattern, values: Tensor, rows: list[int], columns: list[int], block: Tensor) -> Tensor:
    shape = pattern.shape
    size, source = math.prod(shape[mode] for mode in rows), _rows_of(block, shape, columns)
    return backend_for(values).scatter(pattern.indices, values, source, size, strides_over(shape, rows), {})[:, 0]


def _rows_of(matrix: Tensor, shape: Sequence[int], modes: list[int]) -> Lookup:
    return Lookup(matrix[:, None], strides_over(shape, modes), {})


def _others(shape: Sequence[int], mode: int) -> list[int]:
    return [other for other in range(len(shape)) if other != mode]
