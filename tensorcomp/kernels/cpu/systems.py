"""Solving and inverting the rows' small positive systems, one in each lane of a vector."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Scratch, Task, count_lanes, count_threads, split_evenly
from tensorcomp.kernels.cpu.lanes import (
    Lanes,
    factorise_triangle,
    invert_factor,
    solve_backwards,
    solve_forwards,
    square_inverse_factor,
    subtract_product,
)
from tensorcomp.kernels.cpu.language import Array, Value, least, span
from tensorcomp.kernels.designs import Systems
from tensorcomp.support.devices import allocate


class Layout(NamedTuple):
    """What a kernel needs to know beside the systems. It does the rows first, first + step and so on."""

    rank: Any
    gram_stride: Any
    line_stride: Any
    moment_stride: Any
    jitter: Any  # an array of one number
    first: Any
    step: Any
    last: Any


class Batch(NamedTuple):
    """As many systems as a vector has lanes, with room to work on them."""

    rows: list[Value]
    places: list[Value]  # of those rows in a factor
    triangle: Lanes
    target: Lanes
    spare: Lanes
    pivots: Lanes


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the systems' solutions, packed inverses and pivots."""
    count, rank = guesses.shape
    inverses = allocate((count, rank * (rank + 1) // 2), guesses)
    pivots = guesses.new_empty((count, rank))
    return _sweep_rows(_invert, systems, guesses, jitter, inverses, pivots), inverses, pivots


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    """Return the systems' solutions plus the whitened `draws`, and the solutions themselves."""
    means = rows.new_empty(rows.shape)
    return _sweep_rows(_solve, systems, rows, jitter, None if draws is None else draws.contiguous(), means), means


def _sweep_rows(kernel: Kernel, systems: Systems, rows: Tensor, jitter: float, *more: Tensor | None) -> Tensor:
    """Run the kernel over all the rows, and return the new rows.

    The kernel finds them between two rows of zeros, which stand for the ends' missing neighbours.
    """
    count, rank = rows.shape
    width = count_lanes(rows.dtype)
    grams, moments = (part if part.stride(-1) == 1 else part.contiguous() for part in systems[:2])
    systems = Systems(grams, moments, *(None if part is None else part.contiguous() for part in systems[2:]))
    padded = torch.nn.functional.pad(rows, (0, 0, 1, 1)).contiguous()
    room = Scratch((rank * (rank + 1) // 2 + 3 * rank) * width, rows.dtype)
    step = 1 if systems.couplings is None else 2
    for first in range(min(step, count)):
        own = range(first, count, step)
        batches = -(-len(own) // width)
        threads = min(count_threads(batches * rank**2 * (rank + 30) // 4), batches)
        strides = grams.stride(0), grams.stride(1), moments.stride(0)
        layout = Layout(rank, *strides, _wrap_number(jitter, rows.dtype), first, step, own[-1])
        kernel(split_evenly(batches, threads), threads, systems, layout, padded, room, *more)
    return padded[1:-1]


@functools.cache
def _wrap_number(number: float, dtype: torch.dtype) -> Tensor:
    return torch.tensor([number], dtype=dtype, device="cpu")


def _assemble_batches(task: Task, systems: Any, layout: Layout, padded: Array, room: Array) -> Iterator[Batch]:
    """Emit a loop over batches of assembled systems, and yield the batch. The last batch repeats its last row."""
    rank = layout.rank
    target, spare, pivots, triangle = (Lanes(room).after(number * rank) for number in range(4))
    for number in span(task.begin, task.end):
        rows = [
            least(layout.first + (number * room.lanes + lane) * layout.step, layout.last) for lane in range(room.lanes)
        ]
        places = [row * rank for row in rows]
        grams = [row * layout.gram_stride for row in rows]
        for line in span(0, rank):
            triangle.line(line).read(systems.grams.after(line * layout.line_stride), grams, line + 1)
        target.read(systems.moments, [row * layout.moment_stride for row in rows], rank)
        if systems.scales is not None:
            spare.read(systems.scales, rows, 1)
            for numbers, length in ((triangle, rank * (rank + 1) // 2), (target, rank)):
                scale = spare[0]
                for place in span(0, length):
                    numbers[place] *= scale
        if systems.ridges is not None:
            spare.read(systems.ridges, places, rank)
            for line in span(0, rank):
                triangle.line(line)[line] += spare[line]
        if systems.pulls is not None:
            spare.read(systems.pulls, places, rank)
            for line in span(0, rank):
                target[line] += spare[line]
        if systems.couplings is not None:
            for side in span(0, 2):
                spare.read(padded.after(2 * side * rank), places, rank)
                for line in span(0, rank):
                    target[line] += spare[line] * systems.couplings[line]
        yield Batch(rows, places, triangle, target, spare, pivots)


@Kernel
def _solve(
    task: Task, systems: Any, layout: Layout, padded: Array, room: Array, draws: Array | None, means: Array
) -> None:
    rank = layout.rank
    for batch in _assemble_batches(task, systems, layout, padded, room):
        factorise_triangle(batch.triangle, batch.pivots, rank, layout.jitter[0])
        solve_forwards(batch.triangle, batch.target, rank)
        solve_backwards(batch.triangle, batch.target, rank)
        batch.target.write(means, batch.places, rank)
        if draws is not None:
            batch.spare.read(draws, batch.places, rank)
            solve_backwards(batch.triangle, batch.spare, rank)
            for line in span(0, rank):
                batch.target[line] += batch.spare[line]
        batch.target.write(padded.after(rank), batch.places, rank)


@Kernel
def _invert(
    task: Task, systems: Any, layout: Layout, padded: Array, room: Array, inverses: Array, pivots: Array
) -> None:
    rank = layout.rank
    size = rank * (rank + 1) // 2
    for batch in _assemble_batches(task, systems, layout, padded, room):
        batch.spare.read(padded.after(rank), batch.places, rank)
        subtract_product(batch.triangle, batch.spare, batch.target, rank)
        factorise_triangle(batch.triangle, batch.pivots, rank, layout.jitter[0])
        solve_forwards(batch.triangle, batch.target, rank)
        solve_backwards(batch.triangle, batch.target, rank)
        for line in span(0, rank):
            batch.target[line] += batch.spare[line]
        batch.target.write(padded.after(rank), batch.places, rank)
        batch.pivots.write(pivots, batch.places, rank)
        invert_factor(batch.triangle, batch.spare, rank)
        square_inverse_factor(batch.triangle, rank)
        batch.triangle.write(inverses, [row * size for row in batch.rows], size)
