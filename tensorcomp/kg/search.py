"""Choosing `N3`'s settings by short runs of low rank, and then making one long run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import NamedTuple

import torch

from tensorcomp.kg.n3 import N3
from tensorcomp.kg.runs import Run, Setup, mapped
from tensorcomp.kg.scorers import Embeddings
from tensorcomp.kg.summary import Check
from tensorcomp.models.summary import Phase, Status

# The search starts amid the published strengths, and walks by this factor while that helps, at most so far.
FIRST_STRENGTH, STRIDE, MOST_STRIDES = 0.02, 2.5, 3
# Short runs: their rank and samples at most, and their steps, or their epochs if that is more.
SHORT_RANK, SHORT_SAMPLES, SHORT_STEPS, SHORT_EPOCHS = 64, 500, 1500, 2
LONG_STEPS, LONG_EPOCHS = 6000, 10
# The long run, and a fit without the softmax over relations, are preferred unless they are behind by this much MRR.
MARGIN = 0.01
# The share of a time limit that the short runs may take.
SEARCH_SHARE = 0.5


class Best(NamedTuple):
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

    def go_on(self, solver: N3, setup: Setup, time_limit: float | None) -> Iterator[Check | Status]:
        """A check after each round, and last why the search ended. The time limit is for this call alone."""
        began, earlier = perf_counter(), self.history[-1].seconds if self.history else 0.0
        status: Status = "converged"

        def late(share: float = 1.0) -> bool:
            return time_limit is not None and perf_counter() - began > share * time_limit

        for number, (phase, settings, steps) in enumerate(self._plan(solver, setup, lambda: late(SEARCH_SHARE))):
            if number < self.finished:
                continue
            self.run = run = self.run if self.run and self.run.solver == settings else Run.start(settings, setup)
            while run.steps < steps and not run.stalled:
                loss, score = run.advance(setup, steps, late), run.scores[-1]
                rival = self.best and (self.best.valid_mrr or 0) - MARGIN * (
                    phase == "fit" and self.best.solver != settings
                )
                if rival is None or score is None or score >= rival:
                    self.best = Best(mapped(run.average, torch.clone), settings, score)
                seconds, epochs = earlier + perf_counter() - began, run.steps / setup.epoch_steps
                self.history.append(Check(seconds, phase, *_setting(settings), epochs, loss, score))
                yield self.history[-1]
                if late():
                    yield "time_limit"
                    return
            status = "early_stop" if run.stalled else "max_iter"
            self.finished, self.run = (number + 1, None) if phase == "search" else (number, run)
        yield status

    def _plan(self, solver: N3, setup: Setup, hurried: Callable[[], bool]) -> Iterator[tuple[Phase, N3, int]]:
        """The runs, each with its most steps. What comes next follows from the history alone."""
        long = math.ceil(solver.max_epochs * setup.epoch_steps) if solver.max_epochs else None
        long = long or max(LONG_STEPS, LONG_EPOCHS * setup.epoch_steps)
        short = min(max(SHORT_STEPS, SHORT_EPOCHS * setup.epoch_steps), long)
        small = replace(solver, rank=min(solver.rank, SHORT_RANK), samples=min(solver.samples, SHORT_SAMPLES))
        scores: dict[tuple[float, float], float] = {}
        for number, (strength, weight) in enumerate(_candidates(solver, scores) if len(setup.valid) else ()):
            committed = self.run is not None and self.history[-1].phase == "fit"
            if number >= self.finished and (committed or (number and hurried())):
                break
            yield "search", replace(small, strength=strength, relation_weight=weight), short
            checks = (
                c for c in self.history if (c.phase, c.strength, c.relation_weight) == ("search", strength, weight)
            )
            scores[strength, weight] = max(check.valid_mrr or 0 for check in checks) - MARGIN * bool(weight)
        strength, weight = max(scores, key=scores.__getitem__, default=_setting(solver))
        yield "fit", replace(solver, strength=strength, relation_weight=weight), long


def _setting(solver: N3) -> tuple[float, float]:
    return FIRST_STRENGTH if solver.strength is None else solver.strength, solver.relation_weight or 0.0


def _candidates(solver: N3, scores: dict[tuple[float, float], float]) -> Iterator[tuple[float, float]]:
    """Strengths and relation weights to try. The caller enters each in `scores` before it asks for the next."""
    strength, weight = _setting(solver)
    if solver.strength is None or solver.relation_weight is None:
        yield strength, weight
    for factor in (STRIDE, 1 / STRIDE) if solver.strength is None else ():
        for strides in range(1, MOST_STRIDES + 1):
            yield (tried := (round(strength * factor**strides, 10), weight))
            if max(scores, key=scores.__getitem__) != tried:
                break
        if strides > 1:
            break
    if solver.relation_weight is None:  # a second loss takes a stronger penalty to balance it
        yield round(max(scores, key=scores.__getitem__)[0] * STRIDE, 10) if solver.strength is None else strength, 1.0
