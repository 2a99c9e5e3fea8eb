"""The compiled loop for the rows' normal equations. See `loops` for the conventions."""

import numpy as np
from numba import prange
from numpy import ndarray

from tensorcomp.kernels.cpu.compiling import helper, kernel
from tensorcomp.kernels.cpu.loops import BLOCK, Packed, Scratch, read_ahead, share, stage
from tensorcomp.kernels.cpu.vectors import add, at, lanes, load, multiply, multiply_add, put, spread, store, zero

# Sums held in registers: enough to hide the latency of two multiply-add units.
TILE = 8


@helper
def _add_outer_products(left: ndarray, right: ndarray, length: int, gram: ndarray) -> None:
    """Add the sum of outer products of staged vectors to the tiles of `gram` that reach its lower triangle.

    A tile is 4 lines of two vectors, which takes the fewest loads, or else 8 lines of one.
    """
    (height, width), step = gram.shape, lanes(gram)
    for top in range(0, height, TILE):
        for lane in range(0, top + TILE, 2 * step):
            wide = lane + step < top + TILE
            for line in range(top, top + TILE, TILE // 2 if wide else TILE):
                g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = zero(gram)
                if wide:
                    for entry in range(length):
                        place = entry * width
                        v0, v1 = load(right, place + lane), load(right, place + lane + step)
                        a, b = spread(left, place + line), spread(left, place + line + 1)
                        g0, g4 = multiply_add(a, v0, g0), multiply_add(a, v1, g4)
                        g1, g5 = multiply_add(b, v0, g1), multiply_add(b, v1, g5)
                        a, b = spread(left, place + line + 2), spread(left, place + line + 3)
                        g2, g6 = multiply_add(a, v0, g2), multiply_add(a, v1, g6)
                        g3, g7 = multiply_add(b, v0, g3), multiply_add(b, v1, g7)
                else:
                    for entry in range(length):
                        v0, place = load(right, entry * width + lane), entry * width + line
                        g0 = multiply_add(spread(left, place), v0, g0)
                        g1 = multiply_add(spread(left, place + 1), v0, g1)
                        g2 = multiply_add(spread(left, place + 2), v0, g2)
                        g3 = multiply_add(spread(left, place + 3), v0, g3)
                        g4 = multiply_add(spread(left, place + 4), v0, g4)
                        g5 = multiply_add(spread(left, place + 5), v0, g5)
                        g6 = multiply_add(spread(left, place + 6), v0, g6)
                        g7 = multiply_add(spread(left, place + 7), v0, g7)
                place, others = line * width + lane, step if wide else 4 * width
                for first, second in ((g0, g4), (g1, g5), (g2, g6), (g3, g7)):
                    store(gram, place, add(load(gram, place), first))
                    store(gram, place + others, add(load(gram, place + others), second))
                    place += width


@helper
def _add_multiples(vectors: ndarray, targets: ndarray, moment: ndarray) -> None:
    """Add `targets` @ `vectors` to `moment`, in four independent sums."""
    width, length = len(moment), len(targets)
    for lane in range(0, width, lanes(moment)):
        m0 = m1 = m2 = m3 = zero(moment)
        for quad in range(length // 4):
            entry, place = 4 * quad, 4 * quad * width + lane
            m0 = multiply_add(spread(targets, entry), load(vectors, place), m0)
            m1 = multiply_add(spread(targets, entry + 1), load(vectors, place + width), m1)
            m2 = multiply_add(spread(targets, entry + 2), load(vectors, place + 2 * width), m2)
            m3 = multiply_add(spread(targets, entry + 3), load(vectors, place + 3 * width), m3)
        for entry in range(length - length % 4, length):
            m0 = multiply_add(spread(targets, entry), load(vectors, entry * width + lane), m0)
        store(moment, lane, add(load(moment, lane), add(add(m0, m1), add(m2, m3))))


@helper
def _row_systems(
    indices: ndarray,
    starts: ndarray,
    entries: ndarray,
    weights: ndarray,
    design: Packed,
    bounds: ndarray,
    row: int,
    scratch: Scratch,
    task: int,
    grams: ndarray,
    moments: ndarray,
) -> None:
    height, width, step = grams.shape[1], grams.shape[2], lanes(grams)
    vectors, weighted = scratch.vectors[task, 0], scratch.vectors[task, 1 if len(weights) else 0]
    while row < len(starts) - 1 and starts[row] < bounds[task + 1]:
        begin, end, slot = share(starts, bounds, task, row)
        row += 1
        gram = grams[slot]
        for first in range(begin, end, BLOCK):
            length = min(BLOCK, end - first)
            stage(indices, design, first, length, scratch, task)
            read_ahead(entries, first)
            if len(weights):
                read_ahead(weights, first)
                for lane in range(0, width, step):
                    for entry in range(length):
                        place = entry * width + lane
                        store(weighted, place, multiply(spread(weights, first + entry), load(vectors, place)))
            _add_outer_products(vectors, weighted, length, gram)
            _add_multiples(weighted, entries[first : first + length], moments[slot])
        for column in range(max(step, TILE), height):  # the tiles that were skipped
            for line in range(column):
                put(gram, line * width + column, at(gram, column * width + line))


@kernel
def row_systems(
    indices: ndarray,
    starts: ndarray,
    entries: ndarray,
    weights: ndarray,
    design: Packed,
    bounds: ndarray,
    first_rows: ndarray,
    scratch: Scratch,
    grams: ndarray,
    moments: ndarray,
) -> None:
    for task in prange(len(bounds) - 1):
        row = first_rows[task]
        _row_systems(indices, starts, entries, weights, design, bounds, row, scratch, np.int64(task), grams, moments)
