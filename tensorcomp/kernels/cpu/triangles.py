"""The compiled loops over many small symmetric matrices, each held as its lower triangle, row by row."""

import numpy as np
from numba import prange
from numpy import ndarray

from tensorcomp.kernels.cpu.compiling import helper, kernel
from tensorcomp.kernels.cpu.vectors import at, lanes, load, multiply, multiply_add, put, store, subtract, zero


@helper
def _corner(line: int) -> int:
    return line * (line + 1) // 2


@helper
def _residual(work: ndarray, guess: ndarray, rank: int) -> None:
    """Take matrix @ guess from the line below the matrix."""
    step = lanes(work)
    target = _corner(rank) * step
    for line in range(rank):
        start, mine, total = _corner(line) * step, subtract(zero(work), load(guess, line * step)), zero(work)
        for place in range(0, line * step, step):
            element = load(work, start + place)
            total = multiply_add(element, load(guess, place), total)
            store(work, target + place, multiply_add(element, mine, load(work, target + place)))
        total = multiply_add(load(work, start + line * step), load(guess, line * step), total)
        store(work, target + line * step, subtract(load(work, target + line * step), total))


@helper
def _sweep(work: ndarray, column: ndarray, pivots: ndarray, rank: int) -> None:
    """Goodnight's sweep on every pivot: leaves minus the inverse, with the solution in the line below it.

    `pivots` comes with the least value that each may take.
    """
    step = lanes(work)
    for pivot in range(rank):
        for line in range(rank + 1):
            store(column, line * step, load(work, (_corner(max(line, pivot)) + min(line, pivot)) * step))
        for place in range(pivot * step, (pivot + 1) * step):
            put(pivots, place, max(at(column, place), at(pivots, place)))
            put(column, place, -1 / at(pivots, place))
        inverse = load(column, pivot * step)
        for line in range(rank + 1):
            start, scale = _corner(line) * step, multiply(load(column, line * step), inverse)
            for place in range(0, (line + 1) * step, step):
                store(work, start + place, multiply_add(scale, load(column, place), load(work, start + place)))
        for line in range(rank + 1):
            scaled = subtract(zero(work), multiply(load(column, line * step), inverse))
            store(work, (_corner(max(line, pivot)) + min(line, pivot)) * step, scaled)
        store(work, (_corner(pivot) + pivot) * step, inverse)


@helper
def _invert(
    flat: ndarray, stride: int, vectors: ndarray, jitter: float, begin: int, end: int, room: ndarray, out: ndarray
) -> None:
    """Each lane of a vector works on a matrix of its own."""
    ridges, targets, guesses = vectors[0], vectors[1], vectors[2]
    rank, size, step = ridges.shape[1], out.shape[1], lanes(room)
    column, pivots, work = room, room[(rank + 1) * step :], room[2 * (rank + 1) * step :]
    for first in range(begin, end, step):
        for lane in range(step):
            row = min(first + lane, end - 1)
            for place in range(size):
                put(work, place * step + lane, at(flat, row * stride + place))
            for line in range(rank):
                work[(_corner(line) + line) * step + lane] += ridges[row, line]
                work[(size + line) * step + lane] = targets[row, line]
                column[line * step + lane] = guesses[row, line]
        _residual(work, column, rank)
        for line in range(rank):
            for lane in range(step):
                place = (_corner(line) + line) * step + lane
                pivots[line * step + lane] = jitter * work[place]
                work[place] += pivots[line * step + lane]
        _sweep(work, column, pivots, rank)
        for lane in range(min(step, end - first)):
            row = first + lane
            for place in range(size):
                put(out, row * size + place, -at(work, place * step + lane))
            for line in range(rank):
                guesses[row, line] += work[(size + line) * step + lane]
                ridges[row, line] = pivots[line * step + lane]


@kernel
def invert(
    flat: ndarray, stride: int, vectors: ndarray, jitter: float, bounds: ndarray, rooms: ndarray, out: ndarray
) -> None:
    """`vectors` holds ridges, targets and guesses. The first become the pivots, and the last the solutions."""
    for task in prange(len(bounds) - 1):
        _invert(flat, stride, vectors, jitter, bounds[task], bounds[task + 1], rooms[task], out)


@helper
def _add_outer(vectors: ndarray, begin: int, end: int, out: ndarray) -> None:
    rank = vectors.shape[1]
    for row in range(begin, end):
        for line in range(rank):
            start, scale = row * out.shape[1] + _corner(line), at(vectors, row * rank + line)
            for place in range(line + 1):
                put(out, start + place, at(out, start + place) + scale * at(vectors, row * rank + place))


@kernel
def add_outer(vectors: ndarray, bounds: ndarray, out: ndarray) -> None:
    for task in prange(len(bounds) - 1):
        _add_outer(vectors, bounds[np.int64(task)], bounds[task + 1], out)


@helper
def _factorise(work: ndarray, column: ndarray, floors: ndarray, rank: int) -> None:
    """Cholesky's factor, with the inverses of its diagonal, and the line below it solved forwards."""
    step = lanes(work)
    for pivot in range(rank):
        corner = (_corner(pivot) + pivot) * step
        for lane in range(step):
            put(work, corner + lane, 1 / np.sqrt(max(at(work, corner + lane), at(floors, pivot * step + lane))))
        inverse = load(work, corner)
        for line in range(pivot + 1, rank + 1):
            start = _corner(line) * step
            element = multiply(load(work, start + pivot * step), inverse)
            store(work, start + pivot * step, element)
            store(column, line * step, element)
            element = subtract(zero(work), element)
            for place in range((pivot + 1) * step, min(line + 1, rank) * step, step):
                store(work, start + place, multiply_add(element, load(column, place), load(work, start + place)))


@helper
def _solve_backwards(work: ndarray, vector: ndarray, rank: int) -> None:
    step = lanes(work)
    for line in range(rank - 1, -1, -1):
        start = _corner(line) * step
        solved = multiply(load(vector, line * step), load(work, start + line * step))
        store(vector, line * step, solved)
        solved = subtract(zero(work), solved)
        for place in range(0, line * step, step):
            store(vector, place, multiply_add(solved, load(work, start + place), load(vector, place)))


@helper
def _solve(
    flat: ndarray, strides: ndarray, vectors: ndarray, jitter: float, begin: int, end: int, room: ndarray
) -> None:
    ridges, targets, draws = vectors[0], vectors[1], vectors[2]
    rank, step = ridges.shape[1], lanes(room)
    column, floors, work = room, room[(rank + 1) * step :], room[2 * (rank + 1) * step :]
    below = work[_corner(rank) * step :]
    for first in range(begin, end, step):
        for lane in range(step):
            row = min(first + lane, end - 1)
            for line in range(rank):
                source, start = row * strides[0] + line * strides[1], _corner(line) * step + lane
                for place in range(line):
                    put(work, start + place * step, at(flat, source + place))
                diagonal = at(flat, source + line) + ridges[row, line]
                put(floors, line * step + lane, jitter * diagonal + 1e-30)
                put(work, start + line * step, diagonal + at(floors, line * step + lane))
                put(below, line * step + lane, targets[row, line])
        _factorise(work, column, floors, rank)
        for lane in range(step):
            for line in range(rank):
                put(column, line * step + lane, draws[min(first + lane, end - 1), line])
        _solve_backwards(work, below, rank)
        _solve_backwards(work, column, rank)
        for lane in range(min(step, end - first)):
            for line in range(rank):
                targets[first + lane, line] = at(below, line * step + lane)
                draws[first + lane, line] = at(column, line * step + lane)


@kernel
def solve(flat: ndarray, strides: ndarray, vectors: ndarray, jitter: float, bounds: ndarray, rooms: ndarray) -> None:
    """For square matrices. `vectors` holds ridges, targets and draws; the last two are solved in place."""
    for task in prange(len(bounds) - 1):
        _solve(flat, strides, vectors, jitter, bounds[task], bounds[task + 1], rooms[task])
