"""The one loop that drives every solver."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Generic

from torch import Tensor

from tensorcomp.losses import weigh
from tensorcomp.models.summary import Phase, Record, Status
from tensorcomp.observations import Observations, total
from tensorcomp.solvers.base import Problem, S, Solver
from tensorcomp.solvers.journal import Saved, decode_state, encode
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


@dataclass
class Watch(Generic[S]):
    """What one run of the loop keeps track of."""

    best: Point[S]
    opening: float  # the held-out error at its start
    first: tuple[int, ...]  # the ranks then
    stalled: int
    calm: int = 0
    lowest: float = math.inf
    ended: Status | None = None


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
        watch, journal = (
            Watch(self.point, self.error(self.point), self.point.ranks, -self.solver.patience),
            self.monitor.journal,
        )
        key = [
            type(self.solver).__name__,
            leg.phase,
            self.problem.data.count,
            f"{self.problem.strength:.3g}",
            *watch.first,
        ]
        describe = partial(self._described, watch, key, len(self.monitor.history))
        if journal and (saved := journal.begin_run(key)):
            self._restore(watch, *saved)
        stepped = False
        while not (status := watch.ended or self.monitor.exhausted(leg.share)):
            if journal and stepped:
                journal.keep(describe, ended=False)
            watch.ended, stepped = self._iterate(leg, watch), True
        if journal and stepped:
            journal.keep(describe, ended=True)
        return status, watch.best if status == "early_stop" else self.point

    def _iterate(self, leg: Leg, watch: Watch[S]) -> Status | None:
        baseline, before, ranks = self.problem.loss.baseline, self.point.objective, self.point.ranks
        point = self._score(self.problem, self.solver.step(self.problem, self._launch()))
        if not math.isfinite(point.objective):
            return "diverged"
        self._previous, self.point, error = self.point.state, point, self.error(point)
        self._record(leg.phase)
        if leg.goal and self.noise(point) < leg.goal:
            watch.best = point
            return "early_stop"

        watching = self.valid is not None and leg.watches and leg.phase == "search"
        tolerance = leg.tol * (point.objective + baseline * self.problem.data.count) + self.problem.rounding(0)
        fall = min(watch.lowest, watch.opening) - error
        learning = watching and fall > LEARNING * (error + baseline)
        watch.calm = watch.calm + 1 if abs(point.objective - before) <= tolerance and not learning else 0
        watch.stalled = 0 if fall > STALL * (error + baseline) else watch.stalled + 1
        # A tie goes to the later point, so that the earlier one can be freed.
        if error < watch.lowest or (error < (1 + TIE) * watch.lowest and point.ranks == watch.best.ranks):
            watch.best, watch.lowest = point, min(error, watch.lowest)
        # Ranks that keep rising in vain cost time and memory, so they get less patience.
        swollen = sum(point.ranks) > max(sum(ranks), SWOLLEN * sum(watch.first)) and any(watch.first)
        if watching and (watch.stalled >= self.solver.patience or (swollen and error > (1 - STALL) * watch.opening)):
            return "early_stop"
        return "converged" if watch.calm >= self.solver.patience else None

    def _described(self, watch: Watch[S], key: list[Any], earlier: int) -> Saved:
        """All that a run has changed. The monitor had `earlier` records when it began."""
        tensors = {"generator": self.problem.generator.get_state()}
        best = None if watch.best is self.point else watch.best.state
        description = {
            "key": key,
            "states": [encode(state, tensors) for state in (self.point.state, self._previous, best)],
            "momentum": self._momentum,
            "watch": {name: getattr(watch, name) for name in ("lowest", "calm", "stalled", "ended")},
            "records": [asdict(record) for record in self.monitor.history[earlier:]],
        }
        return description, tensors

    def _restore(self, watch: Watch[S], description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        problem, like = self.problem, self.point.state
        state, previous, best = (
            each and decode_state(each, tensors, like, problem.data.indices) for each in description["states"]
        )
        self.point, self._previous, self._momentum = self._score(problem, state), previous, description["momentum"]
        vars(watch).update(description["watch"], best=self.point if best is None else self._score(problem, best))
        problem.generator.set_state(tensors["generator"])
        for record in description["records"]:
            self.monitor.record(Record(**record | {"ranks": tuple(record["ranks"])}))

    def error(self, point: Point[S]) -> float:
        """On the held-out entries, by the current loss's measure. NaN if there are none."""
        return math.nan if self.valid is None else self.problem.loss.error(point.held_out, self.valid)

    def sample(self, point: Point[S]) -> tuple[Tensor, Observations]:
        """Predictions and their entries: the held-out ones if there are any, as fitting shrinks the residuals."""
        return (point.state.predicted, self.problem.data) if self.valid is None else (point.held_out, self.valid)

    def noise(self, point: Point[S]) -> float:
        """The size of the loss's slopes, which is what a strength has to hold back."""
        predicted, data = self.sample(point)
        return math.sqrt(
            total(weigh(self.problem.loss.slope(predicted, data.values).square(), data), data) / data.count
        )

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
