"""The rows' normal equations. A block of entries' vectors is staged in the cache, and then multiplied tile by tile."""

from collections.abc import Sequence

from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Scratch, Task
from tensorcomp.kernels.cpu.designs import TILE, Products, Table, laid_out, panels
from tensorcomp.kernels.cpu.language import Array, Number, Variable, least, span, when
from tensorcomp.kernels.cpu.pieces import Pieces
from tensorcomp.kernels.designs import Design, Rows, footprint
from tensorcomp.support.memory import allocate

# A block's vectors take about this many bytes, which is half of a first-level cache; but it has at least so many.
BLOCK_BYTES = 16_384
SHORTEST_BLOCK = 48
INDICES_A_CACHE_LINE = 16


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    layout, rank, values = laid_out(design, rows.indices), design.rank, rows.values.contiguous()
    width, weights = layout.width, None if rows.weights is None else rows.weights.contiguous()
    pieces = Pieces.of(rows.starts, rank + footprint(design) // 8)
    copies = 1 if weights is None else 2
    block = max(BLOCK_BYTES // (copies * width * values.itemsize), SHORTEST_BLOCK)
    staged = Scratch(copies * block * width, values.dtype)
    systems = allocate((pieces.number, width + 1, width), values)  # the moments are the last line
    _row_systems(pieces.bounds, pieces.threads, pieces.cuts, values, weights, layout, rank, block, staged, systems)
    systems = pieces.joined(systems)
    return systems[:, :rank, :rank], systems[:, width, :rank]


@Kernel
def _row_systems(
    task: Task,
    cuts: Array,
    values: Array,
    weights: Array | None,
    design: Products | Table,
    rank: int,
    block: int,
    staged: Array,
    out: Array,
) -> None:
    width = design.width
    weighted = staged if weights is None else staged.after(block * width)
    for piece in span(task.begin, task.end):
        gram = out.after(piece * (width + 1) * width)
        moment, end = gram.after(width * width), cuts[piece + 1]
        for place in span(0, (width + 1) * width, out.lanes):
            gram[place] = out.zeros()
        for first in span(cuts[piece], end, block):
            length = least(block, end - first)
            _stage(design, values, weights, first, length, staged, weighted, moment)
            # The processor loses track of streams that are read in bursts.
            for place in span(first + length, first + 2 * length, INDICES_A_CACHE_LINE):
                for stream in (values, *design.streams()):
                    stream.prefetch(place)
            _add_outer_products(staged, weighted, length, rank, width, gram)
        for line in span(max(out.lanes, TILE), rank):  # the tiles that were skipped
            for column in span(0, line // TILE * TILE):
                gram[column * width + line] = gram[line * width + column]


def _stage(
    design: Products | Table,
    values: Array,
    weights: Array | None,
    first: Number,
    length: Number,
    staged: Array,
    weighted: Array,
    moment: Array,
) -> None:
    """Put a block's vectors one after another, and add them to the moment."""
    for columns in panels(design.width, staged.lanes):
        totals = [Variable(staged.zeros()) for _ in columns]
        for place in span(0, length):
            entry = first + place
            value = values[entry]
            weight = None if weights is None else weights[entry]
            for column, total, vector in zip(columns, totals, design.vectors(entry, columns), strict=True):
                staged[place * design.width + column] = vector
                if weight is not None:
                    vector = vector * weight
                    weighted[place * design.width + column] = vector
                total.add(vector * value)
        for column, total in zip(columns, totals, strict=True):
            moment[column] = moment.vector(column) + total


def _add_outer_products(left: Array, right: Array, length: Number, rank: Number, width: Number, gram: Array) -> None:
    """To the tiles of `gram` that reach its lower triangle. A tile fills the registers, so that it loads least."""
    step = gram.lanes

    def add_tile(line: Number, lines: int, columns: Sequence[Number]) -> None:
        totals = [[Variable(gram.zeros()) for _ in columns] for _ in range(lines)]
        for place in span(0, length * width, width):
            vectors = [right.vector(place + column) for column in columns]
            scales = left.after(place + line)
            for below, sums in enumerate(totals):
                scale = scales[below]
                for total, vector in zip(sums, vectors, strict=True):
                    total.add(vector * scale)
        for below, sums in enumerate(totals):
            row = gram.after((line + below) * width)
            for column, total in zip(columns, sums, strict=True):
                row[column] = row.vector(column) + total

    for top in span(0, rank, TILE):
        vectors = (top + TILE + step - 1) // step
        with when(vectors < 2):
            add_tile(top, TILE, [0])
        with when(vectors > 1):
            odd = vectors - vectors // 2 * 2
            for line in span(top, least(top + TILE, rank), TILE // 2):
                with when(odd > 0):
                    add_tile(line, TILE // 2, [0, step, 2 * step])
                for column in span(3 * odd * step, vectors * step, 2 * step):
                    add_tile(line, TILE // 2, [column, column + step])
