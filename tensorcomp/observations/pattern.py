"""Where the observed entries lie."""

import math
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from tensorcomp.observations.arrangement import PLAIN, Arrangement
from tensorcomp.observations.shards import Shard, summed


class Pattern:
    """Distinct positions, int32 of shape (order, count), in lexicographic order.

    With a `shard`, `indices` and the orderings are this process's part, and the counts are of all the processes.
    """

    def __init__(
        self, indices: Tensor, shape: tuple[int, ...], shard: Shard | None = None, arrangement: Arrangement = PLAIN
    ) -> None:
        self.indices = indices
        self.shape = shape
        self.shard = shard
        self.arrangement = arrangement
        self._counts: dict[int, Tensor] = {}
        self._longest: dict[int, int] = {}
        self.cache: dict[Hashable, Any] = {}  # the kernels' orderings of the positions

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

    def longest_slice(self, mode: int) -> int:
        """The most entries in a slice of `mode`."""
        if mode not in self._longest:
            self._longest[mode] = int(self.slice_counts(mode).max())
        return self._longest[mode]
