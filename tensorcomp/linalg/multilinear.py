"""Unfoldings and mode products: of dense tensors, and as operators, which are matrices that are never formed.

An unfolding's columns are in row-major order.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.observations import Pattern


def unfold(tensor: Tensor, mode: int) -> Tensor:
    """Return the matrix whose rows are the slices along `mode`."""
    return tensor.movedim(mode, 0).flatten(1)


def fold(matrix: Tensor, mode: int, shape: Sequence[int]) -> Tensor:
    """Return the tensor of this `shape` whose unfolding along `mode` is `matrix`."""
    return matrix.reshape(shape[mode], *drop_modes(shape, mode)).movedim(0, mode)


def drop_modes(shape: Sequence[int], *modes: int) -> list[int]:
    """Return the sizes of all the modes but `modes`."""
    return [size for mode, size in enumerate(shape) if mode not in modes]


def multiply_mode(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """Apply `matrix` to every fibre of `tensor` along `mode`."""
    before, after = tensor.shape[:mode], tensor.shape[mode + 1 :]
    if not after:
        return tensor @ matrix.T
    slabs = tensor.reshape(math.prod(before), tensor.shape[mode], math.prod(after))
    return (matrix @ slabs).reshape(*before, len(matrix), *after)


def broadcast_along(vector: Tensor, mode: int, order: int) -> Tensor:
    """Return `vector`, shaped to broadcast along `mode` of a tensor of this order."""
    return vector.reshape([len(vector) if other == mode else 1 for other in range(order)])


def compute_dense_mttkrp(tensor: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
    """Multiply the unfolding along `mode` by the Khatri-Rao product of the other factors."""
    last, *others = (factor for other, factor in reversed(list(enumerate(factors))) if other != mode)
    partial = tensor.movedim(mode, 0) @ last
    for factor in others:
        partial = (partial * factor).sum(-2)
    return partial


class Operator(Protocol):
    """A matrix A that is known only by its shape and two products."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    def times(self, block: Tensor) -> Tensor:
        """Return A @ block, in new memory."""

    def transposed_times(self, block: Tensor) -> Tensor:
        """Return A.T @ block, in new memory."""


@dataclass(frozen=True)
class SparseUnfolding:
    """The unfolding along `mode` of the tensor that has `values` on `pattern`."""

    pattern: Pattern
    values: Tensor
    mode: int

    @property
    def shape(self) -> tuple[int, int]:
        return compute_unfolded_shape(self.pattern.shape, self.mode)

    def times(self, block: Tensor) -> Tensor:
        return kernels.multiply_unfolding(self.pattern, self.values, self.mode, block)

    def transposed_times(self, block: Tensor) -> Tensor:
        return kernels.multiply_transposed_unfolding(self.pattern, self.values, self.mode, block)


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
        return compute_unfolded_shape(self.sizes, self.mode)

    def times(self, block: Tensor) -> Tensor:
        if self.mode == self.source:
            return self.left @ (self.right.T @ block)
        projected = self.left.T @ self._cut_into_slabs(block, self.source, self.mode)  # (rest, rank, width)
        right = self._cut_into_slabs(self.right, self.mode, self.source)  # (rest, rows, rank)
        return right.transpose(0, 1).flatten(1) @ projected.flatten(0, 1)

    def transposed_times(self, block: Tensor) -> Tensor:
        if self.mode == self.source:
            return self.right @ (self.left.T @ block)
        projected = self._cut_into_slabs(self.right, self.mode, self.source).mT @ block  # (rest, rank, width)
        slabs = (self.left @ projected).view(*drop_modes(self.sizes, self.mode, self.source), len(self.left), -1)
        return slabs.movedim(-2, self.source - (self.source > self.mode)).reshape(-1, block.shape[1])

    def _cut_into_slabs(self, matrix: Tensor, kept: int, absent: int) -> Tensor:
        """Reshape `matrix`, whose rows run over every mode but `absent`, to (other modes, mode `kept`, columns)."""
        tensor = matrix.reshape(*drop_modes(self.sizes, absent), matrix.shape[1])
        return tensor.movedim(kept - (kept > absent), -2).reshape(-1, self.sizes[kept], matrix.shape[1])


@dataclass(frozen=True)
class Sum:
    """The sum of operators of one shape."""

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


def compute_unfolded_shape(sizes: Sequence[int], mode: int) -> tuple[int, int]:
    """Return the shape of the unfolding along `mode`."""
    return sizes[mode], math.prod(drop_modes(sizes, mode))


def make_identity(size: int, like: Tensor) -> Tensor:
    """Return the identity matrix, with the precision and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)
