"""Where the observed entries lie, and the orderings in which kernels walk them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.observations.shards import Route, Shard, scrambled, summed
from tensorcomp.observations.sorting import begins_group, lexicographic_order, take


class Ordering(NamedTuple):
    """The entries sorted by one mode."""

    indices: Tensor  # (order, count)
    starts: Tensor  # (size of the mode + 1,): where each slice's entries begin
    permutation: Tensor | None  # each entry's place in the pattern; None if it has not moved


class Fibres(NamedTuple):
    """The columns of one unfolding that hold two entries or more, in compressed form."""

    rows: Tensor  # (count,): each entry's index along the mode
    starts: Tensor  # (columns + 1,)
    permutation: Tensor  # (count,): each entry's place in the pattern, or among those that the route brings
    route: Route | None  # brings each fibre of a sharded pattern to one process


class Pattern:
    """Distinct positions, int32 of shape (order, count), in lexicographic order.

    With a `shard`, `indices` and the orderings are this process's part, and the counts are of all the processes.
    """

    def __init__(self, indices: Tensor, shape: tuple[int, ...], shard: Shard | None = None) -> None:
        self.indices = indices
        self.shape = shape
        self.shard = shard
        self._counts: dict[int, Tensor] = {}
        self._orderings: dict[int, Ordering] = {}
        self._fibres: dict[int, Fibres] = {}

    @property
    def count(self) -> int:
        return self.indices.shape[1] if self.shard is None else self.shard.total

    @property
    def density(self) -> float:
        return self.count / math.prod(self.shape)

    def slice_counts(self, mode: int) -> Tensor:
        """The number of entries in each slice of `mode`."""
        if mode not in self._counts:
            self._counts[mode] = summed(torch.bincount(self.indices[mode], minlength=self.shape[mode]), self.shard)
        return self._counts[mode]

    def ordering(self, mode: int) -> Ordering:
        if mode not in self._orderings:
            own = (
                torch.bincount(self.indices[mode], minlength=self.shape[mode])
                if self.shard
                else self.slice_counts(mode)
            )
            starts = torch.nn.functional.pad(own.cumsum(0), (1, 0))
            if mode == 0:
                self._orderings[mode] = Ordering(self.indices, starts, None)
            else:
                permutation = lexicographic_order(self.indices, self.shape, [mode]).int()
                self._orderings[mode] = Ordering(take(self.indices, permutation), starts, permutation)
        return self._orderings[mode]

    def forget_orderings(self) -> None:
        self._orderings.clear()
        self._fibres.clear()

    def fibres(self, mode: int) -> Fibres:
        if mode not in self._fibres:
            others = [other for other in range(len(self.shape)) if other != mode]
            route = self.shard and Route.to(scrambled(self.indices[others]) % torch.distributed.get_world_size())
            indices = route(self.indices) if route else self.indices
            permutation = lexicographic_order(indices, self.shape, others).int()
            begins = begins_group(take(indices, permutation), others)
            shared = (~(begins & begins.roll(-1))).nonzero().squeeze(1)
            permutation = permutation.index_select(0, shared)
            starts = begins.index_select(0, shared).nonzero().squeeze(1)
            starts = torch.nn.functional.pad(starts, (0, 1), value=len(permutation))
            self._fibres[mode] = Fibres(indices[mode].index_select(0, permutation), starts, permutation, route)
        return self._fibres[mode]
