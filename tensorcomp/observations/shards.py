"""What the processes of torch.distributed's default group say to each other. Every process must make the same calls."""

from typing import NamedTuple, Self

import torch
import torch.distributed as dist
from torch import Tensor

from tensorcomp.observations.sorting import sort_lexicographically
from tensorcomp.support.memory import allocate


class Shard(NamedTuple):
    """One process's part of the entries, which are in lexicographic order from the first process to the last."""

    first: int  # the entries before it
    total: int

    @classmethod
    def of(cls, count: int, device: torch.device) -> Self:
        counts = torch.zeros(dist.get_world_size(), dtype=torch.int64, device=device)
        counts[dist.get_rank()] = count
        dist.all_reduce(counts)
        return cls(int(counts[: dist.get_rank()].sum()), int(counts.sum()))


class Route(NamedTuple):
    """Sends each of a process's entries to its owner."""

    order: Tensor
    sent: list[int]
    received: list[int]

    @classmethod
    def to(cls, owners: Tensor) -> Self:
        sent = torch.bincount(owners, minlength=dist.get_world_size())
        dist.all_to_all_single(received := torch.empty_like(sent), sent)
        order = sort_lexicographically(owners[None], sent.shape, [0])
        return cls(allocate(order.shape, order, torch.int32).copy_(order), sent.tolist(), received.tolist())

    @classmethod
    def by_slices(cls, index: Tensor, counts: Tensor) -> Self:
        """To ranges of a mode's slices with about equally many entries, from all the processes' `counts` in each."""
        owners = (counts.cumsum(0) - counts) * dist.get_world_size() // counts.sum()
        return cls.to(owners.to(torch.int16).index_select(0, index))

    def __call__(self, each: Tensor) -> Tensor:
        """The entries are along the last axis."""
        result = allocate((*each.shape[:-1], sum(self.received)), each)
        leaving = allocate(each.shape[-1:], each)
        for source, target in zip(torch.atleast_2d(each), torch.atleast_2d(result), strict=True):
            torch.index_select(source, 0, self.order, out=leaving)
            dist.all_to_all_single(target, leaving, self.received, self.sent)
        return result


def sum_over_processes(tensor: Tensor, shard: Shard | None) -> Tensor:
    """Over all the processes. `tensor` is used up."""
    if shard is not None:
        dist.all_reduce(tensor := tensor.contiguous())
    return tensor


def max_over_processes(tensor: Tensor, shard: Shard | None) -> Tensor:
    """The elementwise maximum over the processes."""
    if shard is not None:
        dist.all_reduce(tensor := tensor.contiguous(), dist.ReduceOp.MAX)
    return tensor


def gather_from_processes(each: Tensor, shard: Shard | None) -> Tensor:
    """All the processes' entries, along the last axis and in order."""
    if shard is None:
        return each
    first, total = Shard.of(each.shape[-1], each.device)
    return sum_over_processes(torch.nn.functional.pad(each, (first, total - first - each.shape[-1])), shard)


def hash_positions(indices: Tensor) -> Tensor:
    """A number below 2^31 for each position, which is as good as random."""
    mixed = torch.zeros_like(indices[0], dtype=torch.int64)
    for index in indices:
        mixed = (mixed + index) * 1_103_515_245 % (2**31 - 1)
    return mixed
