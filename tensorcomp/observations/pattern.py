"""Where the observed entries lie."""

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from tensorcomp.observations.axes import Axis
from tensorcomp.observations.shards import Shard, sum_over_processes
from tensorcomp.support.devices import allocate, split_into_chunks


class Pattern:
    """Distinct positions, int32 of shape (order, count), in lexicographic order.

    With a `shard`, `indices` and the orderings are this process's part, and the counts are of all the processes.
    """

    def __init__(
        self, indices: Tensor, shape: tuple[int, ...], shard: Shard | None = None, axes: tuple[Axis, ...] | None = None
    ) -> None:
        self.indices = indices
        self.shape = shape
        self.shard = shard
        self.axes = axes
        self._counts: dict[int, Tensor] = {}
        self._longest: dict[int, int] = {}
        self.cache: dict[Hashable, Any] = {}  # the kernels' orderings of the positions

    @property
    def count(self) -> int:
        """The number of entries."""
        return self.indices.shape[1] if self.shard is None else self.shard.total

    @property
    def density(self) -> float:
        """The share of the cells that are observed."""
        return self.count / math.prod(self.shape)

    def count_slice_entries(self, mode: int) -> Tensor:
        """Return the number of entries in each slice of `mode`."""
        if mode not in self._counts:
            counts = torch.bincount(self.indices[mode], minlength=self.shape[mode])
            self._counts[mode] = sum_over_processes(counts, self.shard)
        return self._counts[mode]

    def count_longest_slice(self, mode: int) -> int:
        """Return the most entries in a slice of `mode`."""
        if mode not in self._longest:
            self._longest[mode] = int(self.count_slice_entries(mode).max())
        return self._longest[mode]

    def with_axes(self, axes: tuple[Axis, ...] | None) -> Self:
        """Return the same positions with other axes. The two patterns share their counts and orderings."""
        pattern = copy.copy(self)
        pattern.axes = axes
        return pattern


class MaskPattern(Pattern):
    """Most cells of a large tensor. Their indices take more room than their values, and are made if asked for."""

    def __init__(self, mask: Tensor, axes: tuple[Axis, ...] | None = None) -> None:
        super().__init__(mask.new_empty((mask.ndim, 0), dtype=torch.int32), tuple(mask.shape), None, axes)
        del self.indices  # which the property below then makes
        self.mask = mask.contiguous()
        self._count = int(mask.count_nonzero())

    @property
    def count(self) -> int:
        return self._count

    @cached_property
    def indices(self) -> Tensor:  # type: ignore[override]
        return self.make_indices(1)

    def count_slice_entries(self, mode: int) -> Tensor:
        if mode not in self._counts:
            # Counting along some modes first makes an integer of every cell, so it is done in blocks.
            longest = self.shape.index(max(self.shape))
            others = [other for other in range(self.mask.ndim) if other != mode]
            blocks = self.mask.tensor_split(len(split_into_chunks(self.mask.numel(), self.mask)), longest)
            counts = [block.count_nonzero(others) for block in blocks]
            self._counts[mode] = torch.cat(counts) if mode == longest else torch.stack(counts).sum(0)
        return self._counts[mode]

    def iterate_pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield ranges of the entries, each with their flat cells."""
        flat = self.mask.view(-1)
        first = 0
        for part in split_into_chunks(len(flat), flat):
            cells = flat[part].nonzero()[:, 0].add_(part.start)
            yield slice(first, first + len(cells)), cells
            first += len(cells)

    def make_indices(self, stride: int) -> Tensor:
        """Return the indices of every `stride`-th entry."""
        if stride > 1 and ("every", stride) in self.cache:
            return self.cache["every", stride]
        indices = allocate((self.mask.ndim, -(-self.count // stride)), self.mask, torch.int32)
        done = 0
        for entries, cells in self.iterate_pieces():
            cells = cells[-entries.start % stride :: stride]
            indices[:, done : done + len(cells)] = unravel_cells(cells, self.shape)
            done += len(cells)
        if stride > 1:
            self.cache["every", stride] = indices
        return indices


def unravel_cells(cells: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the indices (order, count) of flat cells."""
    indices = cells.new_empty((len(shape), len(cells)), dtype=torch.int32)
    for mode in reversed(range(len(shape))):
        indices[mode] = cells % shape[mode]
        cells = cells // shape[mode]
    return indices


def ravel_indices(indices: Tensor | list[Tensor], shape: Sequence[int]) -> Tensor:
    """Return the flat cells of `indices`, for a tensor that could be held whole."""
    cells = indices[0].long()
    for index, size in zip(indices[1:], shape[1:], strict=True):
        cells = cells * size + index
    return cells
