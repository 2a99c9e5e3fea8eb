"""The one loop that drives every solver."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

from torch import Tensor

from tensorcomp.losses import weigh
from tensorcomp.models.summary import Phase, Record, Status
from tensorcomp.observations import Observations
from tensorcomp.solvers.base import Problem, S, Solver
from tensorcomp.solvers.monitor import Monitor

# gamma_1 and p of Algorithm 2 in Yao et al. 2022.
FIRST_MOMENTUM = 0.1
MOMENTUM_DECAY = 0.5
# A held-out error that falls by less than this share in an iteration has stalled. While it falls by more than
# the second, a stage goes on, however level its objective.
STALL = 3e-4
LEARNING = 2e-3
# Errors within this share of each other are tied.
TIE = 1e-4
# Ranks beyond this multiple of those at the start of a run are swollen.
SWOLLEN = 1.5


@dataclass(frozen=True)
class Leg:
    """When one run of the loop should end."""

    phase: Phase
    tol: float
    share: float = 1.0  # of the limits on iterations and time that may be used up by its end
    goal: float = 0.0  # a held-out noise level that is low enough
    watches: bool = True  # whether a search ends once the held-out error has stalled


@dataclass(frozen=True)
class Point(Generic[S]):
    """A state, with the problem that it was reached on."""

    state: S
    problem: Problem
    objective: float
    held_out: Tensor  # the predictions for the held-out entries

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.state.form.ranks


class Loop(Generic[S]):
    """Steps a solver, with adaptive momentum. The iterate and the momentum carry over from one run to the next."""

    point: Point[S]

    def __init__(
        self, solver: Solver[S], problem: Problem, valid: Observations | None, monitor: Monitor, state: S | None = None
    ) -> None:
        self.solver, self.valid, self.monitor = solver, valid, monitor
        self.restart(problem, solver.start(problem) if state is None else state)

    @property
    def problem(self) -> Problem:
        return self.point.problem

    def change(self, **changes: Any) -> None:
        """Go on, momentum and all, with another strength or loss."""
        problem = replace(self.problem, **changes)
        self.point = replace(self.point, problem=problem, objective=self.solver.objective(problem, self.point.state))

    def restart(self, problem: Problem, state: S) -> None:
        """Go on from `state`, whose `predicted` must be for the entries of `problem`."""
        self.point, self._previous, self._momentum = self._score(problem, state), state, FIRST_MOMENTUM

    def grow(self) -> bool:
        """Raise the rank, if the solver does so between steps and has something to add."""
        grown = self.solver.grow(self.problem, self.point.state)
        if grown is not None:
            self.restart(self.problem, grown)
        return grown is not None

    def run(self, leg: Leg) -> tuple[Status, Point[S]]:
        """Iterate. Returns why it ended, and the last point, or after an early stop the best on held-out entries."""
        best, lowest, opening = self.point, math.inf, self.error(self.point)
        calm, stalled, first = 0, -self.solver.patience, self.point.ranks
        baseline, watching = (
            self.problem.loss.baseline,
            self.valid is not None and leg.watches and leg.phase == "search",
        )
        while not (status := self.monitor.exhausted(leg.share)):
            before, ranks = self.point.objective, self.point.ranks
            point = self._score(self.problem, self.solver.step(self.problem, self._launch()))
            if not math.isfinite(point.objective):
                return "diverged", self.point
            self._previous, self.point, error = self.point.state, point, self.error(point)
            self._record(leg.phase)
            if leg.goal and self.noise(point) < leg.goal:
                return "early_stop", point

            tolerance = leg.tol * (point.objective + baseline * self.problem.data.count) + self.problem.rounding(0)
            fall = min(lowest, opening) - error
            learning = watching and fall > LEARNING * (error + baseline)
            calm = calm + 1 if abs(point.objective - before) <= tolerance and not learning else 0
            stalled = 0 if fall > STALL * (error + baseline) else stalled + 1
            # A tie goes to the later point, so that the earlier one can be freed.
            if error < lowest or (error < (1 + TIE) * lowest and point.ranks == best.ranks):
                best, lowest = point, min(error, lowest)
            # Ranks that keep rising in vain cost time and memory, so they get less patience.
            swelling = (
                error > (1 - STALL) * opening
                and sum(point.ranks) > max(sum(ranks), SWOLLEN * sum(first))
                and any(first)
            )
            if watching and (stalled >= self.solver.patience or swelling):
                return "early_stop", best
            if calm >= self.solver.patience:
                return "converged", point
        return status, self.point

    def error(self, point: Point[S]) -> float:
        """On the held-out entries, by the current loss's measure. NaN if there are none."""
        return math.nan if self.valid is None else self.problem.loss.error(point.held_out, self.valid)

    def sample(self, point: Point[S]) -> tuple[Tensor, Observations]:
        """Predictions and their entries: the held-out ones if there are any, as fitting shrinks the residuals."""
        return (point.state.predicted, self.problem.data) if self.valid is None else (point.held_out, self.valid)

    def noise(self, point: Point[S]) -> float:
        """The size of the loss's slopes, which is what a strength has to hold back."""
        predicted, data = self.sample(point)
        return math.sqrt(weigh(self.problem.loss.slope(predicted, data.values).square(), data).mean())

    def _launch(self) -> S:
        """The extrapolated state if it is no worse, and otherwise the current one: steps 3 to 8 of Algorithm 2."""
        ahead = self.solver.extrapolate(self.point.state, self._previous, self._momentum)
        self._previous = self.point.state  # frees the older iterate before the step needs memory
        if ahead is not None and self.solver.objective(self.problem, ahead) <= self.point.objective:
            self._momentum = min(self._momentum / MOMENTUM_DECAY, 1)
            return ahead
        self._momentum *= MOMENTUM_DECAY
        return self.point.state

    def _score(self, problem: Problem, state: S) -> Point[S]:
        held_out = state.predicted[:0]
        if self.valid is not None:
            held_out = problem.smoothing.extend(state.form).values(self.valid.indices)
        return Point(state, problem, self.solver.objective(problem, state), held_out)

    def _record(self, phase: Phase) -> None:
        point, measure = self.point, partial(self.monitor.measure, self.problem.loss)
        record = Record(
            iteration=0,
            seconds=0.0,
            phase=phase,
            strength=self.problem.strength,
            objective=point.objective,
            train_error=measure(point.state.predicted, self.problem.data),
            valid_error=None if self.valid is None else measure(point.held_out, self.valid),
            ranks=point.ranks,
        )
        self.monitor.record(record)
