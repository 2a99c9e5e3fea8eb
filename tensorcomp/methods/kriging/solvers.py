"""The two iterations of kriging, as solvers for the loop: learning the covariance, and conditioning on the entries."""

from dataclasses import dataclass, replace

from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State
from tensorcomp.linalg.factorisations import ConjugateResiduals
from tensorcomp.methods.kriging.grid import Grid
from tensorcomp.methods.kriging.process import Process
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
        self._covariance, self._field = self.process.operators(self.grid)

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
