"""The compiled loop for MTTKRP. See `loops` for the conventions."""

import numpy as np
from numba import prange
from numpy import ndarray

from tensorcomp.kernels.cpu.compiling import helper, kernel
from tensorcomp.kernels.cpu.loops import Packed, share
from tensorcomp.kernels.cpu.vectors import add, at, lanes, load, multiply, multiply_add, spread, store, zero


@helper
def _four_vectors(
    indices: ndarray, entries: ndarray, design: Packed, lane: int, begin: int, end: int, out: ndarray
) -> None:
    """Sum four vectors of columns, from `lane` on, over a range of entries."""
    factors, layout, count = design.factors[lane:], design.layout, indices.shape[1]
    width, step, last = len(out), lanes(out), len(layout) - 1
    left, right, far = layout[0, 0] * count, layout[last, 0] * count, layout[last, 1]
    s0 = s1 = s2 = s3 = zero(out)
    for entry in range(begin, end):
        row = width * at(indices, left + entry)
        v0, v1 = load(factors, row), load(factors, row + step)
        v2, v3 = load(factors, row + 2 * step), load(factors, row + 3 * step)
        factor, row = last, far + width * at(indices, right + entry)
        while factor:
            v0, v1 = multiply(v0, load(factors, row)), multiply(v1, load(factors, row + step))
            v2, v3 = multiply(v2, load(factors, row + 2 * step)), multiply(v3, load(factors, row + 3 * step))
            factor -= 1
            if factor:
                row = at(layout, 3 * factor + 1) + width * at(indices, at(layout, 3 * factor) * count + entry)
        value = spread(entries, entry)
        s0, s1 = multiply_add(value, v0, s0), multiply_add(value, v1, s1)
        s2, s3 = multiply_add(value, v2, s2), multiply_add(value, v3, s3)
    for total in (s0, s1, s2, s3):
        store(out, lane, total)
        lane += step


@helper
def _two_vectors(
    indices: ndarray, entries: ndarray, design: Packed, lane: int, begin: int, end: int, out: ndarray
) -> None:
    """The same for two vectors, or for the last one. Two entries at a time hide the latency of the sum."""
    factors, layout, count = design.factors[lane:], design.layout, indices.shape[1]
    width, last = len(out), len(layout) - 1
    left, right, far = layout[0, 0] * count, layout[last, 0] * count, factors[layout[last, 1] :]
    second = lanes(out) if lane + lanes(out) < width else 0
    s0 = s1 = t0 = t1 = zero(out)
    if last < 2:
        for entry in range(begin, end - 1, 2):
            one, two = width * at(indices, left + entry), width * at(indices, left + entry + 1)
            v0, v1 = load(factors, one), load(factors, one + second)
            w0, w1 = load(factors, two), load(factors, two + second)
            if last:
                one, two = width * at(indices, right + entry), width * at(indices, right + entry + 1)
                v0, v1 = multiply(v0, load(far, one)), multiply(v1, load(far, one + second))
                w0, w1 = multiply(w0, load(far, two)), multiply(w1, load(far, two + second))
            value, following = spread(entries, entry), spread(entries, entry + 1)
            s0, s1 = multiply_add(value, v0, s0), multiply_add(value, v1, s1)
            t0, t1 = multiply_add(following, w0, t0), multiply_add(following, w1, t1)
        begin = end - (end - begin) % 2
    for entry in range(begin, end):
        v0 = v1 = spread(entries, entry)
        for factor in range(last + 1):
            row = at(layout, 3 * factor + 1) + width * at(indices, at(layout, 3 * factor) * count + entry)
            v0, v1 = multiply(v0, load(factors, row)), multiply(v1, load(factors, row + second))
        s0, s1 = add(s0, v0), add(s1, v1)
    store(out, lane, add(s0, t0))
    store(out, lane + second, add(s1, t1))


@helper
def _row_sums(
    indices: ndarray,
    starts: ndarray,
    entries: ndarray,
    design: Packed,
    bounds: ndarray,
    first: int,
    task: int,
    out: ndarray,
) -> None:
    # Columns go outermost, so that the part of the factors in use stays in the cache however wide they are.
    lane, width, step = 0, out.shape[1], lanes(out)
    while lane < width:
        row, wide = first, lane + 4 * step <= width
        stop = lane + 4 * step if wide else width
        while row < len(starts) - 1 and starts[row] < bounds[task + 1]:
            begin, end, slot = share(starts, bounds, task, row)
            row += 1
            if wide:
                _four_vectors(indices, entries, design, lane, begin, end, out[slot])
            else:
                for rest in range(lane, width, 2 * step):
                    _two_vectors(indices, entries, design, rest, begin, end, out[slot])
        lane = stop


@kernel
def row_sums(
    indices: ndarray,
    starts: ndarray,
    entries: ndarray,
    design: Packed,
    bounds: ndarray,
    first_rows: ndarray,
    out: ndarray,
) -> None:
    for task in prange(len(bounds) - 1):
        _row_sums(indices, starts, entries, design, bounds, first_rows[task], np.int64(task), out)
