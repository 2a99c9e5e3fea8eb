"""`VariationalCP` as a method: as the base model of a race, with a noise level for each slice, and by its name."""

import math
from dataclasses import dataclass, replace
from functools import partial

from tensorcomp import kernels
from tensorcomp.engine.loop import Iterate, Loop, Outcome, StoppingRule
from tensorcomp.engine.solver import Solver
from tensorcomp.methods.base import Context, Fit, Memo, Method
from tensorcomp.methods.penalised import path
from tensorcomp.methods.penalised.method import SolverMethod
from tensorcomp.methods.penalised.path import STAGE_TOL
from tensorcomp.methods.variational.base_model import NAME, SWEEP_WORK, BaseModel, make_base_model
from tensorcomp.methods.variational.growth import grow_with_restarts
from tensorcomp.observations import Observations, assemble, average_entries, get_pattern, weigh
from tensorcomp.observations.shards import sum_over_processes
from tensorcomp.solvers.variational import VariationalCP, count_sweep_work, find_affordable_rank

# The most sweeps that go on from the base model, at an effort of 1. It is nearly where they lead.
SWEEPS = 30
# Noise levels show their worth within this many sweeps.
PROBATION = 4
# They are tried if the slices' variances vary by this share. Weighing them gains about half its square.
UNEVEN = 0.15
# For `cost`: the sweeps of a typical fit, and the multiplications that they do in a second.
TYPICAL_SWEEPS = 100
WORK_A_SECOND = 2e10


class Variational(Method):
    """`VariationalCP`: a CP model under mean-field variational Bayes (Zhao, Zhang and Cichocki 2015)."""

    name = NAME
    shards = True

    def __init__(self) -> None:
        self._models = Memo[BaseModel]()

    def get_model(self, data: Observations, context: Context) -> BaseModel:
        """Return the base model of a fold, which the pilot and the methods that build on this one share."""
        return self._models.compute_once(data, lambda: make_base_model(data, context))

    def cost(self, data: Observations) -> float:
        return TYPICAL_SWEEPS * count_sweep_work(data, find_affordable_rank(data, SWEEP_WORK)) / WORK_A_SECOND

    def fit(self, data: Observations, context: Context) -> Fit:
        base = self.get_model(data, context)
        iterate, solver = base.grow(), VariationalCP(loss=context.loss)
        return Fit(
            iterate.state.form,
            "stopped" if base.is_outrun else base.outcome.status,
            refit=partial(_refit, solver, iterate),
            variances=solver.estimate_variances(iterate.state),
            evidence=_measure_evidence(iterate),
        )


@dataclass(frozen=True)
class SliceNoise(Method):
    """The base model, with the noise precision of an entry the product of one Gamma variable for each of its slices."""

    base: Variational

    name = "slice_noise"
    shards = True

    def is_promising(self, data: Observations, context: Context) -> bool:
        base = self.base.get_model(data, context)
        return context.loss.gaussian and not base.is_far_behind(context) and _has_uneven_noise(base.grow())

    def fit(self, data: Observations, context: Context) -> Fit:
        start, solver = self.base.get_model(data, context).grow(), VariationalCP(loss=context.loss, slice_noise=True)
        monitor = context.limit_iterations(_count_sweeps(context), PROBATION).monitor
        loop = Loop(solver, start.problem, context.valid, monitor, start.state)
        iterate, status, _ = loop.run(StoppingRule("search", STAGE_TOL, early_stopping=False))
        if status == "max_iter":
            status = "converged"
        return Fit(iterate.state.form, status, refit=partial(_refit, solver, iterate))


def _refit(solver: VariationalCP, start: Iterate, data: Observations, context: Context) -> Fit:
    problem = replace(start.problem, data=data)
    loop = Loop(
        solver,
        problem,
        None,
        context.limit_iterations(_count_sweeps(context)).monitor,
        solver.move_state(problem, start.state),
    )
    outcome = loop.run(StoppingRule("fit", STAGE_TOL / max(context.effort, 1)))
    return Fit(outcome.iterate.state.form, outcome.status)


def _has_uneven_noise(iterate: Iterate) -> bool:
    """Return whether, along any mode, the slices' mean squared residuals differ by more than chance."""
    data = iterate.problem.data
    squares = weigh(iterate.state.predicted.sub_(data.values).square_(), data)
    squares /= average_entries(squares, data)
    terms, shard = assemble(get_pattern(data), squares, None), get_pattern(data).shard
    for mode in range(data.order):
        rows = kernels.sort_by_mode(terms, mode)
        sums = sum_over_processes(kernels.sum_row_terms(rows.starts, rows.values), shard)
        counts = get_pattern(data).count_slice_entries(mode)
        # The mean of n squares of normal noise has the variance 2 / n.
        excess = ((sums - counts).square() / counts.clamp(min=1) - 2 * (counts > 0)).sum() / data.count
        if excess > UNEVEN**2:
            return True
    return False


def _count_sweeps(context: Context) -> int:
    return math.ceil(SWEEPS * max(context.effort, 1))


def _measure_evidence(iterate: Iterate) -> float:
    """Return by how many nats the bound on the evidence exceeds the likelihood of the mean alone."""
    data, loss = iterate.problem.data, iterate.problem.loss
    flat = float(loss.value(loss.link.find_constant_score(data).expand_as(data.values), data))
    if loss.has_fixed_scale:
        return flat - iterate.objective
    return (flat - iterate.objective) * data.count / (2 * flat or 1)


class VariationalMethod(SolverMethod):
    """It has no strength to search for. Its rank grows instead, and a robust loss is tightened between growths."""

    def find_best_stage(self, loop: Loop, data: Observations) -> Outcome:
        while True:
            *_, outcome = grow_with_restarts(loop)
            if path.enter_stage(loop, 0.0) or outcome.is_cut_short:
                return outcome._replace(iterate=loop.iterate)

    def adapt(self, loop: Loop) -> None:
        self.find_best_stage(loop, loop.problem.data)


def make_solver_method(solver: Solver) -> SolverMethod:
    """Return the solver with its search: for the strength, or for the rank of a variational fit."""
    if isinstance(solver, VariationalCP):
        return VariationalMethod(solver)
    return SolverMethod(solver)
