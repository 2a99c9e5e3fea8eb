"""NORT's objective on a Tucker core, by iteratively reweighted least squares.

With orthonormal factors, each unfolding of the tensor has the singular values of the core's unfolding. A concave
penalty P lies below the quadratic with curvature P'(s) / s that touches it at s, so a sweep is least squares.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import left_singular
from tensorcomp.linalg.multilinear import along, mode_product, unfold, without
from tensorcomp.models.forms import Tucker
from tensorcomp.observations import Observations
from tensorcomp.solvers.base import Problem
from tensorcomp.solvers.overlapped import OverlappedSolver, SpectralState
from tensorcomp.solvers.tucker import empty_tucker, rotate_to_hosvd, solve_core, solve_factor, widen

# Conjugate-gradient steps on the core in a sweep. The preconditioner is nearly exact for scattered entries.
CORE_STEPS = 2
# In the penalty's units: a direction below COLLAPSED is dropped, and a new one is weighted as if it were at SEED.
COLLAPSED = 0.02
SEED = 1.0
# Growth adds half of the rank, and at least this many directions.
LEAST_GROWTH = 4
# Growth stops at a core of this many numbers, where a sweep would cost more than any other solver's.
LARGEST_CORE = 2**18


@dataclass(frozen=True)
class CoreState(SpectralState):
    form: Tucker  # a higher-order SVD
    grown: tuple[float, tuple[int, ...]] | None  # the strength and the ranks before the last growth


@dataclass(kw_only=True, eq=False)
class CoreNORT(OverlappedSolver[CoreState]):
    """Alternates ridge regressions for the factors' rows with updates of the core. Its ranks shrink and grow."""

    max_iter: int = 1000
    tol: float = 1e-4

    def noise_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        # Noise enters as a rank-one tensor, or in one mode within the others' subspaces. Either fits far less
        # of it than a whole unfolding does.
        norms = [sum(map(math.sqrt, data.shape))]
        for mode, share in self.shares(data.shape).items():
            if 0 < ranks[mode] < min(data.shape[mode], columns := math.prod(without(ranks, mode))):
                norms.append((math.sqrt(data.shape[mode]) + math.sqrt(columns)) / share)
        return math.sqrt(data.density) * max(norms)

    def start(self, problem: Problem) -> CoreState:
        return self._state(problem, empty_tucker(problem.data), None)

    def step(self, problem: Problem, state: CoreState) -> CoreState:
        model = state.form
        if model.core.numel() == 0:
            return state
        data = self.loss.majorise(state.predicted, problem.data)
        for mode in range(data.order):
            model = solve_factor(data, model, mode, self._row_ridge(problem, model.core, mode))
        model, spectra = rotate_to_hosvd(model, self._floor(problem))
        if model.core.numel():
            model = solve_core(data, model, self._core_ridge(problem, spectra), CORE_STEPS)
        return self._state(problem, model, state.grown)

    def grow(self, problem: Problem, state: CoreState) -> CoreState | None:
        ranks = state.form.ranks
        if state.grown and state.grown[0] == problem.strength and sum(ranks) <= sum(state.grown[1]):
            return None  # the last directions tried at this strength have all collapsed
        wider = self._wider(problem.data.shape, ranks)
        if wider == ranks:
            return None
        data = self.loss.majorise(state.predicted, problem.data)
        model = widen(state.form, data, self.loss.gradient(state.predicted, problem.data), wider, problem.generator)
        seed = SEED * self.penalty_for(problem).unit
        spectra = {
            mode: torch.nn.functional.pad(values, (0, wider[mode] - len(values)), value=seed)
            for mode, values in state.spectra.items()
        }
        model = solve_core(data, model, self._core_ridge(problem, spectra), CORE_STEPS)
        return self._state(problem, model, (problem.strength, ranks))

    def _state(self, problem: Problem, model: Tucker, grown: tuple[float, tuple[int, ...]] | None) -> CoreState:
        model, spectra = rotate_to_hosvd(model, self._floor(problem))
        return CoreState(model, model.values(problem.data.indices), spectra, grown)

    def _floor(self, problem: Problem) -> float:
        return COLLAPSED * self.penalty_for(problem).unit

    def _curvatures(self, problem: Problem, singular_values: Tensor) -> Tensor:
        """Of the quadratic that touches the penalty at each singular value."""
        floored = singular_values.clamp(min=self._floor(problem))
        return self.penalty_for(problem).slope(floored) / floored

    def _core_ridge(self, problem: Problem, spectra: dict[int, Tensor]) -> Tensor:
        data = problem.data
        ridge = data.values.new_zeros(())
        for mode, share in self.shares(data.shape).items():
            ridge = ridge + share * along(self._curvatures(problem, spectra[mode]), mode, data.order)
        return ridge

    def _row_ridge(self, problem: Problem, core: Tensor, mode: int) -> Tensor:
        """The bound on the penalty, as a quadratic form in each row of one factor."""
        ridge = core.new_zeros((core.shape[mode],) * 2)
        for other, share in self.shares(problem.data.shape).items():
            values, vectors = left_singular(unfold(core, other))
            weighted = mode_product(core, vectors * self._curvatures(problem, values) @ vectors.T, other)
            ridge += share * unfold(weighted, mode) @ unfold(core, mode).T
        return ridge

    def _wider(self, shape: tuple[int, ...], ranks: tuple[int, ...]) -> tuple[int, ...]:
        limits = [min(size, math.prod(without(shape, mode)), self.max_rank or size) for mode, size in enumerate(shape)]
        goals = [min(limit, rank + max(LEAST_GROWTH, rank // 2)) for rank, limit in zip(ranks, limits, strict=True)]
        wider = [max(rank, 1) for rank in ranks]
        while growing := [mode for mode, goal in enumerate(goals) if wider[mode] < goal]:
            mode = min(growing, key=lambda mode: wider[mode] - ranks[mode])
            if math.prod(without(wider, mode)) * (wider[mode] + 1) > LARGEST_CORE:
                break
            wider[mode] += 1
        return tuple(wider)
