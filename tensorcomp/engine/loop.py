"""The one loop that drives every solver."""

import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Generic

from torch import Tensor

from tensorcomp.engine.checkpoints import SavedRun, decode_state, encode
from tensorcomp.engine.monitor import Monitor
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.scoring import Scorer, squared_derivatives
from tensorcomp.engine.solver import S, Solver
from tensorcomp.engine.stopping import Iterate, Outcome, StoppingRule, StoppingState
from tensorcomp.models.summary import Phase, Record
from tensorcomp.observations import Observations
from tensorcomp.support.packing import get_saved_names

# gamma_1 and p of Algorithm 2 in Yao et al. 2022.
FIRST_MOMENTUM = 0.1
MOMENTUM_DECAY = 0.5
# The counters of a run that a checkpoint keeps, and their names there.
COUNTERS = {name: get_saved_names(StoppingState)[name] for name in ("lowest", "level", "stalled", "ended")}


class Loop(Generic[S]):
    """Steps a solver, with adaptive momentum. The iterate and the momentum carry over from one run to the next."""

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
        """Raise the rank, if the solver does so between steps and has something to add."""
        grown = self.solver.grow(self.problem, self.iterate.state)
        if grown is None:
            return False
        self.restart(self.problem, grown)
        return True

    def run(self, rule: StoppingRule) -> Outcome:
        """Iterate. The outcome has the last iterate, or after an early stop the best on the held-out entries."""
        stopping = StoppingState(rule, self.solver.patience, self.iterate, self.error(self.iterate), self.iterate.ranks)
        checkpointer = self.monitor.checkpointer
        key = self._key(rule.phase)
        describe = partial(self._described, stopping, key, len(self.monitor.history))
        if checkpointer and (saved := checkpointer.begin_run(key)):
            self._restore(stopping, *saved)

        stepped = False
        while not (status := stopping.ended or self.monitor.exhausted(rule.share)):
            if checkpointer and stepped:
                checkpointer.keep(describe, ended=False)
            self._step(stopping)
            stepped = True
        if checkpointer and stepped:
            checkpointer.keep(describe, ended=True)
        return Outcome(stopping.best if status == "early_stop" else self.iterate, status)

    def error(self, iterate: Iterate[S]) -> float:
        """On the held-out entries, by the current loss's measure. NaN if there are none."""
        if self.valid is None:
            return math.nan
        if iterate.error is not None and iterate.problem.loss is self.problem.loss:
            return iterate.error
        return self.problem.loss.error(iterate.held_out, self.valid)

    def sample(self, iterate: Iterate[S]) -> tuple[Tensor, Observations]:
        """Predictions and their entries: the held-out ones if there are any, as fitting shrinks the residuals."""
        if self.valid is None:
            return iterate.state.predicted, self.problem.data
        return iterate.held_out, self.valid

    def noise(self, iterate: Iterate[S]) -> float:
        """The size of the loss's derivatives, which is what a strength has to hold back."""
        predicted, data = self.sample(iterate)
        return math.sqrt(squared_derivatives(self.problem.loss, predicted, data) / data.count)

    def _step(self, stopping: StoppingState[S]) -> None:
        previous, rule = self.iterate, stopping.rule
        scorer = Scorer(self.problem, self.valid, self.monitor.link, with_noise=bool(rule.goal))
        state, objective = self.solver.scored_step(self.problem, self._extrapolated(), scorer)
        if not math.isfinite(objective):
            stopping.ended = "diverged"
            return
        scores = scorer.latest
        assert scores is not None
        self.iterate = iterate = Iterate(state, self.problem, objective, scores.held_out, scores.error)
        strength = self.problem.strength
        self.monitor.record(
            Record(0, 0.0, rule.phase, strength, objective, scores.train_error, scores.valid_error, iterate.ranks)
        )
        if rule.goal and scores.noise < rule.goal:
            stopping.best = iterate
            stopping.ended = "early_stop"
            return
        stopping.update(previous, iterate, scores.error)

    def _extrapolated(self) -> S:
        """The extrapolated state if it is no worse, and otherwise the current one: steps 3 to 8 of Algorithm 2."""
        ahead = self.solver.extrapolate(self.iterate.state, self._previous, self._momentum)
        self._previous = self.iterate.state  # frees the older iterate before the step needs memory
        if ahead is not None and self.solver.objective(self.problem, ahead) <= self.iterate.objective:
            self._momentum = min(self._momentum / MOMENTUM_DECAY, 1)
            return ahead
        self._momentum *= MOMENTUM_DECAY
        return self.iterate.state

    def _score(self, problem: Problem, state: S) -> Iterate[S]:
        held_out = problem.data.values[:0]
        if self.valid is not None:
            held_out = problem.smoothing.extend(state.form).values(self.valid.indices)
        return Iterate(state, problem, self.solver.objective(problem, state), held_out)

    def _key(self, phase: Phase) -> list[Any]:
        """What a saved run must have begun with, to be this one."""
        strength = f"{self.problem.strength:.3g}"
        return [type(self.solver).__name__, phase, self.problem.data.count, strength, *self.iterate.ranks]

    def _described(self, stopping: StoppingState[S], key: list[Any], earlier: int) -> SavedRun:
        """All that a run has changed. The monitor had `earlier` records when it began."""
        tensors = {"generator": self.problem.generator.get_state()}
        best = None if stopping.best is self.iterate else stopping.best.state
        description = {
            "key": key,
            "states": [encode(state, tensors) for state in (self.iterate.state, self._previous, best)],
            "momentum": self._momentum,
            "watch": {saved: getattr(stopping, name) for name, saved in COUNTERS.items()},
            "records": [asdict(record) for record in self.monitor.history[earlier:]],
        }
        return description, tensors

    def _restore(self, stopping: StoppingState[S], description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        problem = self.problem
        decode = partial(decode_state, tensors=tensors, like=self.iterate.state, indices=problem.data.indices)
        state, previous, best = description["states"]
        self.iterate = self._score(problem, decode(state))
        self._previous = decode(previous)
        self._momentum = description["momentum"]
        stopping.best = self.iterate if best is None else self._score(problem, decode(best))
        for name, saved in COUNTERS.items():
            setattr(stopping, name, description["watch"][saved])
        problem.generator.set_state(tensors["generator"])
        for record in description["records"]:
            self.monitor.record(Record(**record | {"ranks": tuple(record["ranks"])}))
