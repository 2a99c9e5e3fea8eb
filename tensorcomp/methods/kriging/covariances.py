"""Covariances between the slices of one mode, as mixtures of a few fixed shapes, and their products on a grid."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import compute_eigenpairs, compute_qr
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, Pattern, assemble
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.support.devices import allocate

# RBF kernels have widths 1, 2, 4 and so on, up to half the mode or this. Wider trends are the low-rank part's.
WIDEST = 64
# The model's singular vectors go in bands of 1, 2, 4 and so on, down to this share of the largest eigenvalue.
BANDS = 5
FAINTEST = 1e-7
# Beyond this size, a product by Fourier transforms is faster than one with the matrix.
LARGEST_MATRIX = 1024
# A long product is a quarter faster in batches of so many columns, which stay in the cache.
BATCH_LENGTHS = range(400, 100, -1)
# Smaller numbers are flushed to zero: their products would be subnormal, and a hundred times slower.
TINY = 1e-7
# Below this density, the first product is faster over the entries than over the cells.
SPARSE = 0.25
# The first product's result is a whole number of these wide, so that the kernels need not copy it.
ALIGNMENT = 16

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of the identity, RBF kernels in the distance between slices, and bands of a model's spectrum."""

    profiles: Tensor  # (curves, size): the covariance at each distance; the first is the identity's
    vectors: Tensor  # (size, directions), scaled so that each band has a mean variance of 1
    bands: Tensor  # (bands, directions): 1 where a direction belongs to a band
    weights: Tensor  # (curves + bands,), adding up to 1

    @classmethod
    def from_model(cls, model: CP, mode: int, banded: bool) -> Self:
        """Return the mixture with first guesses at the weights. If `banded`, slices with like factors are alike too."""
        factor = model.factors[mode]
        size, distances = len(factor), _make_range(len(factor), factor)
        widths = [2**step for step in range(WIDEST.bit_length()) if 3 < size > 2 ** (step + 1)]
        curves = [(distances == 0).to(factor), *(torch.exp(-((distances / width) ** 2) / 2) for width in widths)]

        basis, triangle = compute_qr(factor * model.weights)
        values, rotation = compute_eigenpairs(triangle @ model.multiply_grams(mode) @ triangle.T)
        count = min(int((values > FAINTEST * values[:1]).sum()), 2**BANDS - 1) if banded else 0
        numbers = (_make_range(count, factor) + 1.5).log2().floor()
        bands = (numbers == _make_range(count.bit_length(), factor)[:, None]).to(factor)
        shares = values[:count].to(factor) / (bands @ values[:count].to(factor) @ bands)
        vectors = basis @ rotation[:, :count].to(factor) * (size * shares).sqrt()

        # A third each for the identity, the curves and the bands; narrow curves are the likelier.
        narrow = 0.7 ** _make_range(len(widths), factor)
        weights = torch.cat([factor.new_ones(1), narrow / narrow.sum(), factor.new_ones(len(bands)) / len(bands)])
        return cls(_flush_tiny(torch.stack(curves)), vectors, bands, weights / weights.sum())

    def copy_weights(self, other: Self) -> Self:
        """Return a mixture of these shapes with the `other`'s weights. A band that only one has gets no weight."""
        lacking = len(self.weights) - len(other.weights)
        return replace(self, weights=torch.nn.functional.pad(other.weights, (0, lacking)))

    def restrict(self, window: slice) -> Self:
        """Return the mixture for a range of the slices."""
        vectors = self.vectors[window]
        return replace(self, profiles=self.profiles[:, : len(vectors)], vectors=vectors)

    def build_matrix(self) -> Tensor:
        """Return the covariance as a matrix (size, size)."""
        profile, low_rank = self._mix_shapes()
        toeplitz = torch.cat([profile[1:].flip(0), profile]).unfold(0, len(profile), 1).flip(0)
        return _flush_tiny(torch.addmm(toeplitz, low_rank, self.vectors.T))

    def build_operator(self) -> Callable[[Tensor], Tensor]:
        """Return the function from columns to columns.T @ the covariance."""
        size = len(self.vectors)
        if size <= LARGEST_MATRIX:
            matrix = self.build_matrix()
            return make_multiplier(matrix)
        profile, low_rank = self._mix_shapes()
        reach = int(profile.count_nonzero())
        length = -(-(size + reach) // 256) * 256
        response = 2 * torch.fft.rfft(profile[:reach], length).real - profile[0]

        def times(columns: Tensor) -> Tensor:
            rows = columns.T
            smoothed = torch.fft.irfft(torch.fft.rfft(rows, length) * response, length)[:, :size]
            return torch.addmm(smoothed, rows @ low_rank, self.vectors.T)

        return times

    def measure_overlaps(self, matrix: Tensor) -> Tensor:
        """Return the inner product of each of the mixture's shapes with `matrix`."""
        size = len(matrix)
        upper = torch.nn.functional.pad(matrix.triu() + matrix.T.triu(1), (0, 0, 0, 1)).contiguous()
        by_distance = upper.as_strided((size, size), (size + 1, 1)).sum(0)  # each diagonal becomes a column
        return torch.cat([self.profiles @ by_distance, self.bands @ (matrix @ self.vectors * self.vectors).sum(0)])

    def _mix_shapes(self) -> tuple[Tensor, Tensor]:
        """Return the covariance at each distance, and the bands' vectors times their weights."""
        curves = len(self.profiles)
        return _flush_tiny(self.weights[:curves] @ self.profiles), self.vectors * (self.weights[curves:] @ self.bands)


def make_multiplier(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function from columns to columns.T @ matrix."""

    def times(columns: Tensor) -> Tensor:
        length = _choose_batch_length(columns.shape[1])
        batches = columns.unflatten(1, (-1, length)).permute(1, 2, 0)
        out = allocate((len(batches), length, len(matrix)), columns)
        return torch.bmm(batches, matrix.expand(len(batches), -1, -1), out=out).flatten(0, 1)

    return times


@functools.lru_cache(256)
def _choose_batch_length(count: int) -> int:
    return next((length for length in BATCH_LENGTHS if count % length == 0 and count >= 8 * length), count)


def _make_range(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)


def _flush_tiny(tensor: Tensor) -> Tensor:
    return torch.nn.functional.hardshrink(tensor, TINY)


@dataclass(frozen=True)
class Grid:
    """Values of mean square 1 in some cells. The modes are in the order of `longest_first`, as a process's are."""

    modes: list[int]
    shape: tuple[int, ...]
    cells: Tensor  # flat positions
    values: Tensor
    noises: Tensor  # the inverses of the weights

    @classmethod
    def from_entries(cls, data: Observations, values: Tensor, window: Sequence[slice] | None = None) -> Self:
        """Return the grid of `values`, one for each entry of `data`. Only those within the `window` are kept."""
        modes = order_longest_first(data.shape)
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
        """Turn one number an entry into one a cell, with zeros in the gaps."""
        return allocate((math.prod(self.shape),), numbers).zero_().index_copy_(0, self.cells, numbers)

    def as_tensor(self, field: Tensor) -> Tensor:
        """Return a view of one number a cell, with the modes in the data's order."""
        return field.view(self.shape).movedim(tuple(range(len(self.modes))), tuple(self.modes))

    def build_smoother(self, mixtures: Sequence[Mixture]) -> Operator:
        """Return the function that multiplies the entries' coefficients by the covariances, giving every cell."""
        size, cells = self.shape[0], math.prod(self.shape)
        if len(self.cells) > SPARSE * cells or size > LARGEST_MATRIX:
            operators = [mixture.build_operator() for mixture in mixtures]
            return lambda coefficients: multiply_kronecker(self.spread(coefficients), self.shape, operators)

        matrix = torch.nn.functional.pad(mixtures[0].build_matrix(), (0, -size % ALIGNMENT))
        operators = [mixture.build_operator() for mixture in mixtures[1:]]
        pattern, order = self._by_fibre

        def smoothed(coefficients: Tensor) -> Tensor:
            first = kernels.compute_mttkrp(
                assemble(pattern, coefficients.index_select(0, order), None), [matrix, matrix], 0
            )
            return multiply_kronecker(first, self.shape[1:], operators)[:cells]

        return smoothed

    @cached_property
    def _by_fibre(self) -> tuple[Pattern, Tensor]:
        """The transposed unfolding along the first mode, and the entries' order in it."""
        fibres = math.prod(self.shape[1:])
        places, order = (self.cells % fibres * self.shape[0] + self.cells // fibres).sort()
        indices = torch.stack([places // self.shape[0], places % self.shape[0]]).int()
        return Pattern(indices, (fibres, self.shape[0])), order


def order_longest_first(shape: Sequence[int]) -> list[int]:
    """Return the modes in falling order of their sizes."""
    return sorted(range(len(shape)), key=lambda mode: -shape[mode])


def multiply_kronecker(numbers: Tensor, shape: Sequence[int], operators: Sequence[Operator]) -> Tensor:
    """Apply one operator a mode, each to the mode at the front, which it moves to the back. The result is flat."""
    for size, operator in zip(shape, operators, strict=True):
        numbers = operator(numbers.reshape(size, -1))
    return numbers.flatten()
