"""Sums over rows, MTTKRP, and the Gram matrix of an unfolding without its diagonal."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Task, even_bounds
from tensorcomp.kernels.cpu.designs import Factor, Products, factor_of, laid_out, panels
from tensorcomp.kernels.cpu.language import Array, Number, Variable, span
from tensorcomp.kernels.cpu.pieces import Pieces
from tensorcomp.kernels.cpu.threads import thread_count
from tensorcomp.kernels.designs import Hadamard, Rows
from tensorcomp.support.memory import allocate

# Independent sums that it takes to hide the latency of a multiply-add.
SUMS_IN_FLIGHT = 4


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    products = laid_out(design, rows.indices)
    pieces = Pieces.of(rows.starts, products.width // 8)
    sums = allocate((pieces.number, products.width), rows.values)
    _row_sums(pieces.bounds, pieces.threads, pieces.cuts, rows.values.contiguous(), products, sums)
    return pieces.joined(sums)[:, : design.rank]


@Kernel
def _row_sums(task: Task, cuts: Array, values: Array, design: Products, out: Array) -> None:
    def add(entry: Number, columns: Sequence[Number], totals: Sequence[Variable]) -> None:
        for total, vector in zip(totals, design.vectors(entry, columns), strict=True):
            total.add(vector * values[entry])

    # Columns go outermost, so that the part of the factors in use stays in the cache however wide they are.
    for columns in panels(design.width, out.lanes):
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


def row_totals(starts: Tensor, terms: Tensor) -> Tensor:
    totals, threads = terms.new_empty(len(starts) - 1, dtype=torch.float64), thread_count(len(terms))
    _row_totals(even_bounds(len(totals), threads), threads, starts, terms.contiguous(), totals)
    return totals


@Kernel
def _row_totals(task: Task, starts: Array, terms: Array, out: Array) -> None:
    for row in span(task.begin, task.end):
        out[row] = 0.0
        total = Variable(out[row])
        for entry in span(starts[row], starts[row + 1]):
            total.add(terms[entry])
        out[row] = total


def hollow_gram(rows: Tensor, begins: Tensor, entries: Tensor, size: int) -> Callable[[Tensor], Tensor]:
    count = len(entries)
    threads = thread_count(count)
    # No fibre is longer than the mode, so one begins within `size` entries of anywhere.
    bounds = [0]
    for place in even_bounds(count, threads)[1:-1]:
        ahead = begins[place : place + size + 1].nonzero()
        bounds.append(place + int(ahead[0]) if len(ahead) else count)
    bounds.append(count)

    def times(block: Tensor) -> Tensor:
        factor = factor_of(rows, block)
        out = torch.zeros_like(factor.rows).repeat(threads, 1, 1)
        _hollow_gram(bounds, threads, begins, entries, factor, out[0].numel(), out)
        return out.sum(0)[:, : block.shape[1]]

    return times


@Kernel
def _hollow_gram(task: Task, begins: Array, entries: Array, block: Factor, apart: int, out: Array) -> None:
    """Each entry meets the sum of those before it in its fibre, and then of those after it. That takes no branch."""
    target = block._replace(rows=out.after(task.number * apart))

    def meet(entry: Number, columns: Sequence[Number], totals: Sequence[Variable]) -> None:
        value, source, row = entries[entry], block.row(entry), target.row(entry)
        for column, total in zip(columns, totals, strict=True):
            row[column] = row.vector(column) + total * value
            total.add(source.vector(column) * value)

    def forget_at_a_beginning(entry: Number, totals: Sequence[Variable]) -> None:
        for total in totals:
            total.set(total.masked(begins[entry] - 1))

    for columns in panels(block.width, out.lanes):
        totals = [Variable(out.zeros()) for _ in columns]
        for entry in span(task.begin, task.end):
            forget_at_a_beginning(entry, totals)
            meet(entry, columns, totals)
        totals = [Variable(out.zeros()) for _ in columns]
        for done in span(0, task.end - task.begin):
            meet(task.end - 1 - done, columns, totals)
            forget_at_a_beginning(task.end - 1 - done, totals)
