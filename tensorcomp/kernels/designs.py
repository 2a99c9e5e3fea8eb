"""How a model turns an entry's position into a vector: the entry's row of a least-squares design.

A multilinear model is linear in each factor. Its value at an entry is the dot product of that factor's row
with a vector made from everything else, and the kernels differ only in what they do with that vector.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor


class Hadamard(NamedTuple):
    """The elementwise product of one row of each factor, as in a CP model."""

    factors: Mapping[int, Tensor]  # mode -> (size, rank)

    @property
    def rank(self) -> int:
        return next(iter(self.factors.values())).shape[1]


class Lookup(NamedTuple):
    """A matrix looked up in `table`, applied to the Kronecker product of one row of each `inner` factor.

    With no inner factors it is a plain row of the table, as in a low-rank unfolding.
    """

    table: Tensor  # (rows, product of the inner ranks, rank)
    strides: tuple[int, ...]  # an entry's row of the table is the dot product of these with its indices
    inner: Mapping[int, Tensor]  # mode -> (size, inner rank); the last varies fastest
    padded: Tensor | None = None  # the table with zeros up to the back end's width, if it was made so

    @property
    def rank(self) -> int:
        return self.table.shape[2]


Design = Hadamard | Lookup


def strides_over(shape: Sequence[int], modes: Sequence[int]) -> tuple[int, ...]:
    """Strides that number the cells of `modes` in row-major order, and ignore the other modes."""
    strides = [0] * len(shape)
    for place, mode in enumerate(modes):
        strides[mode] = math.prod(shape[later] for later in modes[place + 1 :])
    return tuple(strides)


def kronecker_size(inner: Mapping[int, Tensor]) -> int:
    return math.prod(factor.shape[1] for factor in inner.values())
