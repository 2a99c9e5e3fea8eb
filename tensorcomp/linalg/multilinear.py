"""Unfoldings and mode products of dense tensors. An unfolding's columns are in row-major order."""

import math
from collections.abc import Sequence

from torch import Tensor


def unfold(tensor: Tensor, mode: int) -> Tensor:
    """The matrix whose rows are the slices along `mode`."""
    return tensor.movedim(mode, 0).flatten(1)


def fold(matrix: Tensor, mode: int, shape: Sequence[int]) -> Tensor:
    """The inverse of `unfold`."""
    return matrix.reshape(shape[mode], *without(shape, mode)).movedim(0, mode)


def without(shape: Sequence[int], *modes: int) -> list[int]:
    """The sizes of the other modes."""
    return [size for mode, size in enumerate(shape) if mode not in modes]


def mode_product(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """`matrix` applied to every fibre of `tensor` along `mode`."""
    before, after = tensor.shape[:mode], tensor.shape[mode + 1 :]
    if not after:
        return tensor @ matrix.T
    slabs = tensor.reshape(math.prod(before), tensor.shape[mode], math.prod(after))
    return (matrix @ slabs).reshape(*before, len(matrix), *after)


def along(vector: Tensor, mode: int, order: int) -> Tensor:
    """`vector`, shaped to broadcast along `mode` of a tensor of this order."""
    return vector.reshape([len(vector) if other == mode else 1 for other in range(order)])


def dense_mttkrp(tensor: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
    """The unfolding along `mode`, times the Khatri-Rao product of the other factors."""
    last, *others = (factor for other, factor in reversed(list(enumerate(factors))) if other != mode)
    partial = tensor.movedim(mode, 0) @ last
    for factor in others:
        partial = (partial * factor).sum(-2)
    return partial
