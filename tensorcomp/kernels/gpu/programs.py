"""The Triton programs. Each makes its entries' vectors in registers, so that none is ever written to memory.

A design comes as in the CPU back end: its factors end to end, and a `layout` of each one's mode and offset.
A lookup has at most one inner factor, whose rank is its `depth`.
"""

import triton
import triton.language as tl


@triton.jit
def _vectors(
    indices: tl.tensor, count: tl.tensor, entries: tl.tensor, live: tl.tensor, columns: tl.tensor, rank: tl.tensor,
    factors: tl.tensor, layout: tl.tensor, table: tl.tensor, strides: tl.tensor, depth: tl.tensor, ORDER: tl.constexpr,
    FACTORS: tl.constexpr, LOOKUP: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """(entries, columns), with zeros beyond the `live` entries and beyond the rank."""
    mask = live[:, None] & (columns < rank)[None, :]
    if LOOKUP:
        rows = entries * 0
        for mode in tl.static_range(ORDER):
            rows += tl.load(strides + mode) * tl.load(indices + (entries * 0 + mode) * count + entries, live, 0)
        places = table + rows[:, None] * depth * rank + columns[None, :]
        vectors = tl.load(places, mask, 0)
        if FACTORS:
            inner = factors + tl.load(indices + tl.load(layout) * count + entries, live, 0).to(tl.int64) * depth
            vectors *= tl.load(inner, live, 0)[:, None]
            level = 1
            while level < depth:
                vectors += tl.load(inner + level, live, 0)[:, None] * tl.load(places + level * rank, mask, 0)
                level += 1
    else:
        vectors = mask.to(factors.dtype.element_ty)
        for factor in tl.static_range(FACTORS):
            index = tl.load(indices + tl.load(layout + 2 * factor) * count + entries, live, 0).to(tl.int64)
            rows = tl.load(layout + 2 * factor + 1) + index * rank
            vectors *= tl.load(factors + rows[:, None] + columns[None, :], mask, 0)
    return vectors


@triton.jit
def values(
    indices: tl.tensor, count: tl.tensor, rank: tl.tensor, factors: tl.tensor, layout: tl.tensor, table: tl.tensor,
    strides: tl.tensor, depth: tl.tensor, own: tl.tensor, factor: tl.tensor, out: tl.tensor, ORDER: tl.constexpr,
    FACTORS: tl.constexpr, LOOKUP: tl.constexpr, BLOCK: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes a block of entries. `own` are their indices in `factor`."""
    entries = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = entries < count
    rows = factor + tl.load(own + entries, live, 0).to(tl.int64) * rank
    totals, first = tl.zeros((BLOCK,), out.dtype.element_ty), 0
    while first < rank:
        columns = first + tl.arange(0, WIDTH)
        vectors = _vectors(
            indices, count, entries, live, columns, rank, factors, layout, table, strides, depth, ORDER, FACTORS, LOOKUP
        )
        totals += tl.sum(
            vectors * tl.load(rows[:, None] + columns[None, :], live[:, None] & (columns < rank)[None, :], 0), 1
        )
        first += WIDTH
    tl.store(out + entries, totals, live)


@triton.jit
def row_sums(
    indices: tl.tensor, count: tl.tensor, rank: tl.tensor, factors: tl.tensor, layout: tl.tensor, table: tl.tensor,
    strides: tl.tensor, depth: tl.tensor, begins: tl.tensor, ends: tl.tensor, targets: tl.tensor, out: tl.tensor,
    ORDER: tl.constexpr, FACTORS: tl.constexpr, LOOKUP: tl.constexpr, BLOCK: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes some columns of a piece of one row."""
    piece, columns = tl.program_id(0).to(tl.int64), tl.program_id(1) * WIDTH + tl.arange(0, WIDTH)
    first, end, totals = tl.load(begins + piece), tl.load(ends + piece), tl.zeros((BLOCK, WIDTH), out.dtype.element_ty)
    while first < end:
        entries = first + tl.arange(0, BLOCK)
        live = entries < end
        vectors = _vectors(
            indices, count, entries, live, columns, rank, factors, layout, table, strides, depth, ORDER, FACTORS, LOOKUP
        )
        totals += vectors * tl.load(targets + entries, live, 0)[:, None]
        first += BLOCK
    tl.store(out + piece * rank + columns, tl.sum(totals, 0), columns < rank)


@triton.jit
def row_systems(
    indices: tl.tensor, count: tl.tensor, rank: tl.tensor, factors: tl.tensor, layout: tl.tensor, table: tl.tensor,
    strides: tl.tensor, depth: tl.tensor, begins: tl.tensor, ends: tl.tensor, targets: tl.tensor, weights: tl.tensor,
    grams: tl.tensor, moments: tl.tensor, ORDER: tl.constexpr, FACTORS: tl.constexpr, LOOKUP: tl.constexpr,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr, WEIGHTED: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes one tile of the Gram matrix of a piece of one row."""
    piece = tl.program_id(0).to(tl.int64)
    lines, columns = tl.program_id(1) * WIDTH + tl.arange(0, WIDTH), tl.program_id(2) * WIDTH + tl.arange(0, WIDTH)
    first, end = tl.load(begins + piece), tl.load(ends + piece)
    gram, moment = tl.zeros((WIDTH, WIDTH), tl.float32), tl.zeros((WIDTH,), tl.float32)
    while first < end:
        entries = first + tl.arange(0, BLOCK)
        live = entries < end
        left = _vectors(
            indices, count, entries, live, lines, rank, factors, layout, table, strides, depth, ORDER, FACTORS, LOOKUP
        )
        right = left
        if tl.program_id(1) != tl.program_id(2):
            right = _vectors(
                indices,
                count,
                entries,
                live,
                columns,
                rank,
                factors,
                layout,
                table,
                strides,
                depth,
                ORDER,
                FACTORS,
                LOOKUP,
            )
        if WEIGHTED:
            left *= tl.load(weights + entries, live, 0)[:, None]
        gram += tl.dot(tl.trans(left), right, input_precision="ieee")  # TF32 would spoil so tall a product
        moment += tl.sum(left * tl.load(targets + entries, live, 0)[:, None], 0)
        first += BLOCK
    places = grams + (piece * rank + lines[:, None]) * rank + columns[None, :]
    tl.store(places, gram, (lines < rank)[:, None] & (columns < rank)[None, :])
    if tl.program_id(2) == 0:
        tl.store(moments + piece * rank + lines, moment, lines < rank)
