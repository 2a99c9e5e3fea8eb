"""Where the observed entries lie, and the orderings in which kernels walk them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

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
    permutation: Tensor  # (count,): each entry's place in the pattern


class Pattern:
    """Distinct positions, int32 of shape (order, count), in lexicographic order."""

    def __init__(self, indices: Tensor, shape: tuple[int, ...]) -> None:
        self.indices = indices
        self.shape = shape
        self._orderings: dict[int, Ordering] = {}
        self._fibres: dict[int, Fibres] = {}

    @property
    def count(self) -> int:
        return self.indices.shape[1]

    @property
    def density(self) -> float:
        return self.count / math.prod(self.shape)

    def slice_counts(self, mode: int) -> Tensor:
        """The number of entries in each slice of `mode`."""
        return torch.bincount(self.indices[mode], minlength=self.shape[mode])

    def ordering(self, mode: int) -> Ordering:
        if mode not in self._orderings:
            starts = torch.nn.functional.pad(self.slice_counts(mode).cumsum(0), (1, 0))
            if mode == 0:
                self._orderings[mode] = Ordering(self.indices, starts, None)
            else:
                permutation = lexicographic_order(self.indices, self.shape, [mode]).int()
                self._orderings[mode] = Ordering(take(self.indices, permutation), starts, permutation)
        return self._orderings[mode]

    def fibres(self, mode: int) -> Fibres:
        if mode not in self._fibres:
            others = [other for other in range(len(self.shape)) if other != mode]
            permutation = lexicographic_order(self.indices, self.shape, others).int()
            begins = begins_group(take(self.indices, permutation), others)
            shared = (~(begins & begins.roll(-1))).nonzero().squeeze(1)
            permutation = permutation.index_select(0, shared)
            starts = begins.index_select(0, shared).nonzero().squeeze(1)
            starts = torch.nn.functional.pad(starts, (0, 1), value=len(permutation))
            self._fibres[mode] = Fibres(self.indices[mode].index_select(0, permutation), starts, permutation)
        return self._fibres[mode]
