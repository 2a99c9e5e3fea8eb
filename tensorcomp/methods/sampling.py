"""Gibbs sampling of the model that `VariationalCP` approximates, from the base model and within a budget."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.loop import Iterate, Loop, Outcome, StoppingRule
from tensorcomp.engine.problem import Problem, get_resolution
from tensorcomp.engine.solver import Solver, State, require_form
from tensorcomp.linalg.subspace import draw_gaussian, make_device_generator
from tensorcomp.losses import Loss
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.methods.entrants import is_tensor
from tensorcomp.methods.kriging.method import Kriging
from tensorcomp.methods.variational.methods import Variational
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations, weigh
from tensorcomp.solvers.shared.ar1 import AR1Prior

# Multiplications at an effort of 1: of a whole chain; of one sweep, which bounds the rank; and what a sweep's
# overhead is worth, however small it is.
CHAIN_WORK = 1.5e10
SWEEP_WORK = 4e8
OVERHEAD = 5e7
# A shorter chain does not leave its start, and a longer one gains little.
FEWEST_SWEEPS = 50
MOST_SWEEPS = 140
# The share of the sweeps that are discarded. The chain starts at the base model, so it need not be large.
BURN_IN = 0.1
# The samples that are kept, and the numbers in all of them, which bound the size of the model.
MOST_SAMPLES = 40
MOST_NUMBERS = 3e7
# The samples that are averaged before it can be dropped.
PROBATION = 10


@dataclass(frozen=True)
class GibbsState(State):
    """The chain's last draw, and the mean of its samples so far."""

    form: CP  # the mean of the samples so far; before the first, the start
    samples: int
    drawn: tuple[Tensor, ...]  # the chain's factors
    variance: Tensor  # of the noise


class Sample(NamedTuple):
    """One sweep of the chain."""

    drawn: tuple[Tensor, ...]
    variance: Tensor
    form: CP  # the last mode is its mean given the others, which has less variance than a draw


@dataclass(kw_only=True, eq=False)
class Gibbs(Solver[GibbsState]):
    """Each sweep draws every factor, its prior and the noise level. The rank is `max_rank`; the loss is the square.

    Args:
        burn_in: the sweeps up to the first sample. Each step keeps one sample.
        thinning: the sweeps from one sample to the next.
    """

    burn_in: int = 1
    thinning: int = 1

    def start(self, problem: Problem) -> GibbsState:
        return self.resume(problem, CP.zero(problem.data.shape, problem.data.values))

    def resume(self, problem: Problem, form: Form) -> GibbsState:
        data, start = problem.data, require_form(form, CP)
        predicted = start.values(data.indices)
        variance = _estimate_noise_variance(predicted, data)
        spare = (self.max_rank or start.rank) - start.rank
        size = _estimate_faint_size(variance, data).sqrt()
        drawn = tuple(
            torch.cat([factor, size * draw_gaussian(len(factor), spare, factor, problem.generator)], 1)
            for factor in start.balance_factors()
        )
        return GibbsState(start, predicted, 0, drawn, variance)

    def step(self, problem: Problem, state: GibbsState) -> GibbsState:
        sweeps = self.thinning if state.samples else self.burn_in
        sample = sweep(problem, state.drawn, state.variance)
        for _ in range(sweeps - 1):
            sample = sweep(problem, sample.drawn, sample.variance)
        count = state.samples + 1
        mean = sample.form
        if state.samples:
            mean = state.form.plus(sample.form, 1 - 1 / count, 1 / count)
        predicted = state.predicted.lerp(sample.form.values(problem.data.indices), 1 / count)
        return GibbsState(mean, predicted, count, sample.drawn, sample.variance)

    def move_state(self, problem: Problem, state: GibbsState) -> GibbsState:
        """Let the chain go on, and forget its samples, which were of other entries."""
        return replace(state, predicted=torch.zeros_like(problem.data.values), samples=0)


def sweep(problem: Problem, drawn: tuple[Tensor, ...], variance: Tensor) -> Sample:
    """Draw each mode's prior and rows given the rest, the longest mode last."""
    data, factors = problem.data, list(drawn)
    generator = make_device_generator(data.device, problem.generator)
    faint, precision = _estimate_faint_size(variance, data), variance.reciprocal()
    for mode in sorted(range(data.order), key=lambda mode: data.shape[mode]):
        prior = AR1Prior.draw(factors[mode], faint, generator)
        grams, moments = kernels.build_row_systems(data, kernels.make_cp_design(factors, mode), mode)
        systems = prior.build_systems(grams, moments, precision.expand(len(moments)))
        factors[mode], means = kernels.draw_rows(
            systems, factors[mode], draw_gaussian(len(moments), moments.shape[1], moments, generator)
        )
    form = CP(means.new_ones(means.shape[1]), tuple(factors))
    variance = _estimate_noise_variance(form.values(data.indices), data)
    return Sample(form.factors, variance, form.with_factor(mode, means, form.weights))


def count_gibbs_work(data: Observations, rank: int) -> float:
    """Return about how many multiplications a sweep takes."""
    return rank**2 / 2 * (data.count * data.order + sum(data.shape) * (rank / 2 + 30)) + 60 * rank * data.count


def _estimate_noise_variance(predicted: Tensor, data: Observations) -> Tensor:
    return weigh((predicted - data.values).square(), data).mean() + get_resolution(data) ** 2


def _estimate_faint_size(variance: Tensor, data: Observations) -> Tensor:
    """Return the mean square of each factor of a component that the noise would just hide."""
    return (variance * math.fsum(data.shape) / (2 * data.count)) ** (1 / data.order)


@dataclass(frozen=True)
class Sampling(Method):
    """The posterior mean of a CP model, by Gibbs sampling (Salakhutdinov and Mnih 2008).

    The prediction is (1 / S) sum over samples s and components r of the product of U_n^(s)[i_n, r] over the modes n.
    The variational fit drops each component that it cannot pin down; an average keeps what the samples have in common.
    """

    base: Variational  # the chain starts from its fit
    kriging: Kriging  # which knows whether there is local detail

    name = "sampling"

    def takes(self, loss: Loss) -> bool:
        return loss.gaussian

    def is_promising(self, data: Observations, context: Context) -> bool:
        base = self.base.get_model(data, context)
        if base.is_pinned_down or base.is_far_behind(context):
            return False
        # A matrix with nothing ordered has a posterior that the approximation fits well.
        if not (is_tensor(data) or self.kriging.has_local_detail(data, context) or context.effort > 2):
            return False
        return _count_most_samples(data, _choose_rank(base.form.rank, data, context), context) > 1

    def fit(self, data: Observations, context: Context) -> Fit:
        start = self.base.get_model(data, context).form
        rank = _choose_rank(start.rank, data, context)
        affordable = CHAIN_WORK * context.effort / context.folds / (count_gibbs_work(data, rank) + OVERHEAD)
        sweeps = round(min(max(affordable, FEWEST_SWEEPS), MOST_SWEEPS * context.effort / context.folds))
        problem = Problem(data, 0.0, context.generator)
        state = Gibbs(max_rank=rank).resume(problem, start)
        trial = sweeps if context.valid is None else sweeps // 2  # a trial need only tell if the method is of use
        iterate, status, _ = _run_chain(problem, state, trial, context)
        return Fit(iterate.state.form, status, refit=partial(_refit, iterate, sweeps))


def _refit(start: Iterate, sweeps: int, data: Observations, context: Context) -> Fit:
    problem = replace(start.problem, data=data)
    outcome = _run_chain(problem, Gibbs().move_state(problem, start.state), sweeps, context)
    return Fit(outcome.iterate.state.form, outcome.status)


def _run_chain(problem: Problem, state: GibbsState, sweeps: int, context: Context) -> Outcome:
    """Average evenly spaced samples after the burn-in, the last at the last of so many sweeps."""
    sweeps = max(sweeps, 1)
    most = max(_count_most_samples(problem.data, state.drawn[0].shape[1], context), 1)
    thinning = math.ceil(sweeps * (1 - BURN_IN) / most)
    kept = range(sweeps, math.ceil(BURN_IN * sweeps) - 1, -thinning)
    solver = Gibbs(burn_in=kept[-1], thinning=thinning)
    loop = Loop(solver, problem, context.valid, context.limit_iterations(len(kept), PROBATION).monitor, state)
    outcome = loop.run(StoppingRule(context.phase, tol=-math.inf, early_stopping=False))
    if outcome.status == "max_iter":
        return outcome._replace(status="converged")
    return outcome


def _choose_rank(least: int, data: Observations, context: Context) -> int:
    """Return a rank well above the `least`, as far as the budget allows, so that there is room for weak components."""
    rank = int(min(2 * least + 8, context.max_rank or math.inf))
    while rank > least and count_gibbs_work(data, rank) > context.effort * SWEEP_WORK:
        rank -= 1
    return rank


def _count_most_samples(data: Observations, rank: int, context: Context) -> int:
    return min(MOST_SAMPLES, int(MOST_NUMBERS / (context.folds * sum(data.shape) * max(rank, 1))))
