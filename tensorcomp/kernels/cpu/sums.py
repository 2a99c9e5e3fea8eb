"""Sums over each row's entries: MTTKRP, totals, normal equations, and an unfolding's Gram matrix less its diagonal."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import TASKS_A_THREAD, Kernel, Scratch, Task, count_threads, split_evenly
from tensorcomp.kernels.cpu.designs import TILE, Factor, Products, Table, iterate_panels, lay_out_design, lay_out_factor
from tensorcomp.kernels.cpu.language import Array, Number, Variable, least, span, when
from tensorcomp.kernels.designs import Design, Hadamard, Rows, measure_footprint
from tensorcomp.support.devices import allocate

# The most entries in a piece of a row, which bounds the rounding of its sums in float32.
LONGEST_PIECE = 4096
# Independent sums that it takes to hide the latency of a multiply-add.
SUMS_IN_FLIGHT = 4
# A block's vectors take about this many bytes, which is half of a first-level cache.
BLOCK_BYTES = 16_384
# A block has at least this many entries, which share the cost of adding its tiles to the Gram matrix.
SHORTEST_BLOCK = 48
# A cache line of 64 bytes holds this many indices.
INDICES_A_CACHE_LINE = 16


class Pieces(NamedTuple):
    """Rows cut into pieces, so that threads share skewed rows evenly and no sum in float32 grows long.

    The results do not depend on the number of threads, since those take whole pieces.
    """

    cuts: Tensor  # (pieces + 1,): where each piece's entries begin
    firsts: Tensor | None  # (rows + 1,): each row's first piece; None if no row was cut
    bounds: list[int]  # of the tasks
    threads: int

    @classmethod
    def from_starts(cls, starts: Tensor, work: int) -> Self:
        """Cut the rows that begin at `starts`, whose entries each take `work` vector operations."""
        cuts = starts.numpy()  # NumPy's calls cost a fraction of torch's, which tells on small problems
        begin, end = cuts.item(0), cuts.item(-1)
        firsts = None
        if end - begin > LONGEST_PIECE and np.maximum.reduce(lengths := cuts[1:] - cuts[:-1]) > LONGEST_PIECE:
            counts = np.maximum(-(-lengths // LONGEST_PIECE), 1)
            offsets = np.append(0, counts.cumsum())
            earlier = np.arange(offsets[-1]) - offsets[:-1].repeat(counts)
            cuts = np.append(cuts[:-1].repeat(counts) + earlier * LONGEST_PIECE, end)
            starts, firsts = torch.from_numpy(cuts), torch.from_numpy(offsets)
        threads = count_threads((end - begin) * work)
        inner = []
        if threads > 1:
            places = split_evenly(end - begin, threads * TASKS_A_THREAD)[1:-1]
            inner = cuts.searchsorted([begin + place for place in places]).tolist()
        return cls(starts, firsts, [0, *inner, len(cuts) - 1], threads)

    @property
    def number(self) -> int:
        """The number of pieces."""
        return self.bounds[-1]

    def join(self, sums: Tensor) -> Tensor:
        """Return each row's total, from the padded `sums` of its pieces."""
        if self.firsts is None:
            return sums
        out = sums.new_empty((len(self.firsts) - 1, *sums.shape[1:]))
        width = sums[0].numel()
        threads = count_threads(sums.numel() // 8)
        _join_pieces(
            split_evenly(len(out), threads), threads, self.firsts, sums, width, Scratch(width, torch.float64), out
        )
        return out


@Kernel
def _join_pieces(task: Task, firsts: Array, sums: Array, width: int, totals: Array, out: Array) -> None:
    """Add up the sums of each row's pieces, in float64."""
    totals = totals.with_lanes(out.lanes)
    for row in span(task.begin, task.end):
        for column in span(0, width, out.lanes):
            totals[column] = totals.zeros()
        for piece in span(firsts[row], firsts[row + 1]):
            for column in span(0, width, out.lanes):
                totals[column] = totals.vector(column) + sums.vector(piece * width + column)
        for column in span(0, width, out.lanes):
            out[row * width + column] = totals.vector(column)


def sum_rows(rows: Rows, design: Hadamard) -> Tensor:
    """Return each row's sum of value * vector."""
    products = lay_out_design(design, rows.indices)
    pieces = Pieces.from_starts(rows.starts, products.width // 8)
    sums = allocate((pieces.number, products.width), rows.values)
    _sum_rows(pieces.bounds, pieces.threads, pieces.cuts, rows.values.contiguous(), products, sums)
    return pieces.join(sums)[:, : design.rank]


@Kernel
def _sum_rows(task: Task, cuts: Array, values: Array, design: Products, out: Array) -> None:
    def add(entry: Number, columns: Sequence[Number], totals: Sequence[Variable]) -> None:
        for total, vector in zip(totals, design.load_vectors(entry, columns), strict=True):
            total.add(vector * values[entry])

    # Columns go outermost, so that the part of the factors in use stays in the cache however wide they are.
    for columns in iterate_panels(design.width, out.lanes):
        together = max(SUMS_IN_FLIGHT // len(columns), 1)
        for piece in span(task.begin, task.end):
            begin, end = cuts[piece], cuts[piece + 1]
            rest = begin + (end - begin) // together * together
            sums = [[Variable(out.zeros()) for _ in columns] for _ in range(together)]
            for first in span(begin, rest, together):
                for place, totals in enumerate(sums):
                    add(first + place, columns, totals)
            for entry in span(rest, end):
                add(entry, columns, sums[0])
            for column, parts in zip(columns, zip(*sums, strict=True), strict=True):
                out[piece * design.width + column] = sum(parts[1:], parts[0])


def sum_row_terms(starts: Tensor, terms: Tensor) -> Tensor:
    """Return the sum of each row's terms, in float64."""
    totals = terms.new_empty(len(starts) - 1, dtype=torch.float64)
    threads = count_threads(len(terms))
    _sum_row_terms(split_evenly(len(totals), threads), threads, starts, terms.contiguous(), totals)
    return totals


@Kernel
def _sum_row_terms(task: Task, starts: Array, terms: Array, out: Array) -> None:
    for row in span(task.begin, task.end):
        out[row] = 0.0
        total = Variable(out[row])
        for entry in span(starts[row], starts[row + 1]):
            total.add(terms[entry])
        out[row] = total


def make_hollow_gram(rows: Tensor, begins: Tensor, entries: Tensor, size: int) -> Callable[[Tensor], Tensor]:
    """Return a function that multiplies by A A^T less its diagonal. Each thread takes whole fibres."""
    count = len(entries)
    threads = count_threads(count)
    # No fibre is longer than the mode, so one begins within `size` entries of anywhere.
    bounds = [0]
    for place in split_evenly(count, threads)[1:-1]:
        ahead = begins[place : place + size + 1].nonzero()
        bounds.append(place + int(ahead[0]) if len(ahead) else count)
    bounds.append(count)

    def multiply(block: Tensor) -> Tensor:
        factor = lay_out_factor(rows, block)
        out = torch.zeros_like(factor.rows).repeat(threads, 1, 1)
        _multiply_hollow_gram(bounds, threads, begins, entries, factor, out[0].numel(), out)
        return out.sum(0)[:, : block.shape[1]]

    return multiply


@Kernel
def _multiply_hollow_gram(task: Task, begins: Array, entries: Array, block: Factor, apart: int, out: Array) -> None:
    """Multiply each entry by the sum of those before it in its fibre, and then of those after it, with no branch."""
    target = block._replace(rows=out.after(task.number * apart))

    def add_products(entry: Number, columns: Sequence[Number], totals: Sequence[Variable]) -> None:
        value, source, row = entries[entry], block.row(entry), target.row(entry)
        for column, total in zip(columns, totals, strict=True):
            row[column] = row.vector(column) + total * value
            total.add(source.vector(column) * value)

    def reset_at_fibre_start(entry: Number, totals: Sequence[Variable]) -> None:
        for total in totals:
            total.set(total.mask(begins[entry] - 1))

    for columns in iterate_panels(block.width, out.lanes):
        totals = [Variable(out.zeros()) for _ in columns]
        for entry in span(task.begin, task.end):
            reset_at_fibre_start(entry, totals)
            add_products(entry, columns, totals)
        totals = [Variable(out.zeros()) for _ in columns]
        for done in span(0, task.end - task.begin):
            add_products(task.end - 1 - done, columns, totals)
            reset_at_fibre_start(task.end - 1 - done, totals)


def build_row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    """Return each row's Gram matrix and moment.

    A block of the entries' vectors is staged in the cache, and then multiplied tile by tile.
    """
    layout = lay_out_design(design, rows.indices)
    rank, width = design.rank, layout.width
    values = rows.values.contiguous()
    weights = None if rows.weights is None else rows.weights.contiguous()
    pieces = Pieces.from_starts(rows.starts, rank + measure_footprint(design) // 8)
    copies = 1 if weights is None else 2
    block = max(BLOCK_BYTES // (copies * width * values.itemsize), SHORTEST_BLOCK)
    staged = Scratch(copies * block * width, values.dtype)
    systems = allocate((pieces.number, width + 1, width), values)  # the moments are the last line
    _build_row_systems(
        pieces.bounds, pieces.threads, pieces.cuts, values, weights, layout, rank, block, staged, systems
    )
    systems = pieces.join(systems)
    return systems[:, :rank, :rank], systems[:, width, :rank]


@Kernel
def _build_row_systems(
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
        moment = gram.after(width * width)
        end = cuts[piece + 1]
        for place in span(0, (width + 1) * width, out.lanes):
            gram[place] = out.zeros()
        for first in span(cuts[piece], end, block):
            length = least(block, end - first)
            _stage_block(design, values, weights, first, length, staged, weighted, moment)
            # The processor loses track of streams that are read in bursts.
            for place in span(first + length, first + 2 * length, INDICES_A_CACHE_LINE):
                for stream in (values, *design.streams):
                    stream.prefetch(place)
            _add_outer_products(staged, weighted, length, rank, width, gram)
        for line in span(max(out.lanes, TILE), rank):  # the tiles that were skipped
            for column in span(0, line // TILE * TILE):
                gram[column * width + line] = gram[line * width + column]


def _stage_block(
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
    for columns in iterate_panels(design.width, staged.lanes):
        totals = [Variable(staged.zeros()) for _ in columns]
        for place in span(0, length):
            entry = first + place
            value = values[entry]
            weight = None if weights is None else weights[entry]
            for column, total, vector in zip(columns, totals, design.load_vectors(entry, columns), strict=True):
                staged[place * design.width + column] = vector
                if weight is not None:
                    vector = vector * weight
                    weighted[place * design.width + column] = vector
                total.add(vector * value)
        for column, total in zip(columns, totals, strict=True):
            moment[column] = moment.vector(column) + total


def _add_outer_products(left: Array, right: Array, length: Number, rank: Number, width: Number, gram: Array) -> None:
    """Add a block's outer products to the tiles of `gram` that reach its lower triangle.

    A tile fills the registers, so that it loads least.
    """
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
