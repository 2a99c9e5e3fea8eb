"""Choosing the ridge and the weight of the zeros by short runs, and then fitting everything."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.stopping import Iterate, Outcome, StoppingRule, is_cut_short
from tensorcomp.losses import Implicit
from tensorcomp.methods.context import Context
from tensorcomp.methods.penalised.path import SEARCH_SHARE
from tensorcomp.models.forms import CP
from tensorcomp.models.summary import Phase
from tensorcomp.observations import Observations, get_pattern, select_entries
from tensorcomp.observations.splits import Split
from tensorcomp.selection.calibration import begin_calibration
from tensorcomp.selection.race import Result
from tensorcomp.structures.implicit.contests import TOP_SHARE, Contests, leave_one_out, one_of_each_row
from tensorcomp.structures.implicit.structure import PositiveOnly
from tensorcomp.structures.implicit.weak_zeros import ImplicitALS, ImplicitState, weak_zeros_of

# The method's name in the history.
NAME = "implicit_als"
# At an effort of 1. The ridge, and not the rank, is what holds a model back, so more only costs time.
RANK = 80
# Sweeps from the start, after a move of the search, and on all the entries.
FIRST_SWEEPS, MOVE_SWEEPS, LAST_SWEEPS = 4, 2, 3
# With fewer entries than this, sweeps cost little and there are more of them, up to the second many times.
CHEAP_ENTRIES, MOST_REPEATS = 300_000, 4
# Each option moves by this factor while the held-out gain rises by the second, at most so many times.
STRIDE, LEAST_GAIN, MOST_MOVES = 2.0, 1e-3, 4


class Setting(NamedTuple):
    """In units that carry over between data sets. The defaults are amid those that Rendle et al. 2022 found best."""

    shrinkage: float = 0.07  # the ridge, as a share of that which would take a matrix to zero
    zeros: float = 6.0  # the weight of all the cells together, over that of the listed ones


class MissRates(NamedTuple):
    """How a fit ranks listed cells, under the names of a summary's fields. Errors at single entries mean nothing."""

    train_error: float
    valid_error: float | None = None
    valid_auc: float | None = None


@dataclass(frozen=True, kw_only=True)
class RankingResult(Result):
    """A fit to positive-only data."""

    rates: MissRates
    structure: PositiveOnly


def fit_ranking(data: Observations, context: Context) -> RankingResult:
    """Fit a CP model under `Implicit`, with the options that rank held-out entries best."""
    if context.start is not None:
        return _resumed(data, context)
    train, held = _split(data, context)
    loop = Loop(ImplicitALS(rank=_rank(data, context)), _problem(train, Setting(), context), None, context.monitor)
    contests = Contests.of(held.indices, data, context.generator) if held.count else None
    outcome = _swept(loop, FIRST_SWEEPS, "search", context)
    if contests is not None and not outcome.cut_short:
        outcome = _searched(loop, contests, context)
    searched = outcome.iterate.state.form

    problem = replace(outcome.iterate.problem, data=data)
    loop.restart(problem, loop.solver.move_state(problem, outcome.iterate.state))
    return _result(_swept(loop, LAST_SWEEPS, "fit", context), searched, contests, context)


def _split(data: Observations, context: Context) -> Split:
    if context.valid is None:
        return leave_one_out(data, context.generator)
    valid = select_entries(context.valid, context.valid.values > 0)
    return data, valid


def _rank(data: Observations, context: Context) -> int:
    full = math.prod(data.shape) // max(data.shape)
    return min(context.max_rank or math.ceil(RANK * context.effort), full, data.count)


def _problem(data: Observations, setting: Setting, context: Context) -> Problem:
    assert isinstance(context.loss, Implicit)
    weight = context.loss.weight or setting.zeros * data.density
    strength = setting.shrinkage / (1 + weight / data.density)
    return Problem(data, strength, context.generator, Implicit(weight))


def _swept(loop: Loop[ImplicitState], sweeps: int, phase: Phase, context: Context) -> Outcome:
    repeats = min(max(CHEAP_ENTRIES // loop.problem.data.count, 1), MOST_REPEATS)
    share = SEARCH_SHARE if phase == "search" else 1.0
    inner = context.for_method(NAME, share)
    loop.monitor = inner.limit_iterations(math.ceil(sweeps * repeats * math.sqrt(context.effort))).monitor
    iterate, status, _ = loop.run(StoppingRule(phase, tol=0.0))
    if status == "max_iter":  # its own sweeps are the ordinary end
        status = inner.exhausted() or "converged"
    return Outcome(iterate, status)


def _searched(loop: Loop[ImplicitState], contests: Contests, context: Context) -> Outcome:
    """One option after the other, each upwards first. Every move goes on from the best so far."""
    assert isinstance(context.loss, Implicit)
    best, setting = loop.iterate, Setting()
    gain = contests.gain(best.state.form)
    options = ["shrinkage"]
    if context.loss.weight is None and best.problem.data.count < context.effort * CHEAP_ENTRIES:
        options.append("zeros")  # it matters less, and its first guess follows the density
    for option in options:
        before = setting
        for factor in (STRIDE, 1 / STRIDE):
            for _ in range(MOST_MOVES):
                rival = setting._replace(**{option: getattr(setting, option) * factor})
                loop.restart(_problem(best.problem.data, rival, context), best.state)
                outcome = _swept(loop, MOVE_SWEEPS, "search", context)
                if is_cut_short(outcome.status):
                    return Outcome(best, outcome.status)
                found = contests.gain(outcome.iterate.state.form)
                if found < gain + LEAST_GAIN:
                    break
                best, setting, gain = outcome.iterate, rival, found
            if setting != before:
                break
    return Outcome(best, "converged")


def _resumed(data: Observations, context: Context) -> RankingResult:
    assert context.start is not None
    earlier, problem = context.start.structure, _problem(data, Setting(), context)
    if not isinstance(earlier, PositiveOnly):
        raise ValueError("start and the solver must both be for positive-only data, or neither")
    problem = replace(problem, strength=earlier.ridge)
    solver = ImplicitALS(rank=context.start.form.ranks[0])
    loop = Loop(solver, problem, None, context.monitor, solver.resume(problem, context.start.form))
    return _result(_swept(loop, LAST_SWEEPS, "fit", context), loop.iterate.state.form, None, context)


def _result(outcome: Outcome, searched: CP, held: Contests | None, context: Context) -> RankingResult:
    """`searched` has not seen the `held` entries."""
    iterate: Iterate[ImplicitState] = outcome.iterate
    data, form = iterate.problem.data, iterate.state.form
    fitted = Contests.of(data.indices[:, one_of_each_row(data, context.generator, 1)], data, context.generator)
    ranking, notes = MissRates(fitted.miss_rate(form)), tuple[str, ...]()
    if held is not None:
        ranking = MissRates(
            ranking.train_error, held.miss_rate(searched), 1 - float(held.shares_above(searched).mean())
        )
        counts = (get_pattern(data).count_slice_entries(mode)[:, None].to(data.dtype) for mode in range(data.order))
        popular = held.miss_rate(CP(data.values.new_ones(1), tuple(counts)))
        notes = (
            f"An entry is missed if it is not in the top {TOP_SHARE:.0%} of its row's unlisted cells. "
            f"Ranking by popularity has a miss rate of {popular:.3g}.",
        )
    loss, zeros = iterate.problem.loss, weak_zeros_of(iterate.problem)
    settings, errors = {"loss": repr(loss), "ridge": zeros.strength}, begin_calibration(data, None)
    structure = PositiveOnly(zeros.weight, zeros.strength)
    return RankingResult(form, outcome.status, loss, errors, None, settings, notes, rates=ranking, structure=structure)
