"""Choosing the ridge and the weight of the zeros by short runs, and then fitting everything."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.loop import Iterate, Loop, Outcome, StoppingRule, is_cut_short
from tensorcomp.engine.problem import Problem
from tensorcomp.losses import Implicit
from tensorcomp.methods.base import Context
from tensorcomp.methods.penalised.path import SEARCH_SHARE
from tensorcomp.models.forms import CP, Form
from tensorcomp.models.summary import Phase
from tensorcomp.observations import Observations, Pattern, assemble, get_pattern, select_entries, thin_entries
from tensorcomp.observations.shards import hash_positions
from tensorcomp.observations.splits import Split
from tensorcomp.selection.calibration import begin_calibration
from tensorcomp.selection.race import Result
from tensorcomp.structures.implicit.structure import PositiveOnly
from tensorcomp.structures.implicit.weak_zeros import ImplicitALS, ImplicitState, get_weak_zeros

# A listed cell is missed if this share of its row's unlisted cells score higher.
TOP_SHARE = 0.1
# So many rows give one entry each, which meets so many rivals.
MOST_ROWS = 4000
RIVALS = 100
# So many test cells meet rivals.
MOST_TESTED = 20_000
# The table that tells listed cells has this many places for each, within a bound. An unlisted cell that shares a place
# is passed over, which biases nothing.
PLACES_EACH = 16
MOST_PLACES = 2**30
# The method's name in the history.
NAME = "implicit_als"
# At an effort of 1. The ridge, and not the rank, is what holds a model back, so more only costs time.
RANK = 80
# Sweeps from the start, after a move of the search, and on all the entries.
FIRST_SWEEPS = 4
MOVE_SWEEPS = 2
LAST_SWEEPS = 3
# With fewer entries than this, sweeps cost little and there are more of them.
CHEAP_ENTRIES = 300_000
# There are up to so many times as many.
MOST_REPEATS = 4
# Each option moves by this factor.
STRIDE = 2.0
# It goes on while the held-out gain rises by this much, at most so many times.
LEAST_GAIN = 1e-3
MOST_MOVES = 4


@dataclass(frozen=True)
class Contests:
    """Contests of one listed cell each, which comes first, against rivals that are drawn at random from its row."""

    indices: Tensor  # (order, contests * (1 + RIVALS))
    unlisted: Tensor  # (contests, RIVALS): which rivals count

    @classmethod
    def draw(cls, cells: Tensor, listed: Observations, generator: torch.Generator) -> Self:
        """Draw contests for the `cells` (order, count). No rival is among the `listed` entries."""
        indices = cells[..., None].repeat(1, 1, 1 + RIVALS)
        for mode in range(1, listed.order):
            drawn = torch.randint(listed.shape[mode], (cells.shape[1], RIVALS), generator=generator, device="cpu")
            indices[mode, :, 1:] = drawn.to(indices)
        size = min(PLACES_EACH * listed.count, MOST_PLACES) + 1
        taken = listed.values.new_zeros(size, dtype=torch.bool)
        taken.index_fill_(0, hash_positions(torch.cat([listed.indices, cells], 1)) % size, True)
        return cls(indices.flatten(1), ~taken[hash_positions(indices[..., 1:]) % size])

    def measure_shares_above(self, form: Form) -> Tensor:
        """Return, for each contest, the share of its rivals that beat the listed cell. A tie counts as half."""
        scores = form.values(self.indices).view(-1, 1 + RIVALS)
        above = ((scores[:, 1:] - scores[:, :1]).sign_() + 1) / 2
        return (above * self.unlisted).sum(1) / self.unlisted.sum(1).clamp(min=1)

    def measure_miss_rate(self, form: Form) -> float:
        """Return the share of the listed cells that are not at the top of their rows."""
        return float((self.measure_shares_above(form) >= TOP_SHARE).float().mean())

    def measure_gain(self, form: Form) -> float:
        """Return the mean discounted gain of the listed cells' ranks, which has less noise than the miss rate."""
        return float((math.log(2) / (2 + RIVALS * self.measure_shares_above(form)).log()).mean())


def draw_test_contests(test: Observations, data: Observations) -> Contests:
    """Draw contests for evenly spaced `test` cells. They are the same in every call, and no fit's seed is used up."""
    listed = torch.cat([data.indices.to(test.device), test.indices], 1)
    both = assemble(Pattern(listed, test.shape), test.values.new_ones(listed.shape[1]), None)
    return Contests.draw(thin_entries(test, MOST_TESTED).indices, both, torch.Generator("cpu").manual_seed(0))


def draw_one_of_each_row(data: Observations, generator: torch.Generator, fewest: int) -> Tensor:
    """Return the numbers of random entries, one from each of some rows that have at least `fewest`."""
    counts, starts = get_pattern(data).count_slice_entries(0), kernels.sort_by_mode(data, 0).starts
    rows = (counts >= fewest).nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")[:MOST_ROWS].to(rows.device)]
    draws = torch.randint(2**31 - 1, rows.shape, generator=generator, device="cpu").to(rows.device)
    return starts[rows] + draws % counts[rows]


def hold_out_one_of_each_row(data: Observations, generator: torch.Generator) -> Split:
    """Hold out one entry from each of some rows that have another. There may be no such row."""
    held = torch.zeros_like(data.values, dtype=torch.bool).index_fill_(
        0, draw_one_of_each_row(data, generator, 2), True
    )
    return select_entries(data, ~held), select_entries(data, held)


class Setting(NamedTuple):
    """The two options, in units that carry over between data sets. The defaults follow Rendle et al. 2022."""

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
        return _resume_ranking(data, context)
    train, held = _hold_out(data, context)
    loop = Loop(
        ImplicitALS(rank=_choose_rank(data, context)), _make_problem(train, Setting(), context), None, context.monitor
    )
    contests = Contests.draw(held.indices, data, context.generator) if held.count else None
    outcome = _run_sweeps(loop, FIRST_SWEEPS, "search", context)
    if contests is not None and not outcome.is_cut_short:
        outcome = _search_setting(loop, contests, context)
    searched = outcome.iterate.state.form

    problem = replace(outcome.iterate.problem, data=data)
    loop.restart(problem, loop.solver.move_state(problem, outcome.iterate.state))
    return _make_result(_run_sweeps(loop, LAST_SWEEPS, "fit", context), searched, contests, context)


def _hold_out(data: Observations, context: Context) -> Split:
    if context.valid is None:
        return hold_out_one_of_each_row(data, context.generator)
    valid = select_entries(context.valid, context.valid.values > 0)
    return data, valid


def _choose_rank(data: Observations, context: Context) -> int:
    full = math.prod(data.shape) // max(data.shape)
    return min(context.max_rank or math.ceil(RANK * context.effort), full, data.count)


def _make_problem(data: Observations, setting: Setting, context: Context) -> Problem:
    assert isinstance(context.loss, Implicit)
    weight = context.loss.weight or setting.zeros * data.density
    strength = setting.shrinkage / (1 + weight / data.density)
    return Problem(data, strength, context.generator, Implicit(weight))


def _run_sweeps(loop: Loop[ImplicitState], sweeps: int, phase: Phase, context: Context) -> Outcome:
    """Run so many sweeps at an effort of 1, or more on small data."""
    repeats = min(max(CHEAP_ENTRIES // loop.problem.data.count, 1), MOST_REPEATS)
    share = SEARCH_SHARE if phase == "search" else 1.0
    inner = context.for_method(NAME, share)
    loop.monitor = inner.limit_iterations(math.ceil(sweeps * repeats * math.sqrt(context.effort))).monitor
    iterate, status, _ = loop.run(StoppingRule(phase, tol=0.0))
    if status == "max_iter":  # its own sweeps are the ordinary end
        status = inner.exhausted() or "converged"
    return Outcome(iterate, status)


def _search_setting(loop: Loop[ImplicitState], contests: Contests, context: Context) -> Outcome:
    """Move one option after the other, each upwards first. Every move goes on from the best so far."""
    assert isinstance(context.loss, Implicit)
    best, setting = loop.iterate, Setting()
    gain = contests.measure_gain(best.state.form)
    options = ["shrinkage"]
    if context.loss.weight is None and best.problem.data.count < context.effort * CHEAP_ENTRIES:
        options.append("zeros")  # it matters less, and its first guess follows the density
    for option in options:
        before = setting
        for factor in (STRIDE, 1 / STRIDE):
            for _ in range(MOST_MOVES):
                rival = setting._replace(**{option: getattr(setting, option) * factor})
                loop.restart(_make_problem(best.problem.data, rival, context), best.state)
                outcome = _run_sweeps(loop, MOVE_SWEEPS, "search", context)
                if is_cut_short(outcome.status):
                    return Outcome(best, outcome.status)
                found = contests.measure_gain(outcome.iterate.state.form)
                if found < gain + LEAST_GAIN:
                    break
                best, setting, gain = outcome.iterate, rival, found
            if setting != before:
                break
    return Outcome(best, "converged")


def _resume_ranking(data: Observations, context: Context) -> RankingResult:
    assert context.start is not None
    earlier, problem = context.start.structure, _make_problem(data, Setting(), context)
    if not isinstance(earlier, PositiveOnly):
        raise ValueError("start and the solver must both be for positive-only data, or neither")
    problem = replace(problem, strength=earlier.ridge)
    solver = ImplicitALS(rank=context.start.form.ranks[0])
    loop = Loop(solver, problem, None, context.monitor, solver.resume(problem, context.start.form))
    return _make_result(_run_sweeps(loop, LAST_SWEEPS, "fit", context), loop.iterate.state.form, None, context)


def _make_result(outcome: Outcome, searched: CP, held: Contests | None, context: Context) -> RankingResult:
    """Return the outcome with its miss rates. `searched` is a model that has not seen the `held` entries."""
    iterate: Iterate[ImplicitState] = outcome.iterate
    data, form = iterate.problem.data, iterate.state.form
    fitted = Contests.draw(data.indices[:, draw_one_of_each_row(data, context.generator, 1)], data, context.generator)
    ranking, notes = MissRates(fitted.measure_miss_rate(form)), tuple[str, ...]()
    if held is not None:
        ranking = MissRates(
            ranking.train_error, held.measure_miss_rate(searched), 1 - float(held.measure_shares_above(searched).mean())
        )
        counts = (get_pattern(data).count_slice_entries(mode)[:, None].to(data.dtype) for mode in range(data.order))
        popular = held.measure_miss_rate(CP(data.values.new_ones(1), tuple(counts)))
        notes = (
            f"An entry is missed if it is not in the top {TOP_SHARE:.0%} of its row's unlisted cells. "
            f"Ranking by popularity has a miss rate of {popular:.3g}.",
        )
    loss, zeros = iterate.problem.loss, get_weak_zeros(iterate.problem)
    settings, errors = {"loss": repr(loss), "ridge": zeros.strength}, begin_calibration(data, None)
    structure = PositiveOnly(zeros.weight, zeros.strength)
    return RankingResult(form, outcome.status, loss, errors, None, settings, notes, rates=ranking, structure=structure)
