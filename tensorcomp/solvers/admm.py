"""The dense method of section 3.1 of Yao et al. 2022, after Tomioka, Hayashi and Kashima 2010."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Scorer
from tensorcomp.linalg.factorisations import compute_batch_eigenpairs, compute_gram
from tensorcomp.linalg.multilinear import fold, unfold
from tensorcomp.models.forms import Dense, Form, complete_ranks
from tensorcomp.observations import Observations
from tensorcomp.solvers.shared.shrinkage import OverlappedSolver, ShrinkageState, trim_spectra
from tensorcomp.support.devices import require_memory

# The weight zeta that ties the copies together, as a multiple of the loss's mean curvature.
# At 3, the default regularizers' proximal problems are convex.
COUPLING = 3.0
# On a convex problem the moves only get shorter. A longer one may be a cycle, which a tighter coupling ends.
TIGHTENING = 1.05


@dataclass(frozen=True)
class ADMMState(ShrinkageState):
    """An iterate of `ADMM`, with its scaled multipliers and their coupling."""

    form: Dense  # the weighted mean of the low-rank copies
    duals: dict[int, Tensor]  # mode -> M_i / zeta
    strength: float  # at which the next two were measured
    coupling: float
    move: float  # the squared length of the last step


@dataclass(kw_only=True, eq=False)
class ADMM(OverlappedSolver[ADMMState]):
    """Keeps one dense copy of the tensor for each mode, and pulls the copies together. Convex with `Nuclear`.

    Minimises loss(X) + strength * sum over modes n of share_n * regularizer(singular values of X_(n))
    (Tomioka, Hayashi and Kashima 2010).

    Example:
        >>> round(float(tc.complete(x, tc.ADMM(strength=0.01)).fill(x)[2, 3]))
        12
    """

    max_iter: int = 2000

    patience: ClassVar[int] = 5
    takes_graphs: ClassVar[bool] = False

    def check(self, data: Observations) -> None:
        super().check(data)
        # Two iterates and the best so far, each with a dual for every mode, and a step's temporaries.
        copies = 3 * (len(self.compute_shares(data.shape)) + 1) + 5
        needed = copies * math.prod(data.shape) * data.dtype.itemsize
        advice = "CoreNORT has the same objective and never forms the tensor."
        require_memory(needed, data.device, f"ADMM on shape {data.shape}", advice)

    def start(self, problem: Problem) -> ADMMState:
        data = problem.data
        zeros = data.values.new_zeros(data.shape)
        modes = self.compute_shares(data.shape)
        form = Dense(zeros, complete_ranks(data.shape, dict.fromkeys(modes, 0)))
        spectra = dict.fromkeys(modes, zeros.new_zeros(0))
        duals = dict.fromkeys(modes, zeros)
        return ADMMState(form, torch.zeros_like(data.values), spectra, duals, math.nan, COUPLING, math.inf)

    def resume(self, problem: Problem, form: Form) -> ADMMState:
        dense = Dense(form.dense(), form.ranks)
        return replace(self.start(problem), form=dense, predicted=dense.values(problem.data.indices))

    def step(self, problem: Problem, state: ADMMState) -> ADMMState:
        moved, move = self._advance(problem, state)
        return _note_move(moved, float(move))

    def step_and_score(self, problem: Problem, state: ADMMState, scorer: Scorer) -> tuple[ADMMState, float]:
        moved, move = self._advance(problem, state)
        length, objective = scorer.read(moved.form, moved.predicted, [move, self.compute_objective(problem, moved)])
        return _note_move(moved, length), objective

    def _advance(self, problem: Problem, state: ADMMState) -> tuple[ADMMState, Tensor]:
        """Return the next state, which still has the last one's `move`, and the squared length of its own move."""
        data = problem.loss.majorise(state.predicted, problem.data)
        shares = self.compute_shares(data.shape)
        if state.strength != problem.strength:
            state = replace(_change_coupling(state, COUPLING), strength=problem.strength, move=math.inf)
        coupling = state.coupling * data.density * problem.loss.smoothness

        consensus = state.form.tensor.clone()  # equation 15
        for mode, share in shares.items():
            consensus.sub_(state.duals[mode], alpha=share)
        weights = 1.0 if data.weights is None else data.weights
        observed = tuple(data.indices)
        consensus[observed] = consensus[observed].lerp(data.values, weights / (weights + coupling))

        mean = torch.zeros_like(consensus)
        move = consensus.new_zeros(())
        spectra = {}
        duals = {mode: consensus + state.duals[mode] for mode in shares}
        copies = self._threshold_unfoldings(problem, duals, 1 / coupling)  # equation 16
        for (mode, share), (copy, shrunk) in zip(shares.items(), copies, strict=True):
            spectra[mode] = shrunk
            duals[mode].sub_(copy)  # equation 17
            mean.add_(copy, alpha=share)
            move += share * torch.dist(duals[mode], state.duals[mode]).square()
        move += torch.dist(mean, state.form.tensor).square()
        form = Dense(mean, complete_ranks(data.shape, {mode: len(values) for mode, values in spectra.items()}))
        return replace(state, form=form, predicted=form.values(data.indices), spectra=spectra, duals=duals), move

    def _threshold_unfoldings(
        self, problem: Problem, targets: dict[int, Tensor], step: float
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the proximal point of each mode's unfolding of its target, folded, and its singular values."""
        pairs = compute_batch_eigenpairs(
            [compute_gram(_unfold_wide(target, mode).T) for mode, target in targets.items()]
        )
        values = [squares.clamp(min=0).sqrt().to(problem.data.dtype) for squares, _ in pairs]
        spectra = trim_spectra([self.shrink_spectrum(problem, each, step) for each in values])
        for (mode, target), (_, vectors), own, shrunk in zip(targets.items(), pairs, values, spectra, strict=True):
            kept = vectors[:, : len(shrunk)].to(target)
            wide = _unfold_wide(target, mode)
            low_rank = torch.linalg.multi_dot([kept * (shrunk / own[: len(shrunk)]), kept.T, wide])
            yield fold(low_rank.T if _is_tall(target, mode) else low_rank, mode, target.shape), shrunk


def _is_tall(tensor: Tensor, mode: int) -> bool:
    return tensor.shape[mode] ** 2 > tensor.numel()


def _unfold_wide(tensor: Tensor, mode: int) -> Tensor:
    """Return the unfolding or its transpose, whichever has the smaller Gram matrix."""
    return unfold(tensor, mode).T if _is_tall(tensor, mode) else unfold(tensor, mode)


def _note_move(state: ADMMState, move: float) -> ADMMState:
    """Return the state with its `move` noted, and with a tighter coupling if that was longer than the last."""
    if move > state.move:
        state = _change_coupling(state, TIGHTENING * state.coupling)
    return replace(state, move=move)


def _change_coupling(state: ADMMState, coupling: float) -> ADMMState:
    """Return the state with the same multipliers under another coupling."""
    duals = {mode: dual * (state.coupling / coupling) for mode, dual in state.duals.items()}
    return replace(state, duals=duals, coupling=coupling)
