"""Gibbs sampling of the model that `VariationalCP` approximates (Salakhutdinov and Mnih 2008).

The approximation drops each component that it cannot pin down. An average of samples keeps what they have in common.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.subspace import gaussian
from tensorcomp.losses import weigh
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations
from tensorcomp.solvers.base import Problem, Solver, State, resolution
from tensorcomp.solvers.chains import Chain, turns


@dataclass(frozen=True)
class Sample(State):
    form: CP  # the last mode is its mean given the others, which has less variance than a draw
    drawn: tuple[Tensor, ...]
    variance: Tensor  # of the noise


@dataclass(kw_only=True, eq=False)
class Gibbs(Solver[Sample]):
    """Each step draws every factor, its prior and the noise level. The rank is `max_rank`; the loss is the square."""

    def noise_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        return 0.0

    def penalty(self, problem: Problem, state: Sample) -> Tensor:
        return state.predicted.new_zeros(())

    def start(self, problem: Problem) -> Sample:
        return self.resume(problem, CP.zero(problem.data.shape, problem.data.values))

    def resume(self, problem: Problem, form: Form) -> Sample:
        assert isinstance(form, CP)
        data, predicted = problem.data, form.values(problem.data.indices)
        variance, spare = _variance(predicted, data), (self.max_rank or form.rank) - form.rank
        faint = _faint(variance, data).sqrt()
        drawn = tuple(
            torch.cat([factor, faint * gaussian(len(factor), spare, factor, problem.generator)], 1)
            for factor in form.balanced()
        )
        return Sample(form, predicted, drawn, variance)

    def step(self, problem: Problem, state: Sample) -> Sample:
        data, factors, generator = problem.data, list(state.drawn), problem.generator
        order = sorted(range(data.order), key=lambda mode: data.shape[mode])
        for mode in order:
            chain = Chain.drawn(factors[mode], _faint(state.variance, data), generator)
            grams, moments = kernels.all_row_systems(data, kernels.cp_design(factors, mode), mode)
            draws = gaussian(len(moments), moments.shape[1], moments, generator) * state.variance.sqrt()
            factors[mode], means = factors[mode].clone(), torch.empty_like(moments)
            for rows in turns(chain, len(means)):
                ridges, pulls = (part[rows] * state.variance for part in chain.conditional(factors[mode]))
                means[rows], spread = kernels.solve_rows(grams[rows], ridges, moments[rows] + pulls, draws[rows])
                factors[mode][rows] = means[rows] + spread
        sample = CP(means.new_ones(means.shape[1]), tuple(factors))
        predicted = sample.values(data.indices)
        return Sample(
            sample.with_factor(mode, means, sample.weights), predicted, sample.factors, _variance(predicted, data)
        )


def sweep_work(data: Observations, rank: int) -> float:
    """About the multiplications in a step."""
    return rank**2 / 2 * (data.count * data.order + sum(data.shape) * (rank / 2 + 30)) + 60 * rank * data.count


def _variance(predicted: Tensor, data: Observations) -> Tensor:
    return weigh((predicted - data.values).square(), data).mean() + resolution(data) ** 2


def _faint(variance: Tensor, data: Observations) -> Tensor:
    """The mean square of each factor of a component that the noise would just hide."""
    return (variance * math.fsum(data.shape) / (2 * data.count)) ** (1 / data.order)
