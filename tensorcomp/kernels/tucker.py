"""Tucker models at entries, without touching the whole core once an entry.

Some modes are multiplied out with the core by dense products, giving a table that entries share. An entry
then pays only for the ranks of the other, inner, modes. Dense data tabulate more modes than sparse data.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorcomp.kernels.backends import backend_for
from tensorcomp.kernels.designs import Lookup, kronecker_size, strides_over
from tensorcomp.kernels.passes import summing_dtype
from tensorcomp.observations import Pattern
from tensorcomp.observations.shards import sum_over_processes

# A table may always have this many numbers, and otherwise no more than a few for each entry.
SMALL_TABLE = 2**22
TABLE_PER_ENTRY = 8
# Building a table's row costs about as much as this many entries that read it.
ROW_COST = 60


def tucker_design(core: Tensor, factors: Sequence[Tensor], mode: int, count: int) -> Lookup:
    """The design whose dot product with a row of `factors[mode]` is the model's value, planned for `count` entries."""
    tabulated, inner = _plan(factors, mode, count)
    rank, inners = core.shape[mode], {other: factors[other] for other in inner}
    table = pad(core.permute(*tabulated, *inner, mode), (0, backend_for(core).padded_rank(rank, core.dtype) - rank))
    for other in reversed(tabulated):  # each is one matrix product, which also brings its mode to the front
        table = torch.tensordot(factors[other], table, ([1], [len(tabulated) - 1]))
    table = table.reshape(-1, kronecker_size(inners), table.shape[-1])
    return Lookup(table[..., :rank], strides_over([len(factor) for factor in factors], tabulated), inners, table)


def tucker_values(indices: Tensor, core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The entries of core x_1 factors[0] x_2 ... at `indices`: (count,)."""
    mode = _longest_mode(factors)
    design = tucker_design(core, factors, mode, indices.shape[1])
    return backend_for(core).values(indices, design, mode, factors[mode])


def core_adjoint(pattern: Pattern, coefficients: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The sparse tensor of `coefficients`, multiplied by each factor's transpose."""
    shape, ranks = zip(*(factor.shape for factor in factors), strict=True)
    mode = _longest_mode(factors)
    tabulated, inner = _plan(factors, mode, len(coefficients))
    table = backend_for(coefficients).scatter(
        pattern.indices,
        coefficients,
        Lookup(factors[mode][:, None], strides_over(shape, [mode]), {}),
        math.prod(shape[other] for other in tabulated),
        strides_over(shape, tabulated),
        {other: factors[other] for other in inner},
        summing_dtype(pattern, tabulated, coefficients),
    )
    for other in reversed(tabulated):
        table = factors[other].T @ table.reshape(len(table) // shape[other], shape[other], -1)
    order = [*tabulated, *inner, mode]
    core = torch.movedim(table.reshape([ranks[other] for other in order]), tuple(range(len(order))), tuple(order))
    return sum_over_processes(core, pattern.shard)


def _longest_mode(factors: Sequence[Tensor]) -> int:
    """The mode that would be dearest to tabulate; of equals, the last, as entries are sorted by the first."""
    return max(range(len(factors)), key=lambda mode: (len(factors[mode]), mode))


def _plan(factors: Sequence[Tensor], mode: int, count: int) -> tuple[list[int], list[int]]:
    """The modes to tabulate and the inner modes, at the least work that keeps the table small."""
    others = sorted((other for other in range(len(factors)) if other != mode), key=lambda other: len(factors[other]))

    def cost(split: int) -> float:
        rows = math.prod(len(factors[other]) for other in others[:split])
        depth = math.prod(factors[other].shape[1] for other in others[split:])
        numbers = rows * depth * factors[mode].shape[1]
        if split and numbers > max(SMALL_TABLE, TABLE_PER_ENTRY * count, sum(map(Tensor.numel, factors))):
            return math.inf
        return (ROW_COST * rows + count) * depth

    split = min(range(len(others) + 1), key=cost)
    return sorted(others[:split]), others[split:]
