"""The passes that take the entries one by one, in any order: values, and the adjoint of a lookup."""

from collections.abc import Mapping

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Task, even_bounds
from tensorcomp.kernels.cpu.designs import Factor, Products, Table, factor_of, laid_out, padded_rank, panels, table_of
from tensorcomp.kernels.cpu.language import Array, Variable, lane_sums, least, span
from tensorcomp.kernels.cpu.threads import thread_count
from tensorcomp.kernels.designs import Design, Lookup, footprint, kronecker_size
from tensorcomp.support.memory import allocate

# Four sums across lanes cost little more than one.
GROUP = 4
# A thread that is held up leaves its other tasks to the rest.
TASKS_A_THREAD = 8


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    count = indices.shape[1]
    if 0 < count < GROUP:
        return values(indices.repeat(1, GROUP), design, mode, factor)[:count]
    out = allocate((count,), factor)
    threads = thread_count(count * (footprint(design) // 8 + 1))
    bounds = even_bounds(count, max(min(threads * TASKS_A_THREAD, count // GROUP), 1))
    _values(bounds, threads, laid_out(design, indices), factor_of(indices[mode].contiguous(), factor), out)
    return out


@Kernel
def _values(task: Task, design: Products | Table, factor: Factor, out: Array) -> None:
    for group in span(task.begin, task.end, GROUP):
        first = least(group, task.end - GROUP)  # the last group may overlap the one before it
        totals = [Variable(-out.zeros()) for _ in range(GROUP)]  # adding to minus zero takes no instruction
        for columns in panels(design.width, out.lanes):
            for place, total in enumerate(totals):
                row = factor.row(first + place)
                for column, vector in zip(columns, design.vectors(first + place, columns), strict=True):
                    total.add(vector * row.vector(column))
        out[first] = lane_sums(totals)


def scatter(
    indices: Tensor,
    coefficients: Tensor,
    source: Lookup,
    size: int,
    strides: tuple[int, ...],
    inner: Mapping[int, Tensor],
    dtype: torch.dtype,
) -> Tensor:
    indices, count, depth = indices.contiguous(), len(coefficients), kronecker_size(inner)
    threads = thread_count(count * depth)
    if strides[0] and count:
        # The entries are sorted by mode 0, so tasks that do not share a slice write to different rows.
        slices = indices[0, even_bounds(count, threads)[:-1]]
        bounds, copies = [*torch.searchsorted(indices[0], slices).tolist(), count], 1
    else:
        # Each task needs its own copy of the result, which is worth clearing only if it has as many entries as rows.
        copies = threads = max(1, min(threads, count // size))
        bounds = even_bounds(count, threads)
    out = coefficients.new_zeros((copies, size, depth, padded_rank(source.rank, coefficients.dtype)), dtype=dtype)
    target = table_of(Lookup(out, strides, inner), out, indices.unbind())
    apart = out[0].numel() if copies > 1 else 0
    _scatter(bounds, threads, coefficients.contiguous(), laid_out(source, indices), target, apart)
    total = out[0] if copies == 1 else out.sum(0)
    return total[..., : source.rank].to(coefficients.dtype)


@Kernel
def _scatter(task: Task, coefficients: Array, source: Table, target: Table, apart: int) -> None:
    target = target._replace(numbers=target.numbers.after(task.number * apart).in_vectors_of(coefficients.lanes))
    for entry in span(task.begin, task.end):
        for columns in panels(source.width, coefficients.lanes):
            vectors = [vector * coefficients[entry] for vector in source.vectors(entry, columns)]
            for row, scale in target.levels(entry):
                for column, vector in zip(columns, vectors, strict=True):
                    row[column] = row.vector(column) + vector * scale
