"""Kriging of the residuals of a low-rank trend."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from torch import Tensor

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.stopping import StoppingRule
from tensorcomp.losses import Loss
from tensorcomp.methods.base import Fit, Method
from tensorcomp.methods.context import Context
from tensorcomp.methods.kriging.grid import Grid
from tensorcomp.methods.kriging.process import Process, product_work
from tensorcomp.methods.kriging.screening import has_local_detail, residuals_of
from tensorcomp.methods.kriging.solvers import Conditioning, CovarianceLearning
from tensorcomp.methods.variational.base_model import base_model
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations

# At an effort of 1: the steps of a solve, and the rounds of learning. Both grow as the root of the effort.
STEPS = 20
ROUNDS = 5
ITERATIONS = 2  # that a solve is reported in
# Rounds on fewer cells than this are cheaper and noisier, so there are more of them, up to as if on a sixth.
ROUND_CELLS = 100_000
CHEAPEST = 6
# A base model whose error is beyond this multiple of the best has nothing to teach the covariance.
WORST_BASE = 1.4
# For `cost`: the multiplications that dense products do in a second.
WORK_A_SECOND = 6e10


@dataclass(frozen=True)
class Kriging(Method):
    """A trend of low rank plus a Gaussian process: trend + K (K_seen + noise)^-1 residuals (Lei and Sun 2024).

    K is a sum of Kronecker products of one covariance a mode, each a learned mixture of RBF kernels.

    Args:
        guided: whether slices with like factors in the base model covary too. Otherwise the trend's factors serve.
    """

    guided: bool = False

    averages_folds: ClassVar[bool] = False  # the solve has one answer, wherever it starts

    @property
    def name(self) -> str:
        return "guided_kriging" if self.guided else "kriging"

    def cost(self, data: Observations) -> float:
        return 2 * STEPS * product_work(data.shape) / WORK_A_SECOND

    def takes(self, loss: Loss) -> bool:
        return loss.gaussian

    def is_promising(self, data: Observations, context: Context) -> bool:
        if not has_local_detail(data, context):
            return False
        if not self.guided:
            return True
        return context.error(base_model(data, context).grow().held_out) < WORST_BASE * context.best_error

    def fit(self, data: Observations, context: Context) -> Fit:
        trend = base_model(data, context).trend
        size = float(residuals_of(trend, data).square().mean().sqrt()) or 1.0
        process = context.cached(self, lambda: self._learned(trend, size, data, context))  # once for all the folds
        return _conditioned(trend, size, process, None, data, context)

    def _learned(self, trend: CP, size: float, data: Observations, context: Context) -> Process:
        model = base_model(data, context).form if self.guided else trend
        process = Process.from_model(model.plus(CP.constant(model.shape, -data.values.mean())))
        cheapness = min(max(ROUND_CELLS / math.prod(data.shape), 1), CHEAPEST)
        rounds = math.ceil(ROUNDS * math.sqrt(context.effort * cheapness))
        solver = CovarianceLearning(trend=trend, size=size, process=process, max_iter=rounds)
        loop = Loop(solver, Problem(data, 0.0, context.generator), None, context.limited(rounds).monitor)
        return loop.run(StoppingRule("search", tol=-math.inf)).iterate.state.process


def _conditioned(
    trend: CP, size: float, process: Process, earlier: Tensor | None, data: Observations, context: Context
) -> Fit:
    """`earlier` holds the coefficients of another solve, one a cell."""
    grid = Grid.of(data, residuals_of(trend, data) / size)
    guess = grid.values.new_zeros(data.count) if earlier is None else earlier[grid.cells]
    steps = math.ceil(STEPS * math.sqrt(context.effort) / ITERATIONS)
    solver = Conditioning(trend=trend, size=size, process=process, grid=grid, guess=guess, steps=steps)
    monitor = context.limited(ITERATIONS).monitor
    loop = Loop(solver, Problem(data, 0.0, context.generator), context.valid, monitor)
    iterate, status, _ = loop.run(StoppingRule(context.phase, tol=0.0, early_stopping=False))
    if status == "max_iter":
        status = "converged"
    refit = partial(_conditioned, trend, size, process, grid.spread(iterate.state.solve.solution))
    return Fit(iterate.state.form, status, refit)
