"""The passes over the entries that CP models, unfoldings and least squares need."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.backends import backend_for
from tensorcomp.kernels.designs import Design, Hadamard, Lookup, for_rows, strides_over
from tensorcomp.kernels.orderings import Fibres, fibres_of, held_rows, row_batches, rows_of
from tensorcomp.observations import Observations, Pattern, get_pattern
from tensorcomp.observations.ownership import Ownership, Ranges
from tensorcomp.observations.shards import sum_over_processes

# Numbers in one batch of Gram matrices, which would otherwise take rank times the memory of the factor.
GRAM_BATCH = 2**23
# Back ends pad ranks up to at most this.
PADDED_RANK = 16
# A sum of more terms than this is made in float64.
LONG_SUM = 16_384
# Fibres of one entry add nothing to a Gram matrix without its diagonal. They are taken out if they are this share.
LONELY = 0.7


class RowSystems(NamedTuple):
    """Normal equations for consecutive rows of a factor."""

    grams: Tensor  # (rows, rank, rank)
    moments: Tensor  # (rows, rank)


def cp_design(factors: Sequence[Tensor], mode: int) -> Hadamard:
    """That of the factor of `mode` in a CP model."""
    return Hadamard({other: factor for other, factor in enumerate(factors) if other != mode})


def cp_values(indices: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The entries of a CP model at `indices`: (count,)."""
    return backend_for(factors[0]).values(indices, cp_design(factors, 0), 0, factors[0])


def mttkrp(data: Observations, factors: Sequence[Tensor], mode: int) -> Tensor:
    """The unfolding of the values along `mode`, times the Khatri-Rao product of the other factors."""
    sums = backend_for(data.values).row_sums(rows_of(data, mode), for_rows(cp_design(factors, mode), mode))
    return sum_over_processes(sums, get_pattern(data).shard)


def row_systems(data: Observations, design: Design, mode: int) -> Iterator[RowSystems]:
    """The weighted normal equations of every row of the factor of `mode`, in batches of bounded memory."""
    backend = backend_for(data.values)
    batch = max(GRAM_BATCH // max(design.rank, PADDED_RANK) ** 2, 1)
    for part in row_batches(data, mode, batch):
        sums = backend.row_systems(part, for_rows(design, mode))
        yield RowSystems(*(sum_over_processes(each, get_pattern(data).shard) for each in sums))


def all_row_systems(data: Observations, design: Design, mode: int, weights: Tensor | None = None) -> RowSystems:
    """As `row_systems`, in one batch. `weights`, in the order of `rows_of`, take the place of the data's."""
    rows = rows_of(data, mode)
    if weights is not None:
        rows = rows._replace(weights=weights)
    parts = backend_for(data.values).row_systems(rows, for_rows(design, mode))
    return RowSystems(*(sum_over_processes(part, get_pattern(data).shard) for part in parts))


def own_row_systems(
    data: Observations, design: Design, mode: int, weights: Tensor | None, ownership: Ownership
) -> RowSystems:
    """As `all_row_systems`, for the rows that this process solves."""
    if not isinstance(ownership, Ranges):
        return all_row_systems(data, design, mode, weights)
    rows = rows_of(data, mode)
    if weights is not None:
        rows = rows._replace(weights=weights)

    def systems_of(part: slice) -> tuple[Tensor, Tensor]:
        some = rows._replace(starts=rows.starts[part.start : part.stop + 1])
        return backend_for(data.values).row_systems(some, for_rows(design, mode))

    return RowSystems(*ownership.reduce_scattered(systems_of, held_rows(get_pattern(data), mode)))


def row_totals(starts: Tensor, terms: Tensor) -> Tensor:
    """The sum of each row's `terms`, which are in the order of `rows_of`, in float64."""
    return backend_for(terms).row_totals(starts, terms)


def unfolding_values(indices: Tensor, shape: Sequence[int], mode: int, left: Tensor, right: Tensor) -> Tensor:
    """The entries at `indices` of the tensor whose unfolding along `mode` is left @ right.T."""
    return backend_for(left).values(indices, _rows_of(right, shape, _others(shape, mode)), mode, left)


def unfolding_times(pattern: Pattern, values: Tensor, mode: int, block: Tensor) -> Tensor:
    """The sparse unfolding along `mode`, times `block` (columns, width). Columns are in row-major order."""
    return _sparse_times(pattern, values, [mode], _others(pattern.shape, mode), block)


def unfolding_transposed_times(pattern: Pattern, values: Tensor, mode: int, block: Tensor) -> Tensor:
    """The transpose of the sparse unfolding along `mode`, times `block` (size of the mode, width)."""
    return _sparse_times(pattern, values, _others(pattern.shape, mode), [mode], block)


def hollow_gram(
    data: Observations, mode: int, change: Callable[[Tensor], Tensor] | None = None
) -> Callable[[Tensor], Tensor]:
    """Multiplication by the Gram matrix of the unfolding along `mode`, with its diagonal removed.

    `change` is first applied to each value.
    """
    rows, begins, values = _shared(fibres_of(data, mode))
    values = values.contiguous() if change is None else change(values)
    times, shard = backend_for(values).hollow_gram(rows, begins, values, data.shape[mode]), get_pattern(data).shard
    return lambda block: sum_over_processes(times(block), shard)


def summing_dtype(pattern: Pattern, modes: Sequence[int], terms: Tensor) -> torch.dtype:
    """The precision in which to add up the `terms` of entries that agree in `modes`."""
    longest = min(pattern.count, math.prod(pattern.shape) // math.prod(pattern.shape[mode] for mode in modes))
    if longest > LONG_SUM:
        longest = min([longest, *(pattern.count_longest_slice(mode) for mode in modes)])
    return torch.float64 if longest > LONG_SUM else terms.dtype


def _shared(fibres: Fibres) -> Fibres:
    alone = fibres.begins & fibres.begins.roll(-1)
    if not alone.count_nonzero() > LONELY * len(alone):
        return fibres
    kept = alone.logical_not_().nonzero()[:, 0]
    return Fibres(*(part.index_select(0, kept) for part in fibres))


def _sparse_times(pattern: Pattern, values: Tensor, rows: list[int], columns: list[int], block: Tensor) -> Tensor:
    shape = pattern.shape
    size, source = math.prod(shape[mode] for mode in rows), _rows_of(block, shape, columns)
    dtype = summing_dtype(pattern, rows, values)
    return backend_for(values).scatter(pattern.indices, values, source, size, strides_over(shape, rows), {}, dtype)[
        :, 0
    ]


def _rows_of(matrix: Tensor, shape: Sequence[int], modes: list[int]) -> Lookup:
    return Lookup(matrix[:, None], strides_over(shape, modes), {})


def _others(shape: Sequence[int], mode: int) -> list[int]:
    return [other for other in range(len(shape)) if other != mode]
