"""NORT's objective on a Tucker core, by iteratively reweighted least squares.

With orthonormal factors, each unfolding of the tensor has the singular values of the core's unfolding. A concave
penalty P lies below the quadratic with curvature P'(s) / s that touches it at s, so a sweep is least squares.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import require_form
from tensorcomp.linalg.factorisations import left_singular_of_each
from tensorcomp.linalg.multilinear import along, mode_product, unfold
from tensorcomp.models.forms import Form, Tucker
from tensorcomp.observations import Observations
from tensorcomp.solvers.shared.overlapped import OverlappedSolver
from tensorcomp.solvers.shared.shrinkage import ShrinkageState
from tensorcomp.solvers.shared.tucker import (
    empty_tucker,
    max_strength,
    rotate_to_hosvd,
    solve_core,
    solve_factor,
    widen,
    wider_ranks,
)

# Conjugate-gradient steps on the core in a sweep. The preconditioner is nearly exact for scattered entries.
CORE_STEPS = 2
# In the penalty's units: a direction below COLLAPSED is dropped, and a new one is weighted as if it were at SEED.
COLLAPSED = 0.02
SEED = 1.0


@dataclass(frozen=True)
class CoreState(ShrinkageState):
    form: Tucker  # a higher-order SVD


@dataclass(kw_only=True, eq=False)
class CoreNORT(OverlappedSolver[CoreState]):
    """Alternates ridge regressions for the factors' rows with updates of the core. Its ranks shrink and grow.

    Minimises loss(X) + strength * sum over modes n of share_n * regularizer(singular values of X_(n))
    (Yao, Wang, Han and Kwok 2022), over Tucker tensors X.
    """

    max_iter: int = 1000
    tol: float = 1e-4

    shards: ClassVar[bool] = True

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        return max_strength(data, ranks, self.shares(data.shape))

    def start(self, problem: Problem) -> CoreState:
        return self._state(problem, empty_tucker(problem.data))

    def resume(self, problem: Problem, form: Form) -> CoreState:
        return self._state(problem, require_form(form, Tucker).orthonormalise())

    def step(self, problem: Problem, state: CoreState) -> CoreState:
        model = state.form
        if model.core.numel() == 0:
            return state
        data = problem.loss.majorise(state.predicted, problem.data)
        for mode in range(data.order):
            model = solve_factor(data, problem.smoothing, model, mode, self._row_ridge(problem, model.core, mode))
        model, spectra = rotate_to_hosvd(model, self._floor(problem))
        if model.core.numel():
            model = solve_core(data, problem.smoothing, model, self._core_ridge(problem, spectra), CORE_STEPS)
        return self._state(problem, model)

    def grow(self, problem: Problem, state: CoreState) -> CoreState | None:
        ranks = state.form.ranks
        wider = wider_ranks(problem.data.shape, ranks, self.max_rank)
        if wider == ranks:
            return None
        data = problem.loss.majorise(state.predicted, problem.data)
        model = widen(state.form, data, problem.loss.gradient(state.predicted, problem.data), wider, problem.generator)
        seed = SEED * self.penalty_for(problem).unit
        spectra = {
            mode: torch.nn.functional.pad(values, (0, wider[mode] - len(values)), value=seed)
            for mode, values in state.spectra.items()
        }
        model = solve_core(data, problem.smoothing, model, self._core_ridge(problem, spectra), CORE_STEPS)
        return self._state(problem, model)

    def _state(self, problem: Problem, model: Tucker) -> CoreState:
        model, spectra = rotate_to_hosvd(model, self._floor(problem))
        return CoreState(model, model.values(problem.data.indices), spectra)

    def _floor(self, problem: Problem) -> float:
        return COLLAPSED * self.penalty_for(problem).unit

    def _curvatures(self, problem: Problem, singular_values: Tensor) -> Tensor:
        """Of the quadratic that touches the penalty at each singular value."""
        floored = singular_values.clamp(min=self._floor(problem))
        return self.penalty_for(problem).derivative(floored) / floored

    def _core_ridge(self, problem: Problem, spectra: dict[int, Tensor]) -> Tensor:
        data = problem.data
        ridge = data.values.new_zeros(())
        for mode, share in self.shares(data.shape).items():
            ridge = ridge + share * along(self._curvatures(problem, spectra[mode]), mode, data.order)
        return ridge

    def _row_ridge(self, problem: Problem, core: Tensor, mode: int) -> Tensor:
        """The bound on the penalty, as a quadratic form in each row of one factor."""
        ridge = core.new_zeros((core.shape[mode],) * 2)
        shares = self.shares(problem.data.shape)
        pairs = left_singular_of_each([unfold(core, other) for other in shares])
        for (other, share), (values, vectors) in zip(shares.items(), pairs, strict=True):
            weighted = mode_product(core, vectors * self._curvatures(problem, values) @ vectors.T, other)
            ridge += share * unfold(weighted, mode) @ unfold(core, mode).T
        return ridge
