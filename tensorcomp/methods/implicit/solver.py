"""Implicit alternating least squares, as a solver for the loop."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State, require_form
from tensorcomp.linalg.subspace import gaussian
from tensorcomp.losses import Implicit
from tensorcomp.models.forms import CP, Form
from tensorcomp.models.weak_zeros import WeakZeros

# Of conjugate gradients for each factor in a sweep. They go on from the last sweep's rows.
STEPS = 2
# The length of a first row, in a matrix. A product of more rows needs longer ones, or the ridge takes it to zero.
FIRST_LENGTH = 0.1


@dataclass(frozen=True)
class ImplicitState(State):
    form: CP  # with weights of 1


@dataclass(kw_only=True, eq=False)
class ImplicitALS(Solver[ImplicitState]):
    """A step improves each factor in turn. The problem's loss is an `Implicit` with its weight."""

    rank: int

    def start(self, problem: Problem) -> ImplicitState:
        data = problem.data
        deviation = FIRST_LENGTH / self.rank**0.5 if data.order == 2 else self.rank ** (-0.5 / (data.order - 1))
        factors = [gaussian(size, self.rank, data.values, problem.generator) * deviation for size in data.shape]
        for factor in factors:
            factor[:, 0] = deviation  # the first component is popularity
        return _state(problem, CP(data.values.new_ones(self.rank), tuple(factors)))

    def resume(self, problem: Problem, form: Form) -> ImplicitState:
        model = require_form(form, CP)
        return _state(problem, model.with_factor(0, model.factors[0] * model.weights, torch.ones_like(model.weights)))

    def step(self, problem: Problem, state: ImplicitState) -> ImplicitState:
        model = state.form
        for mode in range(model.order):
            model = weak_zeros_of(problem).improved(problem.data, model, mode, STEPS)
        return _state(problem, model)

    def penalty(self, problem: Problem, state: ImplicitState) -> Tensor:
        return weak_zeros_of(problem).penalty(problem.data, state.form)


def weak_zeros_of(problem: Problem) -> WeakZeros:
    """The two numbers that a search chooses."""
    assert isinstance(problem.loss, Implicit)
    assert problem.loss.weight is not None
    return WeakZeros(problem.loss.weight, problem.strength)


def _state(problem: Problem, model: CP) -> ImplicitState:
    return ImplicitState(model, model.values(problem.data.indices))
