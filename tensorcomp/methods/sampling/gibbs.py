"""Gibbs sampling of the model that `VariationalCP` approximates (Salakhutdinov and Mnih 2008)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem, get_resolution
from tensorcomp.engine.solver import Solver, State, require_form
from tensorcomp.linalg.subspace import gaussian, generator_on
from tensorcomp.losses import weigh
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations
from tensorcomp.solvers.shared.ar1 import AR1Prior


@dataclass(frozen=True)
class GibbsState(State):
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
        variance = _variance(predicted, data)
        spare = (self.max_rank or start.rank) - start.rank
        size = _faint(variance, data).sqrt()
        drawn = tuple(
            torch.cat([factor, size * gaussian(len(factor), spare, factor, problem.generator)], 1)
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
        """The chain goes on, but its samples were of other entries."""
        return replace(state, predicted=torch.zeros_like(problem.data.values), samples=0)


def sweep(problem: Problem, drawn: tuple[Tensor, ...], variance: Tensor) -> Sample:
    """Draw each mode's prior and rows given the rest, the longest mode last."""
    data, factors = problem.data, list(drawn)
    generator = generator_on(data.device, problem.generator)
    faint, precision = _faint(variance, data), variance.reciprocal()
    for mode in sorted(range(data.order), key=lambda mode: data.shape[mode]):
        prior = AR1Prior.drawn(factors[mode], faint, generator)
        grams, moments = kernels.all_row_systems(data, kernels.cp_design(factors, mode), mode)
        systems = prior.systems(grams, moments, precision.expand(len(moments)))
        factors[mode], means = kernels.draw_rows(
            systems, factors[mode], gaussian(len(moments), moments.shape[1], moments, generator)
        )
    form = CP(means.new_ones(means.shape[1]), tuple(factors))
    variance = _variance(form.values(data.indices), data)
    return Sample(form.factors, variance, form.with_factor(mode, means, form.weights))


def sweep_work(data: Observations, rank: int) -> float:
    """About the multiplications in a sweep."""
    return rank**2 / 2 * (data.count * data.order + sum(data.shape) * (rank / 2 + 30)) + 60 * rank * data.count


def _variance(predicted: Tensor, data: Observations) -> Tensor:
    return weigh((predicted - data.values).square(), data).mean() + get_resolution(data) ** 2


def _faint(variance: Tensor, data: Observations) -> Tensor:
    """The mean square of each factor of a component that the noise would just hide."""
    return (variance * math.fsum(data.shape) / (2 * data.count)) ** (1 / data.order)
