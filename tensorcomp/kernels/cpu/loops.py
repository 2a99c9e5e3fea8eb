"""The compiled loops. Each thread takes a range of entries, `bounds[task]` to `bounds[task + 1]`.

The order and the ranks are run-time values, so a loop is compiled once for each dtype. Rows are padded with
zeros to `width`, a whole number of vectors. Work is staged a block of entries at a time in the first-level cache.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy import ndarray

from tensorcomp.kernels.cpu.compiling import helper, kernel
from tensorcomp.kernels.cpu.vectors import (
    at,
    lanes,
    load,
    multiply,
    multiply_add,
    prefetch,
    put,
    spread,
    store,
    store_sums,
    subtract,
    zero,
)

# Entries staged at a time: their vectors stay in a 32 kB cache up to rank 32.
BLOCK = 192
CACHE_LINE = 64


class Packed(NamedTuple):
    """A design, flattened for compiled code. A Hadamard design has no table."""

    table: ndarray  # (rows, depth, width)
    strides: ndarray  # (order,): how far each index moves in the flat table
    factors: ndarray  # every factor, flat, end to end
    layout: ndarray  # (factors, 3): each factor's mode, offset in `factors`, and row length


class Scratch(NamedTuple):
    """Each thread's room for one block. The second axes are longer than stated, which keeps the threads apart."""

    offsets: ndarray  # (tasks, 3, BLOCK)
    products: ndarray  # (tasks, BLOCK * depth)
    vectors: ndarray  # (tasks, 2, BLOCK * width)


@helper
def read_ahead(stream: ndarray, first: int) -> None:
    """Ask for the block after the one at `first`. The processor loses track of streams that are read in bursts."""
    for place in range(first + BLOCK, first + 2 * BLOCK, CACHE_LINE // stream.itemsize):
        prefetch(stream, place)


@helper
def _locate(indices: ndarray, strides: ndarray, first: int, length: int, offsets: ndarray) -> None:
    """Each entry's offset in a table."""
    for entry in range(length):
        put(offsets, entry, 0)
    for mode in range(len(strides)):
        stride, base = at(strides, mode), mode * indices.shape[1] + first
        if stride:
            for entry in range(length):
                put(offsets, entry, at(offsets, entry) + stride * at(indices, base + entry))


@helper
def _kronecker(indices: ndarray, design: Packed, first: int, length: int, offsets: ndarray, out: ndarray) -> None:
    """Each entry's Kronecker product of inner rows, at `offsets` in `out`. A lone factor is its own `out`."""
    factors, layout, count = design.factors, design.layout, indices.shape[1]
    if len(layout) == 1:
        base, rank = layout[0, 0] * count + first, layout[0, 2]
        for entry in range(length):
            put(offsets, entry, rank * at(indices, base + entry))
        return
    depth = design.table.shape[1]
    for entry in range(length):
        start, filled = entry * depth, 1
        put(offsets, entry, start)
        put(out, start, 1)
        for factor in range(len(layout) - 1, -1, -1):
            rank = layout[factor, 2]
            row = layout[factor, 1] + rank * at(indices, layout[factor, 0] * count + first + entry)
            for column in range(rank - 1, -1, -1):  # backwards, so that the product grows in place
                scale = at(factors, row + column)
                for place in range(filled):
                    put(out, start + column * filled + place, scale * at(out, start + place))
            filled *= rank


@helper
def _stage_products(indices: ndarray, design: Packed, first: int, length: int, out: ndarray) -> None:
    """Two factors and two vectors at a time, so that a row's cache line is fetched once."""
    factors, layout, count = design.factors, design.layout, indices.shape[1]
    width, step, paired = design.table.shape[2], lanes(out), len(layout) > 1
    left, right, far = layout[0, 0] * count + first, layout[int(paired), 0] * count + first, layout[int(paired), 1]
    for lane in range(0, width, 2 * step):
        second = step if lane + step < width else 0
        for entry in range(length):
            row, place = lane + width * at(indices, left + entry), entry * width + lane
            v0, v1 = load(factors, row), load(factors, row + second)
            if paired:
                row = far + lane + width * at(indices, right + entry)
                v0, v1 = multiply(v0, load(factors, row)), multiply(v1, load(factors, row + second))
            store(out, place, v0)
            store(out, place + second, v1)
    for factor in range(2, len(layout)):
        base = layout[factor, 0] * count + first
        for lane in range(0, width, step):
            origin = layout[factor, 1] + lane
            for entry in range(length):
                vector = load(factors, origin + width * at(indices, base + entry))
                store(out, entry * width + lane, multiply(vector, load(out, entry * width + lane)))


@helper
def stage(indices: ndarray, design: Packed, first: int, length: int, scratch: Scratch, task: int) -> None:
    """Put the design's vectors for a block of entries in `scratch.vectors[task, 0]`, one after another."""
    table, factors, layout = design.table, design.factors, design.layout
    depth, width, step = table.shape[1], table.shape[2], lanes(table)
    out = scratch.vectors[task, 0]
    for mode in range(len(indices)):
        read_ahead(indices, mode * indices.shape[1] + first)
    if len(table) == 0:
        _stage_products(indices, design, first, length, out)
        return

    matrices, rows = scratch.offsets[task, 0], scratch.offsets[task, 1]
    _locate(indices, design.strides, first, length, matrices)
    if len(layout) == 0:
        for lane in range(0, width, step):
            for entry in range(length):
                store(out, entry * width + lane, load(table, at(matrices, entry) + lane))
        return

    inner = factors if len(layout) == 1 else scratch.products[task]
    _kronecker(indices, design, first, length, rows, inner)
    last = length - 1
    for lane in range(0, width, step):
        for entry in range(0, length, 4):  # four independent sums hide the latency of each
            e1, e2, e3 = min(entry + 1, last), min(entry + 2, last), min(entry + 3, last)
            m0, m1, m2, m3 = at(matrices, entry), at(matrices, e1), at(matrices, e2), at(matrices, e3)
            r0, r1, r2, r3 = at(rows, entry), at(rows, e1), at(rows, e2), at(rows, e3)
            v0 = v1 = v2 = v3 = zero(table)
            for level in range(depth):
                place = level * width + lane
                v0 = multiply_add(spread(inner, r0 + level), load(table, m0 + place), v0)
                v1 = multiply_add(spread(inner, r1 + level), load(table, m1 + place), v1)
                v2 = multiply_add(spread(inner, r2 + level), load(table, m2 + place), v2)
                v3 = multiply_add(spread(inner, r3 + level), load(table, m3 + place), v3)
            store(out, entry * width + lane, v0)
            store(out, e1 * width + lane, v1)
            store(out, e2 * width + lane, v2)
            store(out, e3 * width + lane, v3)


@helper
def _values(
    indices: ndarray,
    design: Packed,
    mode: int,
    factor: ndarray,
    bounds: ndarray,
    scratch: Scratch,
    task: int,
    out: ndarray,
) -> None:
    width, step, base = factor.shape[1], lanes(factor), mode * indices.shape[1]
    vectors, totals = scratch.vectors[task, 0], scratch.vectors[task, 1]
    for first in range(bounds[task], bounds[task + 1], BLOCK):
        length = min(BLOCK, bounds[task + 1] - first)
        stage(indices, design, first, length, scratch, task)
        last = length - 1
        for entry in range(0, length, 4):  # four sums across lanes cost little more than one
            e1, e2, e3 = min(entry + 1, last), min(entry + 2, last), min(entry + 3, last)
            r0, r1 = width * at(indices, base + first + entry), width * at(indices, base + first + e1)
            r2, r3 = width * at(indices, base + first + e2), width * at(indices, base + first + e3)
            t0 = t1 = t2 = t3 = zero(factor)
            lane, place = 0, entry * width
            while lane < width:
                t0 = multiply_add(load(vectors, place + lane), load(factor, r0 + lane), t0)
                t1 = multiply_add(load(vectors, place + width + lane), load(factor, r1 + lane), t1)
                t2 = multiply_add(load(vectors, place + 2 * width + lane), load(factor, r2 + lane), t2)
                t3 = multiply_add(load(vectors, place + 3 * width + lane), load(factor, r3 + lane), t3)
                lane += step
            store_sums(totals, entry, t0, t1, t2, t3)
        for entry in range(length):
            put(out, first + entry, at(totals, entry))


@kernel
def values(
    indices: ndarray, design: Packed, mode: int, factor: ndarray, bounds: ndarray, scratch: Scratch, out: ndarray
) -> None:
    for task in prange(len(bounds) - 1):
        _values(indices, design, mode, factor, bounds, scratch, np.int64(task), out)


@helper
def share(starts: ndarray, bounds: ndarray, task: int, row: int) -> tuple[int, int, int]:
    """This task's entries of `row`, and where their sum goes: to a spare row if an earlier task began this one."""
    slot = row if starts[row] >= bounds[task] else len(starts) - 1 + task
    return max(starts[row], bounds[task]), min(starts[row + 1], bounds[task + 1]), slot


@helper
def _scatter(
    indices: ndarray,
    entries: ndarray,
    source: Packed,
    target: Packed,
    bounds: ndarray,
    scratch: Scratch,
    task: int,
    out: ndarray,
) -> None:
    table, depth, width, step = source.table, out.shape[1], out.shape[2], lanes(out)
    reads, rows, writes = scratch.offsets[task, 0], scratch.offsets[task, 1], scratch.offsets[task, 2]
    inner = target.factors if len(target.layout) == 1 else scratch.products[task]
    for first in range(bounds[task], bounds[task + 1], BLOCK):
        length = min(BLOCK, bounds[task + 1] - first)
        _locate(indices, source.strides, first, length, reads)
        _locate(indices, target.strides, first, length, writes)
        if len(target.layout) == 0:
            for lane in range(0, width, step):
                for entry in range(length):
                    place, vector = at(writes, entry) + lane, load(table, at(reads, entry) + lane)
                    store(out, place, multiply_add(spread(entries, first + entry), vector, load(out, place)))
            continue
        _kronecker(indices, target, first, length, rows, inner)
        for lane in range(0, width, step):
            for entry in range(length):
                vector = multiply(spread(entries, first + entry), load(table, at(reads, entry) + lane))
                place, row = at(writes, entry) + lane, at(rows, entry)
                for level in range(depth):
                    store(out, place, multiply_add(spread(inner, row + level), vector, load(out, place)))
                    place += width


@kernel
def scatter(
    indices: ndarray,
    entries: ndarray,
    source: Packed,
    target: Packed,
    bounds: ndarray,
    scratch: Scratch,
    copies: ndarray,
) -> None:
    for task in prange(len(bounds) - 1):
        out = copies[np.int64(task) % len(copies)]
        _scatter(indices, entries, source, target, bounds, scratch, np.int64(task), out)


@helper
def _hollow_gram(rows: ndarray, starts: ndarray, entries: ndarray, block: ndarray, out: ndarray) -> None:
    width = block.shape[1]
    for lane in range(0, width, lanes(block)):
        for fibre in range(len(starts) - 1):
            begin, end = at(starts, fibre), at(starts, fibre + 1)
            total = zero(block)
            for entry in range(begin, end):
                total = multiply_add(spread(entries, entry), load(block, width * at(rows, entry) + lane), total)
            for entry in range(begin, end):
                value, place = spread(entries, entry), width * at(rows, entry) + lane
                others = subtract(total, multiply(value, load(block, place)))
                store(out, place, multiply_add(value, others, load(out, place)))


@kernel
def hollow_gram(
    rows: ndarray, starts: ndarray, entries: ndarray, block: ndarray, cuts: ndarray, copies: ndarray
) -> None:
    for task in prange(len(cuts) - 1):
        _hollow_gram(rows, starts[cuts[task] : cuts[task + 1] + 1], entries, block, copies[task])
