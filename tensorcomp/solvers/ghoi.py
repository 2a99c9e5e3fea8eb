"""gHOI: Algorithm 1 of Liu, Shang, Fan, Cheng and Cheng, "Generalized higher order orthogonal iteration for tensor
learning and decomposition", 2016.

The paper's Z is the model plus a sparse residual, and is never formed. Its lambda is 1 / strength.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.scoring import read_all
from tensorcomp.engine.solver import require_form
from tensorcomp.linalg.factorisations import left_singular_of_each, polar
from tensorcomp.linalg.multilinear import mode_product, unfold
from tensorcomp.models.forms import Form, Tucker
from tensorcomp.observations import Observations, assemble, get_pattern, weigh
from tensorcomp.regularizers import Nuclear, Regularizer
from tensorcomp.solvers.shared import tucker
from tensorcomp.solvers.shared.gaps import rank_at_gap
from tensorcomp.solvers.shared.overlapped import OverlappedSolver
from tensorcomp.solvers.shared.shrinkage import ShrinkageState, surviving
from tensorcomp.support.errors import require_flag

# ADMM iterations on the core for each pass over the entries, when accelerated. They cost little beside the pass.
INNER_STEPS = 3
# Orthogonal iterations that new directions get before they must face the threshold.
TRIAL_SWEEPS = 2
# A long step is this share of the longest that the last move would have allowed.
CAUTION = 0.8
# The noiseless model is the limit of a vanishing strength; this share of the noise level is as far as float32 goes.
VANISHING = 1e-5


@dataclass(frozen=True)
class GHOIState(ShrinkageState):
    form: Tucker  # a higher-order SVD
    multipliers: dict[int, Tensor]  # mode -> Y_n / alpha_n, folded like the core
    length: float  # of the next gradient step


@dataclass(kw_only=True, eq=False)
class GHOI(OverlappedSolver[GHOIState]):
    """Penalises the trace norms of a Tucker core's unfoldings by ADMM, between orthogonal iterations on the factors.

    Minimises loss(G x_1 U_1 ... x_N U_N) + strength * sum over modes n of share_n * ||G_(n)||_*, for orthonormal U_n
    (Liu, Shang, Fan, Cheng and Cheng 2016).
    With `loss=Laplacian(...)` the graphs penalise the factors' columns, as in the paper's RCTNM.

    Args:
        noiseless: fit the entries exactly (the paper's model 6), in place of choosing a strength.
        accelerated: lengthens the step by up to 1 / density, and takes new directions from the residual's spectrum.
            False is the paper's algorithm, with a step of 1 and random new directions.
    """

    regularizer: Regularizer = field(default_factory=Nuclear)
    noiseless: bool = False
    accelerated: bool = True
    max_iter: int = 2000

    patience: ClassVar[int] = 2

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("noiseless", self.noiseless)
        require_flag("accelerated", self.accelerated)
        if self.regularizer != Nuclear():
            raise ValueError(f"GHOI takes only Nuclear(). For {self.regularizer} on a Tucker core, use CoreNORT.")
        if self.noiseless and self.strength is not None:
            raise ValueError(f"the noiseless model has no strength, got {self.strength}. Leave one of them out.")

    def given_strength(self, data: Observations) -> float | None:
        return VANISHING * self.max_strength(data, (0,) * data.order) if self.noiseless else self.strength

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        return tucker.max_strength(data, ranks, self.shares(data.shape))

    def start(self, problem: Problem) -> GHOIState:
        zero = tucker.empty_tucker(problem.data)
        multipliers = dict.fromkeys(self.shares(zero.shape), zero.core)
        return self._state(problem, zero, 1 / problem.largest_curvature, multipliers, zero.factors)

    def resume(self, problem: Problem, form: Form) -> GHOIState:
        model = require_form(form, Tucker).orthonormalise()
        multipliers = dict.fromkeys(self.shares(model.shape), torch.zeros_like(model.core))
        return self._state(problem, model, 1 / problem.largest_curvature, multipliers, model.factors)

    def step(self, problem: Problem, state: GHOIState) -> GHOIState:
        if state.form.core.numel() == 0:
            return state
        safe = 1 / problem.largest_curvature
        while True:
            moved = self._iterate(problem, state)
            if not self.accelerated:
                return moved
            seen = problem.loss.smoothness * weigh((moved.predicted - state.predicted).square(), problem.data).sum()
            distance, curvature = read_all([moved.form.squared_distance(state.form), seen])
            longest = distance / curvature if curvature > 0 else state.length
            length = max(safe, min(CAUTION * longest, 1 / (problem.loss.smoothness * problem.data.density)))
            if not state.length > max(safe, 1.5 * longest):  # beyond twice the longest, the loss would rise
                return replace(moved, length=length)
            state = replace(state, length=length)

    def grow(self, problem: Problem, state: GHOIState) -> GHOIState | None:
        data, ranks = problem.data, tucker.wider_ranks(problem.data.shape, state.form.ranks, self.max_rank)
        if ranks == state.form.ranks:
            return None
        gradient = problem.loss.gradient(state.predicted, data)
        model = tucker.widen(state.form, data, gradient if self.accelerated else None, ranks, problem.generator)
        # From the zero tensor there is no earlier move to judge by, but neither is there anything to spoil.
        first = self.accelerated and state.form.core.numel() == 0
        length = CAUTION / (2 * problem.loss.smoothness * data.density) if first else state.length
        target = _Target(state.form, assemble(get_pattern(data), -length * gradient, None))
        for _ in range(TRIAL_SWEEPS):
            model = Tucker(target.project(model), model.factors)
            for mode in range(data.order):
                model = model.with_factor(mode, polar(target.pull(model, mode)), model.core)
        core, old = target.project(model), tuple(slice(rank) for rank in state.form.ranks)
        core[old] = state.form.project(model.factors)[old]  # only what is new goes unshrunk
        return self._state(problem, Tucker(core, model.factors), length, state.multipliers, state.form.factors)

    def prune(self, problem: Problem, state: GHOIState) -> GHOIState | None:
        model = state.form
        ranks = tuple(rank_at_gap(state.spectra[mode]) for mode in range(len(model.shape)))
        if ranks == model.ranks:
            return None
        factors = tuple(factor[:, :rank] for factor, rank in zip(model.factors, ranks, strict=True))
        narrower = Tucker(model.core[tuple(slice(rank) for rank in ranks)].contiguous(), factors)
        return self._state(problem, narrower, state.length, state.multipliers, model.factors)

    def roughness(self, problem: Problem, state: GHOIState) -> Tensor | float:
        factors = state.form.factors
        return sum(
            _eta(state.form, mode) * problem.smoothing.project(mode, factors[mode]).trace() / 2
            for mode in problem.smoothing.modes
        )

    def _iterate(self, problem: Problem, state: GHOIState) -> GHOIState:
        data, model, length = problem.data, state.form, state.length
        shares = self.shares(data.shape)
        target = _Target(
            model, assemble(get_pattern(data), -length * problem.loss.gradient(state.predicted, data), None)
        )
        # With mu = 1 / length, a copy V_n and its scaled multiplier enter equation 20 as their difference.
        duals = {mode: length * multiplier for mode, multiplier in state.multipliers.items()}
        anchor = model.core - sum(share * duals[mode] for mode, share in shares.items())

        for mode in range(data.order):  # equation 22, which unlike equation 18 is sound from the start
            if not self.accelerated:
                model = Tucker((target.project(model) + anchor) / 2, model.factors)
            pull, factor = target.pull(model, mode), model.factors[mode]
            if term := problem.smoothing.modes.get(mode):
                pull += length * _eta(model, mode) * (term.norm * factor - term.matrix @ factor)
            model = model.with_factor(mode, polar(pull), model.core)

        projected, bases, spectra = target.project(model), {}, {}
        for _ in range(INNER_STEPS if self.accelerated else 1):
            core, anchor = (projected + anchor) / 2, torch.zeros_like(anchor)  # equation 20
            pairs = left_singular_of_each([unfold(core + duals[mode], mode) for mode in shares])
            for (mode, share), (values, vectors) in zip(shares.items(), pairs, strict=True):
                shrunk = spectra[mode] = self.proximal_values(problem, values, length)  # equation 12
                kept = bases[mode] = vectors[:, : len(shrunk)]
                gains = torch.where(shrunk != 0, shrunk / values[: len(shrunk)], 0)
                copy = mode_product(core + duals[mode], kept * gains @ kept.T, mode)
                duals[mode] = duals[mode] + core - copy
                anchor += share * (copy - duals[mode])

        reduced = Tucker(core, model.factors)
        for mode, shrunk in zip(spectra, surviving(list(spectra.values())), strict=True):
            kept = bases[mode][:, : len(shrunk)]
            reduced = reduced.with_factor(mode, model.factors[mode] @ kept, mode_product(reduced.core, kept.T, mode))
        return self._state(
            problem, reduced, length, {mode: dual / length for mode, dual in duals.items()}, model.factors
        )

    def _state(
        self, problem: Problem, model: Tucker, length: float, multipliers: dict[int, Tensor], bases: tuple[Tensor, ...]
    ) -> GHOIState:
        """`multipliers` are in the coordinates of `bases`."""
        model, spectra = tucker.rotate_to_hosvd(model, 0.0)
        carried = {mode: Tucker(each, bases).project(model.factors) for mode, each in multipliers.items()}
        return GHOIState(model, model.values(problem.data.indices), spectra, carried, length)


@dataclass(frozen=True)
class _Target:
    """Z = low_rank + sparse."""

    low_rank: Tucker
    sparse: Observations

    def project(self, model: Tucker) -> Tensor:
        """Z times the transpose of each of the model's factors: the paper's M."""
        sparse = kernels.core_adjoint(get_pattern(self.sparse), self.sparse.values, model.factors)
        return sparse + self.low_rank.project(model.factors)

    def pull(self, model: Tucker, mode: int) -> Tensor:
        """The gradient of <Z, model> in one factor."""
        design = kernels.tucker_design(model.core, model.factors, mode, self.sparse.count)
        sparse = torch.cat([moments for _, moments in kernels.row_systems(self.sparse, design, mode)])
        own = self.low_rank.factors[mode]
        partial = self.low_rank.project([*model.factors[:mode], None, *model.factors[mode + 1 :]])
        return sparse + own @ (unfold(partial, mode) @ unfold(model.core, mode).T)


def _eta(model: Tucker, mode: int) -> float:
    """The graph weighs on a factor's columns as it would on a tensor of size 1 with equal singular values."""
    return math.prod(model.shape) / max(model.ranks[mode], 1)
