"""The gaps of a table's rows under the components of a Gaussian mixture, with a component in each lane."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Scratch, Task, count_lanes, count_threads
from tensorcomp.kernels.cpu.lanes import (
    Lanes,
    add_multiple,
    factorise_triangle,
    invert_factor,
    solve_backwards,
    solve_forwards,
    square_inverse_factor,
    sum_products,
)
from tensorcomp.kernels.cpu.language import Array, Value, Variable, least, span, when
from tensorcomp.kernels.designs import ConditionedGaps, GappedRows, Gaussians, weigh_components
from tensorcomp.kernels.rows import unpack_symmetric

# A task has so many rows. Its sums are in the rows' own precision, and do not depend on the number of threads.
ROWS_A_TASK = 1024


class Layout(NamedTuple):
    """The rows, and the components in blocks of as many as a vector has lanes."""

    known: Any  # (rows, width)
    starts: Any  # of each row's gaps among the columns
    columns: Any
    means: Any  # (blocks, width, lanes)
    precisions: Any  # (blocks, width, width, lanes)
    rows: Any
    width: Any
    blocks: Any
    jitter: Any  # an array of one number


class Row(NamedTuple):
    """One row under one block of components, with room to work on it."""

    number: Value
    block: Value
    first: Value  # of its gaps, among those of all the rows
    gaps: Value  # how many it has
    precisions: Lanes
    deviations: Lanes  # from the means; zero in the gaps, and followed by a one
    target: Lanes
    spare: Lanes
    triangle: Lanes


def condition_gaps(rows: GappedRows, mixture: Gaussians, jitter: float, with_variances: bool) -> ConditionedGaps:
    """Return the responsibilities for each row, and each component's conditional shifts and variances of the gaps."""
    responsibilities, shifts, variances = _condition_in_blocks(
        _lay_out(rows, mixture, jitter), rows, mixture, with_variances
    )
    return ConditionedGaps(*(each[:, : len(mixture.means)] for each in (responsibilities, shifts, variances)))


def sum_completed_moments(rows: GappedRows, mixture: Gaussians, jitter: float) -> Tensor:
    """Return the sums (components, width + 1, width + 1) that `gaps.sum_completed_moments` describes."""
    layout = _lay_out(rows, mixture, jitter)
    responsibilities, shifts, _ = _condition_in_blocks(layout, rows, mixture, False)
    size, lanes = layout.width + 1, layout.means.shape[2]
    totals = responsibilities.view(layout.rows, layout.blocks, lanes) @ responsibilities.new_ones(lanes)
    sums = shifts.new_zeros((math.ceil(layout.rows / ROWS_A_TASK), layout.blocks, size * (size + 1) // 2, lanes))
    _launch(_sum_moments, layout, responsibilities, totals, shifts, sums)
    packed = sums.sum(0).mT.flatten(0, 1)[: len(mixture.means)]
    return unpack_symmetric(packed)


def _lay_out(rows: GappedRows, mixture: Gaussians, jitter: float) -> Layout:
    lanes, (components, width) = count_lanes(rows.known.dtype), mixture.means.shape
    blocks = math.ceil(components / lanes)
    numbers = torch.arange(blocks * lanes, device="cpu").clamp_(max=components - 1).view(blocks, lanes)
    means, precisions = (each[numbers].movedim(1, -1).contiguous() for each in (mixture.means, mixture.precisions))
    jitters = rows.known.new_tensor([jitter])
    return Layout(rows.known, rows.starts, rows.columns, means, precisions, len(rows.known), width, blocks, jitters)


def _condition_in_blocks(
    layout: Layout, rows: GappedRows, mixture: Gaussians, with_variances: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what `condition_gaps` does, with a column for each lane. The spare lanes have no responsibility."""
    padded = layout.blocks * layout.means.shape[2]
    costs, (shifts, pivots) = (
        rows.known.new_empty((layout.rows, padded)),
        rows.known.new_empty((2, len(rows.columns), padded)),
    )
    variances = torch.empty_like(shifts) if with_variances else None
    _launch(_condition, layout, costs, shifts, pivots, variances)
    costs.index_add_(0, rows.owners, pivots.log_())
    priors = torch.nn.functional.pad(mixture.priors, (0, padded - len(mixture.priors)), value=-math.inf)
    return weigh_components(priors, costs), shifts, shifts[:0] if variances is None else variances


def _launch(kernel: Kernel, layout: Layout, *arrays: Tensor | None) -> None:
    tasks, lanes = math.ceil(layout.rows / ROWS_A_TASK) * layout.blocks, layout.means.shape[2]
    room = Scratch((layout.width * (layout.width + 1) // 2 + 3 * (layout.width + 1)) * lanes, layout.known.dtype)
    threads = min(count_threads(layout.rows * layout.blocks * layout.width**2), tasks)
    kernel(range(tasks + 1), threads, layout, room, *arrays)


def _iterate_rows(task: Task, layout: Layout, room: Array) -> Iterator[Row]:
    """Emit a loop over the task's rows, and yield the row."""
    part, width = task.number // layout.blocks, layout.width
    block = task.number - part * layout.blocks
    precisions = Lanes(layout.precisions).after(block * width * width)
    parts = [Lanes(room).after(number * (width + 1)) for number in range(4)]
    for number in span(part * ROWS_A_TASK, least((part + 1) * ROWS_A_TASK, layout.rows)):
        first = layout.starts[number]
        yield Row(number, block, first, layout.starts[number + 1] - first, precisions, *parts)


def _prepare_row(layout: Layout, row: Row) -> None:
    """Fill in the row's deviations, and the Cholesky factor of its gaps' precision, whose pivots go to `spare`."""
    width, columns = layout.width, layout.columns.after(row.first)
    means, zeros = Lanes(layout.means).after(row.block * width), layout.known.zeros()
    for column in span(0, width):
        row.deviations[column] = layout.known[row.number * width + column] - means[column]
    row.deviations[width] = zeros + 1.0
    for gap in span(0, row.gaps):
        row.deviations[columns[gap]] = zeros
        line, precisions = row.triangle.line(gap), row.precisions.after(columns[gap] * width)
        for other in span(0, gap + 1):
            line[other] = precisions[columns[other]]
    factorise_triangle(row.triangle, row.spare, row.gaps, layout.jitter[0])


def _invert_precision(row: Row) -> None:
    invert_factor(row.triangle, row.spare, row.gaps)
    square_inverse_factor(row.triangle, row.gaps)


@Kernel
def _condition(
    task: Task, layout: Layout, room: Array, costs: Array, shifts: Array, pivots: Array, variances: Array | None
) -> None:
    width = layout.width
    for row in _iterate_rows(task, layout, room):
        _prepare_row(layout, row)
        cost = Variable(room.zeros())
        for column in span(0, width):
            line, own = row.precisions.after(column * width), row.deviations[column]
            cost.add(own * (2.0 * sum_products(line, row.deviations, column) + line[column] * own))
        for gap in span(0, row.gaps):
            line = row.precisions.after(layout.columns[row.first + gap] * width)
            row.target[gap] = -sum_products(line, row.deviations, width)
        solve_forwards(row.triangle, row.target, row.gaps)
        Lanes(costs)[row.number * layout.blocks + row.block] = cost - sum_products(row.target, row.target, row.gaps)
        solve_backwards(row.triangle, row.target, row.gaps)
        for gap in span(0, row.gaps):
            place = (row.first + gap) * layout.blocks + row.block
            Lanes(shifts)[place], Lanes(pivots)[place] = row.target[gap], row.spare[gap]
        if variances is not None:
            _invert_precision(row)
            for gap in span(0, row.gaps):
                Lanes(variances)[(row.first + gap) * layout.blocks + row.block] = row.triangle.line(gap)[gap]


@Kernel
def _sum_moments(
    task: Task, layout: Layout, room: Array, responsibilities: Array, totals: Array, shifts: Array, sums: Array
) -> None:
    size = layout.width + 1
    moments = Lanes(sums).after(task.number * (size * (size + 1) // 2))
    for row in _iterate_rows(task, layout, room):
        with when(totals[row.number * layout.blocks + row.block] > 0.0):
            _prepare_row(layout, row)
            _invert_precision(row)
            columns = layout.columns.after(row.first)
            weight = Lanes(responsibilities)[row.number * layout.blocks + row.block]
            for gap in span(0, row.gaps):
                row.deviations[columns[gap]] = Lanes(shifts)[(row.first + gap) * layout.blocks + row.block]
                line, covariances = moments.line(columns[gap]), row.triangle.line(gap)
                for other in span(0, gap + 1):
                    line[columns[other]] += weight * covariances[other]
            for column in span(0, size):
                add_multiple(moments.line(column), weight * row.deviations[column], row.deviations, column + 1)
