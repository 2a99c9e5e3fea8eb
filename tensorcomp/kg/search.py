"""Choosing `N3`'s settings by short runs of low rank, making one long run, and averaging the good ones."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import NamedTuple

import torch

from tensorcomp.kg.graph import Graph
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.runs import MOST_VALID, Run, Setup
from tensorcomp.kg.scorers import Embeddings
from tensorcomp.kg.settings import Setting, best_of, candidates, first_setting
from tensorcomp.kg.summary import Check
from tensorcomp.models.summary import Phase, Status

# Short runs: their rank and samples at most, and their steps, or their epochs if that is more.
SHORT_RANK, SHORT_SAMPLES, SHORT_STEPS, SHORT_EPOCHS = 64, 500, 1500, 2
LONG_STEPS, LONG_EPOCHS = 6000, 10
# The long run, a mean of runs, and a fit without the softmax over relations are preferred unless they are behind by
# this much MRR, which is two standard errors on a full validation sample.
MARGIN = 0.01
# The share of a time limit that the short runs may take.
SEARCH_SHARE = 0.5
# Runs with this share of the best MRR are averaged.
NEAR = 0.95
# Paths are tried if less than this share of the pairs of entities are linked, with so many facts to validate on.
SPARSE, FEWEST_VALID = 0.05, 50
# The long run is then shorter by this factor, which pays for them.
BESIDE_PATHS = 0.6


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

    def go_on(self, solver: N3, setup: Setup, time_limit: float | None) -> Iterator[Check | Status]:
        """A check after each round, and last why the search ended. The time limit is for this call alone."""
        began, earlier = perf_counter(), self.history[-1].seconds if self.history else 0.0
        status: Status = "converged"

        def late(share: float = 1.0) -> bool:
            return time_limit is not None and perf_counter() - began > share * time_limit

        for number, (phase, settings, steps) in enumerate(self._plan(solver, setup, lambda: late(SEARCH_SHARE))):
            if number < self.finished:
                continue
            if self.run is None or self.run.solver != settings:
                self.run = Run.start(settings, setup)
            run = self.run
            while run.steps < steps and not run.stalled:
                loss = run.advance(setup, steps, late)
                self._keep_if_best(run, phase)
                seconds, epochs = earlier + perf_counter() - began, run.steps / setup.epoch_steps
                self.history.append(
                    Check(seconds, phase, *first_setting(settings, False), epochs, loss, run.scores[-1])
                )
                yield self.history[-1]
                if late():
                    yield "time_limit"
                    return
            status = "early_stop" if run.stalled else "max_iter"
            if phase == "search":
                self.members = self._near_the_best([*self.members, _latest(run)])
                self.finished, self.run = number + 1, None
        yield status

    def averaged(self, setup: Setup) -> Best:
        """The mean of the runs that came near the best, unless that alone is clearly better.

        Validation ranks are not filtered with the test facts, which on a small graph makes them too noisy to choose by.
        """
        assert self.best is not None
        members = self._near_the_best(self.members if self.run is None else [*self.members, _latest(self.run)])
        if len(members) < 2:
            return self.best
        model = Embeddings.mean([member.model for member in members])
        score = setup.valid_mrr(model)
        margin = MARGIN * math.sqrt(MOST_VALID / len(setup.valid))
        if (score or 0) < (self.best.valid_mrr or 0) - margin:
            return self.best
        return Best(model, self.best.solver, score)

    def _keep_if_best(self, run: Run, phase: Phase) -> None:
        score = run.scores[-1]
        if self.best is not None and score is not None:
            handicap = MARGIN if phase == "fit" and self.best.solver != run.solver else 0.0
            if score < (self.best.valid_mrr or 0) - handicap:
                return
        self.best = Best(run.average.mapped(torch.clone), run.solver, score)

    def _near_the_best(self, members: list[Best]) -> list[Best]:
        assert self.best is not None
        return [member for member in members if (member.valid_mrr or 0) >= NEAR * (self.best.valid_mrr or 0)]

    def _plan(self, solver: N3, setup: Setup, hurried: Callable[[], bool]) -> Iterator[tuple[Phase, N3, int]]:
        """The runs, each with its most steps. What comes next follows from the history alone."""
        long = _long_steps(solver, setup)
        short = math.ceil(max(SHORT_STEPS, SHORT_EPOCHS * setup.epoch_steps) * min(solver.effort, 1))
        rank, samples = min(solver.components, SHORT_RANK), min(solver.samples, SHORT_SAMPLES)
        small = replace(solver, rank=rank, samples=samples, effort=1.0)
        first, scores = first_setting(solver, bool(setup.graph.times)), dict[Setting, float]()
        for number, setting in enumerate(candidates(solver, first, scores) if len(setup.valid) else ()):
            committed = self.run is not None and self.history[-1].phase == "fit"
            if number >= self.finished and (committed or (number and hurried())):
                break
            yield "search", replace(small, **setting._asdict()), min(short, long)
            scores[setting] = self._score_of(setting)
        chosen = best_of(scores) if scores else first
        yield "fit", replace(solver, **chosen._asdict()), long

    def _score_of(self, setting: Setting) -> float:
        searched = (check for check in self.history if check.phase == "search")
        best = max(check.valid_mrr or 0 for check in searched if (check.strength, check.relation_weight) == setting)
        return best - MARGIN if setting.relation_weight else best


def tries_paths(solver: N3, graph: Graph) -> bool:
    """Their weights come from the validation facts."""
    if solver.paths is not None:
        return solver.paths
    sparse = len(graph.train) < SPARSE * len(graph.entities) ** 2 * max(len(graph.times), 1)
    return sparse and len(graph.valid) >= FEWEST_VALID


def _long_steps(solver: N3, setup: Setup) -> int:
    if solver.max_epochs is not None:
        return math.ceil(solver.max_epochs * setup.epoch_steps)
    steps = max(LONG_STEPS, LONG_EPOCHS * setup.epoch_steps) * math.sqrt(solver.effort)
    if tries_paths(solver, setup.graph):
        steps *= BESIDE_PATHS
    return math.ceil(steps)


def _latest(run: Run) -> Best:
    return Best(run.average, run.solver, run.scores[-1])
