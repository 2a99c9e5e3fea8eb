"""Matrices that are never formed: a shape and two products."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.multilinear import without
from tensorcomp.observations import Pattern


class Operator(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def times(self, block: Tensor) -> Tensor:
        """A @ block, in new memory."""

    def transposed_times(self, block: Tensor) -> Tensor:
        """A.T @ block, in new memory."""


@dataclass(frozen=True)
class SparseUnfolding:
    """The unfolding along `mode` of the tensor that has `values` on `pattern`."""

    pattern: Pattern
    values: Tensor
    mode: int

    @property
    def shape(self) -> tuple[int, int]:
        return unfolded_shape(self.pattern.shape, self.mode)

    def times(self, block: Tensor) -> Tensor:
        return kernels.unfolding_times(self.pattern, self.values, self.mode, block)

    def transposed_times(self, block: Tensor) -> Tensor:
        return kernels.unfolding_transposed_times(self.pattern, self.values, self.mode, block)


@dataclass(frozen=True)
class Refolded:
    """The unfolding along `mode` of the tensor whose unfolding along `source` is left @ right.T.

    This is Proposition 4 of Yao et al. 2022: both products contract the thin matrices first, so their cost
    follows the size of `right` and not that of the tensor.
    """

    sizes: tuple[int, ...]
    source: int
    left: Tensor  # (size of the source mode, rank)
    right: Tensor  # (product of the other sizes, rank)
    mode: int

    @property
    def shape(self) -> tuple[int, int]:
        return unfolded_shape(self.sizes, self.mode)

    def times(self, block: Tensor) -> Tensor:
        if self.mode == self.source:
            return self.left @ (self.right.T @ block)
        projected = self.left.T @ self._slabs(block, self.source, self.mode)  # (rest, rank, width)
        right = self._slabs(self.right, self.mode, self.source)  # (rest, rows, rank)
        return right.transpose(0, 1).flatten(1) @ projected.flatten(0, 1)

    def transposed_times(self, block: Tensor) -> Tensor:
        if self.mode == self.source:
            return self.right @ (self.left.T @ block)
        projected = self._slabs(self.right, self.mode, self.source).mT @ block  # (rest, rank, width)
        slabs = (self.left @ projected).view(*without(self.sizes, self.mode, self.source), len(self.left), -1)
        return slabs.movedim(-2, self.source - (self.source > self.mode)).reshape(-1, block.shape[1])

    def _slabs(self, matrix: Tensor, kept: int, absent: int) -> Tensor:
        """`matrix`, whose rows run over every mode but `absent`, as (other modes, mode `kept`, columns)."""
        tensor = matrix.reshape(*without(self.sizes, absent), matrix.shape[1])
        return tensor.movedim(kept - (kept > absent), -2).reshape(-1, self.sizes[kept], matrix.shape[1])


@dataclass(frozen=True)
class Sum:
    parts: Sequence[Operator]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape

    def times(self, block: Tensor) -> Tensor:
        total = self.parts[0].times(block).contiguous()
        for part in self.parts[1:]:
            total += part.times(block)
        return total

    def transposed_times(self, block: Tensor) -> Tensor:
        total = self.parts[0].transposed_times(block).contiguous()
        for part in self.parts[1:]:
            total += part.transposed_times(block)
        return total


def unfolded_shape(sizes: Sequence[int], mode: int) -> tuple[int, int]:
    return sizes[mode], math.prod(without(sizes, mode))


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
