"""Rows cut into pieces, so that threads share skewed rows evenly and no sum in float32 grows long."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Scratch, Task, even_bounds
from tensorcomp.kernels.cpu.entries import TASKS_A_THREAD
from tensorcomp.kernels.cpu.language import Array, span
from tensorcomp.kernels.cpu.threads import thread_count

LONGEST_PIECE = 4096


class Pieces(NamedTuple):
    """The results do not depend on the number of threads, since those take whole pieces."""

    cuts: Tensor  # (pieces + 1,): where each piece's entries begin
    firsts: Tensor | None  # (rows + 1,): each row's first piece; None if no row was cut
    bounds: list[int]  # of the tasks
    threads: int

    @classmethod
    def of(cls, starts: Tensor, work: int) -> Self:
        """For rows whose entries each take so many vector operations."""
        cuts = starts.numpy()  # NumPy's calls cost a fraction of torch's, which tells on small problems
        begin, end, firsts = cuts.item(0), cuts.item(-1), None
        if end - begin > LONGEST_PIECE and np.maximum.reduce(lengths := cuts[1:] - cuts[:-1]) > LONGEST_PIECE:
            counts = np.maximum(-(-lengths // LONGEST_PIECE), 1)
            offsets = np.append(0, counts.cumsum())
            earlier = np.arange(offsets[-1]) - offsets[:-1].repeat(counts)
            cuts = np.append(cuts[:-1].repeat(counts) + earlier * LONGEST_PIECE, end)
            starts, firsts = torch.from_numpy(cuts), torch.from_numpy(offsets)
        threads, inner = thread_count((end - begin) * work), []
        if threads > 1:
            places = even_bounds(end - begin, threads * TASKS_A_THREAD)[1:-1]
            inner = cuts.searchsorted([begin + place for place in places]).tolist()
        return cls(starts, firsts, [0, *inner, len(cuts) - 1], threads)

    @property
    def number(self) -> int:
        """How many pieces there are."""
        return self.bounds[-1]

    def joined(self, sums: Tensor) -> Tensor:
        """Each row's total, from the padded `sums` of its pieces."""
        if self.firsts is None:
            return sums
        out, width = sums.new_empty((len(self.firsts) - 1, *sums.shape[1:])), sums[0].numel()
        threads = thread_count(sums.numel() // 8)
        _join(even_bounds(len(out), threads), threads, self.firsts, sums, width, Scratch(width, torch.float64), out)
        return out


@Kernel
def _join(task: Task, firsts: Array, sums: Array, width: int, totals: Array, out: Array) -> None:
    totals = totals.in_vectors_of(out.lanes)
    for row in span(task.begin, task.end):
        for column in span(0, width, out.lanes):
            totals[column] = totals.zeros()
        for piece in span(firsts[row], firsts[row + 1]):
            for column in span(0, width, out.lanes):
                totals[column] = totals.vector(column) + sums.vector(piece * width + column)
        for column in span(0, width, out.lanes):
            out[row * width + column] = totals.vector(column)
