"""The `VariationalCP` fit to a fold that a race begins with, and that other methods build on."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from tensorcomp.engine.loop import Iterate, Loop, Outcome
from tensorcomp.engine.problem import Problem
from tensorcomp.methods.base import Context
from tensorcomp.methods.penalised.path import SEARCH_SHARE
from tensorcomp.methods.variational.growth import ATTEMPTS, grow_with_restarts
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, thin_entries
from tensorcomp.observations.entries import get_axes
from tensorcomp.solvers.variational import VariationalCP, find_affordable_rank
from tensorcomp.support.devices import get_work_allowance

NAME = "VariationalCP"
# The multiplications in a sweep, at an effort of 1. They bound the rank.
SWEEP_WORK = 5e8
# That is multiplied by each of these in turn, for as long as the held-out error falls faster than rank^-STEEP.
EXTENSIONS = (4, 16)
STEEP = 0.5
# A trend of this rank leaves the local detail in its residuals.
TREND_RANK = 4
# With fewer parameters an entry than this, the entries pin the model down.
FEW_PARAMETERS = 0.02
# The sweeps before it can be given up.
PROBATION = 12
# Sampling it, or weighing its slices, does not make up for this multiple of the best error.
FAR_BEHIND = 1.5
# So many entries of a large tensor tell whether it can keep up.
PILOT_ENTRIES = 1_000_000
# The share of the time limit by which it must be done, so that other methods get their turn.
SHARE = 0.55


def make_base_model(data: Observations, context: Context) -> "BaseModel":
    """Return the base model of the entries, as yet unfitted.

    On large data that another method has done well on, it is first fitted to a part of the entries. If that shows
    that it cannot keep up, that fit is returned.
    """
    if data.count > 2 * PILOT_ENTRIES and context.best_error < math.inf:
        pilot = BaseModel(thin_entries(data, PILOT_ENTRIES), context)
        pilot.grow()
        if pilot.is_outrun:
            return pilot
    return BaseModel(data, context)


class BaseModel:
    """A `VariationalCP` fit that is grown only as far as it is asked for."""

    def __init__(self, data: Observations, context: Context) -> None:
        self._data = data
        self._context = replace(context, best_error=context.structure.low_rank_lead * context.best_error)
        rank = context.max_rank or find_affordable_rank(data, _get_sweep_budget(data, context))
        self.loop = self._start_loop(NAME, rank, PROBATION)
        if context.start is not None:
            self.loop.restart(self.loop.problem, self.loop.solver.resume(self.loop.problem, context.start.form))
        self.outcome = Outcome(self.loop.iterate, "converged")
        self._growth: Iterator[Outcome] = _grow_beyond_budget(self.loop, self._context)
        has_rival = context.best_error < math.inf
        if has_rival and context.start is None and (self._is_one_fibre or self.loop.monitor.exhausted(SEARCH_SHARE)):
            self._settle_for_mean()

    def grow(self, rank: float = math.inf) -> Iterate:
        """Go on until the model has this rank or is done, and return its best iterate."""
        while self.outcome.iterate.ranks[0] < rank and (outcome := next(self._growth, None)):
            self.outcome = outcome
        return self.outcome.iterate

    @property
    def is_outrun(self) -> bool:
        """Whether it was given up, as far behind a method that went before it."""
        return self.outcome.status == "stopped" or (self._is_one_fibre and self._context.best_error < math.inf)

    def is_far_behind(self, context: Context) -> bool:
        """Return whether no refinement of it could catch up with the best method so far."""
        return self.is_outrun or context.measure_error(self.grow().held_out) > FAR_BEHIND * context.best_error

    @property
    def _is_one_fibre(self) -> bool:
        """Whether the data are a single series. Then it can only predict their mean, which the gaps had a part in."""
        return max(self._data.shape) == math.prod(self._data.shape)

    @property
    def form(self) -> CP:
        """The model, fully grown."""
        return self.grow().state.form

    @property
    def is_pinned_down(self) -> bool:
        """Whether its posterior is narrow, and its residuals are much what they would be on new entries."""
        return self.form.rank * sum(self._data.shape) < FEW_PARAMETERS * self._data.count

    @cached_property
    def trend(self) -> CP:
        """A second fit, of low rank."""
        loop = self._start_loop("trend", min(TREND_RANK, self._context.max_rank or TREND_RANK))
        *_, outcome = grow_with_restarts(loop, _count_attempts(self._data, self._context))
        return outcome.iterate.state.form

    def _settle_for_mean(self) -> None:
        """Give up at once, where the model cannot beat a method that went before it."""
        problem = self.loop.problem
        mean = CP.constant(self._data.shape, self._context.link.find_constant_score(self._data))
        self.loop.restart(problem, self.loop.solver.resume(problem, mean))
        self.outcome, self._growth = Outcome(self.loop.iterate, "stopped"), iter(())

    def _start_loop(self, name: str, rank: int, probation: int | None = None) -> Loop:
        solver = VariationalCP(loss=self._context.loss, max_rank=rank)
        sweeps = PROBATION if self._is_one_fibre else solver.max_iter
        context = self._context.for_method(name, SHARE / SEARCH_SHARE).limit_iterations(sweeps, probation)
        return Loop(solver, Problem(self._data, 0.0, context.generator, context.loss), context.valid, context.monitor)


def _count_attempts(data: Observations, context: Context) -> int:
    """Return how often a lost fit may start. With coordinates, what it leaves is likelier to be local detail."""
    has_points = any(axis.points is not None for axis in get_axes(data))
    return 1 if context.is_spare or has_points else ATTEMPTS


def _get_sweep_budget(data: Observations, context: Context) -> float:
    return context.effort * SWEEP_WORK * get_work_allowance(data.device)


def _grow_beyond_budget(loop: Loop, context: Context) -> Iterator[Outcome]:
    errors = {}
    for extension in (*EXTENSIONS, None):
        for outcome in grow_with_restarts(loop, _count_attempts(loop.problem.data, context)):
            errors[max(outcome.iterate.ranks[0], 1)] = context.measure_error(outcome.iterate.held_out)
            yield outcome
        rank = max(errors)
        if extension is None or outcome.is_cut_short or context.max_rank is not None:
            return
        if rank != loop.solver.max_rank or not _is_falling_steeply(errors):
            return
        wider = find_affordable_rank(loop.problem.data, extension * _get_sweep_budget(loop.problem.data, context))
        loop.solver = replace(loop.solver, max_rank=max(wider, round(1.5 * rank)))


def _is_falling_steeply(errors: dict[int, float]) -> bool:
    """Return whether the held-out errors, by rank, still fall steeply at the highest rank."""
    rank = max(errors)
    earlier = max((each for each in errors if each < 0.9 * rank), default=rank)
    return errors[rank] < errors[earlier] * (earlier / rank) ** STEEP
