"""Which of a factor's rows a process solves for, and how the processes put their results together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from tensorcomp.observations.pattern import Pattern
from tensorcomp.support.memory import allocate

Sums = tuple[Tensor, ...]  # with a row along the first axis of each


@dataclass(frozen=True)
class Ownership:
    """All the rows of a mode, as in a fit by one process."""

    size: int

    @property
    def solved(self) -> slice:
        """The rows whose systems this process holds."""
        return slice(0, self.size)

    @property
    def own_rows(self) -> slice:
        """Those of them that it answers for."""
        return self.solved

    def gather_rows(self, *results: Tensor) -> tuple[Tensor, ...]:
        """For all the rows, from those that were `solved`."""
        return results

    def keep_own_rows(self, results: Tensor) -> Tensor:
        """Those of the `solved` rows' results that this process answers for."""
        return results

    def sum_totals(self, *totals: Tensor) -> tuple[Tensor, ...]:
        """Over all the rows, from totals over the `owned`."""
        return totals


@dataclass(frozen=True)
class Ranges(Ownership):
    """Each process owns a range that begins at an even row.

    It also solves for the next range's first row. In a sweep over the even rows and then the odd, its own last row
    needs that one's new value, and would otherwise have to wait for it.
    """

    length: int

    def solved_by(self, process: int) -> slice:
        first = process * self.length
        return slice(first, min(first + self.length + 1, self.size))

    @property
    def solved(self) -> slice:
        return self.solved_by(dist.get_rank())

    @property
    def own_rows(self) -> slice:
        return slice(self.solved.start, min(self.solved.start + self.length, self.size))

    def reduce_scattered(self, sums_of: Callable[[slice], Sums], held: Sequence[slice]) -> Sums:
        """For the `solved` rows, the total of all the processes' `sums_of` a range of rows.

        Each process has entries only in its `held` range, so only where that reaches into another's is anything sent.
        """
        own, solved = dist.get_rank(), self.solved
        sent = [_overlap(held[own], self.solved_by(other), other != own) for other in range(len(held))]
        received = [_overlap(theirs, solved, other != own) for other, theirs in enumerate(held)]
        sizes_in, sizes_out = ([part.stop - part.start for part in parts] for parts in (received, sent))
        totals, outgoing = sums_of(solved), [sums_of(part) for part in sent if part.stop > part.start]
        for number, total in enumerate(totals):
            incoming = total.new_empty((sum(sizes_in), *total.shape[1:]))
            leaving = torch.cat([total[:0], *(sums[number] for sums in outgoing)])
            dist.all_to_all_single(incoming, leaving, sizes_in, sizes_out)
            for part, sums in zip(received, incoming.split(sizes_in), strict=True):
                total[part.start - solved.start : part.stop - solved.start] += sums
        return totals

    def gather_rows(self, *results: Tensor) -> tuple[Tensor, ...]:
        return tuple(self._gathered(each) for each in results)

    def _gathered(self, results: Tensor) -> Tensor:
        whole = allocate((dist.get_world_size() * self.length, *results.shape[1:]), results)
        ranges, own = whole.split(self.length), self.keep_own_rows(results)
        ranges[dist.get_rank()][: len(own)] = own
        dist.all_gather(list(ranges), ranges[dist.get_rank()])
        return whole[: self.size]

    def keep_own_rows(self, results: Tensor) -> Tensor:
        return results[: self.length]

    def sum_totals(self, *totals: Tensor) -> tuple[Tensor, ...]:
        flat = torch.cat([total.double().flatten() for total in totals])
        dist.all_reduce(flat)
        parts = flat.split([total.numel() for total in totals])
        return tuple(part.view_as(total).to(total.dtype) for part, total in zip(parts, totals, strict=True))


def assign_rows(pattern: Pattern, mode: int) -> Ownership:
    """Every process solves all the rows of a mode that is too short to give each of them some."""
    size = pattern.shape[mode]
    if pattern.shard is None or size < 2 * dist.get_world_size() ** 2:
        return Ownership(size)
    return Ranges(size, 2 * -(-size // (2 * dist.get_world_size())))


def _overlap(first: slice, second: slice, wanted: bool) -> slice:
    start, stop = max(first.start, second.start), min(first.stop, second.stop)
    return slice(start, max(start, stop) if wanted else start)
