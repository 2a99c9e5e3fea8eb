"""The passes over the entries that CP models, Tucker models, unfoldings and least squares need."""

import math
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorcomp.kernels.backends import choose_backend
from tensorcomp.kernels.designs import (
    Design,
    Hadamard,
    Lookup,
    Rows,
    compute_strides,
    count_kronecker_columns,
    renumber_modes,
)
from tensorcomp.kernels.orderings import Fibres, find_held_rows, group_fibres, iterate_row_batches, sort_by_mode
from tensorcomp.observations import Observations, Pattern, get_pattern
from tensorcomp.observations.shards import Ownership, Ranges, sum_over_processes

# Numbers in one batch of Gram matrices, which would otherwise take rank times the memory of the factor.
GRAM_BATCH = 2**23
# Back ends pad ranks up to at most this.
PADDED_RANK = 16
# A sum of more terms than this is made in float64.
LONG_SUM = 16_384
# Fibres of one entry add nothing to a Gram matrix without its diagonal. They are removed above this share of entries.
SINGLE_SHARE = 0.7
# A Tucker model's table may always have this many numbers.
SMALL_TABLE = 2**22
# A larger table may have this many for each entry, so that memory follows the data.
TABLE_PER_ENTRY = 8
# Building a table's row costs about as much as this many entries that read it.
ROW_COST = 60


class RowSystems(NamedTuple):
    """Normal equations for consecutive rows of a factor."""

    grams: Tensor  # (rows, rank, rank)
    moments: Tensor  # (rows, rank)


def make_cp_design(factors: Sequence[Tensor], mode: int) -> Hadamard:
    """Return the design of the factor of `mode` in a CP model."""
    return Hadamard({other: factor for other, factor in enumerate(factors) if other != mode})


def evaluate_cp(indices: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Return the entries of a CP model at `indices`, of shape (count,)."""
    return choose_backend(factors[0]).evaluate_entries(indices, make_cp_design(factors, 0), 0, factors[0])


def compute_mttkrp(data: Observations, factors: Sequence[Tensor], mode: int) -> Tensor:
    """Multiply the unfolding of the values along `mode` by the Khatri-Rao product of the other factors.

    The result has the shape of the factor of `mode`.
    """
    sums = choose_backend(data.values).sum_rows(
        sort_by_mode(data, mode), renumber_modes(make_cp_design(factors, mode), mode)
    )
    return sum_over_processes(sums, get_pattern(data).shard)


def iterate_row_systems(data: Observations, design: Design, mode: int) -> Iterator[RowSystems]:
    """Yield the weighted normal equations of every row of the factor of `mode`, in batches of bounded memory."""
    backend = choose_backend(data.values)
    batch = max(GRAM_BATCH // max(design.rank, PADDED_RANK) ** 2, 1)
    for part in iterate_row_batches(data, mode, batch):
        sums = backend.build_row_systems(part, renumber_modes(design, mode))
        yield RowSystems(*(sum_over_processes(each, get_pattern(data).shard) for each in sums))


def build_row_systems(data: Observations, design: Design, mode: int, weights: Tensor | None = None) -> RowSystems:
    """Return the weighted normal equations of every row of the factor of `mode`, in one batch.

    `weights`, in the order of `sort_by_mode`, take the place of the data's.
    """
    rows = _sort_with_weights(data, mode, weights)
    parts = choose_backend(data.values).build_row_systems(rows, renumber_modes(design, mode))
    return RowSystems(*(sum_over_processes(part, get_pattern(data).shard) for part in parts))


def build_own_row_systems(
    data: Observations, design: Design, mode: int, weights: Tensor | None, ownership: Ownership
) -> RowSystems:
    """Return the normal equations of `build_row_systems` for just the rows that this process solves."""
    if not isinstance(ownership, Ranges):
        return build_row_systems(data, design, mode, weights)
    rows = _sort_with_weights(data, mode, weights)

    def build_part(part: slice) -> tuple[Tensor, Tensor]:
        some = rows._replace(starts=rows.starts[part.start : part.stop + 1])
        return choose_backend(data.values).build_row_systems(some, renumber_modes(design, mode))

    return RowSystems(*ownership.reduce_scattered(build_part, find_held_rows(get_pattern(data), mode)))


def sum_row_terms(starts: Tensor, terms: Tensor) -> Tensor:
    """Return the sum of each row's `terms`, which are in the order of `sort_by_mode`, in float64."""
    return choose_backend(terms).sum_row_terms(starts, terms)


def evaluate_unfolding(indices: Tensor, shape: Sequence[int], mode: int, left: Tensor, right: Tensor) -> Tensor:
    """Return the entries at `indices` of the tensor whose unfolding along `mode` is left @ right.T."""
    return choose_backend(left).evaluate_entries(
        indices, _make_row_lookup(right, shape, _list_other_modes(shape, mode)), mode, left
    )


def multiply_unfolding(pattern: Pattern, values: Tensor, mode: int, block: Tensor) -> Tensor:
    """Multiply the sparse unfolding along `mode` by `block` (columns, width). Columns are in row-major order."""
    return _multiply_sparse(pattern, values, [mode], _list_other_modes(pattern.shape, mode), block)


def multiply_transposed_unfolding(pattern: Pattern, values: Tensor, mode: int, block: Tensor) -> Tensor:
    """Multiply the transpose of the sparse unfolding along `mode` by `block` (size of the mode, width)."""
    return _multiply_sparse(pattern, values, _list_other_modes(pattern.shape, mode), [mode], block)


def make_hollow_gram(
    data: Observations, mode: int, change: Callable[[Tensor], Tensor] | None = None
) -> Callable[[Tensor], Tensor]:
    """Return a function that multiplies by the Gram matrix of the unfolding along `mode`, with its diagonal removed.

    `change` is first applied to each value.
    """
    rows, begins, values = _drop_single_fibres(group_fibres(data, mode))
    values = values.contiguous() if change is None else change(values)
    multiply = choose_backend(values).make_hollow_gram(rows, begins, values, data.shape[mode])
    shard = get_pattern(data).shard
    return lambda block: sum_over_processes(multiply(block), shard)


def _choose_sum_dtype(pattern: Pattern, modes: Sequence[int], terms: Tensor) -> torch.dtype:
    """Return the precision in which to add up the `terms` of entries that agree in `modes`."""
    longest = min(pattern.count, math.prod(pattern.shape) // math.prod(pattern.shape[mode] for mode in modes))
    if longest > LONG_SUM:
        longest = min([longest, *(pattern.count_longest_slice(mode) for mode in modes)])
    return torch.float64 if longest > LONG_SUM else terms.dtype


def _sort_with_weights(data: Observations, mode: int, weights: Tensor | None) -> Rows:
    rows = sort_by_mode(data, mode)
    return rows if weights is None else rows._replace(weights=weights)


def _drop_single_fibres(fibres: Fibres) -> Fibres:
    """Remove the fibres of one entry, if there are enough of them to be worth it."""
    alone = fibres.begins & fibres.begins.roll(-1)
    if not alone.count_nonzero() > SINGLE_SHARE * len(alone):
        return fibres
    kept = alone.logical_not_().nonzero()[:, 0]
    return Fibres(*(part.index_select(0, kept) for part in fibres))


def _multiply_sparse(pattern: Pattern, values: Tensor, rows: list[int], columns: list[int], block: Tensor) -> Tensor:
    """Multiply by `block` the sparse matrix whose rows and columns run over these modes."""
    shape = pattern.shape
    size = math.prod(shape[mode] for mode in rows)
    source = _make_row_lookup(block, shape, columns)
    dtype = _choose_sum_dtype(pattern, rows, values)
    table = choose_backend(values).scatter(
        pattern.indices, values, source, size, compute_strides(shape, rows), {}, dtype
    )
    return table[:, 0]


def _make_row_lookup(matrix: Tensor, shape: Sequence[int], modes: list[int]) -> Lookup:
    """Return the design that looks up a row of `matrix`, whose rows run over `modes`."""
    return Lookup(matrix[:, None], compute_strides(shape, modes), {})


def _list_other_modes(modes: Sized, mode: int) -> list[int]:
    return [other for other in range(len(modes)) if other != mode]


def make_tucker_design(core: Tensor, factors: Sequence[Tensor], mode: int, count: int) -> Lookup:
    """Return the design whose dot product with a row of `factors[mode]` is a Tucker model's value.

    No entry touches the whole core. Some modes are multiplied out with it by dense products, giving a table that
    entries share. An entry then pays only for the ranks of the other, inner, modes. The split is planned for `count`
    entries: dense data tabulate more modes than sparse data.
    """
    tabulated, inner = _plan_table(factors, mode, count)
    rank = core.shape[mode]
    inners = {other: factors[other] for other in inner}
    table = pad(
        core.permute(*tabulated, *inner, mode), (0, choose_backend(core).round_up_rank(rank, core.dtype) - rank)
    )
    for other in reversed(tabulated):  # each is one matrix product, which also brings its mode to the front
        table = torch.tensordot(factors[other], table, ([1], [len(tabulated) - 1]))
    table = table.reshape(-1, count_kronecker_columns(inners), table.shape[-1])
    return Lookup(table[..., :rank], compute_strides([len(factor) for factor in factors], tabulated), inners, table)


def evaluate_tucker(indices: Tensor, core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Return the entries of core x_1 factors[0] x_2 ... at `indices`, of shape (count,)."""
    mode = _find_longest_mode(factors)
    design = make_tucker_design(core, factors, mode, indices.shape[1])
    return choose_backend(core).evaluate_entries(indices, design, mode, factors[mode])


def project_to_core(pattern: Pattern, coefficients: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Multiply the sparse tensor of `coefficients` by each factor's transpose. The result has the core's shape."""
    shape, ranks = zip(*(factor.shape for factor in factors), strict=True)
    mode = _find_longest_mode(factors)
    tabulated, inner = _plan_table(factors, mode, len(coefficients))
    table = choose_backend(coefficients).scatter(
        pattern.indices,
        coefficients,
        _make_row_lookup(factors[mode], shape, [mode]),
        math.prod(shape[other] for other in tabulated),
        compute_strides(shape, tabulated),
        {other: factors[other] for other in inner},
        _choose_sum_dtype(pattern, tabulated, coefficients),
    )
    for other in reversed(tabulated):
        table = factors[other].T @ table.reshape(len(table) // shape[other], shape[other], -1)
    order = [*tabulated, *inner, mode]
    core = torch.movedim(table.reshape([ranks[other] for other in order]), tuple(range(len(order))), tuple(order))
    return sum_over_processes(core, pattern.shard)


def _find_longest_mode(factors: Sequence[Tensor]) -> int:
    """Return the mode that would be dearest to tabulate.

    Of equals it is the last, as entries are sorted by the first.
    """
    return max(range(len(factors)), key=lambda mode: (len(factors[mode]), mode))


def _plan_table(factors: Sequence[Tensor], mode: int, count: int) -> tuple[list[int], list[int]]:
    """Return the modes to tabulate and the inner modes, at the least work that keeps the table small."""
    others = sorted(_list_other_modes(factors, mode), key=lambda other: len(factors[other]))

    def estimate_cost(split: int) -> float:
        rows = math.prod(len(factors[other]) for other in others[:split])
        depth = math.prod(factors[other].shape[1] for other in others[split:])
        numbers = rows * depth * factors[mode].shape[1]
        if split and numbers > max(SMALL_TABLE, TABLE_PER_ENTRY * count, sum(map(Tensor.numel, factors))):
            return math.inf
        return (ROW_COST * rows + count) * depth

    split = min(range(len(others) + 1), key=estimate_cost)
    return sorted(others[:split]), others[split:]
