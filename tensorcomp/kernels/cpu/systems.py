"""Solving and inverting the rows' small positive systems, one in each lane of a vector."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Scratch, Task, count_lanes, count_threads, split_evenly
from tensorcomp.kernels.cpu.language import Array, Number, Value, Variable, greatest, least, span
from tensorcomp.kernels.designs import Systems
from tensorcomp.support.devices import allocate

# Added to the diagonal beside the jitter, so that a matrix of zeros has a factor.
TINY = 1e-30


class Lanes:
    """An array with one vector at each position, so that each lane works on a matrix of its own.

    A symmetric or triangular matrix is held as its lower triangle, line by line.
    """

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers

    def __getitem__(self, place: Number) -> Value:
        return self.numbers.vector(place * self.numbers.lanes)

    def __setitem__(self, place: Number, vector: Value) -> None:
        self.numbers[place * self.numbers.lanes] = vector

    def after(self, count: Number) -> "Lanes":
        """Return the array without its first `count` vectors."""
        return Lanes(self.numbers.after(count * self.numbers.lanes))

    def line(self, number: Number) -> "Lanes":
        """Return a lower triangle from the start of this line on."""
        return self.after(number * (number + 1) // 2)

    def read(self, source: Array, offsets: Sequence[Number], length: Number) -> None:
        """Fill each lane from its offset in `source`."""
        for place in span(0, length):
            for lane, offset in enumerate(offsets):
                self.numbers[place * self.numbers.lanes + lane] = source[offset + place]

    def write(self, target: Array, offsets: Sequence[Number], length: Number) -> None:
        """Copy each lane to its offset in `target`."""
        for place in span(0, length):
            for lane, offset in enumerate(offsets):
                target[offset + place] = self.numbers[place * self.numbers.lanes + lane]


def _dot(left: Lanes, right: Lanes, length: Number) -> Value:
    """Return the dot product. It is made in two independent sums, which hide half of the latency."""
    even, odd = Variable(left.numbers.zeros()), Variable(left.numbers.zeros())
    for place in span(1, length, 2):
        even.add(left[place - 1] * right[place - 1])
        odd.add(left[place] * right[place])
    for place in span(length // 2 * 2, length):
        even.add(left[place] * right[place])
    return even + odd


def _add_multiple(target: Lanes, scale: Value, source: Lanes, length: Number) -> None:
    """Add scale * source to `target`."""
    for place in span(0, length):
        target[place] += source[place] * scale


def _subtract_product(triangle: Lanes, vector: Lanes, target: Lanes, rank: Number) -> None:
    """Take the symmetric matrix times `vector` from `target`."""
    for line in span(0, rank):
        target[line] -= _dot(triangle.line(line), vector, line + 1)
        _add_multiple(target, -vector[line], triangle.line(line), line)


def _factorise(triangle: Lanes, pivots: Lanes, rank: Number, jitter: Value) -> None:
    """Replace the matrix by its Cholesky factor, with the diagonal inverted, and store the `pivots`."""
    for column in span(0, rank):
        upper = triangle.line(column)
        floor = upper[column] * jitter + TINY
        pivot = greatest(upper[column] + floor - _dot(upper, upper, column), floor)
        pivots[column] = pivot
        inverse = 1.0 / pivot.sqrt()
        upper[column] = inverse
        for line in span(column + 1, rank):
            lower = triangle.line(line)
            lower[column] = (lower[column] - _dot(lower, upper, column)) * inverse


def _solve_forwards(factor: Lanes, vector: Lanes, rank: Number) -> None:
    """Replace `vector` by L^-1 vector."""
    for line in span(0, rank):
        vector[line] = (vector[line] - _dot(factor.line(line), vector, line)) * factor.line(line)[line]


def _solve_backwards(factor: Lanes, vector: Lanes, rank: Number) -> None:
    """Replace `vector` by L^-T vector."""
    for done in span(0, rank):
        line = rank - 1 - done
        vector[line] *= factor.line(line)[line]
        _add_multiple(vector, -vector[line], factor.line(line), line)


def _invert_factor(factor: Lanes, spare: Lanes, rank: Number) -> None:
    """Replace the Cholesky factor by its inverse, a line at a time."""
    for line in span(0, rank):
        row = factor.line(line)
        for earlier in span(0, line):
            spare[earlier] = factor.numbers.zeros()
            _add_multiple(spare, row[earlier], factor.line(earlier), earlier + 1)
        scale = -row[line]
        for column in span(0, line):
            row[column] = spare[column] * scale


def _square_inverse_factor(inverse: Lanes, rank: Number) -> None:
    """Replace the lower triangular X by X^T X."""
    for line in span(0, rank):
        row = inverse.line(line)
        diagonal = row[line]
        for column in span(0, line + 1):
            row[column] *= diagonal
        for later in span(line + 1, rank):
            _add_multiple(row, inverse.line(later)[line], inverse.line(later), line + 1)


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
        _factorise(batch.triangle, batch.pivots, rank, layout.jitter[0])
        _solve_forwards(batch.triangle, batch.target, rank)
        _solve_backwards(batch.triangle, batch.target, rank)
        batch.target.write(means, batch.places, rank)
        if draws is not None:
            batch.spare.read(draws, batch.places, rank)
            _solve_backwards(batch.triangle, batch.spare, rank)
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
        _subtract_product(batch.triangle, batch.spare, batch.target, rank)
        _factorise(batch.triangle, batch.pivots, rank, layout.jitter[0])
        _solve_forwards(batch.triangle, batch.target, rank)
        _solve_backwards(batch.triangle, batch.target, rank)
        for line in span(0, rank):
            batch.target[line] += batch.spare[line]
        batch.target.write(padded.after(rank), batch.places, rank)
        batch.pivots.write(pivots, batch.places, rank)
        _invert_factor(batch.triangle, batch.spare, rank)
        _square_inverse_factor(batch.triangle, rank)
        batch.triangle.write(inverses, [row * size for row in batch.rows], size)
