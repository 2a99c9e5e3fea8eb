"""Sharing entries, and the rows of factors, among the processes of torch.distributed's default group.

Every process must make the same calls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
import torch.distributed as dist
from torch import Tensor

from tensorcomp.observations.sorting import sort_lexicographically
from tensorcomp.support.devices import allocate

if TYPE_CHECKING:
    from tensorcomp.observations.pattern import Pattern

Sums = tuple[Tensor, ...]  # with a row along the first axis of each


class Shard(NamedTuple):
    """One process's part of the entries, which are in lexicographic order from the first process to the last."""

    first: int  # the entries before it
    total: int

    @classmethod
    def from_count(cls, count: int, device: torch.device) -> Self:
        """Return the shard of this process, which holds `count` entries."""
        counts = torch.zeros(dist.get_world_size(), dtype=torch.int64, device=device)
        counts[dist.get_rank()] = count
        dist.all_reduce(counts)
        return cls(int(counts[: dist.get_rank()].sum()), int(counts.sum()))


class Route(NamedTuple):
    """A plan that sends each of a process's entries to its owner."""

    order: Tensor
    sent: list[int]
    received: list[int]

    @classmethod
    def from_owners(cls, owners: Tensor) -> Self:
        """Return the route that takes each entry to the process in `owners`."""
        sent = torch.bincount(owners, minlength=dist.get_world_size())
        dist.all_to_all_single(received := torch.empty_like(sent), sent)
        order = sort_lexicographically(owners[None], sent.shape, [0])
        return cls(allocate(order.shape, order, torch.int32).copy_(order), sent.tolist(), received.tolist())

    @classmethod
    def from_slices(cls, index: Tensor, counts: Tensor) -> Self:
        """Return the route to ranges of a mode's slices that have about equally many entries.

        `index` is each entry's slice, and `counts` are all the processes' entries in each slice.
        """
        owners = (counts.cumsum(0) - counts) * dist.get_world_size() // counts.sum()
        return cls.from_owners(owners.to(torch.int16).index_select(0, index))

    def __call__(self, each: Tensor) -> Tensor:
        """Send the entries, which are along the last axis of `each`. Return those that this process receives."""
        result = allocate((*each.shape[:-1], sum(self.received)), each)
        leaving = allocate(each.shape[-1:], each)
        for source, target in zip(torch.atleast_2d(each), torch.atleast_2d(result), strict=True):
            torch.index_select(source, 0, self.order, out=leaving)
            dist.all_to_all_single(target, leaving, self.received, self.sent)
        return result


def sum_over_processes(tensor: Tensor, shard: Shard | None) -> Tensor:
    """Return the elementwise sum over all the processes. `tensor` is used up."""
    if shard is not None:
        dist.all_reduce(tensor := tensor.contiguous())
    return tensor


def max_over_processes(tensor: Tensor, shard: Shard | None) -> Tensor:
    """Return the elementwise maximum over all the processes. `tensor` is used up."""
    if shard is not None:
        dist.all_reduce(tensor := tensor.contiguous(), dist.ReduceOp.MAX)
    return tensor


def gather_from_processes(each: Tensor, shard: Shard | None) -> Tensor:
    """Return all the processes' entries, along the last axis and in order."""
    if shard is None:
        return each
    first, total = Shard.from_count(each.shape[-1], each.device)
    return sum_over_processes(torch.nn.functional.pad(each, (first, total - first - each.shape[-1])), shard)


def hash_positions(indices: Tensor) -> Tensor:
    """Return a number below 2^31 for each position, which is as good as random."""
    mixed = torch.zeros_like(indices[0], dtype=torch.int64)
    for index in indices:
        mixed.add_(index).mul_(1_103_515_245).remainder_(2**31 - 1)
    return mixed


@dataclass(frozen=True)
class Ownership:
    """The rows of a factor that a process solves for. This base class has them all, as in a fit by one process."""

    size: int

    @property
    def solved(self) -> slice:
        """The rows whose systems this process holds."""
        return slice(0, self.size)

    @property
    def own_rows(self) -> slice:
        """The `solved` rows that this process answers for."""
        return self.solved

    def gather_rows(self, *results: Tensor) -> tuple[Tensor, ...]:
        """Return the results for all the rows, from those for the rows that were `solved`."""
        return results

    def keep_own_rows(self, results: Tensor) -> Tensor:
        """Return those of the `solved` rows' results that this process answers for."""
        return results

    def sum_totals(self, *totals: Tensor) -> tuple[Tensor, ...]:
        """Return totals over all the rows, from totals over this process's `own_rows`."""
        return totals


@dataclass(frozen=True)
class Ranges(Ownership):
    """Each process owns a range that begins at an even row.

    It also solves for the next range's first row. In a sweep over the even rows and then the odd, its own last row
    needs that one's new value, and would otherwise have to wait for it.
    """

    length: int

    def _find_solved_rows(self, process: int) -> slice:
        first = process * self.length
        return slice(first, min(first + self.length + 1, self.size))

    @property
    def solved(self) -> slice:
        return self._find_solved_rows(dist.get_rank())

    @property
    def own_rows(self) -> slice:
        return slice(self.solved.start, min(self.solved.start + self.length, self.size))

    def reduce_scattered(self, sum_range: Callable[[slice], Sums], held: Sequence[slice]) -> Sums:
        """Return for the `solved` rows the total over all the processes of `sum_range`, which sums a range of rows.

        Each process has entries only in its `held` range, so only where that reaches into another's is anything sent.
        """
        own, solved = dist.get_rank(), self.solved
        sent = [_intersect(held[own], self._find_solved_rows(other), other != own) for other in range(len(held))]
        received = [_intersect(theirs, solved, other != own) for other, theirs in enumerate(held)]
        sizes_in, sizes_out = ([part.stop - part.start for part in parts] for parts in (received, sent))
        totals = sum_range(solved)
        outgoing = [sum_range(part) for part in sent if part.stop > part.start]
        for number, total in enumerate(totals):
            incoming = total.new_empty((sum(sizes_in), *total.shape[1:]))
            leaving = torch.cat([total[:0], *(sums[number] for sums in outgoing)])
            dist.all_to_all_single(incoming, leaving, sizes_in, sizes_out)
            for part, sums in zip(received, incoming.split(sizes_in), strict=True):
                total[part.start - solved.start : part.stop - solved.start] += sums
        return totals

    def gather_rows(self, *results: Tensor) -> tuple[Tensor, ...]:
        return tuple(self._gather(each) for each in results)

    def _gather(self, results: Tensor) -> Tensor:
        whole = allocate((dist.get_world_size() * self.length, *results.shape[1:]), results)
        ranges = whole.split(self.length)
        own = self.keep_own_rows(results)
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


def assign_rows(pattern: "Pattern", mode: int) -> Ownership:
    """Share out the rows of `mode`. Every process solves all those of a mode that is too short to give each some."""
    size = pattern.shape[mode]
    if pattern.shard is None or size < 2 * dist.get_world_size() ** 2:
        return Ownership(size)
    return Ranges(size, 2 * -(-size // (2 * dist.get_world_size())))


def _intersect(first: slice, second: slice, wanted: bool) -> slice:
    """Return the overlap of two ranges, or an empty range if it is not `wanted`."""
    start, stop = max(first.start, second.start), min(first.stop, second.stop)
    return slice(start, max(start, stop) if wanted else start)
