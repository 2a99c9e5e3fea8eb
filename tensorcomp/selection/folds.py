"""One split of the entries in a race, and the `VariationalCP` fit that guides every method on it."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Form
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Phase, Record, Status
from tensorcomp.observations import Observations
from tensorcomp.selection import path
from tensorcomp.selection.auto import Auto
from tensorcomp.selection.restarts import climb
from tensorcomp.solvers import VariationalCP, kriging, variational
from tensorcomp.solvers.base import Problem
from tensorcomp.solvers.loop import Loop, Point
from tensorcomp.solvers.monitor import Monitor

# The multiplications in one of the guide's sweeps, at an effort of 1.
SWEEP_WORK = 5e8
# That is multiplied by these for as long as the held-out error falls faster than this power of the rank.
EXTENSIONS, STEEP = (4, 16), 0.5
TREND_RANK = 4
# A method is dropped if it would stay this far behind the leader, were it to gain twice what its last third gained.
BEHIND = 1.08
# The shares of the time limit by which the guide, and then all the other methods, must be done.
FIRST_SHARE, RACE_SHARE = 0.55, 0.7


class Entry(NamedTuple):
    """A method's fit to a fold."""

    form: Form
    held_out: Tensor  # its predictions for the held-out entries
    status: Status
    refit: Callable[[Observations], tuple[Form, Status]]  # goes on to other entries of the same shape


@dataclass
class Fold:
    """Entries to fit and to hold out, in one scaling."""

    auto: Auto
    loss: Loss
    scaling: Scaling
    train: Observations
    held: Observations | None
    monitor: Monitor
    seed: int
    folds: int
    start: CP | None = None
    leader: float = math.inf  # the lowest held-out error so far, if losers are to be dropped
    processes: dict[str, kriging.Process] = field(default_factory=dict)  # learned on an earlier fold

    def __post_init__(self) -> None:
        rank = self.auto.max_rank or variational.affordable_rank(self.train, self.auto.effort * SWEEP_WORK)
        self.loop = self._variational_loop("VariationalCP", rank, self.start)
        self._growth = self._climb()
        self.outcome = path.Outcome(self.loop.point, "converged")

    def grow(self, rank: float = math.inf) -> Point:
        """Go on with the guide until it has this rank, or is done."""
        while self.outcome.point.ranks[0] < rank and (outcome := next(self._growth, None)):
            self.outcome = outcome
        return self.outcome.point

    @cached_property
    def trend(self) -> CP:
        """A fit of so low a rank that it leaves the local detail to kriging."""
        *_, outcome = climb(self._variational_loop("trend", min(TREND_RANK, self.auto.max_rank or TREND_RANK), None))
        return outcome.point.state.form

    def misfits(self, predicted: Tensor) -> Tensor:
        assert self.held is not None
        return self.loss.misfits(*self.scaling.compared(predicted, self.held))

    def error(self, predicted: Tensor) -> float:
        return math.nan if self.held is None else self.scaling.error(self.loss, predicted, self.held)

    def held_out(self, form: Form) -> Tensor:
        return self.train.values[:0] if self.held is None else form.values(self.held.indices)

    def generator(self, name: str) -> torch.Generator:
        """One for each method, so that leaving some out changes nothing for the others."""
        return torch.Generator("cpu").manual_seed(zlib.crc32(f"{self.seed} {name}".encode()))

    def branch(self, name: str, share: float, probation: int = 0, max_iter: int = 2000) -> Monitor:
        """After `probation` records, the method is stopped as soon as it is hopeless."""
        errors: list[float] = []

        def judge(record: Record) -> None:
            errors.append(min([record.valid_error or math.inf, *errors[-1:]]))
            gain = errors[2 * len(errors) // 3 - 1] / errors[-1]
            if 0 < probation <= len(errors) and errors[-1] > BEHIND * self.leader * gain**2:
                raise StopIteration

        monitor = self.monitor.branch(name, max_iter, share, judge)
        monitor.measure = self.scaling.error
        return monitor

    def record(
        self, phase: Phase, predicted: Tensor, data: Observations, held_out: Tensor, ranks: tuple[int, ...]
    ) -> Record:
        objective, error = float(self.loss.value(predicted, data)), self.scaling.error(self.loss, predicted, data)
        return Record(0, 0.0, phase, 0.0, objective, error, self.error(held_out) if len(held_out) else None, ranks)

    def _climb(self) -> Iterator[path.Outcome]:
        errors = {}
        for extension in (*EXTENSIONS, None):
            for outcome in climb(self.loop):
                errors[max(outcome.point.ranks[0], 1)] = self.error(outcome.point.held_out)
                yield outcome
            rank, cap = max(errors), self.loop.solver.max_rank
            earlier = max((each for each in errors if each < 0.9 * rank), default=rank)
            steep = errors[rank] < errors[earlier] * (earlier / rank) ** STEEP
            if not (extension and steep and rank == cap and outcome.status in path.ORDINARY) or self.auto.max_rank:
                return
            wider = variational.affordable_rank(self.train, extension * self.auto.effort * SWEEP_WORK)
            self.loop.solver = replace(self.loop.solver, max_rank=max(wider, round(1.5 * rank)))

    def _variational_loop(self, name: str, rank: int, start: CP | None) -> Loop:
        solver = VariationalCP(loss=self.loss, max_rank=rank)
        problem = Problem(self.train, 0.0, self.generator(name), self.loss)
        monitor = self.branch(name, FIRST_SHARE / path.SEARCH_SHARE)
        return Loop(solver, problem, self.held, monitor, start and solver.resume(problem, start))
