"""The two iterations of kriging, as solvers for the loop: learning the covariance, and conditioning on the entries."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State
from tensorcomp.linalg.factorisations import ConjugateResiduals
from tensorcomp.methods.kriging.process import Grid, Process
from tensorcomp.models.forms import CP, Dense

# This last share of the rounds of learning takes half steps, which averages out the chance in the windows.
SLOW_ROUNDS = 1 / 6


@dataclass(frozen=True)
class LearningState(State):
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
        process = state.process.improved(problem.data, residuals, pace, problem.generator)
        return replace(state, process=process, rounds_left=left)


@dataclass(frozen=True)
class KrigingState(State):
    form: Dense
    solve: ConjugateResiduals  # for the entries' coefficients
    direction: Tensor  # the field, in every cell, of the solve's direction


@dataclass(kw_only=True, eq=False)
class Conditioning(Solver[KrigingState]):
    """Solves (K + noise) a = residuals / size by conjugate residuals. The form is trend + size * K a, in every cell.

    Args:
        grid: the problem's entries, with the trend's residuals over `size`.
        guess: the coefficients a to start from, (1, entries).
    """

    trend: CP
    size: float
    process: Process
    grid: Grid
    guess: Tensor

    def __post_init__(self) -> None:
        super().__post_init__()
        self._field = self.process.smoother(self.grid)

    def start(self, problem: Problem) -> KrigingState:
        field = self.guess.new_zeros(self.grid.shape).view(1, -1)
        if self.guess.any():
            field = self._field(self.guess)
        solve = ConjugateResiduals.start(self.guess, self.grid.values - self._covariance(self.guess, field))
        tensor = self.trend.dense().add_(field.view(self.grid.shape), alpha=self.size)
        return self._state(tensor, solve, torch.zeros_like(field))

    def step(self, problem: Problem, state: KrigingState) -> KrigingState:
        if self.process.is_solved(state.solve):
            return state
        field = self._field(state.solve.residual)
        solve = state.solve.step(self._covariance(state.solve.residual, field))
        direction = field.addcmul_(state.direction, solve.carry)
        tensor = state.form.tensor.addcmul(direction.view(self.grid.shape), self.size * solve.length)
        return self._state(tensor, solve, direction)

    def _covariance(self, coefficients: Tensor, field: Tensor) -> Tensor:
        """(K + noise) @ coefficients at the entries, from their `field`."""
        return field.index_select(1, self.grid.cells) + self.process.noise * self.grid.noises * coefficients

    def _state(self, tensor: Tensor, solve: ConjugateResiduals, direction: Tensor) -> KrigingState:
        predicted = tensor.view(-1).index_select(0, self.grid.cells)
        return KrigingState(Dense(tensor, self.trend.ranks), predicted, solve, direction)
