"""Alternating least squares for a CP model, where every cell is also a weak zero. See `losses.Implicit`.

The zeros add one Gram matrix to every row's system. That preconditions them too, so no row's own matrix is formed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State, require_form
from tensorcomp.linalg.factorisations import compute_eigenpairs, run_conjugate_gradient
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.losses import Implicit
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations, assemble, get_pattern, weigh

# Of conjugate gradients for each factor in a sweep. They go on from the last sweep's rows.
STEPS = 2
# The length of a first row, in a matrix. A product of more rows needs longer ones, or the ridge takes it to zero.
FIRST_LENGTH = 0.1


class WeakZeros(NamedTuple):
    """The weight of every cell; and the ridge on a row, for each entry and each such weight in its slice."""

    weight: float
    strength: float

    def compute_ridges(self, data: Observations, mode: int) -> Tensor:
        """Return the ridge (size, 1) on each row of the factor of `mode`."""
        cells = math.prod(data.shape) / data.shape[mode]
        return self.strength * (
            get_pattern(data).count_slice_entries(mode)[:, None].to(data.dtype) + self.weight * cells
        )

    def compute_penalty(self, data: Observations, model: CP) -> Tensor:
        """Return the objective's terms beside those of the listed cells."""
        total = self.weight * model.multiply_grams().sum()
        for mode, factor in enumerate(model.factors):
            total = total + (self.compute_ridges(data, mode) * factor.square()).sum()
        return total / 2

    def improve_factor(self, data: Observations, model: CP, mode: int, steps: int) -> CP:
        """Improve the factor of `mode` by so many steps of conjugate gradients. The model's weights are 1."""
        entries = kernels.with_mode_first(data, mode)
        rows, others = model.factors[mode], [*model.factors[:mode], *model.factors[mode + 1 :]]
        gram, ridges = model.multiply_grams(mode), self.compute_ridges(data, mode)

        def pull_of(rows: Tensor, target: float) -> Tensor:
            """Minus the gradient at `rows`, if the listed cells had this value."""
            residuals = weigh(kernels.evaluate_cp(entries.indices, [rows, *others]).neg_().add_(target), entries)
            pull = kernels.compute_mttkrp(assemble(get_pattern(entries), residuals, None), [rows, *others], 0)
            return torch.addmm(pull, rows, gram, alpha=-self.weight).addcmul_(ridges, rows, value=-1)

        values, vectors = (each.to(rows) for each in compute_eigenpairs(gram))
        densities = get_pattern(entries).count_slice_entries(0)[:, None] * (len(rows) / math.prod(data.shape))
        curvatures = (self.weight + densities.to(rows)) * values.clamp(min=0) + ridges

        def precondition(residuals: Tensor) -> Tensor:
            return (residuals @ vectors).div_(curvatures) @ vectors.T

        move = run_conjugate_gradient(
            lambda each: pull_of(each, 0.0).neg_(), pull_of(rows, 1.0), precondition, steps, by_row=True
        )
        return model.with_factor(mode, rows + move, model.weights)


@dataclass(frozen=True)
class ImplicitState(State):
    """A CP model of scores."""

    form: CP  # with weights of 1


@dataclass(kw_only=True, eq=False)
class ImplicitALS(Solver[ImplicitState]):
    """A step improves each factor in turn. The problem's loss is an `Implicit` with its weight."""

    rank: int

    def start(self, problem: Problem) -> ImplicitState:
        data = problem.data
        deviation = FIRST_LENGTH / self.rank**0.5 if data.order == 2 else self.rank ** (-0.5 / (data.order - 1))
        factors = [draw_gaussian(size, self.rank, data.values, problem.generator) * deviation for size in data.shape]
        for factor in factors:
            factor[:, 0] = deviation  # the first component is popularity
        return _state(problem, CP(data.values.new_ones(self.rank), tuple(factors)))

    def resume(self, problem: Problem, form: Form) -> ImplicitState:
        model = require_form(form, CP)
        return _state(problem, model.with_factor(0, model.factors[0] * model.weights, torch.ones_like(model.weights)))

    def step(self, problem: Problem, state: ImplicitState) -> ImplicitState:
        model = state.form
        for mode in range(model.order):
            model = get_weak_zeros(problem).improve_factor(problem.data, model, mode, STEPS)
        return _state(problem, model)

    def penalty(self, problem: Problem, state: ImplicitState) -> Tensor:
        return get_weak_zeros(problem).compute_penalty(problem.data, state.form)


def get_weak_zeros(problem: Problem) -> WeakZeros:
    """Return the problem's weight of the zeros and its ridge, which a search chooses."""
    assert isinstance(problem.loss, Implicit)
    assert problem.loss.weight is not None
    return WeakZeros(problem.loss.weight, problem.strength)


def _state(problem: Problem, model: CP) -> ImplicitState:
    return ImplicitState(model, model.values(problem.data.indices))
