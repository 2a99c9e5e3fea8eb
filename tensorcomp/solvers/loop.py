"""The one loop that drives every solver."""

import math
from dataclasses import dataclass, replace
from typing import Generic

import torch
from torch import Tensor

from tensorcomp.losses import weigh
from tensorcomp.models.summary import Phase, Record, Status
from tensorcomp.observations import Observations
from tensorcomp.solvers.base import Problem, S, Solver
from tensorcomp.solvers.monitor import Monitor

# gamma_1 and p of Algorithm 2 in Yao et al. 2022.
FIRST_MOMENTUM = 0.1
MOMENTUM_DECAY = 0.5
# Errors below this many roundings of a scaled value are noise of the arithmetic.
ROUNDINGS = 30
# A held-out error that falls by less than this share in an iteration has stalled.
STALL = 3e-4


@dataclass(frozen=True)
class Leg:
    """When one run of the loop should end."""

    phase: Phase
    tol: float
    share: float = 1.0  # of the limits on iterations and time that may be used up by its end
    goal: float = 0.0  # a held-out error that is low enough


@dataclass(frozen=True)
class Point(Generic[S]):
    """A state with its scores."""

    state: S
    loss: float
    objective: float
    misfits: Tensor  # the weighted squared error of each held-out entry

    @property
    def valid_error(self) -> float:
        """NaN if nothing is held out."""
        return math.sqrt(self.misfits.mean(dtype=torch.float64))


class Loop(Generic[S]):
    """Steps a solver, with adaptive momentum. The iterate and the momentum carry over from one run to the next."""

    def __init__(self, solver: Solver[S], problem: Problem, valid: Observations | None, monitor: Monitor) -> None:
        self.solver, self.problem, self.valid, self.monitor = solver, problem, valid, monitor
        self.point = self._score(solver.start(problem))
        self._previous = self.point.state
        self._momentum = FIRST_MOMENTUM

    def set_strength(self, strength: float) -> None:
        self.problem = replace(self.problem, strength=strength)
        self.point = replace(self.point, objective=self.point.loss + self._penalty(self.point.state))

    def restart(self, problem: Problem, valid: Observations | None, state: S) -> None:
        """Go on from `state` with other entries."""
        self.problem, self.valid = problem, valid
        self.point = self._score(replace(state, predicted=state.form.values(problem.data.indices)))
        self._previous, self._momentum = self.point.state, FIRST_MOMENTUM

    def run(self, leg: Leg, grow: bool = True) -> tuple[Status, Point[S]]:
        """Iterate, and return why it ended and the last point, or the best on held-out entries after an early stop."""
        best, calm, stalled, due = self.point, 0, -self.solver.patience, grow
        while not (status := self.monitor.exhausted(leg.share)):
            before = self.point
            if not self._advance(leg.phase, due):
                return "diverged", self.point
            due = False
            if self.point.valid_error < leg.goal:
                return "early_stop", self.point

            calm = calm + 1 if abs(self.point.objective - before.objective) <= self._tolerance(leg) else 0
            stalled = 0 if self.point.valid_error < (1 - STALL) * best.valid_error else stalled + 1
            if not self.point.valid_error >= best.valid_error:
                best = self.point
            if self.valid is not None and stalled >= self.solver.patience and leg.phase == "search":
                return "early_stop", best
            if calm >= self.solver.patience:
                if not (grow and self._grow()):
                    return "converged", self.point
                calm = 0
        return status, self.point

    def _advance(self, phase: Phase, grow: bool) -> bool:
        """Take one step, unless its result is not finite."""
        if grow:
            self._grow()
        point = self._score(self.solver.step(self.problem, self._launch()))
        if not math.isfinite(point.objective):
            return False
        self._previous, self.point = self.point.state, point
        scale, data = self.monitor.scale, self.problem.data
        record = Record(
            iteration=len(self.monitor.history) + 1,
            seconds=self.monitor.seconds,
            phase=phase,
            strength=self.problem.strength,
            objective=point.objective,
            train_error=scale * rms_error(point.state.predicted, data),
            valid_error=None if self.valid is None else scale * point.valid_error,
            ranks=point.state.form.ranks,
        )
        self.monitor.record(record)
        return True

    def _launch(self) -> S:
        """The extrapolated state if it is no worse, and otherwise the current one: steps 3 to 8 of Algorithm 2."""
        ahead = self.solver.extrapolate(self.point.state, self._previous, self._momentum)
        if ahead is not None and self._loss(ahead) + self._penalty(ahead) <= self.point.objective:
            self._momentum = min(self._momentum / MOMENTUM_DECAY, 1)
            return ahead
        self._momentum *= MOMENTUM_DECAY
        return self.point.state

    def _grow(self) -> bool:
        grown = self.solver.grow(self.problem, self.point.state)
        if grown is not None:
            self.point, self._previous = self._score(grown), grown
        return grown is not None

    def _score(self, state: S) -> Point[S]:
        loss, valid = self._loss(state), self.valid
        misfits = state.predicted.new_empty(0)
        if valid is not None:
            misfits = weigh((state.form.values(valid.indices) - valid.values).square(), valid)
        return Point(state, loss, loss + self._penalty(state), misfits)

    def _loss(self, state: S) -> float:
        return float(self.solver.loss.value(state.predicted, self.problem.data))

    def _penalty(self, state: S) -> float:
        return float(self.solver.penalty(self.problem, state))

    def _tolerance(self, leg: Leg) -> float:
        jitter = self.problem.data.count * (resolution(self.problem.data) / 10) ** 2  # of an exact fit, from rounding
        return leg.tol * self.point.objective + jitter


def resolution(data: Observations) -> float:
    """The least error that can be told from rounding, for scaled data."""
    return ROUNDINGS * torch.finfo(data.dtype).eps


def rms_error(predicted: Tensor, data: Observations) -> float:
    """The root mean square of the residuals, for weights of mean 1."""
    return math.sqrt(weigh((predicted - data.values).square(), data).mean(dtype=torch.float64))
