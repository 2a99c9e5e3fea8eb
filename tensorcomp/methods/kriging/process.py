"""A Gaussian process on the cells of a tensor, for what a low-rank model leaves: detail that neighbours share.

Its covariance is noise plus a few Kronecker products of one `Mixture` a mode, so that multiplying by it takes one
matrix product a mode. The idea of a low-rank trend with such a remainder is that of Lei and Sun 2024.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import ConjugateResiduals
from tensorcomp.linalg.multilinear import unfold
from tensorcomp.linalg.subspace import gaussian
from tensorcomp.methods.kriging.covariances import LARGEST_MATRIX, Mixture
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations

# Kronecker products in the covariance: one for each of two long modes.
TERMS = 2
FIRST_NOISE = 0.3  # as a share of the variance
# The covariance is learned on windows of at most so many cells, and so many slices a side, with rough solves.
WINDOW_CELLS = 150_000
WINDOW_SIDE = 400
ROUGH_STEPS = 16
# A weight changes by at most this factor in a round, and is never so small that it cannot come back.
LARGEST_CHANGE = 3.0
LEAST_WEIGHT = 1e-4
# A solve ends when its mean squared residual is this share of the noise.
SOLVED = 1e-3

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Term:
    """A variance times the Kronecker product of one covariance a mode."""

    variance: Tensor
    mixtures: tuple[Mixture, ...]

    def operators(self) -> list[Operator]:
        """Multiplication by each mode's covariance."""
        return [mixture.operator() for mixture in self.mixtures]


class Grid(NamedTuple):
    """Values of mean square 1 in some cells of a dense tensor."""

    shape: tuple[int, ...]
    cells: Tensor  # flat positions
    values: Tensor
    noises: Tensor  # the inverses of the weights

    @classmethod
    def of(cls, data: Observations, values: Tensor, window: Sequence[slice] | None = None) -> "Grid":
        """`values` has one number for each entry of `data`. Only those within the `window` are kept."""
        window = window or [slice(0, size) for size in data.shape]
        cells, inside = torch.zeros_like(values, dtype=torch.int64), torch.ones_like(values, dtype=torch.bool)
        for index, side in zip(data.indices, window, strict=True):
            cells = cells * (side.stop - side.start) + (index - side.start)
            inside &= (index >= side.start) & (index < side.stop)
        noises = torch.ones_like(values) if data.weights is None else 1 / data.weights
        return cls(tuple(side.stop - side.start for side in window), cells[inside], values[inside], noises[inside])

    def spread(self, vectors: Tensor) -> Tensor:
        """(count, entries) -> (cells, count)."""
        return vectors.new_zeros((math.prod(self.shape), len(vectors))).index_copy_(0, self.cells, vectors.T)


@dataclass(frozen=True)
class Process:
    """The covariance: the sum of the terms, plus noise."""

    terms: tuple[Term, ...]
    noise: Tensor

    @classmethod
    def from_model(cls, model: CP) -> Self:
        """Each term goes without the model's bands in one long mode. With them in all, it would be the model itself."""
        plain = sorted(range(model.order), key=lambda mode: -model.shape[mode])[:TERMS]
        variance = model.weights.new_tensor((1 - FIRST_NOISE) / TERMS)
        mixtures = (
            tuple(Mixture.from_model(model, mode, mode != each) for mode in range(model.order)) for each in plain
        )
        return cls(tuple(Term(variance, each) for each in mixtures), model.weights.new_tensor(FIRST_NOISE))

    def improved(self, data: Observations, values: Tensor, pace: float, generator: torch.Generator) -> Self:
        """One round of MacKay's fixed-point rule for the marginal likelihood, on a random window.

        Each weight is scaled by how much more its shape shows in the solution for the data than in that for a
        draw from the process. Both go through the same rough solve, so its error biases nothing.
        """
        window = _window(data, generator)
        grid = Grid.of(data, values, window)
        terms = [Term(term.variance, tuple(map(Mixture.within, term.mixtures, window))) for term in self.terms]
        local = replace(self, terms=tuple(terms))
        targets = torch.stack([grid.values, local._draw(grid, generator)])
        solutions = local._solve_roughly(grid, targets)
        overall, spread = _ratio(*(solutions * targets).sum(1)), grid.spread(solutions)

        def change(ratio: Tensor) -> Tensor:
            return ratio.clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE) ** pace

        improved = []
        for term, whole in zip(terms, self.terms, strict=True):
            operators, mixtures = term.operators(), []
            for mode, mixture in enumerate(term.mixtures):
                others = _kronecker(spread, grid.shape, [*operators[:mode], Tensor.contiguous, *operators[mode + 1 :]])
                real, drawn = (
                    mixture.overlaps(unfold(one.view(grid.shape), mode) @ unfold(two.view(grid.shape), mode).T)
                    for one, two in zip(spread.T.contiguous(), others, strict=True)
                )
                total = _ratio(real @ mixture.weights, drawn @ mixture.weights)
                weights = (mixture.weights * change(_ratio(real, drawn) / total)).clamp(min=LEAST_WEIGHT)
                mixtures.append(replace(whole.mixtures[mode], weights=weights / weights.sum()))
            improved.append(Term(term.variance * overall * change(total / overall), tuple(mixtures)))
        noise = self.noise * overall * change(_ratio(*(solutions.square() @ grid.noises)) / overall)
        return replace(self, terms=tuple(improved), noise=noise)

    def smoother(self, grid: Grid) -> Operator:
        """Coefficients of the entries (count, entries) -> their field in every cell (count, cells)."""
        terms = [(float(term.variance), term.operators()) for term in self.terms]

        def field(coefficients: Tensor) -> Tensor:
            spread = grid.spread(coefficients)
            (variance, operators), *others = terms
            total = _kronecker(spread, grid.shape, operators).mul_(variance)
            for variance, operators in others:
                total.add_(_kronecker(spread, grid.shape, operators), alpha=variance)
            return total

        return field

    def is_solved(self, solve: ConjugateResiduals) -> bool:
        """Whether the residual is far below the noise."""
        return not solve.residual.square().sum() > SOLVED * float(self.noise) * solve.residual.numel()

    def _solve_roughly(self, grid: Grid, targets: Tensor) -> Tensor:
        """The coefficients for each row of `targets`."""
        field, noises = self.smoother(grid), self.noise * grid.noises
        solve = ConjugateResiduals.start(torch.zeros_like(targets), targets)
        for _ in range(ROUGH_STEPS):
            if self.is_solved(solve):
                break
            solve = solve.step(field(solve.residual).index_select(1, grid.cells) + noises * solve.residual)
        return solve.solution

    def _draw(self, grid: Grid, generator: torch.Generator) -> Tensor:
        """A sample of the process at the grid's entries, noise included."""
        total = (self.noise * grid.noises).sqrt() * gaussian(1, len(grid.cells), grid.values, generator)[0]
        for term in self.terms:
            roots = [_root(mixture.matrix()) for mixture in term.mixtures]
            white = gaussian(math.prod(grid.shape), 1, grid.values, generator)
            total += term.variance.sqrt() * _kronecker(white, grid.shape, roots)[0, grid.cells]
        return total


def product_work(shape: Sequence[int]) -> float:
    """About the multiplications in one product with the covariance."""
    return TERMS * math.prod(shape) * sum(min(size, LARGEST_MATRIX) + 30 for size in shape)


def _kronecker(columns: Tensor, shape: Sequence[int], operators: Sequence[Operator]) -> Tensor:
    """(cells, count) -> (count, cells). Each product also moves its mode from the front to the back."""
    count = columns.shape[1]
    for size, operator in zip(shape, operators, strict=True):
        columns = operator(columns.reshape(size, -1).T)
    return columns.reshape(count, -1)


def _root(covariance: Tensor) -> Operator:
    """Every mixture holds some of the identity, so it has a Cholesky factor."""
    upper = torch.linalg.cholesky_ex(covariance.double(), upper=True)[0].to(covariance).nan_to_num(0, 0, 0)
    upper *= upper.abs() > 1e-7
    return lambda rows: rows @ upper


def _ratio(real: Tensor, drawn: Tensor) -> Tensor:
    return (real.clamp(min=0) + 1e-9) / (drawn.clamp(min=0) + 1e-9)


def _window(data: Observations, generator: torch.Generator) -> list[slice]:
    """A box around a random entry."""
    side = WINDOW_SIDE
    while side > 2 and math.prod(min(side, size) for size in data.shape) > WINDOW_CELLS:
        side -= 1
    centre = data.indices[:, int(torch.randint(data.count, (), generator=generator, device="cpu"))].tolist()
    firsts = (max(0, min(middle - side // 2, size - side)) for middle, size in zip(centre, data.shape, strict=True))
    return [slice(first, min(first + side, size)) for first, size in zip(firsts, data.shape, strict=True)]
