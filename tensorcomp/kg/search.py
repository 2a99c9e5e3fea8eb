"""Choosing `N3`'s settings by short runs of low rank, making one long run, and averaging the good ones.

A search can be written to a checkpoint, so that it goes on after an interruption.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch

from tensorcomp.kg.checkpoints import Contents
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.runs import MOST_VALID, Run, Setup
from tensorcomp.kg.scorers import TABLES, Embeddings
from tensorcomp.kg.watch import Check, Deadline
from tensorcomp.models.summary import Phase, Status

# A short run only compares settings, so its rank and its samples are at most these.
SHORT_RANK = 64
SHORT_SAMPLES = 500
# It takes this many steps, or this many epochs if that is more.
SHORT_STEPS = 1500
SHORT_EPOCHS = 2
# So does the long run, at an effort of 1.
LONG_STEPS = 6000
LONG_EPOCHS = 10
# The long run, a mean of runs, and a fit without the softmax over relations are preferred unless they are behind by
# this much MRR, which is two standard errors on a full validation sample.
MARGIN = 0.01
# The share of a time limit that the short runs may take.
SEARCH_SHARE = 0.5
# Runs with this share of the best MRR are averaged.
NEAR = 0.95
# The search starts amid the published strengths.
FIRST_STRENGTH = 0.02
# Facts with a time start lower, since a fact that recurs is penalised each time.
FIRST_TIMED_STRENGTH = 0.008
# The strength is multiplied or divided by this factor while that helps.
STRIDE = 2.5
# That is done at most this often, since each stride costs a run.
MOST_STRIDES = 3


class Setting(NamedTuple):
    """The options of `N3` that the short runs compare."""

    strength: float
    relation_weight: float


class Best(NamedTuple):
    """Embeddings, with the settings that they came from."""

    model: Embeddings
    solver: N3
    valid_mrr: float | None


@dataclass
class Search:
    """All that has happened so far, which is what a checkpoint holds."""

    history: list[Check] = field(default_factory=list)
    finished: int = 0  # runs
    run: Run | None = None
    best: Best | None = None
    members: list[Best] = field(default_factory=list)  # the finished runs that are near the best

    def advance(self, solver: N3, setup: Setup, deadline: Deadline, lengths: Mapping[Phase, float]) -> Iterator[Check]:
        """Go on with the search, and yield a check after each round.

        It makes only the runs of the phases in `lengths`, and gives each that multiple of its usual steps.
        """

        def is_hurried() -> bool:
            return deadline.measure_progress() > SEARCH_SHARE

        for number, (phase, settings, steps) in enumerate(self._plan_runs(solver, setup, lengths, is_hurried)):
            if number < self.finished:
                continue
            if self.run is None or self.run.solver != settings:
                self.run = Run.start(settings, setup)
            run = self.run
            while run.steps < steps and not run.has_stalled:
                loss = run.advance(setup, steps, lambda: deadline.measure_progress() >= 1)
                self._keep_if_best(run, phase)
                setting, epochs = guess_setting(settings, False), run.steps / setup.epoch_steps
                self.history.append(Check(deadline.watch.seconds, phase, *setting, epochs, loss, run.scores[-1]))
                yield self.history[-1]
                if deadline.is_late():
                    return
            if phase == "search":
                self.members = self._select_near_best([*self.members, _get_latest(run)])
                self.finished = number + 1
                self.run = None

    @property
    def status(self) -> Status:
        """Why the long run ended, if nothing cut it short."""
        return "early_stop" if self.run is not None and self.run.has_stalled else "max_iter"

    def describe(self) -> Contents:
        """Return the state of a search that has made at least one round, for a checkpoint."""
        run, best = self.run, self.best
        assert best is not None
        description = {
            "history": [asdict(check) for check in self.history],
            "finished": self.finished,
            "run": run and {"solver": asdict(run.solver), "steps": run.steps, "scores": run.scores},
            "best": _describe_best(best),
            "members": [_describe_best(member) for member in self.members],
        }
        models = {"best": best.model} | {f"member{number}": each.model for number, each in enumerate(self.members)}
        if run is not None:
            models |= {"current": run.current, "squares": run.squares, "average": run.average}
        tensors = {f"{name}_{part}": table for name, each in models.items() for part, table in each.tables.items()}
        return description, tensors

    @classmethod
    def restore(cls, contents: Contents, solver: N3, setup: Setup) -> Self:
        """Return the search that `describe` gave, in any version of the format."""
        description, tensors = contents

        def read_embeddings(name: str) -> Embeddings:
            tables = {part: tensors[f"{name}_{part}"] for part in TABLES if f"{name}_{part}" in tensors}
            saved = Embeddings(**tables, complex=solver.complex, times=len(setup.graph.times))
            return saved.map_tables(lambda table: table.to(setup.train.device))

        def read_best(name: str, fields: dict[str, Any]) -> Best:
            return Best(read_embeddings(name), N3(**fields["solver"]), fields["valid_mrr"])

        run = description["run"]
        if run is not None:
            current, squares, average = map(read_embeddings, ("current", "squares", "average"))
            run = Run(N3(**run["solver"]), current, squares, average, run["steps"], run["scores"])
        history = [Check(**check) for check in description["history"]]
        members = [read_best(f"member{number}", fields) for number, fields in enumerate(description.get("members", ()))]
        return cls(history, description["finished"], run, read_best("best", description["best"]), members)

    def average_runs(self, setup: Setup) -> Best:
        """Return the mean of the runs that came near the best, or the best if that alone is clearly better.

        Validation ranks are not filtered with the test facts, which on a small graph makes them too noisy to choose by.
        """
        assert self.best is not None
        members = self._select_near_best(self.members if self.run is None else [*self.members, _get_latest(self.run)])
        if len(members) < 2 or not self.best.solver.average:
            return self.best
        model = Embeddings.average([member.model for member in members])
        score = setup.measure_mrr(model)
        margin = MARGIN * math.sqrt(MOST_VALID / len(setup.valid))
        if (score or 0) < (self.best.valid_mrr or 0) - margin:
            return self.best
        return Best(model, self.best.solver, score)

    def _keep_if_best(self, run: Run, phase: Phase) -> None:
        """Keep a copy of the run's embeddings, unless their latest score is behind the best so far."""
        score = run.scores[-1]
        if self.best is not None and score is not None:
            handicap = MARGIN if phase == "fit" and self.best.solver != run.solver else 0.0
            if score < (self.best.valid_mrr or 0) - handicap:
                return
        self.best = Best(run.average.map_tables(torch.clone), run.solver, score)

    def _select_near_best(self, members: list[Best]) -> list[Best]:
        assert self.best is not None
        return [member for member in members if (member.valid_mrr or 0) >= NEAR * (self.best.valid_mrr or 0)]

    def _plan_runs(
        self, solver: N3, setup: Setup, lengths: Mapping[Phase, float], is_hurried: Callable[[], bool]
    ) -> Iterator[tuple[Phase, N3, int]]:
        """Yield the phase, the options and the most steps of each run. The next one follows from the history alone."""
        long = _count_long_steps(solver, setup, lengths.get("fit", 1))
        short = math.ceil(
            max(SHORT_STEPS, SHORT_EPOCHS * setup.epoch_steps) * min(solver.effort, 1) * lengths.get("search", 0)
        )
        # Any run may end as the best, so without averaging all have the rank that was asked for.
        rank = min(solver.components, SHORT_RANK) if solver.average else solver.components
        small = replace(solver, rank=rank, samples=min(solver.samples or SHORT_SAMPLES, SHORT_SAMPLES), effort=1.0)
        first = guess_setting(solver, bool(setup.graph.times))
        scores: dict[Setting, float] = {}
        for number, setting in enumerate(propose_settings(solver, first, scores) if len(setup.valid) else ()):
            committed = "search" not in lengths or (self.run is not None and self.history[-1].phase == "fit")
            if number >= self.finished and (committed or (number and is_hurried())):
                break
            yield "search", replace(small, **setting._asdict()), min(short, long)
            scores[setting] = self._score_setting(setting)
        if "fit" in lengths:
            chosen = find_best_setting(scores) if scores else first
            yield "fit", replace(solver, **chosen._asdict()), long

    def _score_setting(self, setting: Setting) -> float:
        """Return the best validation MRR of a setting's short run, less a margin if it has the second softmax."""
        searched = (check for check in self.history if check.phase == "search")
        best = max(check.valid_mrr or 0 for check in searched if (check.strength, check.relation_weight) == setting)
        return best - MARGIN if setting.relation_weight else best


def _count_long_steps(solver: N3, setup: Setup, length: float) -> int:
    """Return the most steps that the long run may take: as many as were asked for, or `length` times the usual."""
    if solver.max_epochs is not None:
        return math.ceil(solver.max_epochs * setup.epoch_steps)
    return math.ceil(max(LONG_STEPS, LONG_EPOCHS * setup.epoch_steps) * math.sqrt(solver.effort) * length)


def _get_latest(run: Run) -> Best:
    return Best(run.average, run.solver, run.scores[-1])


def guess_setting(solver: N3, timed: bool) -> Setting:
    """Return the setting that the `solver` gives, with a guess for what it leaves open."""
    strength = solver.strength
    if strength is None:
        strength = FIRST_TIMED_STRENGTH if timed else FIRST_STRENGTH
    return Setting(strength, solver.relation_weight or 0.0)


def propose_settings(solver: N3, first: Setting, scores: Mapping[Setting, float]) -> Iterator[Setting]:
    """Yield the settings to try, in order. The caller enters each in `scores` before it asks for the next."""
    if solver.strength is None or solver.relation_weight is None:
        yield first
    if solver.strength is None:
        yield from _walk_strengths(first, STRIDE, scores)
        if find_best_setting(scores) == first:
            yield from _walk_strengths(first, 1 / STRIDE, scores)
    if solver.relation_weight is None:
        strength = first.strength
        if solver.strength is None:  # a second loss takes a stronger penalty to balance it
            strength = round(find_best_setting(scores).strength * STRIDE, 10)
        yield Setting(strength, 1.0)


def find_best_setting(scores: Mapping[Setting, float]) -> Setting:
    """Return the first setting with the highest score."""
    return max(scores, key=scores.__getitem__)


def _walk_strengths(first: Setting, factor: float, scores: Mapping[Setting, float]) -> Iterator[Setting]:
    """Yield settings whose strength moves away from the `first` by this `factor`, while each is the best so far."""
    for strides in range(1, MOST_STRIDES + 1):
        tried = first._replace(strength=round(first.strength * factor**strides, 10))
        yield tried
        if find_best_setting(scores) != tried:
            return


def _describe_best(kept: Best) -> dict[str, Any]:
    return {"solver": asdict(kept.solver), "valid_mrr": kept.valid_mrr}
