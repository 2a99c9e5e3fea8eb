"""Alternating least squares for a CP model of a fixed rank, whose factors may be held to be non-negative."""

from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem, get_resolution
from tensorcomp.engine.solver import DERIVED, Solver, State, require_form
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations

# Each factor has this share of the ridge that a normal prior of its own variance would give. That fades as the fit
# improves. It keeps a start out of the worst optima, and a slice with few entries from wild values.
PRIOR_SHARE = 0.1
# The passes of coordinate descent over a factor's columns, on one set of normal equations.
PASSES = 4
# Under a loss whose bound is only local, a sweep that does harm is halved up to so many times.
HALVINGS = 5
# A component never falls below this share of the data's size, so that it can come back.
LEAST_SHARE = 1e-9
# An exact fit errs by up to so many times the resolution.
ROUNDINGS = 4


@dataclass(frozen=True)
class CPState(State):
    """An iterate, whose weights are ones and whose components are each of one size in all the modes."""

    form: CP
    data: Observations = field(metadata=DERIVED)


@dataclass(kw_only=True, eq=False)
class AlternatingCP(Solver[CPState]):
    """Solves for each factor's rows in turn (Harshman 1970), by coordinate descent where they must not be negative.

    That is HALS (Cichocki and Phan 2009), on each row's own normal equations, so that gaps need no imputing.

    Args:
        nonnegative: the modes whose factors must not be negative.
    """

    nonnegative: tuple[int, ...] = ()

    patience: ClassVar[int] = 2
    takes_counts: ClassVar[bool] = True

    def start(self, problem: Problem) -> CPState:
        return self.resume(problem, CP.zero(problem.data.shape, problem.data.values))

    def resume(self, problem: Problem, form: Form) -> CPState:
        unit = require_form(form, CP).normalise()
        factors = tuple(factor.where(factor.any(0), len(factor) ** -0.5) for factor in unit.factors)
        weights = unit.weights.clamp(min=LEAST_SHARE * problem.data.count**0.5)
        return _make_state(problem.data, CP(weights, factors).balance_factors())

    def compute_objective(self, problem: Problem, state: CPState) -> Tensor:
        """It stops at the rounding of the row solves, below which sweeps would only wander."""
        return super().compute_objective(problem, state).clamp(min=estimate_rounding(problem.data))

    def step(self, problem: Problem, state: CPState) -> CPState:
        data, loss = problem.data, problem.loss
        factors, predicted = list(state.form.factors), state.predicted
        noise = predicted.new_ones(())
        if not loss.has_fixed_scale:
            noise = (2 * loss.value(predicted, data) / data.count).to(predicted) + get_resolution(data) ** 2
        for mode in range(data.order):
            if mode and not loss.gaussian:
                predicted = kernels.evaluate_cp(data.indices, factors)
            factors[mode] = self._solve_factor(loss.majorise(predicted, data), factors, mode, noise)
        swept = self.resume(problem, CP(factors[0].new_ones(factors[0].shape[1]), tuple(factors)))
        return swept if loss.gaussian else self._shorten(problem, state, swept)

    def extrapolate(self, state: CPState, previous: CPState, momentum: float) -> CPState | None:
        if state is previous:
            return None
        factors = previous.form.lerp(state.form, 1 + momentum).factors
        factors = tuple(each.clamp(min=0) if mode in self.nonnegative else each for mode, each in enumerate(factors))
        return _make_state(state.data, factors)

    def _solve_factor(self, squares: Observations, factors: list[Tensor], mode: int, noise: Tensor) -> Tensor:
        factor, solved = factors[mode], list[Tensor]()
        variances = factor.square().mean(0).clamp(min=get_resolution(squares) ** 2)
        for grams, moments in kernels.iterate_row_systems(squares, kernels.make_cp_design(factors, mode), mode):
            grams.diagonal(dim1=1, dim2=2).add_(PRIOR_SHARE * noise / variances)
            if mode in self.nonnegative:
                first = sum(len(rows) for rows in solved)
                solved.append(descend_coordinates(grams, moments, factor[first : first + len(grams)]))
            else:
                solved.append(kernels.solve_rows(kernels.Systems(grams, moments)))
        rows = torch.cat(solved)
        return rows.where(rows.any(0), LEAST_SHARE * factor)

    def _shorten(self, problem: Problem, state: CPState, swept: CPState) -> CPState:
        """Return the first point on the way back from `swept` to `state` that is no worse than that."""
        objective = self.objective(problem, state)
        for _ in range(HALVINGS):
            if self.objective(problem, swept) <= objective:
                break
            swept = _make_state(problem.data, state.form.lerp(swept.form, 0.5).factors)
        return swept


def estimate_rounding(data: Observations) -> float:
    """Return the objective that rounding leaves on exact data."""
    return data.count * (ROUNDINGS * get_resolution(data)) ** 2


def descend_coordinates(grams: Tensor, moments: Tensor, rows: Tensor) -> Tensor:
    """Move each row towards the least x @ gram @ x / 2 - moment @ x with x >= 0, one column at a time."""
    diagonals = grams.diagonal(dim1=1, dim2=2)
    lines = (grams / diagonals[..., None]).permute(1, 2, 0).contiguous()
    lines.diagonal(dim1=0, dim2=1).zero_()
    targets, columns = (moments / diagonals).T, rows.T.clone(memory_format=torch.contiguous_format)
    for _ in range(PASSES):
        for column, target, line in zip(columns, targets, lines, strict=True):
            torch.clamp(target - (line * columns).sum(0), min=0, out=column)
    return columns.T.contiguous()


def _make_state(data: Observations, factors: tuple[Tensor, ...]) -> CPState:
    form = CP(factors[0].new_ones(factors[0].shape[1]), factors)
    return CPState(form, form.values(data.indices), data)
