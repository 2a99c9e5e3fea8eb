"""The passes that take the entries one by one: values, the adjoint of a lookup, messages, and a counting sort."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from tensorcomp.kernels import portable
from tensorcomp.kernels.cpu.compiling import (
    TASKS_A_THREAD,
    Fixed,
    Kernel,
    Task,
    count_lanes,
    count_threads,
    split_evenly,
)
from tensorcomp.kernels.cpu.designs import (
    Factor,
    Products,
    Table,
    iterate_panels,
    lay_out_design,
    lay_out_factor,
    lay_out_table,
    round_up_rank,
)
from tensorcomp.kernels.cpu.language import Array, Variable, least, span, sum_lanes
from tensorcomp.kernels.designs import Design, Lookup, Picked, count_kronecker_columns, measure_footprint
from tensorcomp.support.devices import allocate

# Four sums across lanes cost little more than one.
GROUP = 4


def evaluate_entries(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    """Return the dot product of each entry's vector with its row of `factor`."""
    count = indices.shape[1]
    if 0 < count < GROUP:
        return evaluate_entries(indices.repeat(1, GROUP), design, mode, factor)[:count]
    out = allocate((count,), factor)
    threads = count_threads(count * (measure_footprint(design) // 8 + 1))
    bounds = split_evenly(count, max(min(threads * TASKS_A_THREAD, count // GROUP), 1))
    _evaluate_entries(
        bounds, threads, lay_out_design(design, indices), lay_out_factor(indices[mode].contiguous(), factor), out
    )
    return out


@Kernel
def _evaluate_entries(task: Task, design: Products | Table, factor: Factor, out: Array) -> None:
    for group in span(task.begin, task.end, GROUP):
        first = least(group, task.end - GROUP)  # the last group may overlap the one before it
        totals = [Variable(-out.zeros()) for _ in range(GROUP)]  # adding to minus zero takes no instruction
        for columns in iterate_panels(design.width, out.lanes):
            for place, total in enumerate(totals):
                row = factor.row(first + place)
                for column, vector in zip(columns, design.load_vectors(first + place, columns), strict=True):
                    total.add(vector * row.vector(column))
        out[first] = sum_lanes(totals)


def scatter(
    indices: Tensor,
    coefficients: Tensor,
    source: Lookup,
    size: int,
    strides: tuple[int, ...],
    inner: Mapping[int, Tensor],
    dtype: torch.dtype,
) -> Tensor:
    """Apply the adjoint of a lookup, and return its table. No two tasks write to the same memory."""
    indices = indices.contiguous()
    count, depth = len(coefficients), count_kronecker_columns(inner)
    threads = count_threads(count * depth)
    if strides[0] and count:
        # The entries are sorted by mode 0, so tasks that do not share a slice write to different rows.
        slices = indices[0, split_evenly(count, threads)[:-1]]
        bounds = [*torch.searchsorted(indices[0], slices).tolist(), count]
        copies = 1
    else:
        # Each task needs its own copy of the result, which is worth clearing only if it has as many entries as rows.
        copies = threads = max(1, min(threads, count // size))
        bounds = split_evenly(count, threads)
    out = coefficients.new_zeros((copies, size, depth, round_up_rank(source.rank, coefficients.dtype)), dtype=dtype)
    target = lay_out_table(Lookup(out, strides, inner), out, indices.unbind())
    apart = out[0].numel() if copies > 1 else 0
    _scatter(bounds, threads, coefficients.contiguous(), lay_out_design(source, indices), target, apart)
    total = out[0] if copies == 1 else out.sum(0)
    return total[..., : source.rank].to(coefficients.dtype)


@Kernel
def _scatter(task: Task, coefficients: Array, source: Table, target: Table, apart: int) -> None:
    target = target._replace(numbers=target.numbers.after(task.number * apart).with_lanes(coefficients.lanes))
    for entry in span(task.begin, task.end):
        for columns in iterate_panels(source.width, coefficients.lanes):
            vectors = [vector * coefficients[entry] for vector in source.load_vectors(entry, columns)]
            for row, scale in target.iterate_levels(entry):
                for column, vector in zip(columns, vectors, strict=True):
                    row[column] = row.vector(column) + vector * scale


def add_products(totals: Picked, left: Picked, right: Picked) -> None:
    """Add the elementwise product of each pair of picked rows to the picked row of `totals`, in place.

    One thread does it all, since any two products may go to the same row.
    """
    width = totals.table.shape[1]
    if width % count_lanes(totals.table.dtype):
        portable.add_products(totals, left, right)
        return
    arrays = [(each.table.contiguous(), each.rows.contiguous()) for each in (totals, left, right)]
    _add_products([0, len(totals.rows)], 1, *arrays, Fixed(width))


@Kernel
def _add_products(
    task: Task, totals: Sequence[Array], left: Sequence[Array], right: Sequence[Array], width: int
) -> None:
    for entry in span(task.begin, task.end):
        total, first, second = (table.after(rows[entry] * width) for table, rows in (totals, left, right))
        for column in range(0, width, total.lanes):
            total[column] = total.vector(column) + first.vector(column) * second.vector(column)


def make_sorter(keys: Tensor, size: int) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
    """Prepare a stable counting sort, which moves an array in one pass and keeps no permutation.

    Return where each key begins, and the function that moves an array.
    """
    threads = min(count_threads(len(keys)), max(len(keys) // size, 1))
    bounds = split_evenly(len(keys), threads)
    counts = keys.new_zeros((threads, size), dtype=torch.int64)
    _count_keys(bounds, threads, keys, size, counts)
    starts = torch.nn.functional.pad(counts.sum(0).cumsum(0), (1, 0))
    places = starts[:-1] + counts.cumsum(0) - counts  # where each task's first entry of each key goes

    def move(source: Tensor, target: Tensor) -> None:
        bits = torch.int32 if source.itemsize == 4 else torch.int64
        _move_entries(bounds, threads, keys, size, places.clone(), source.contiguous().view(bits), target.view(bits))

    return starts, move


@Kernel
def _count_keys(task: Task, keys: Array, size: int, counts: Array) -> None:
    counts = counts.after(task.number * size)
    for entry in span(task.begin, task.end):
        counts[keys[entry]] += 1


@Kernel
def _move_entries(task: Task, keys: Array, size: int, places: Array, source: Array, target: Array) -> None:
    places = places.after(task.number * size)
    for entry in span(task.begin, task.end):
        key = keys[entry]
        place = places[key]
        target[place] = source[entry]
        places[key] = place + 1
