"""Kriging of the residuals of a low-rank trend."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp.engine.loop import Loop, StoppingRule
from tensorcomp.engine.problem import Problem
from tensorcomp.losses import Loss
from tensorcomp.methods.base import Context, Fit, Memo, Method
from tensorcomp.methods.kriging.covariances import Grid
from tensorcomp.methods.kriging.process import Conditioning, CovarianceLearning, Process, count_product_work
from tensorcomp.methods.variational.base_model import TREND_RANK, BaseModel
from tensorcomp.methods.variational.methods import Variational
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations
from tensorcomp.support.devices import get_work_allowance, require_memory

# At an effort of 1: the steps of a solve, and the rounds of learning. Both grow as the root of the effort.
STEPS = 20
ROUNDS = 5
REFIT_STEPS = 12  # of a solve that goes on from that of a fold
ITERATIONS = 2  # that a solve is reported in
# Rounds on fewer cells than this are cheaper and noisier, so there are more of them, up to as if on a sixth.
ROUND_CELLS = 100_000
CHEAPEST = 6
# A base model whose error is beyond this multiple of the best has nothing to teach the covariance.
WORST_BASE = 1.4
# For `cost`: the multiplications that dense products do in a second.
WORK_A_SECOND = 6e10
# The most multiplications in a product with the covariance, at an effort of 1.
PRODUCT_WORK = 1e10
# The dense tensors that are alive in a solve.
DENSE_COPIES = 14
# Adjacent residuals of the trend must be this much alike.
LEAST_CORRELATION = 0.1
# Local detail cannot make up for a trend whose error is beyond this multiple of the best.
WORST_TREND = 5.0


@dataclass(frozen=True)
class Kriging(Method):
    """A trend of low rank plus a Gaussian process: trend + K (K_seen + noise)^-1 residuals (Lei and Sun 2024).

    K is a sum of Kronecker products of one covariance a mode, each a learned mixture of RBF kernels.

    Args:
        base: lends its trend, and its factors.
        guided: whether slices with like factors in the base model covary too. Otherwise the trend's factors serve.
    """

    base: Variational
    guided: bool = False
    _details: Memo[bool] = field(default_factory=Memo)  # of each fold, which both variants share
    _process: Memo[Process] = field(default_factory=Memo)

    averages_folds: ClassVar[bool] = False  # the solve has one answer, wherever it starts

    @property
    def name(self) -> str:
        return "guided_kriging" if self.guided else "kriging"

    def make_guided(self) -> "Kriging":
        """Return the guided variant, which shares this one's search for local detail."""
        return Kriging(self.base, guided=True, _details=self._details)

    def has_local_detail(self, data: Observations, context: Context) -> bool:
        """Return whether neighbouring entries share detail that the base model misses, and kriging is affordable."""
        base = self.base.get_model(data, context)
        return self._details.compute_once(data, lambda: _find_local_detail(base, data, context))

    def cost(self, data: Observations) -> float:
        return 2 * STEPS * count_product_work(data.shape) / WORK_A_SECOND

    def takes(self, loss: Loss) -> bool:
        return loss.gaussian

    def is_promising(self, data: Observations, context: Context) -> bool:
        if not self.has_local_detail(data, context):
            return False
        if not self.guided:
            return True
        return (
            context.measure_error(self.base.get_model(data, context).grow().held_out) < WORST_BASE * context.best_error
        )

    def fit(self, data: Observations, context: Context) -> Fit:
        _require_copies(DENSE_COPIES, data)
        trend = self.base.get_model(data, context).trend
        size = float(compute_residuals(trend, data).square().mean().sqrt()) or 1.0
        model = self.base.get_model(data, context).form if self.guided else trend
        guess = Process.from_model(model.plus(CP.constant(model.shape, -data.values.mean())))
        learned = self._process.compute_once(
            "all folds", lambda: self._learn_process(guess, trend, size, data, context)
        )
        # Folds share only the weights. The first fold's factors were fitted to entries that the others hold out.
        return _condition_process(trend, size, guess.copy_weights(learned), None, data, context)

    def _learn_process(self, process: Process, trend: CP, size: float, data: Observations, context: Context) -> Process:
        """Learn the covariance of the trend's residuals over `size`, from a first guess."""
        cheapness = min(max(ROUND_CELLS / math.prod(data.shape), 1), CHEAPEST)
        rounds = math.ceil(ROUNDS * math.sqrt(context.effort * cheapness))
        solver = CovarianceLearning(trend=trend, size=size, process=process, max_iter=rounds)
        loop = Loop(solver, Problem(data, 0.0, context.generator), None, context.limit_iterations(rounds).monitor)
        return loop.run(StoppingRule("search", tol=-math.inf)).iterate.state.process


def _condition_process(
    trend: CP, size: float, process: Process, earlier: Tensor | None, data: Observations, context: Context
) -> Fit:
    """Condition the process on the entries. `earlier` holds the coefficients of another solve, one a cell."""
    grid = Grid.from_entries(data, compute_residuals(trend, data) / size)
    guess = grid.values.new_zeros(data.count) if earlier is None else earlier[grid.cells]
    steps = math.ceil((STEPS if earlier is None else REFIT_STEPS) * math.sqrt(context.effort) / ITERATIONS)
    solver = Conditioning(trend=trend, size=size, process=process, grid=grid, guess=guess, steps=steps)
    monitor = context.limit_iterations(ITERATIONS).monitor
    loop = Loop(solver, Problem(data, 0.0, context.generator), context.valid, monitor)
    iterate, status, _ = loop.run(StoppingRule(context.phase, tol=0.0, early_stopping=False))
    if status == "max_iter":
        status = "converged"
    refit = partial(_condition_process, trend, size, process, grid.spread(iterate.state.solve.solution))
    return Fit(iterate.state.form, status, refit)


def compute_residuals(form: Form, data: Observations) -> Tensor:
    """Return the entries' values less the form's."""
    return data.values - form.values(data.indices)


def _find_local_detail(base: BaseModel, data: Observations, context: Context) -> bool:
    if count_product_work(data.shape) > context.effort * PRODUCT_WORK * get_work_allowance(data.device):
        return False
    if base.is_outrun:  # it needs only a trend, so it may still be the best
        return context.structure.suits_kriging(data)
    if (
        base.is_pinned_down
        and measure_neighbour_correlation(data, compute_residuals(base.form, data)) < LEAST_CORRELATION
    ):
        return False
    # The leading components are a free but crude trend, which screens out most data without a fit.
    components = base.form.normalise()
    leading = components.select(components.weights.argsort(descending=True)[:TREND_RANK])
    if measure_neighbour_correlation(data, compute_residuals(leading, data)) < LEAST_CORRELATION:
        return False
    if context.score(base.trend) > WORST_TREND * context.best_error:
        return False
    return measure_neighbour_correlation(data, compute_residuals(base.trend, data)) > LEAST_CORRELATION


def measure_neighbour_correlation(data: Observations, values: Tensor) -> float:
    """Return the highest correlation along any mode between adjacent entries' values, less two standard errors."""
    _require_copies(2, data)
    grid = Grid.from_entries(data, values)
    dense, seen = (grid.spread(each) for each in (values, torch.ones_like(values)))
    found = [values.new_zeros(())]
    for mode, size in enumerate(grid.shape):
        stride = math.prod(grid.shape[mode + 1 :])
        followed = grid.cells // stride % size < size - 1
        neighbours = grid.cells + stride * followed
        products, pairs = (values * followed) @ dense[neighbours], (seen[neighbours] * followed).sum()
        found.append(products / pairs.clamp(min=1) / values.square().mean() - 2 / pairs.sqrt())
    return float(torch.stack(found).nan_to_num(0).max())


def _require_copies(count: int, data: Observations) -> None:
    """Raise with advice unless there is memory for so many dense copies of the tensor."""
    needed = count * math.prod(data.shape) * data.dtype.itemsize
    require_memory(needed, data.device, "Kriging these data", "Pass Auto(effort=0.4), which leaves kriging out.")
