"""The one loop that drives every solver, and the rules by which a run of it ends."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple

from torch import Tensor

from tensorcomp.engine.checkpoints import SavedRun, decode_state, encode_state
from tensorcomp.engine.monitor import Monitor
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import S, Scorer, Solver, sum_squared_derivatives
from tensorcomp.models.summary import Phase, Record, Status
from tensorcomp.observations import Observations
from tensorcomp.support.packing import get_saved_names, saved_as

# The momentum starts at gamma_1 of Algorithm 2 in Yao et al. 2022.
FIRST_MOMENTUM = 0.1
# It is multiplied by their p after an extrapolation that fails, and divided by it after one that succeeds.
MOMENTUM_DECAY = 0.5
# The fields of a `StoppingState` that a checkpoint keeps.
COUNTERS = ("lowest", "level", "stalled", "ended")
# A held-out error that falls by less than this share in an iteration has stalled.
STALL = 3e-4
# While it falls by more than this share, a search goes on, however level its objective.
LEARNING = 2e-3
# Errors within this share of each other are tied.
TIE = 1e-4
# Ranks beyond this multiple of those at the start of a run are swollen.
SWOLLEN = 1.5


@dataclass(frozen=True)
class StoppingRule:
    """The conditions on which one run of the loop ends."""

    phase: Phase
    tol: float
    share: float = 1.0  # of the limits on iterations and time that may be used up by its end
    goal: float = 0.0  # a held-out noise level that is low enough
    early_stopping: bool = True  # whether a search ends once the held-out error has stalled


@dataclass(frozen=True)
class Iterate(Generic[S]):
    """A state, with the problem that it was reached on."""

    state: S
    problem: Problem
    objective: float
    held_out: Tensor  # the predictions for the held-out entries
    error: float | None = None  # on those, by the problem's loss, if that is known

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each mode."""
        return self.state.form.ranks


class Outcome(NamedTuple):
    """The iterate at which a run ended, and the reason."""

    iterate: Iterate
    status: Status
    rank_bound: bool = False  # whether it was held-out entries that kept the rank down, and not the strength

    @property
    def is_cut_short(self) -> bool:
        """Whether a limit, the user or an overflow ended it, so that nothing more should be tried."""
        return is_cut_short(self.status)


def is_cut_short(status: Status) -> bool:
    """Return whether a limit, the user or an overflow ended a run, so that nothing more should be tried."""
    return status not in ("converged", "early_stop")


@dataclass
class StoppingState(Generic[S]):
    """What one run of the loop keeps track of, to know when it is over."""

    rule: StoppingRule
    patience: int
    best: Iterate[S]  # on the held-out entries
    first_error: float  # on the held-out entries; NaN if there are none
    first_ranks: tuple[int, ...]
    lowest: float = math.inf
    level: int = field(default=0, metadata=saved_as("calm"))  # successive iterations within the tolerance
    stalled: int = 0  # successive iterations without a gain on the held-out entries
    ended: Status | None = None

    def __post_init__(self) -> None:
        self.stalled = -self.patience  # the first steps after a change of the problem may well lose ground

    def update(self, previous: Iterate[S], iterate: Iterate[S], error: float) -> None:
        """Take in an iteration and its held-out error, and set `ended` if the run is over."""
        problem = iterate.problem
        watching = self.rule.early_stopping and self.rule.phase == "search" and len(iterate.held_out) > 0
        gain = min(self.lowest, self.first_error) - error
        size = error + problem.loss.baseline
        learning = watching and gain > LEARNING * size
        settled = self._is_level(previous, iterate) and not learning
        self.level = self.level + 1 if settled else 0
        self.stalled = 0 if gain > STALL * size else self.stalled + 1

        # A tie goes to the later iterate, so that the earlier one can be freed.
        tied = error < (1 + TIE) * self.lowest and iterate.ranks == self.best.ranks
        if error < self.lowest or tied:
            self.best = iterate
            self.lowest = min(error, self.lowest)

        # Ranks that keep rising in vain cost time and memory, so they get no patience.
        in_vain = self._is_swelling(previous, iterate) and error > (1 - STALL) * self.first_error
        if watching and (self.stalled >= self.patience or in_vain):
            self.ended = "early_stop"
        elif self.level >= self.patience:
            self.ended = "converged"

    def _is_level(self, previous: Iterate[S], iterate: Iterate[S]) -> bool:
        problem = iterate.problem
        size = iterate.objective + problem.loss.baseline * problem.data.count
        return abs(iterate.objective - previous.objective) <= self.rule.tol * size + problem.bound_rounding(0)

    def _is_swelling(self, previous: Iterate[S], iterate: Iterate[S]) -> bool:
        return any(self.first_ranks) and sum(iterate.ranks) > max(sum(previous.ranks), SWOLLEN * sum(self.first_ranks))


class Loop(Generic[S]):
    """The driver of a solver, with adaptive momentum. The iterate and the momentum carry over between runs."""

    iterate: Iterate[S]

    def __init__(
        self, solver: Solver[S], problem: Problem, valid: Observations | None, monitor: Monitor, state: S | None = None
    ) -> None:
        self.solver = solver
        self.valid = valid
        self.monitor = monitor
        self.restart(problem, solver.start(problem) if state is None else state)

    @property
    def problem(self) -> Problem:
        """The problem that the next step works on."""
        return self.iterate.problem

    def change(self, **changes: Any) -> None:
        """Go on, momentum and all, with another strength or loss."""
        problem = replace(self.problem, **changes)
        objective = self.solver.objective(problem, self.iterate.state)
        self.iterate = replace(self.iterate, problem=problem, objective=objective, error=None)

    def restart(self, problem: Problem, state: S) -> None:
        """Go on from `state`, whose `predicted` must be for the entries of `problem`."""
        self.iterate = self._score(problem, state)
        self._previous = state
        self._momentum = FIRST_MOMENTUM

    def return_to(self, iterate: Iterate[S]) -> None:
        """Go on from an earlier iterate."""
        self.restart(iterate.problem, iterate.state)

    def grow(self) -> bool:
        """Raise the rank, if the solver does so between steps and has something to add. Return whether it rose."""
        grown = self.solver.grow(self.problem, self.iterate.state)
        if grown is None:
            return False
        self.restart(self.problem, grown)
        return True

    def run(self, rule: StoppingRule) -> Outcome:
        """Iterate until the `rule` or a limit ends the run.

        Returns:
            The status, with the last iterate, or after an early stop the best one on the held-out entries.
        """
        stopping = StoppingState(
            rule, self.solver.patience, self.iterate, self.measure_valid_error(self.iterate), self.iterate.ranks
        )
        checkpointer = self.monitor.checkpointer
        key = self._make_key(rule.phase)
        describe = partial(self._describe_run, stopping, key, len(self.monitor.history))
        if checkpointer and (saved := checkpointer.begin_run(key)):
            self._restore(stopping, *saved)

        stepped = False
        while not (status := stopping.ended or self.monitor.exhausted(rule.share)):
            if checkpointer and stepped:
                checkpointer.save_if_due(describe, ended=False)
            self._step(stopping)
            stepped = True
        if checkpointer and stepped:
            checkpointer.save_if_due(describe, ended=True)
        return Outcome(stopping.best if status == "early_stop" else self.iterate, status)

    def measure_valid_error(self, iterate: Iterate[S]) -> float:
        """Return an iterate's error on the held-out entries by the current loss's measure, or NaN if there are none."""
        if self.valid is None:
            return math.nan
        if iterate.error is not None and iterate.problem.loss is self.problem.loss:
            return iterate.error
        return self.problem.loss.error(iterate.held_out, self.valid)

    def get_predictions(self, iterate: Iterate[S]) -> tuple[Tensor, Observations]:
        """Return predictions and their entries: the held-out ones if there are any, as fitting shrinks residuals."""
        if self.valid is None:
            return iterate.state.predicted, self.problem.data
        return iterate.held_out, self.valid

    def measure_noise(self, iterate: Iterate[S]) -> float:
        """Return the root mean square of the loss's derivatives, which is what a strength has to hold back."""
        predicted, data = self.get_predictions(iterate)
        return math.sqrt(sum_squared_derivatives(self.problem.loss, predicted, data) / data.count)

    def _step(self, stopping: StoppingState[S]) -> None:
        """Take one step, record it, and tell `stopping` of it."""
        previous, rule = self.iterate, stopping.rule
        scorer = Scorer(self.problem, self.valid, self.monitor.link, with_noise=bool(rule.goal))
        state, objective = self.solver.step_and_score(self.problem, self._extrapolate(), scorer)
        if not math.isfinite(objective):
            stopping.ended = "diverged"
            return
        scores = scorer.latest
        assert scores is not None
        self.iterate = iterate = Iterate(state, self.problem, objective, scores.held_out, scores.error)
        strength, errors = self.problem.strength, (scores.train_error, scores.valid_error)
        record = Record(0, 0.0, rule.phase, strength, objective, *errors, iterate.ranks)
        if self.monitor.whole.tester is not None:
            form = self.problem.smoothing.extend(state.form)
            record = replace(record, test_error=self.monitor.measure_test_error(form, self.monitor.link))
        self.monitor.record(record)
        if rule.goal and scores.noise < rule.goal:
            stopping.best = iterate
            stopping.ended = "early_stop"
            return
        stopping.update(previous, iterate, scores.error)

    def _extrapolate(self) -> S:
        """Return the extrapolated state if it is no worse, or else the current one: steps 3 to 8 of Algorithm 2."""
        ahead = self.solver.extrapolate(self.iterate.state, self._previous, self._momentum)
        self._previous = self.iterate.state  # frees the older iterate before the step needs memory
        if ahead is not None and self.solver.objective(self.problem, ahead) <= self.iterate.objective:
            self._momentum = min(self._momentum / MOMENTUM_DECAY, 1)
            return ahead
        self._momentum *= MOMENTUM_DECAY
        return self.iterate.state

    def _score(self, problem: Problem, state: S) -> Iterate[S]:
        """Return a state as an iterate, with its objective and its predictions for the held-out entries."""
        held_out = problem.data.values[:0]
        if self.valid is not None:
            held_out = problem.smoothing.extend(state.form).values(self.valid.indices)
        return Iterate(state, problem, self.solver.objective(problem, state), held_out)

    def _make_key(self, phase: Phase) -> list[Any]:
        """Describe what a saved run must have begun with, to be this one."""
        strength = f"{self.problem.strength:.3g}"
        return [type(self.solver).__name__, phase, self.problem.data.count, strength, *self.iterate.ranks]

    def _describe_run(self, stopping: StoppingState[S], key: list[Any], earlier: int) -> SavedRun:
        """Describe all that a run has changed, for a checkpoint. The monitor had `earlier` records when it began."""
        tensors = {"generator": self.problem.generator.get_state()}
        best = None if stopping.best is self.iterate else stopping.best.state
        description = {
            "key": key,
            "states": [encode_state(state, tensors) for state in (self.iterate.state, self._previous, best)],
            "momentum": self._momentum,
            "watch": {get_saved_names(StoppingState)[name]: getattr(stopping, name) for name in COUNTERS},
            "records": [asdict(record) for record in self.monitor.history[earlier:]],
        }
        return description, tensors

    def _restore(self, stopping: StoppingState[S], description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        """Go on from a run that `_describe_run` described, and replay its records."""
        problem = self.problem
        decode = partial(decode_state, tensors=tensors, like=self.iterate.state, indices=problem.data.indices)
        state, previous, best = description["states"]
        self.iterate = self._score(problem, decode(state))
        self._previous = decode(previous)
        self._momentum = description["momentum"]
        stopping.best = self.iterate if best is None else self._score(problem, decode(best))
        for name in COUNTERS:
            setattr(stopping, name, description["watch"][get_saved_names(StoppingState)[name]])
        problem.generator.set_state(tensors["generator"])
        for record in description["records"]:
            self.monitor.record(Record(**record | {"ranks": tuple(record["ranks"])}))
