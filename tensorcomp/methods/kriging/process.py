"""A Gaussian process on the cells of a tensor, for what a low-rank model leaves: detail that neighbours share.

Its covariance is noise plus a few Kronecker products of one `Mixture` a mode, so that multiplying by it takes one
matrix product a mode. The idea of a low-rank trend with such a remainder is that of Lei and Sun 2024.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State
from tensorcomp.linalg.factorisations import ConjugateResiduals
from tensorcomp.linalg.multilinear import unfold
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.methods.kriging.covariances import (
    LARGEST_MATRIX,
    Grid,
    Mixture,
    Operator,
    make_multiplier,
    multiply_kronecker,
    order_longest_first,
)
from tensorcomp.models.forms import CP, Dense
from tensorcomp.observations import Observations

# Kronecker products in the covariance: one for each of two long modes.
TERMS = 2
FIRST_NOISE = 0.3  # as a share of the variance
# The covariance is learned on windows of at most so many cells, and so many slices a side, with rough solves.
WINDOW_CELLS = 150_000
WINDOW_SIDE = 400
ROUGH_STEPS = 9
# A weight changes by at most this factor in a round, and is never so small that it cannot come back.
LARGEST_CHANGE = 3.0
LEAST_WEIGHT = 1e-4
# A solve ends when its mean squared residual is this share of the noise.
SOLVED = 1e-3
# This last share of the rounds of learning takes half steps, which averages out the chance in the windows.
SLOW_ROUNDS = 1 / 6


@dataclass(frozen=True)
class Term:
    """A variance times the Kronecker product of one covariance a mode."""

    variance: Tensor
    mixtures: tuple[Mixture, ...]


@dataclass(frozen=True)
class Process:
    """The covariance: the sum of the terms, plus noise."""

    terms: tuple[Term, ...]
    noise: Tensor

    @classmethod
    def from_model(cls, model: CP) -> Self:
        """Return a first guess. Each term lacks the model's bands in one long mode, or it would be the model itself."""
        modes = order_longest_first(model.shape)
        variance = model.weights.new_tensor((1 - FIRST_NOISE) / TERMS)
        mixtures = (tuple(Mixture.from_model(model, mode, mode != plain) for mode in modes) for plain in modes[:TERMS])
        return cls(tuple(Term(variance, each) for each in mixtures), model.weights.new_tensor(FIRST_NOISE))

    def copy_weights(self, other: Self) -> Self:
        """Return a process of these shapes, with the `other`'s weights, variances and noise."""
        terms = (
            Term(learned.variance, tuple(map(Mixture.copy_weights, own.mixtures, learned.mixtures)))
            for own, learned in zip(self.terms, other.terms, strict=True)
        )
        return replace(other, terms=tuple(terms))

    def improve(self, data: Observations, values: Tensor, pace: float, generator: torch.Generator) -> Self:
        """Return the process after one round of MacKay's fixed-point rule for the likelihood, on a random window.

        Each weight is scaled by how much more its shape shows in the solution for the data than in that for a
        draw from the process. Both go through the same rough solve, so its error biases nothing.
        """
        window = _draw_window(data, generator)
        grid = Grid.from_entries(data, values, window)
        sides = [window[mode] for mode in grid.modes]
        terms = [Term(term.variance, tuple(map(Mixture.restrict, term.mixtures, sides))) for term in self.terms]
        local = replace(self, terms=tuple(terms))
        targets = torch.stack([grid.values, local._draw(grid, generator)])
        solutions = local._solve_roughly(grid, targets)
        overall = _divide_safely(*(solutions * targets).sum(1))
        spread = [grid.spread(solution) for solution in solutions]

        def change(ratio: Tensor) -> Tensor:
            return ratio.clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE) ** pace

        improved = []
        for term, whole in zip(terms, self.terms, strict=True):
            operators, mixtures = [mixture.build_operator() for mixture in term.mixtures], []
            for mode, mixture in enumerate(term.mixtures):
                real, drawn = (
                    mixture.measure_overlaps(_form_quadratic(each, grid.shape, operators, mode)) for each in spread
                )
                total = _divide_safely(real @ mixture.weights, drawn @ mixture.weights)
                weights = (mixture.weights * change(_divide_safely(real, drawn) / total)).clamp(min=LEAST_WEIGHT)
                mixtures.append(replace(whole.mixtures[mode], weights=weights / weights.sum()))
            improved.append(Term(term.variance * overall * change(total / overall), tuple(mixtures)))
        noise = self.noise * overall * change(_divide_safely(*(solutions.square() @ grid.noises)) / overall)
        return replace(self, terms=tuple(improved), noise=noise)

    def build_operators(self, grid: Grid) -> tuple[Operator, Operator]:
        """Return two functions of the entries' coefficients: their product with the covariance, and their field."""
        terms = [(term.variance, grid.build_smoother(term.mixtures)) for term in self.terms]
        noises = self.noise * grid.noises

        def covariance(coefficients: Tensor) -> Tensor:
            total = noises * coefficients
            for variance, smoother in terms:
                total.addcmul_(smoother(coefficients).index_select(0, grid.cells), variance)
            return total

        def field(coefficients: Tensor) -> Tensor:
            return functools.reduce(Tensor.add_, (smoother(variance * coefficients) for variance, smoother in terms))

        return covariance, field

    def is_solved(self, solve: ConjugateResiduals) -> bool:
        """Return whether the residual of a solve is far below the noise."""
        return not solve.residual.square().sum() > SOLVED * float(self.noise) * solve.residual.numel()

    def _solve_roughly(self, grid: Grid, targets: Tensor) -> Tensor:
        """Return the entries' coefficients for each row of `targets`, after a few steps."""
        covariance, _ = self.build_operators(grid)
        solve = ConjugateResiduals.start(torch.zeros_like(targets), targets)
        for _ in range(ROUGH_STEPS):
            if self.is_solved(solve):
                break
            solve = solve.step(torch.stack([covariance(residual) for residual in solve.residual]))
        return solve.solution

    def _draw(self, grid: Grid, generator: torch.Generator) -> Tensor:
        """Draw a sample of the process at the grid's entries, noise included."""
        total = (self.noise * grid.noises).sqrt() * draw_gaussian(1, len(grid.cells), grid.values, generator)[0]
        for term in self.terms:
            roots = [_factorise_covariance(mixture.build_matrix()) for mixture in term.mixtures]
            white = draw_gaussian(math.prod(grid.shape), 1, grid.values, generator)
            total += term.variance.sqrt() * multiply_kronecker(white, grid.shape, roots)[grid.cells]
        return total


def count_product_work(shape: Sequence[int]) -> float:
    """Return about how many multiplications one product with the covariance takes."""
    return TERMS * math.prod(shape) * sum(min(size, LARGEST_MATRIX) + 30 for size in shape)


def _form_quadratic(numbers: Tensor, shape: Sequence[int], operators: Sequence[Operator], mode: int) -> Tensor:
    """Return the matrix whose inner product with a covariance of `mode` is the quadratic form of the numbers."""
    others = multiply_kronecker(numbers, shape, [*operators[:mode], Tensor.t, *operators[mode + 1 :]])
    return unfold(numbers.view(shape), mode) @ unfold(others.view(shape), mode).T


def _factorise_covariance(covariance: Tensor) -> Operator:
    """Return the product with the Cholesky factor, which exists since every mixture holds some of the identity."""
    upper = torch.linalg.cholesky_ex(covariance.double(), upper=True)[0].to(covariance).nan_to_num(0, 0, 0)
    upper *= upper.abs() > 1e-7
    return make_multiplier(upper)


def _divide_safely(real: Tensor, drawn: Tensor) -> Tensor:
    return (real.clamp(min=0) + 1e-9) / (drawn.clamp(min=0) + 1e-9)


def _draw_window(data: Observations, generator: torch.Generator) -> list[slice]:
    """Return a box of cells around a random entry."""
    side = WINDOW_SIDE
    while side > 2 and math.prod(min(side, size) for size in data.shape) > WINDOW_CELLS:
        side -= 1
    centre = data.indices[:, int(torch.randint(data.count, (), generator=generator, device="cpu"))].tolist()
    firsts = (max(0, min(middle - side // 2, size - side)) for middle, size in zip(centre, data.shape, strict=True))
    return [slice(first, min(first + side, size)) for first, size in zip(firsts, data.shape, strict=True)]


@dataclass(frozen=True)
class LearningState(State):
    """The trend, with the covariance that has been learned so far."""

    process: Process
    rounds_left: int


@dataclass(kw_only=True, eq=False)
class CovarianceLearning(Solver[LearningState]):
    """Each step is a round of `Process.improved` on the trend's residuals over `size`. The form stays the trend."""

    trend: CP
    size: float
    process: Process

    def start(self, problem: Problem) -> LearningState:
        return LearningState(self.trend, self.trend.values(problem.data.indices), self.process, self.max_iter)

    def step(self, problem: Problem, state: LearningState) -> LearningState:
        left = state.rounds_left - 1
        pace = 1.0 if left > SLOW_ROUNDS * self.max_iter else 0.5
        residuals = (problem.data.values - state.predicted) / self.size
        process = state.process.improve(problem.data, residuals, pace, problem.generator)
        return replace(state, process=process, rounds_left=left)


@dataclass(frozen=True)
class KrigingState(State):
    """The trend plus the kriged residuals, with the solve that they come from."""

    solve: ConjugateResiduals  # for the entries' coefficients


@dataclass(kw_only=True, eq=False)
class Conditioning(Solver[KrigingState]):
    """Solves (K + noise) a = residuals / size by conjugate residuals. The form is trend + size * K a, in every cell.

    Args:
        grid: the problem's entries, with the trend's residuals over `size`.
        guess: the coefficients a to start from.
        steps: those of the solve in an iteration. They need K only at the entries, and the form needs it everywhere.
    """

    trend: CP
    size: float
    process: Process
    grid: Grid
    guess: Tensor
    steps: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._covariance, self._field = self.process.build_operators(self.grid)

    def start(self, problem: Problem) -> KrigingState:
        residual = self.grid.values
        if self.guess.any():
            residual = residual - self._covariance(self.guess)
        form = Dense(self.trend.dense(), self.trend.ranks)
        return KrigingState(
            form, self.trend.values(problem.data.indices), ConjugateResiduals.start(self.guess, residual)
        )

    def step(self, problem: Problem, state: KrigingState) -> KrigingState:
        solve = state.solve
        for _ in range(self.steps):
            if self.process.is_solved(solve):
                break
            solve = solve.step(self._covariance(solve.residual))
        tensor = self.trend.dense().add_(self.grid.as_tensor(self._field(solve.solution)), alpha=self.size)
        form = Dense(tensor, self.trend.ranks)
        return KrigingState(form, form.values(problem.data.indices), solve)
