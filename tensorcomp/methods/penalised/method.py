"""One solver on scaled data: set entries aside, choose what was left open, and fit everything."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch

from tensorcomp.engine.loop import Loop, Outcome, StoppingRule
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import AnyState, Solver
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.methods.penalised import path
from tensorcomp.methods.penalised.graph_options import GraphChoice, tune_graphs
from tensorcomp.methods.penalised.path import search_strength
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, forget_orderings, get_axes, normalise_weights
from tensorcomp.observations.splits import HeldOut, Split, hold_out_scattered, hold_out_slices
from tensorcomp.transforms.empty_slices import EmptySlices


@dataclass(frozen=True, kw_only=True)
class SolverFit(Fit):
    """A solver's fit, with what its search chose."""

    state: AnyState
    settings: Mapping[str, Any]  # the options that were left open, as they were chosen
    held_out: HeldOut | None = None  # the entries that they were chosen on


@dataclass(frozen=True)
class SolverMethod(Method):
    """A solver, with the search for its strength and for its graphs' options. The context's loss is its entry loss."""

    solver: Solver

    @property
    def name(self) -> str:
        return type(self.solver).__name__

    def fit(self, data: Observations, context: Context) -> SolverFit:
        if context.start is not None:
            return self._resume(context.start, data, context)
        graphs = GraphChoice.from_loss(self.solver.loss)
        if not self._needs_search(data, graphs, context):
            loop = self.start_loop(data, graphs, context)
            strength = self.solver.get_given_strength(data)
            return self.make_fit(path.descend(loop, loop.problem.strength if strength is None else strength), graphs)

        if context.valid is None:
            train, held = _hold_out(data, graphs, context.generator)
            searched = self.search(train, replace(context, valid=held))
        else:
            searched = self.search(data, context)
        assert searched.refit is not None
        return replace(cast(SolverFit, searched.refit(data, context)), held_out=searched.held_out)

    def search(self, data: Observations, context: Context) -> SolverFit:
        """Return the fit that is best on `context.valid`, at the loose tolerance of a stage."""
        assert context.valid is not None
        graphs = GraphChoice.from_loss(self.solver.loss)
        loop = self.start_loop(data, graphs, context)
        outcome = self.find_best_stage(loop, data)
        if any(graphs.list_open_options()):
            outcome, graphs = self._tune_graphs(loop, outcome, graphs, data)
        held_out = HeldOut(outcome.iterate.held_out, context.valid)
        return replace(self.make_fit(outcome, graphs), held_out=held_out, refit=partial(self._refit, outcome, graphs))

    def find_best_stage(self, loop: Loop, data: Observations) -> Outcome:
        """Follow the path to where it is best on the loop's held-out entries, or to the strength that was given."""
        strength = self.solver.get_given_strength(data)
        if strength is None:
            return search_strength(loop)
        return path.descend(loop, strength, "search")

    def adapt(self, loop: Loop) -> None:
        """Do what a warm start needs before its final fit. Here that is nothing: the steps find the rank."""

    def start_loop(self, data: Observations, graphs: GraphChoice, context: Context) -> Loop:
        """Return a loop at the solver's start, and at the first strength."""
        return Loop(
            self._adapt_solver(context), self._make_problem(data, graphs, context), context.valid, context.monitor
        )

    def make_fit(self, outcome: Outcome, graphs: GraphChoice) -> SolverFit:
        """Return the outcome of a loop as a fit, with the options that were chosen."""
        state, problem = outcome.iterate.state, outcome.iterate.problem
        settings: dict[str, Any] = {"loss": repr(problem.loss), "strength": problem.strength or None}
        if outcome.rank_bound:
            settings["max_rank"] = max(*outcome.iterate.ranks, 1)
        if graphs.options:
            settings["graphs"] = {str(mode): options._asdict() for mode, options in graphs.options.items()}
        form, variances = problem.smoothing.extend(state.form), self.solver.estimate_variances(state)
        if form.shape != state.form.shape:  # the graphs have put slices back, which have none
            variances = None
        return SolverFit(form, outcome.status, variances=variances, state=state, loss=problem.loss, settings=settings)

    def _adapt_solver(self, context: Context) -> Solver:
        """Return the solver with the context's loss, which has the intercept of these data."""
        return replace(self.solver, loss=self.solver.loss.with_entry_loss(context.loss))

    def _make_problem(self, data: Observations, graphs: GraphChoice, context: Context) -> Problem:
        """Return the problem at the first strength, without the slices that the graphs will predict."""
        observed = graphs.mark_observed_slices(data)
        data = EmptySlices.keep(observed, get_axes(data)).apply(data)
        smoothing = graphs.build_smoothing(observed, data, context.loss.smoothness)
        loss = context.loss.tighten(None, data.values.new_zeros(()).expand_as(data.values), data)
        return Problem(
            data, path.choose_first_strength(self._adapt_solver(context), data), context.generator, loss, smoothing
        )

    def _needs_search(self, data: Observations, graphs: GraphChoice, context: Context) -> bool:
        strength = self.solver.get_given_strength(data)
        if context.valid is None and data.count == 1:
            return False
        if strength is None or any(graphs.list_open_options()):
            return True
        # With everything settled, entries are held out only for the intervals. A fit with no penalty needs none.
        return context.valid is None and strength != 0 and self.solver.path

    def _tune_graphs(
        self, loop: Loop, outcome: Outcome, graphs: GraphChoice, data: Observations
    ) -> tuple[Outcome, GraphChoice]:
        """Tune the graphs' options. The best strength depends on them, so an open one is searched again."""
        observed = graphs.mark_observed_slices(data)
        iterate, graphs = tune_graphs(loop, outcome.iterate, graphs, observed)
        if self.solver.get_given_strength(data) is None and not outcome.is_cut_short:
            loop.return_to(iterate)
            outcome = self.find_best_stage(loop, data)
            iterate, graphs = tune_graphs(loop, outcome.iterate, graphs, observed)
        status = loop.monitor.exhausted(path.SEARCH_SHARE) or outcome.status
        return outcome._replace(iterate=iterate, status=status), graphs

    def _refit(self, searched: Outcome, graphs: GraphChoice, data: Observations, context: Context) -> SolverFit:
        """Go on from the search's best iterate to all the entries."""
        best, solver = searched.iterate, self._adapt_solver(context)
        forget_orderings(best.problem.data)
        problem = self._make_problem(data, graphs, context)
        strength = solver.get_given_strength(data)
        if strength is None:  # the same multiple of the first strength, which has grown with the entries
            strength = (
                best.problem.strength * problem.strength / (path.choose_first_strength(solver, best.problem.data) or 1)
            )
        if searched.rank_bound:
            solver = replace(solver, max_rank=max(*best.ranks, 1))

        if problem.data.shape == best.problem.data.shape:
            problem = replace(problem, strength=strength, loss=context.loss.settle(best.problem.loss))
            loop = Loop(solver, problem, context.valid, context.monitor, solver.move_state(problem, best.state))
            outcome = _run_final_fit(loop)
        elif status := context.exhausted():
            outcome = Outcome(best, status)
        else:  # whole slices were held out, so there is no state to go on from
            outcome = path.descend(Loop(solver, problem, context.valid, context.monitor), strength)
        status = searched.status if searched.is_cut_short else outcome.status
        return self.make_fit(Outcome(outcome.iterate, status, searched.rank_bound), graphs)

    def _resume(self, start: FittedParts, data: Observations, context: Context) -> SolverFit:
        """Go on from an earlier fit, at its strength unless the solver has one."""
        solver, graphs = self._adapt_solver(context), GraphChoice.from_loss(self.solver.loss)
        strength = solver.get_given_strength(data)
        if strength is None:
            strength = start.summary.settings.get("strength") or 0.0
        problem = replace(self._make_problem(data, graphs, context), strength=strength)
        form = EmptySlices.keep(graphs.mark_observed_slices(data), get_axes(data)).apply_to_form(start.form)
        loop = Loop(solver, problem, context.valid, context.monitor, solver.resume(problem, form))
        while not path.enter_stage(loop, strength):
            continue
        path.settle_loss(loop)
        self.adapt(loop)
        return self.make_fit(loop.run(StoppingRule("fit", solver.tol)), graphs)


def _run_final_fit(loop: Loop) -> Outcome:
    rule = StoppingRule("fit", loop.solver.tol)
    if loop.solver.strength is None:
        return loop.run(rule)
    return path.run_and_grow(loop, rule)  # the rank is a given strength's to decide


def _hold_out(data: Observations, graphs: GraphChoice, generator: torch.Generator) -> Split:
    """Hold out scattered entries; or whole slices, where a graph has to predict whole slices."""
    gapped = [mode for mode, seen in graphs.mark_observed_slices(data).items() if 1 < seen.sum() < len(seen)]
    parts = None
    if gapped:
        parts = hold_out_slices(data, gapped, generator)
    train, held = parts or hold_out_scattered(data, generator)
    return normalise_weights(train), normalise_weights(held)
