"""FaNCL: Algorithm 2 of Yao, Kwok and Zhong, "Fast low-rank matrix learning with nonconvex regularization", 2015."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Scorer, read_all, require_form
from tensorcomp.linalg.factorisations import bound_root_eigenvalues, compute_product_gram
from tensorcomp.linalg.multilinear import Refolded, SparseUnfolding, Sum
from tensorcomp.linalg.subspace import find_leading_svd, with_probes
from tensorcomp.models.forms import CP, Form, WithOffsets
from tensorcomp.observations import Observations, get_pattern, replace_values, weigh
from tensorcomp.regularizers import LSP, Regularizer
from tensorcomp.solvers.shared.factors import solve_rows
from tensorcomp.solvers.shared.shrinkage import ShrinkageSolver, ShrinkageState
from tensorcomp.support.errors import require_flag

# The paper's tau over the gradient's Lipschitz constant.
MARGIN = 1.01
# The paper's T_pm.
PAPER_POWER_STEPS = 3
# Directions tracked beyond the rank, and so the most that it can grow in an iteration.
PROBES = 3
# Restarts of the power method, after which a failed decrease is put down to rounding.
RESTARTS = 3
# A long step is this share of the longest that the last move would have allowed.
CAUTION = 0.6
# It is at most this many times the last step.
LENGTHENING = 4.0
# One that fails to lower the objective is cut to this share.
BACKTRACK = 0.4
# An offset is shrunk as if its row had this many more entries of zero: about noise over offset variance for ratings.
OFFSET_RIDGE = 5.0
# A step is cramped below this share of 1 / density. Then the rows are solved for too, up to this rank, as that costs
# its square.
CRAMPED = 0.25
MOST_SOLVED_RANK = 24


@dataclass(frozen=True)
class FaNCLState(ShrinkageState):
    """An iterate of `FaNCL`, with the subspaces that warm-start its next step."""

    low_rank: CP
    offsets: tuple[Tensor, ...]  # of the rows and of the columns, or none
    subspace: Tensor  # the last right singular vectors, those below the cutoff included
    earlier: Tensor  # the right factor of the iterate before
    rank: int  # of the last proximal point
    length: float = 0.0  # of the next step, if that is beyond the safe one


@dataclass(kw_only=True, eq=False)
class FaNCL(ShrinkageSolver[FaNCLState]):
    """Proximal gradient for matrices, on a warm-started subspace of a sparse-plus-low-rank iterate.

    Minimises loss(X) + strength * regularizer(singular values of X) (Yao, Kwok and Zhong 2015). With `Nuclear` this is
    Soft-Impute.

    Args:
        offsets: also learn an offset for each row and column, as ratings need.
        accelerated: adds momentum, lengthens the step by up to 1 / density, takes one power step an iteration, and
            solves for the rows where steps stay short. False is the paper's algorithm.

    Example:
        >>> round(float(tc.complete(x, tc.FaNCL(strength=0.1)).fill(x)[2, 3]))
        12
    """

    regularizer: Regularizer = field(default_factory=lambda: LSP(theta=0.5))
    offsets: bool = False
    accelerated: bool = True

    patience: ClassVar[int] = 8

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("offsets", self.offsets)
        require_flag("accelerated", self.accelerated)
        if data.order != 2:
            raise ValueError(f"FaNCL completes matrices, got shape {data.shape}. For a tensor, use NORT or CoreNORT.")

    def start(self, problem: Problem) -> FaNCLState:
        return self.resume(problem, CP.zero(problem.data.shape, problem.data.values))

    def resume(self, problem: Problem, form: Form) -> FaNCLState:
        data = problem.data
        low_rank = require_form(form, CP).as_svd(0.0)
        offsets: tuple[Tensor, ...] = ()
        if self.offsets and isinstance(form, WithOffsets):
            offsets = form.offsets
        elif self.offsets:
            offsets = tuple(data.values.new_zeros(size) for size in data.shape)
        form = _add_offsets(low_rank, offsets)
        right = low_rank.factors[1]
        spectra = {0: low_rank.weights}
        return FaNCLState(form, form.values(data.indices), spectra, low_rank, offsets, right, right, low_rank.rank)

    def step(self, problem: Problem, state: FaNCLState) -> FaNCLState:
        return self._step(problem, state, None)[0]

    def step_and_score(self, problem: Problem, state: FaNCLState, scorer: Scorer) -> tuple[FaNCLState, float]:
        return self._step(problem, state, scorer)

    def _step(self, problem: Problem, state: FaNCLState, scorer: Scorer | None) -> tuple[FaNCLState, float]:
        """Take a proximal step, shortened or repeated until the objective falls. Return the state and its objective."""
        state = self._update_offsets(problem, state)
        gradient = problem.loss.gradient(state.predicted, problem.data)
        before = self.compute_objective(problem, state)
        guess = with_probes(state.subspace, min(state.rank + PROBES, *problem.data.shape), problem.generator)
        if not self.accelerated:
            guess = torch.cat([guess, state.earlier], 1)[:, : min(problem.data.shape)]  # steps 6 and 7

        safe = 1 / (MARGIN * problem.lipschitz)
        length = max(state.length, safe)
        restarts = 0
        while True:
            moved = self._find_proximal_point(problem, state, gradient, length, guess)
            guess = moved.subspace
            changes = weigh((moved.predicted - state.predicted).square_(), problem.data).sum()
            own = [
                before,
                self.compute_objective(problem, moved),
                moved.low_rank.squared_distance(state.low_rank),
                changes,
                moved.low_rank.weights.count_nonzero(),
            ]
            if scorer is None:
                bound, objective, distance, seen, rank = read_all(own)
            else:
                bound, objective, distance, seen, rank = scorer.read(moved.form, moved.predicted, own)
            decrease = (MARGIN - 1) / 4 * distance / (MARGIN * length)
            if objective <= bound - decrease + problem.bound_rounding(bound):  # equation 3
                break
            if length > safe:
                length = max(length * BACKTRACK, safe)
            elif (restarts := restarts + 1) > RESTARTS:
                break
        moved = _trim_state(moved, int(rank))
        if not self.accelerated:
            return moved, objective
        moved = replace(moved, length=_choose_length(problem, seen, distance, length))
        is_cramped = length * problem.loss.smoothness * problem.data.density < CRAMPED and state.length > 0
        if not is_cramped or not 0 < moved.rank <= MOST_SOLVED_RANK or problem.smoothing.modes:
            return moved, objective
        moved = self.choose_best(problem, [moved, self._solve_rows(problem, moved)])
        lowered = [self.compute_objective(problem, moved)]
        return moved, (read_all(lowered) if scorer is None else scorer.read(moved.form, moved.predicted, lowered))[0]

    def _solve_rows(self, problem: Problem, state: FaNCLState) -> FaNCLState:
        """Return the state after a sweep of least squares, under the ridge that bounds the penalty at this point.

        No one length of step suits rows of very different curvature. Gradient steps leave errors in a few such rows
        and columns, which fade so slowly that they are taken for components.
        """
        low_rank, data = state.low_rank, problem.loss.majorise(state.predicted, problem.data)
        if state.offsets:
            data = replace_values(data, data.values - state.predicted + low_rank.values(data.indices))
        ridge = self.scale_penalty(problem).derivative(low_rank.weights).diag()
        factors = [factor * low_rank.weights.sqrt() for factor in low_rank.factors]
        for mode in range(2):
            factors[mode] = solve_rows(data, kernels.make_cp_design(factors, mode), mode, ridge, None)
        low_rank = CP(torch.ones_like(low_rank.weights), tuple(factors)).as_svd(0.0)
        form = _add_offsets(low_rank, state.offsets)
        subspace = torch.cat([low_rank.factors[1], state.subspace[:, low_rank.rank :]], 1)
        solved = replace(state, form=form, predicted=form.values(data.indices), spectra={0: low_rank.weights})
        return replace(solved, low_rank=low_rank, subspace=subspace, rank=low_rank.rank)

    def _find_proximal_point(
        self, problem: Problem, state: FaNCLState, gradient: Tensor, length: float, guess: Tensor
    ) -> FaNCLState:
        """Return the state after a proximal step. Its subspace has all the right vectors that `guess` led to."""
        data = problem.data
        parts = [state.low_rank, *problem.smoothing.compute_gradients(state.low_rank, -length)]
        target = Sum(
            [SparseUnfolding(get_pattern(data), -length * gradient, 0), *(_as_operator(part) for part in parts)]
        )
        power_steps = 1 if self.accelerated else PAPER_POWER_STEPS
        left, values, right = find_leading_svd(target, target.times(guess), power_steps)
        shrunk = self.shrink_spectrum(problem, values, length)  # steps 11 to 16: zero below the cutoff
        if shrunk.is_cpu:  # a GPU carries the zeros until the step's one read, where the host would otherwise wait
            shrunk = shrunk[: int(shrunk.count_nonzero())]
        rank = len(shrunk)
        low_rank = CP(shrunk, (left[:, :rank], right[:, :rank]))
        form = _add_offsets(low_rank, state.offsets)
        earlier = state.subspace[:, : state.rank]
        return FaNCLState(form, form.values(data.indices), {0: shrunk}, low_rank, state.offsets, right, earlier, rank)

    def extrapolate(self, state: FaNCLState, previous: FaNCLState, momentum: float) -> FaNCLState | None:
        if not self.accelerated:
            return None
        low_rank = state.low_rank.plus(previous.low_rank, 1 + momentum, -momentum)
        offsets = tuple(old.lerp(new, 1 + momentum) for new, old in zip(state.offsets, previous.offsets, strict=True))
        values = bound_root_eigenvalues(
            compute_product_gram([low_rank.factors[0] * low_rank.weights], [low_rank.factors[1]])
        )
        predicted = previous.predicted.lerp(state.predicted, 1 + momentum)
        ahead = replace(
            state, form=_add_offsets(low_rank, offsets), predicted=predicted, low_rank=low_rank, offsets=offsets
        )
        return replace(ahead, spectra={0: values})

    def penalty(self, problem: Problem, state: FaNCLState) -> Tensor:
        ridge = OFFSET_RIDGE * problem.loss.smoothness
        return super().penalty(problem, state) + sum(ridge / 2 * offset.square().sum() for offset in state.offsets)

    def roughness(self, problem: Problem, state: FaNCLState) -> Tensor | float:
        return problem.smoothing.inner(state.low_rank, state.low_rank) / 2

    def _update_offsets(self, problem: Problem, state: FaNCLState) -> FaNCLState:
        """Return the state with its row offsets and then its column offsets refitted, if it has any."""
        if not state.offsets:
            return state
        ridge = OFFSET_RIDGE * problem.loss.smoothness
        predicted = state.predicted
        offsets = []
        data = problem.loss.majorise(predicted, problem.data)
        for mode, old in enumerate(state.offsets):
            pull = kernels.sum_slices(get_pattern(data), weigh(data.values - predicted, data), mode) - ridge * old
            mass = kernels.sum_slices(get_pattern(data), weigh(torch.ones_like(predicted), data), mode) + ridge
            predicted = predicted + (pull / mass).index_select(0, data.indices[mode])
            offsets.append(old + pull / mass)
        return replace(
            state, form=_add_offsets(state.low_rank, tuple(offsets)), predicted=predicted, offsets=tuple(offsets)
        )


def _trim_state(state: FaNCLState, rank: int) -> FaNCLState:
    """Return the state without the zeros beyond `rank`, and with no more probes than the next step takes."""
    weights = state.low_rank.weights[:rank]
    low_rank = CP(weights, tuple(factor[:, :rank] for factor in state.low_rank.factors))
    form = _add_offsets(low_rank, state.offsets)
    subspace = state.subspace[:, : rank + PROBES]
    return replace(state, form=form, spectra={0: weights}, low_rank=low_rank, subspace=subspace, rank=rank)


def _choose_length(problem: Problem, seen: float, distance: float, length: float) -> float:
    """Return the length of the next step, from the curvature along the last move.

    That is the move's squared length where entries are `seen`, over its squared `distance`.
    """
    smoothness = problem.loss.smoothness
    curvature = smoothness * problem.data.density
    if distance > 0:
        curvature = max(curvature, smoothness * seen / distance)
    return min(CAUTION / (curvature + problem.smoothing.norm), LENGTHENING * length)


def _add_offsets(low_rank: CP, offsets: tuple[Tensor, ...]) -> Form:
    return WithOffsets(low_rank, offsets) if offsets else low_rank


def _as_operator(matrix: CP) -> Refolded:
    return Refolded(matrix.shape, 0, matrix.factors[0] * matrix.weights, matrix.factors[1], 0)
