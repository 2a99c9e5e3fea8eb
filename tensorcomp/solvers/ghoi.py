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
from tensorcomp.engine.solver import read_all, require_form
from tensorcomp.linalg.factorisations import compute_left_svds, compute_polar_factor
from tensorcomp.linalg.multilinear import multiply_mode, unfold
from tensorcomp.models.forms import Form, Tucker
from tensorcomp.observations import Observations, assemble, get_pattern, weigh
from tensorcomp.regularizers import Nuclear, Regularizer
from tensorcomp.solvers.shared.factors import (
    choose_wider_ranks,
    estimate_tucker_strength,
    make_zero_tucker,
    rotate_to_hosvd,
    widen,
)
from tensorcomp.solvers.shared.ranks import find_rank_at_gap
from tensorcomp.solvers.shared.shrinkage import OverlappedSolver, ShrinkageState, trim_spectra
from tensorcomp.support.errors import require_flag

# ADMM iterations on the core for each pass over the entries, when accelerated. They cost little beside the pass.
INNER_STEPS = 3
# Orthogonal iterations that new directions get before they must face the threshold.
TRIAL_SWEEPS = 2
# A long step is this share of the longest that the last move would have allowed.
CAUTION = 0.8
# A step of more than this many times the longest is taken again. Beyond twice the longest, the loss would rise.
OVERSHOOT = 1.5
# The noiseless model is the limit of a vanishing strength; this share of the noise level is as far as float32 goes.
VANISHING = 1e-5


@dataclass(frozen=True)
class GHOIState(ShrinkageState):
    """An iterate of `GHOI`, with its multipliers."""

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

    Example:
        >>> round(float(tc.complete(x, tc.GHOI(strength=0.1)).fill(x)[2, 3]))
        12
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

    def get_given_strength(self, data: Observations) -> float | None:
        if self.noiseless:
            return VANISHING * self.max_strength(data, (0,) * data.order)
        return self.strength

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        return estimate_tucker_strength(data, ranks, self.compute_shares(data.shape))

    def start(self, problem: Problem) -> GHOIState:
        zero = make_zero_tucker(problem.data)
        multipliers = dict.fromkeys(self.compute_shares(zero.shape), zero.core)
        return self._make_state(problem, zero, 1 / problem.largest_curvature, multipliers, zero.factors)

    def resume(self, problem: Problem, form: Form) -> GHOIState:
        model = require_form(form, Tucker).orthonormalise()
        multipliers = dict.fromkeys(self.compute_shares(model.shape), torch.zeros_like(model.core))
        return self._make_state(problem, model, 1 / problem.largest_curvature, multipliers, model.factors)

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
            if not state.length > max(safe, OVERSHOOT * longest):
                return replace(moved, length=length)
            state = replace(state, length=length)

    def grow(self, problem: Problem, state: GHOIState) -> GHOIState | None:
        data = problem.data
        ranks = choose_wider_ranks(data.shape, state.form.ranks, self.max_rank)
        if ranks == state.form.ranks:
            return None
        gradient = problem.loss.gradient(state.predicted, data)
        model = widen(state.form, data, gradient if self.accelerated else None, ranks, problem.generator)
        length = state.length
        if self.accelerated and state.form.core.numel() == 0:
            # From the zero tensor there is no earlier move to judge by, but neither is there anything to spoil.
            length = CAUTION / (2 * problem.loss.smoothness * data.density)
        target = _Target(state.form, assemble(get_pattern(data), -length * gradient, None))
        for _ in range(TRIAL_SWEEPS):
            model = Tucker(target.project(model), model.factors)
            for mode in range(data.order):
                model = model.with_factor(mode, compute_polar_factor(target.differentiate(model, mode)), model.core)
        core = target.project(model)
        old = tuple(slice(rank) for rank in state.form.ranks)
        core[old] = state.form.project(model.factors)[old]  # only what is new goes unshrunk
        return self._make_state(problem, Tucker(core, model.factors), length, state.multipliers, state.form.factors)

    def prune(self, problem: Problem, state: GHOIState) -> GHOIState | None:
        model = state.form
        ranks = tuple(find_rank_at_gap(state.spectra[mode]) for mode in range(len(model.shape)))
        if ranks == model.ranks:
            return None
        factors = tuple(factor[:, :rank] for factor, rank in zip(model.factors, ranks, strict=True))
        narrower = Tucker(model.core[tuple(slice(rank) for rank in ranks)].contiguous(), factors)
        return self._make_state(problem, narrower, state.length, state.multipliers, model.factors)

    def roughness(self, problem: Problem, state: GHOIState) -> Tensor | float:
        factors = state.form.factors
        return sum(
            _compute_graph_weight(state.form, mode) * problem.smoothing.project(mode, factors[mode]).trace() / 2
            for mode in problem.smoothing.modes
        )

    def _iterate(self, problem: Problem, state: GHOIState) -> GHOIState:
        """Update each factor and then the core, for a gradient step of the state's `length`."""
        data, model, length = problem.data, state.form, state.length
        shares = self.compute_shares(data.shape)
        descent = -length * problem.loss.gradient(state.predicted, data)
        target = _Target(model, assemble(get_pattern(data), descent, None))
        # With mu = 1 / length, a copy V_n and its scaled multiplier enter equation 20 as their difference.
        duals = {mode: length * multiplier for mode, multiplier in state.multipliers.items()}
        anchor = model.core - sum(share * duals[mode] for mode, share in shares.items())

        for mode in range(data.order):  # equation 22, which unlike equation 18 is sound from the start
            if not self.accelerated:
                model = Tucker((target.project(model) + anchor) / 2, model.factors)
            pull = target.differentiate(model, mode)
            if term := problem.smoothing.modes.get(mode):
                factor = model.factors[mode]
                pull += length * _compute_graph_weight(model, mode) * (term.norm * factor - term.matrix @ factor)
            model = model.with_factor(mode, compute_polar_factor(pull), model.core)

        projected = target.project(model)
        bases, spectra = {}, {}
        for _ in range(INNER_STEPS if self.accelerated else 1):
            core = (projected + anchor) / 2  # equation 20
            anchor = torch.zeros_like(anchor)
            pairs = compute_left_svds([unfold(core + duals[mode], mode) for mode in shares])
            for (mode, share), (values, vectors) in zip(shares.items(), pairs, strict=True):
                shrunk = spectra[mode] = self.shrink_spectrum(problem, values, length)  # equation 12
                kept = bases[mode] = vectors[:, : len(shrunk)]
                gains = torch.where(shrunk != 0, shrunk / values[: len(shrunk)], 0)
                copy = multiply_mode(core + duals[mode], kept * gains @ kept.T, mode)
                duals[mode] = duals[mode] + core - copy
                anchor += share * (copy - duals[mode])

        reduced = Tucker(core, model.factors)
        for mode, shrunk in zip(spectra, trim_spectra(list(spectra.values())), strict=True):
            kept = bases[mode][:, : len(shrunk)]
            reduced = reduced.with_factor(mode, model.factors[mode] @ kept, multiply_mode(reduced.core, kept.T, mode))
        multipliers = {mode: dual / length for mode, dual in duals.items()}
        return self._make_state(problem, reduced, length, multipliers, model.factors)

    def _make_state(
        self, problem: Problem, model: Tucker, length: float, multipliers: dict[int, Tensor], bases: tuple[Tensor, ...]
    ) -> GHOIState:
        """Return the state at `model`, with the `multipliers` carried over from the coordinates of `bases`."""
        model, spectra = rotate_to_hosvd(model, 0.0)
        carried = {mode: Tucker(each, bases).project(model.factors) for mode, each in multipliers.items()}
        return GHOIState(model, model.values(problem.data.indices), spectra, carried, length)


@dataclass(frozen=True)
class _Target:
    """The paper's Z, as the sum of a low-rank and a sparse tensor."""

    low_rank: Tucker
    sparse: Observations

    def project(self, model: Tucker) -> Tensor:
        """Return Z times the transpose of each of the model's factors, which is the paper's M."""
        sparse = kernels.project_to_core(get_pattern(self.sparse), self.sparse.values, model.factors)
        return sparse + self.low_rank.project(model.factors)

    def differentiate(self, model: Tucker, mode: int) -> Tensor:
        """Return the gradient (size, rank) of <Z, model> in one factor."""
        design = kernels.make_tucker_design(model.core, model.factors, mode, self.sparse.count)
        sparse = torch.cat([moments for _, moments in kernels.iterate_row_systems(self.sparse, design, mode)])
        own = self.low_rank.factors[mode]
        partial = self.low_rank.project([*model.factors[:mode], None, *model.factors[mode + 1 :]])
        return sparse + own @ (unfold(partial, mode) @ unfold(model.core, mode).T)


def _compute_graph_weight(model: Tucker, mode: int) -> float:
    """Return the graph's weight on a factor's columns, as on a tensor of size 1 with equal singular values."""
    return math.prod(model.shape) / max(model.ranks[mode], 1)
