"""The base model as an entrant of a race, with one noise level and with one for each slice."""

import math
from dataclasses import replace
from functools import partial

from tensorcomp import kernels
from tensorcomp.engine.loop import Loop
from tensorcomp.engine.stopping import Iterate, StoppingRule
from tensorcomp.losses import weigh
from tensorcomp.methods.base import Fit, Method
from tensorcomp.methods.context import Context
from tensorcomp.methods.penalised.path import STAGE_TOL
from tensorcomp.methods.variational.base_model import NAME, SWEEP_WORK, base_model
from tensorcomp.observations import Observations, assemble, average_entries, get_pattern
from tensorcomp.observations.shards import sum_over_processes
from tensorcomp.solvers.variational import VariationalCP, affordable_rank, sweep_work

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

    def cost(self, data: Observations) -> float:
        return TYPICAL_SWEEPS * sweep_work(data, affordable_rank(data, SWEEP_WORK)) / WORK_A_SECOND

    def fit(self, data: Observations, context: Context) -> Fit:
        base = base_model(data, context)
        iterate, solver = base.grow(), VariationalCP(loss=context.loss)
        return Fit(
            iterate.state.form,
            base.outcome.status,
            refit=partial(_refit, solver, iterate),
            variances=solver.variances(iterate.state),
            evidence=_evidence(iterate),
        )


class SliceNoise(Method):
    """The base model, with the noise precision of an entry the product of one Gamma variable for each of its slices."""

    name = "slice_noise"
    shards = True

    def is_promising(self, data: Observations, context: Context) -> bool:
        base = base_model(data, context)
        return context.loss.gaussian and not base.is_outrun and _has_uneven_noise(base.grow())

    def fit(self, data: Observations, context: Context) -> Fit:
        start, solver = base_model(data, context).grow(), VariationalCP(loss=context.loss, slice_noise=True)
        monitor = context.limited(_sweeps(context), PROBATION).monitor
        loop = Loop(solver, start.problem, context.valid, monitor, start.state)
        iterate, status, _ = loop.run(StoppingRule("search", STAGE_TOL, early_stopping=False))
        if status == "max_iter":
            status = "converged"
        return Fit(iterate.state.form, status, refit=partial(_refit, solver, iterate))


def _refit(solver: VariationalCP, start: Iterate, data: Observations, context: Context) -> Fit:
    problem = replace(start.problem, data=data)
    loop = Loop(
        solver, problem, None, context.limited(_sweeps(context)).monitor, solver.move_state(problem, start.state)
    )
    outcome = loop.run(StoppingRule("fit", STAGE_TOL / max(context.effort, 1)))
    return Fit(outcome.iterate.state.form, outcome.status)


def _has_uneven_noise(iterate: Iterate) -> bool:
    """Whether, along any mode, the slices' mean squared residuals differ by more than chance would have them."""
    data = iterate.problem.data
    squares = weigh(iterate.state.predicted.sub_(data.values).square_(), data)
    squares /= average_entries(squares, data)
    terms, shard = assemble(get_pattern(data), squares, None), get_pattern(data).shard
    for mode in range(data.order):
        rows = kernels.rows_of(terms, mode)
        sums = sum_over_processes(kernels.row_totals(rows.starts, rows.values), shard)
        counts = get_pattern(data).count_slice_entries(mode)
        # The mean of n squares of normal noise has the variance 2 / n.
        excess = ((sums - counts).square() / counts.clamp(min=1) - 2 * (counts > 0)).sum() / data.count
        if excess > UNEVEN**2:
            return True
    return False


def _sweeps(context: Context) -> int:
    return math.ceil(SWEEPS * max(context.effort, 1))


def _evidence(iterate: Iterate) -> float:
    """By how many nats the bound on the evidence exceeds the likelihood of the mean alone."""
    data, loss = iterate.problem.data, iterate.problem.loss
    if loss.labels:
        return float(loss.value(data.values.new_zeros(data.values.shape), data)) - iterate.objective
    flat = float(loss.value(average_entries(weigh(data.values, data), data).expand_as(data.values), data))
    return (flat - iterate.objective) * data.count / (2 * flat or 1)
