"""FaNCL: Algorithm 2 of Yao, Kwok and Zhong, "Fast low-rank matrix learning with nonconvex regularization", 2015."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.scoring import Scorer, read_all
from tensorcomp.engine.solver import require_form
from tensorcomp.linalg.factorisations import product_gram, root_eigenvalue_bounds
from tensorcomp.linalg.operators import Refolded, SparseUnfolding, Sum
from tensorcomp.linalg.subspace import leading_singular, with_probes
from tensorcomp.models.forms import CP, Form, WithOffsets
from tensorcomp.observations import Observations, get_pattern, weigh
from tensorcomp.regularizers import LSP, Regularizer
from tensorcomp.solvers.shared.shrinkage import ShrinkageSolver, ShrinkageState
from tensorcomp.support.errors import require_flag

# The paper's tau over the gradient's Lipschitz constant, and its T_pm.
MARGIN = 1.01
PAPER_POWER_STEPS = 3
# Directions tracked beyond the rank, and so the most that it can grow in an iteration.
PROBES = 3
# Restarts of the power method, after which a failed decrease is put down to rounding.
RESTARTS = 3
# A long step is this share of the longest that the last move would have allowed, and at most this many times the last.
# One that fails is cut to the third share.
CAUTION, LENGTHENING, BACKTRACK = 0.6, 4.0, 0.4
# An offset is shrunk as if its row had this many more entries of zero: about noise over offset variance for ratings.
OFFSET_RIDGE = 5.0


@dataclass(frozen=True)
class FaNCLState(ShrinkageState):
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
        accelerated: adds momentum, lengthens the step by up to 1 / density, and takes one power step an iteration.
            False is the paper's algorithm.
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
        data, low_rank = problem.data, require_form(form, CP).as_svd(0.0)
        zeros = tuple(data.values.new_zeros(size) for size in data.shape)
        offsets = (form.offsets if isinstance(form, WithOffsets) else zeros) if self.offsets else ()
        form, right = _form(low_rank, offsets), low_rank.factors[1]
        spectra = {0: low_rank.weights}
        return FaNCLState(form, form.values(data.indices), spectra, low_rank, offsets, right, right, low_rank.rank)

    def step(self, problem: Problem, state: FaNCLState) -> FaNCLState:
        return self._step(problem, state, None)[0]

    def scored_step(self, problem: Problem, state: FaNCLState, scorer: Scorer) -> tuple[FaNCLState, float]:
        return self._step(problem, state, scorer)

    def _step(self, problem: Problem, state: FaNCLState, scorer: Scorer | None) -> tuple[FaNCLState, float]:
        state, safe = self._with_offsets_updated(problem, state), 1 / (MARGIN * problem.lipschitz)
        gradient, before = problem.loss.gradient(state.predicted, problem.data), self.unread_objective(problem, state)
        guess = with_probes(state.subspace, min(state.rank + PROBES, *problem.data.shape), problem.generator)
        if not self.accelerated:
            guess = torch.cat([guess, state.earlier], 1)[:, : min(problem.data.shape)]  # steps 6 and 7

        length, restarts = max(state.length, safe), 0
        while True:
            moved = self._proximal_point(problem, state, gradient, length, guess)
            guess = moved.subspace
            changes = weigh((moved.predicted - state.predicted).square_(), problem.data).sum()
            own = [
                before,
                self.unread_objective(problem, moved),
                moved.low_rank.squared_distance(state.low_rank),
                changes,
                moved.low_rank.weights.count_nonzero(),
            ]
            if scorer is None:
                bound, objective, distance, seen, rank = read_all(own)
            else:
                bound, objective, distance, seen, rank = scorer.read(moved.form, moved.predicted, own)
            decrease = (MARGIN - 1) / 4 * distance / (MARGIN * length)
            if objective <= bound - decrease + problem.rounding(bound):  # equation 3
                break
            if length > safe:
                length = max(length * BACKTRACK, safe)
            elif (restarts := restarts + 1) > RESTARTS:
                break
        moved = _trimmed(moved, int(rank))
        if not self.accelerated:
            return moved, objective
        return replace(moved, length=_next_length(problem, seen, distance, length)), objective

    def _proximal_point(
        self, problem: Problem, state: FaNCLState, gradient: Tensor, length: float, guess: Tensor
    ) -> FaNCLState:
        """Its subspace has all the right singular vectors that `guess` led to."""
        data = problem.data
        parts = [state.low_rank, *problem.smoothing.gradients(state.low_rank, -length)]
        target = Sum([SparseUnfolding(get_pattern(data), -length * gradient, 0), *(_operator(part) for part in parts)])
        left, values, right = leading_singular(
            target, target.times(guess), 1 if self.accelerated else PAPER_POWER_STEPS
        )
        shrunk = self.proximal_values(problem, values, length)  # steps 11 to 16: zero below the cutoff
        if shrunk.is_cpu:  # a GPU carries the zeros until the step's one read, where the host would otherwise wait
            shrunk = shrunk[: int(shrunk.count_nonzero())]
        rank = len(shrunk)
        low_rank = CP(shrunk, (left[:, :rank], right[:, :rank]))
        form, earlier = _form(low_rank, state.offsets), state.subspace[:, : state.rank]
        predicted = form.values(data.indices)
        return FaNCLState(form, predicted, {0: shrunk}, low_rank, state.offsets, right, earlier, rank)

    def extrapolate(self, state: FaNCLState, previous: FaNCLState, momentum: float) -> FaNCLState | None:
        if not self.accelerated:
            return None
        low_rank = state.low_rank.plus(previous.low_rank, 1 + momentum, -momentum)
        offsets = tuple(old.lerp(new, 1 + momentum) for new, old in zip(state.offsets, previous.offsets, strict=True))
        values = root_eigenvalue_bounds(product_gram([low_rank.factors[0] * low_rank.weights], [low_rank.factors[1]]))
        predicted = previous.predicted.lerp(state.predicted, 1 + momentum)
        ahead = replace(state, form=_form(low_rank, offsets), predicted=predicted, low_rank=low_rank, offsets=offsets)
        return replace(ahead, spectra={0: values})

    def penalty(self, problem: Problem, state: FaNCLState) -> Tensor:
        ridge = OFFSET_RIDGE * problem.loss.smoothness
        return super().penalty(problem, state) + sum(ridge / 2 * offset.square().sum() for offset in state.offsets)

    def roughness(self, problem: Problem, state: FaNCLState) -> Tensor | float:
        return problem.smoothing.inner(state.low_rank, state.low_rank) / 2

    def _with_offsets_updated(self, problem: Problem, state: FaNCLState) -> FaNCLState:
        if not state.offsets:
            return state
        predicted, offsets, ridge = state.predicted, [], OFFSET_RIDGE * problem.loss.smoothness
        data = problem.loss.majorise(predicted, problem.data)
        for mode, old in enumerate(state.offsets):
            pull = kernels.slice_sums(get_pattern(data), weigh(data.values - predicted, data), mode) - ridge * old
            mass = kernels.slice_sums(get_pattern(data), weigh(torch.ones_like(predicted), data), mode) + ridge
            predicted = predicted + (pull / mass).index_select(0, data.indices[mode])
            offsets.append(old + pull / mass)
        return replace(state, form=_form(state.low_rank, tuple(offsets)), predicted=predicted, offsets=tuple(offsets))


def _trimmed(state: FaNCLState, rank: int) -> FaNCLState:
    """Without the zeros beyond `rank`, and with no more probes than the next step takes."""
    weights = state.low_rank.weights[:rank]
    low_rank = CP(weights, tuple(factor[:, :rank] for factor in state.low_rank.factors))
    form, subspace = _form(low_rank, state.offsets), state.subspace[:, : rank + PROBES]
    return replace(state, form=form, spectra={0: weights}, low_rank=low_rank, subspace=subspace, rank=rank)


def _next_length(problem: Problem, seen: float, distance: float, length: float) -> float:
    """From the curvature along the last move: its squared length where entries are `seen`, over its `distance`."""
    smoothness, data = problem.loss.smoothness, problem.data
    curvature = smoothness * data.density
    if distance > 0:
        curvature = max(curvature, smoothness * seen / distance)
    return min(CAUTION / (curvature + problem.smoothing.norm), LENGTHENING * length)


def _form(low_rank: CP, offsets: tuple[Tensor, ...]) -> Form:
    return WithOffsets(low_rank, offsets) if offsets else low_rank


def _operator(matrix: CP) -> Refolded:
    return Refolded(matrix.shape, 0, matrix.factors[0] * matrix.weights, matrix.factors[1], 0)
