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
from tensorcomp.linalg.factorisations import compute_left_svds
from tensorcomp.linalg.multilinear import broadcast_along, multiply_mode, unfold
from tensorcomp.models.forms import Form, Tucker
from tensorcomp.observations import Observations
from tensorcomp.solvers.shared.factors import (
    choose_wider_ranks,
    estimate_tucker_strength,
    make_zero_tucker,
    rotate_to_hosvd,
    solve_core,
    solve_factor,
    widen,
)
from tensorcomp.solvers.shared.shrinkage import OverlappedSolver, ShrinkageState

# Conjugate-gradient steps on the core in a sweep. The preconditioner is nearly exact for scattered entries.
CORE_STEPS = 2
# A direction whose singular value is below this, in the penalty's units, is dropped.
COLLAPSED = 0.02
# A new direction is weighted as if it were at this, since the quadratic that touches at zero would hold it there.
SEED = 1.0


@dataclass(frozen=True)
class CoreState(ShrinkageState):
    """An iterate of `CoreNORT`."""

    form: Tucker  # a higher-order SVD


@dataclass(kw_only=True, eq=False)
class CoreNORT(OverlappedSolver[CoreState]):
    """Alternates ridge regressions for the factors' rows with updates of the core. Its ranks shrink and grow.

    Minimises loss(X) + strength * sum over modes n of share_n * regularizer(singular values of X_(n))
    (Yao, Wang, Han and Kwok 2022), over Tucker tensors X.

    Example:
        >>> round(float(tc.complete(x, tc.CoreNORT(strength=0.01)).fill(x)[2, 3]))
        12
    """

    max_iter: int = 1000
    tol: float = 1e-4

    shards: ClassVar[bool] = True
    takes_counts: ClassVar[bool] = True

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        return estimate_tucker_strength(data, ranks, self.compute_shares(data.shape))

    def start(self, problem: Problem) -> CoreState:
        return self._make_state(problem, make_zero_tucker(problem.data))

    def resume(self, problem: Problem, form: Form) -> CoreState:
        return self._make_state(problem, require_form(form, Tucker).orthonormalise())

    def step(self, problem: Problem, state: CoreState) -> CoreState:
        model = state.form
        if model.core.numel() == 0:
            return state
        data = problem.loss.majorise(state.predicted, problem.data)
        for mode in range(data.order):
            model = solve_factor(data, problem.smoothing, model, mode, self._build_row_ridge(problem, model.core, mode))
        model, spectra = rotate_to_hosvd(model, self._compute_floor(problem))
        if model.core.numel():
            model = solve_core(data, problem.smoothing, model, self._build_core_ridge(problem, spectra), CORE_STEPS)
        return self._make_state(problem, model)

    def grow(self, problem: Problem, state: CoreState) -> CoreState | None:
        ranks = state.form.ranks
        wider = choose_wider_ranks(problem.data.shape, ranks, self.max_rank)
        if wider == ranks:
            return None
        data = problem.loss.majorise(state.predicted, problem.data)
        model = widen(state.form, data, problem.loss.gradient(state.predicted, problem.data), wider, problem.generator)
        seed = SEED * self.scale_penalty(problem).unit
        spectra = {
            mode: torch.nn.functional.pad(values, (0, wider[mode] - len(values)), value=seed)
            for mode, values in state.spectra.items()
        }
        model = solve_core(data, problem.smoothing, model, self._build_core_ridge(problem, spectra), CORE_STEPS)
        return self._make_state(problem, model)

    def _make_state(self, problem: Problem, model: Tucker) -> CoreState:
        model, spectra = rotate_to_hosvd(model, self._compute_floor(problem))
        return CoreState(model, model.values(problem.data.indices), spectra)

    def _compute_floor(self, problem: Problem) -> float:
        return COLLAPSED * self.scale_penalty(problem).unit

    def _compute_curvatures(self, problem: Problem, singular_values: Tensor) -> Tensor:
        """Return the curvature of the quadratic that touches the penalty at each singular value."""
        floored = singular_values.clamp(min=self._compute_floor(problem))
        return self.scale_penalty(problem).derivative(floored) / floored

    def _build_core_ridge(self, problem: Problem, spectra: dict[int, Tensor]) -> Tensor:
        """Return the bound on the penalty, as a ridge on each number of the core."""
        data = problem.data
        ridge = data.values.new_zeros(())
        for mode, share in self.compute_shares(data.shape).items():
            ridge = ridge + share * broadcast_along(self._compute_curvatures(problem, spectra[mode]), mode, data.order)
        return ridge

    def _build_row_ridge(self, problem: Problem, core: Tensor, mode: int) -> Tensor:
        """Return the bound on the penalty, as a quadratic form (rank, rank) in each row of one factor."""
        ridge = core.new_zeros((core.shape[mode],) * 2)
        shares = self.compute_shares(problem.data.shape)
        pairs = compute_left_svds([unfold(core, other) for other in shares])
        for (other, share), (values, vectors) in zip(shares.items(), pairs, strict=True):
            weighted = multiply_mode(core, vectors * self._compute_curvatures(problem, values) @ vectors.T, other)
            ridge += share * unfold(weighted, mode) @ unfold(core, mode).T
        return ridge
