"""One solver on scaled data: set entries aside, choose what was left open, and fit everything."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.losses import Loss, entry_loss
from tensorcomp.models.forms import Form
from tensorcomp.models.summary import Status
from tensorcomp.observations import Observations, forget_orderings, pattern_of
from tensorcomp.selection import path
from tensorcomp.selection.graph_options import GraphChoice, tune
from tensorcomp.selection.holdout import hold_out, hold_out_slices
from tensorcomp.selection.restarts import climb
from tensorcomp.selection.search import search
from tensorcomp.selection.slices import Compaction
from tensorcomp.selection.units import with_unit_weights
from tensorcomp.solvers import VariationalCP
from tensorcomp.solvers.base import Problem, Solver, State
from tensorcomp.solvers.loop import Leg, Loop
from tensorcomp.solvers.monitor import Monitor


class Fit(NamedTuple):
    form: Form
    state: State
    loss: Loss
    chosen: dict[str, Any]  # options that were left open
    status: Status
    held_out: tuple[Tensor, Observations] | None  # entries that were set aside, and what was predicted for them


@dataclass(frozen=True)
class Job:
    """What every stage of a fit shares."""

    solver: Solver
    monitor: Monitor
    generator: torch.Generator

    def problem(self, data: Observations, graphs: GraphChoice) -> Problem:
        """The problem at the first strength, without the slices that the graphs will predict."""
        observed = observed_slices(data, graphs)
        data = Compaction.of(observed).compact(data) or data
        loss = entry_loss(self.solver.loss)
        smoothing = graphs.smoothing(observed, data, loss.smoothness)
        loss = loss.tightened(None, torch.zeros_like(data.values), data)
        return Problem(data, path.first_strength(self.solver, data), self.generator, loss, smoothing)

    def loop(self, data: Observations, valid: Observations | None, graphs: GraphChoice) -> Loop:
        return Loop(self.solver, self.problem(data, graphs), valid, self.monitor)


Route = Callable[[Job, Observations, Observations | None], Fit]


def observed_slices(data: Observations, graphs: GraphChoice) -> dict[int, Tensor]:
    return {mode: pattern_of(data).slice_counts(mode) > 0 for mode in graphs.options}


class Choice(NamedTuple):
    """What a search on held-out entries came to."""

    outcome: path.Outcome
    graphs: GraphChoice
    held: Observations

    def result(self) -> Fit:
        return _result(self.outcome, self.graphs)._replace(held_out=(self.outcome.point.held_out, self.held))


def fit(job: Job, data: Observations, valid: Observations | None) -> Fit:
    """Entries in `valid` are scored but never fitted."""
    graphs, strength = GraphChoice.first(job.solver.loss), job.solver.given_strength(data)
    settled = strength is not None and not any(graphs.open_options())
    # With everything settled, entries are held out only for the intervals. A fit with no penalty needs none for that.
    if (settled and (valid is not None or strength == 0)) or (valid is None and data.count == 1):
        loop = job.loop(data, valid, graphs)
        return _result(path.descend(loop, loop.problem.strength if strength is None else strength), graphs)
    return refit(
        job, choose(job, *((data, valid) if valid is not None else _split(data, graphs, job.generator))), data, valid
    )


def choose(job: Job, train: Observations, held: Observations) -> Choice:
    graphs = GraphChoice.first(job.solver.loss)
    loop, strength = job.loop(train, held, graphs), job.solver.given_strength(train)
    return Choice(*_choose(loop, strength, graphs, observed_slices(train, graphs)), held)


def refit(job: Job, choice: Choice, data: Observations, valid: Observations | None) -> Fit:
    """Go on from the search's best point to all the entries."""
    (best, searched, rank_bound), graphs, held = choice
    held_out, problem, strength = (best.held_out, held), job.problem(data, graphs), job.solver.given_strength(data)
    if strength is None:
        strength = best.problem.strength * problem.strength / (path.first_strength(job.solver, best.problem.data) or 1)
    solver = replace(job.solver, max_rank=max(*best.ranks, 1)) if rank_bound else job.solver

    forget_orderings(best.problem.data)
    if problem.data.shape == best.problem.data.shape:
        problem = replace(problem, strength=strength, loss=entry_loss(solver.loss).settled(best.problem.loss))
        loop = Loop(solver, problem, valid, job.monitor, solver.moved(problem, best.state))
        del best, choice  # the second copy of the entries
        leg = Leg("fit", solver.tol)
        if solver.strength is None:
            status, point = loop.run(leg)
        else:  # the rank is the strength's to decide
            point, status, _ = path.run_and_grow(loop, leg)
    elif exhausted := job.monitor.exhausted(1.0):
        status, point = exhausted, best
    else:  # whole slices were held out, so there is no state to go on from
        point, status, _ = path.descend(Loop(solver, problem, valid, job.monitor), strength)
    outcome = path.Outcome(point, status if searched in path.ORDINARY else searched, rank_bound)
    return _result(outcome, graphs)._replace(held_out=held_out)


def resume(start: Form, strength: float | None, job: Job, data: Observations, valid: Observations | None) -> Fit:
    """Go on from an earlier fit, at its `strength` unless the solver has one."""
    solver, graphs = job.solver, GraphChoice.first(job.solver.loss)
    problem, given = job.problem(data, graphs), solver.given_strength(data)
    problem = replace(problem, strength=(strength or 0.0) if given is None else given)
    state = solver.resume(problem, Compaction.of(observed_slices(data, graphs)).restrict(start))
    loop = Loop(solver, problem, valid, job.monitor, state)
    while not path.enter_stage(loop, problem.strength):
        continue
    loop.change(loss=entry_loss(solver.loss).settled(loop.problem.loss))
    if isinstance(solver, VariationalCP):
        _climbed(loop)
    status, point = loop.run(Leg("fit", solver.tol))
    return _result(path.Outcome(point, status), graphs)


def fit_to_threshold(job: Job, data: Observations, valid: Observations | None) -> Fit:
    """For robust PCA, where what can be predicted is not all meant to be in the low-rank part."""
    graphs = GraphChoice.first(job.solver.loss)
    loop = job.loop(data, valid, graphs)
    strength = job.solver.strength
    return _result(path.follow_threshold(loop) if strength is None else path.descend(loop, strength), graphs)


def _split(data: Observations, graphs: GraphChoice, generator: torch.Generator) -> tuple[Observations, Observations]:
    """Where a graph has to predict whole slices, it is validated on whole slices."""
    gapped = [mode for mode, seen in observed_slices(data, graphs).items() if 1 < seen.sum() < len(seen)]
    parts = hold_out_slices(data, gapped, generator) if gapped else None
    train, held = parts or hold_out(data, generator)
    return with_unit_weights(train), with_unit_weights(held)


def _choose(
    loop: Loop, strength: float | None, graphs: GraphChoice, observed: dict[int, Tensor]
) -> tuple[path.Outcome, GraphChoice]:
    if isinstance(loop.solver, VariationalCP):
        return _climbed(loop), graphs
    outcome = search(loop) if strength is None else path.descend(loop, strength, "search")
    if not any(graphs.open_options()):
        return outcome, graphs
    # The best strength depends on the graphs' options, and they on it.
    for last in (strength is not None, True):
        point, graphs = tune(loop, outcome.point, graphs, observed)
        loop.restart(point.problem, point.state)
        if last or outcome.status not in path.ORDINARY:
            break
        outcome = search(loop)
    return outcome._replace(point=point, status=loop.monitor.exhausted(path.SEARCH_SHARE) or outcome.status), graphs


def _climbed(loop: Loop) -> path.Outcome:
    """A robust loss is tightened between climbs."""
    while True:
        *_, outcome = climb(loop)
        if path.enter_stage(loop, 0.0) or outcome.status not in path.ORDINARY:
            return outcome._replace(point=loop.point)


def _result(outcome: path.Outcome, graphs: GraphChoice) -> Fit:
    point = outcome.point
    chosen: dict[str, Any] = {"strength": point.problem.strength or None}
    if outcome.rank_bound:
        chosen["max_rank"] = max(*point.ranks, 1)
    if graphs.options:
        chosen["graphs"] = {str(mode): options._asdict() for mode, options in graphs.options.items()}
    form = point.problem.smoothing.extend(point.state.form)
    return Fit(form, point.state, point.problem.loss, chosen, outcome.status, None)
