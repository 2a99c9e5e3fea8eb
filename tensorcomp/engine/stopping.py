"""When a run of the loop ends."""

import math
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import S
from tensorcomp.models.summary import Phase, Status
from tensorcomp.support.packing import saved_as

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
    """When one run of the loop should end."""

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
        return self.state.form.ranks


class Outcome(NamedTuple):
    """Where a run ended, and why."""

    iterate: Iterate
    status: Status
    rank_bound: bool = False  # whether it was held-out entries that kept the rank down, and not the strength

    @property
    def cut_short(self) -> bool:
        """Whether a limit, the user or an overflow ended it, so that nothing more should be tried."""
        return is_cut_short(self.status)


def is_cut_short(status: Status) -> bool:
    """See `Outcome.cut_short`."""
    return status not in ("converged", "early_stop")


@dataclass
class StoppingState(Generic[S]):
    """What one run of the loop keeps track of."""

    rule: StoppingRule
    patience: int
    best: Iterate[S]  # on the held-out entries
    first_error: float  # on the held-out entries; NaN if there are none
    first_ranks: tuple[int, ...]
    lowest: float = math.inf
    level: int = field(default=0, metadata=saved_as("calm"))  # successive iterations within the tolerance
    stalled: int = 0  # and without a gain on the held-out entries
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
        self.level = self.level + 1 if self._is_level(previous, iterate) and not learning else 0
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
        return abs(iterate.objective - previous.objective) <= self.rule.tol * size + problem.rounding(0)

    def _is_swelling(self, previous: Iterate[S], iterate: Iterate[S]) -> bool:
        return any(self.first_ranks) and sum(iterate.ranks) > max(sum(previous.ranks), SWOLLEN * sum(self.first_ranks))
