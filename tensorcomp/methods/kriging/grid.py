"""Entries as cells of a dense tensor, and their products with one matrix a mode."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.methods.kriging.covariances import LARGEST_MATRIX, Mixture
from tensorcomp.observations import Observations, Pattern, assemble
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.support.memory import allocate

# Below this density, the first product is faster over the entries than over the cells.
SPARSE = 0.25
# The first product's result is a whole number of these wide, so that the kernels need not copy it.
ALIGNMENT = 16

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Grid:
    """Values of mean square 1 in some cells. The modes are in the order of `longest_first`, as a process's are."""

    modes: list[int]
    shape: tuple[int, ...]
    cells: Tensor  # flat positions
    values: Tensor
    noises: Tensor  # the inverses of the weights

    @classmethod
    def of(cls, data: Observations, values: Tensor, window: Sequence[slice] | None = None) -> Self:
        """`values` has one number for each entry of `data`. Only those within the `window` are kept."""
        modes = longest_first(data.shape)
        indices, sizes = data.indices, list(data.shape)
        noises = torch.ones_like(values) if data.weights is None else 1 / data.weights
        if window is not None:
            sizes = [side.stop - side.start for side in window]
            indices = indices - indices.new_tensor([side.start for side in window])[:, None]
            inside = ((indices >= 0) & (indices < indices.new_tensor(sizes)[:, None])).all(0).nonzero()[:, 0]
            indices, values, noises = indices[:, inside], values[inside], noises[inside]
        shape = tuple(sizes[mode] for mode in modes)
        return cls(modes, shape, ravel_indices([indices[mode] for mode in modes], shape), values, noises)

    def spread(self, numbers: Tensor) -> Tensor:
        """One number an entry -> one a cell."""
        return allocate((math.prod(self.shape),), numbers).zero_().index_copy_(0, self.cells, numbers)

    def as_tensor(self, field: Tensor) -> Tensor:
        """A view of one number a cell, with the modes in the data's order."""
        return field.view(self.shape).movedim(tuple(range(len(self.modes))), tuple(self.modes))

    def smoother(self, mixtures: Sequence[Mixture]) -> Operator:
        """Coefficients of the entries -> their product with the Kronecker product of the covariances, in every cell."""
        size, cells = self.shape[0], math.prod(self.shape)
        if len(self.cells) > SPARSE * cells or size > LARGEST_MATRIX:
            operators = [mixture.operator() for mixture in mixtures]
            return lambda coefficients: kronecker(self.spread(coefficients), self.shape, operators)

        matrix = torch.nn.functional.pad(mixtures[0].matrix(), (0, -size % ALIGNMENT))
        operators = [mixture.operator() for mixture in mixtures[1:]]
        pattern, order = self._by_fibre

        def smoothed(coefficients: Tensor) -> Tensor:
            first = kernels.mttkrp(assemble(pattern, coefficients.index_select(0, order), None), [matrix, matrix], 0)
            return kronecker(first, self.shape[1:], operators)[:cells]

        return smoothed

    @cached_property
    def _by_fibre(self) -> tuple[Pattern, Tensor]:
        """The transposed unfolding along the first mode, and the entries' order in it."""
        fibres = math.prod(self.shape[1:])
        places, order = (self.cells % fibres * self.shape[0] + self.cells // fibres).sort()
        indices = torch.stack([places // self.shape[0], places % self.shape[0]]).int()
        return Pattern(indices, (fibres, self.shape[0])), order


def longest_first(shape: Sequence[int]) -> list[int]:
    """The modes by their sizes."""
    return sorted(range(len(shape)), key=lambda mode: -shape[mode])


def kronecker(numbers: Tensor, shape: Sequence[int], operators: Sequence[Operator]) -> Tensor:
    """Each operator multiplies the mode at the front and moves it to the back. The result is flat."""
    for size, operator in zip(shape, operators, strict=True):
        numbers = operator(numbers.reshape(size, -1))
    return numbers.flatten()
