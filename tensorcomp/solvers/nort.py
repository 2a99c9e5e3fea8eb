"""NORT: Algorithm 2 of Yao, Wang, Han and Kwok, "Low-rank tensor learning with nonconvex overlapped nuclear
norm regularization", JMLR 2022."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import require_form
from tensorcomp.linalg.factorisations import compute_product_gram, compute_root_eigenvalues
from tensorcomp.linalg.multilinear import Operator, SparseUnfolding, Sum, compute_unfolded_shape, make_identity
from tensorcomp.linalg.subspace import compute_singular_triplets, run_power_iteration, with_probes
from tensorcomp.models.forms import CP, Form, UnfoldedSum
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.regularizers import LSP, Regularizer
from tensorcomp.solvers.shared.shrinkage import OverlappedSolver, ShrinkageState, trim_spectra
from tensorcomp.support.devices import require_memory
from tensorcomp.support.errors import require_flag, require_integer

# Blocks the size of a right factor that are alive at once, for each mode: three iterates and the products.
LIVE_BLOCKS = 8
# A residual that still holds signal has rows of uneven size, and the largest would enter as directions of their own.
UNEVEN_ROWS = 1.4
# The strength must stay above an unfolding's noise, where LSP's own theta would shrink weak components.
DEFAULT_REGULARIZER = LSP(theta=0.3)
# Entries are concentrated if the density around a typical one is this many times the tensor's.
CONCENTRATED = 4.0
# The modes of real patterns are not independent, so theta falls by this power of that. On the validation facts of
# FB15k-237's subgraph, powers from 1.3 to 2 do about equally well.
CORRELATED = 1.5
# A mode's fibres are nearly empty if a typical entry shares its own with fewer others than this,
FEW_OTHERS = 3.0
# with less than this share of the fibre's length,
THIN = 0.05
# and with less than this share of the others that it has along another mode.
LOPSIDED = 0.25


@dataclass(frozen=True)
class NORTState(ShrinkageState):
    """An iterate of `NORT`, with the subspaces that warm-start its next step."""

    form: UnfoldedSum  # each right factor is orthonormal
    subspaces: dict[int, Tensor]  # mode -> the last right singular vectors, those that did not survive included


@dataclass(kw_only=True, eq=False)
class NORT(OverlappedSolver[NORTState]):
    """Proximal averaging on a sparse-plus-low-rank iterate that is never folded or unfolded.

    Minimises loss(X) + strength * sum over modes n of share_n * regularizer(singular values of X_(n))
    (Yao, Wang, Han and Kwok 2022).

    Args:
        momentum: False gives the paper's sNORT.
        probes: directions tracked beyond the current rank, and so the most that it can grow in an iteration.
            A quarter of the rank is tracked if that is more.
        power_steps: power steps for each proximal step. They start from the last iteration's vectors.

    Example:
        >>> round(float(tc.complete(x, tc.NORT(strength=0.1)).fill(x)[2, 3]))
        12
    """

    regularizer: Regularizer = field(default_factory=lambda: DEFAULT_REGULARIZER)
    momentum: bool = True
    probes: int = 2
    power_steps: int = 1

    patience: ClassVar[int] = 10

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("momentum", self.momentum)
        require_integer("probes", self.probes, at_least=1)
        require_integer("power_steps", self.power_steps, at_least=1)
        self._require_room(data, self.probes)

    def adapt_options(self, data: Observations) -> Self:
        """Return the solver with its modes and theta suited to a lopsided pattern, such as a knowledge graph's.

        The iterate has a term for each penalised mode. If a mode's fibres are nearly empty, its term fits each entry by
        itself, and leaves the others no residual to learn from. And theta is in units that take the entries for evenly
        spread, so on concentrated ones LSP would be as convex as the nuclear norm.
        """
        if data.order == 2:
            return self
        regularizer, modes = self.regularizer, self.modes
        if regularizer is DEFAULT_REGULARIZER and (concentration := _measure_concentration(data)) > CONCENTRATED:
            theta = DEFAULT_REGULARIZER.theta * max(concentration**-CORRELATED, data.density)
            regularizer = LSP(float(f"{theta:.2g}"))
        if modes is None and self.mode_weights is None:
            modes = _find_shared_modes(data)
        return replace(self, regularizer=regularizer, modes=modes)

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        return UNEVEN_ROWS * super().max_strength(data, ranks)

    def start(self, problem: Problem) -> NORTState:
        values, shape = problem.data.values, problem.data.shape
        modes = tuple(self.compute_shares(shape))
        sizes = [compute_unfolded_shape(shape, mode) for mode in modes]
        lefts, rights = (tuple(values.new_zeros((size[side], 0)) for size in sizes) for side in (0, 1))
        form = UnfoldedSum(shape, modes, lefts, rights)
        spectra = dict.fromkeys(modes, values.new_zeros(0))
        return NORTState(form, torch.zeros_like(values), spectra, dict(zip(modes, rights, strict=True)))

    def resume(self, problem: Problem, form: Form) -> NORTState:
        old = require_form(form, UnfoldedSum)
        shares = self.compute_shares(form.shape)
        if old.modes != tuple(shares):
            raise ValueError(f"start penalised the modes {old.modes}, so the solver must too")
        terms = [
            CP(left.new_ones(left.shape[1]), (left, right)).as_svd(0.0)
            for left, right in zip(old.lefts, old.rights, strict=True)
        ]
        lefts = tuple(term.factors[0] * term.weights for term in terms)
        rights = tuple(term.factors[1] for term in terms)
        spectra = {mode: term.weights / share for (mode, share), term in zip(shares.items(), terms, strict=True)}
        form = UnfoldedSum(old.shape, old.modes, lefts, rights)
        return NORTState(form, form.values(problem.data.indices), spectra, dict(zip(shares, rights, strict=True)))

    def step(self, problem: Problem, state: NORTState) -> NORTState:
        data = problem.data
        # The authors' code takes this step too; the paper's bound is safe but several times slower.
        length = 1 / problem.lipschitz
        descent = -length * problem.loss.gradient(state.predicted, data)
        forms = [state.form, *problem.smoothing.compute_gradients(state.form, -length)]  # equation 44

        shares = self.compute_shares(data.shape)
        targets = {}
        for mode in shares:
            low_rank = [part for form in forms for part in form.list_unfoldings(mode)]
            targets[mode] = Sum([SparseUnfolding(get_pattern(data), descent, mode), *low_rank])
        triplets = compute_singular_triplets(
            [self._project(problem, targets[mode], state.subspaces[mode]) for mode in shares]
        )
        shrunk = trim_spectra([self.shrink_spectrum(problem, each.values, length) for each in triplets])

        spectra = dict(zip(shares, shrunk, strict=True))
        lefts, rights, subspaces = [], [], {}
        for mode, share in shares.items():
            left, _, right = triplets.pop(0)
            rank = len(spectra[mode])
            lefts.append(left[:, :rank] * (share * spectra[mode]))
            subspaces[mode] = right = self._track_subspace(problem, targets[mode], right, rank)
            rights.append(right[:, :rank])  # a view, so that the vectors are held once
        form = UnfoldedSum(data.shape, tuple(spectra), tuple(lefts), tuple(rights))
        return NORTState(form, form.values(data.indices), spectra, subspaces)

    def extrapolate(self, state: NORTState, previous: NORTState, momentum: float) -> NORTState | None:
        if not self.momentum:
            return None
        new, old = state.form, previous.form
        ahead = [(1 + momentum) * left for left in new.lefts]
        behind = [-momentum * left for left in old.lefts]
        shares = self.compute_shares(new.shape)
        grams = [
            compute_product_gram([ahead[term], behind[term]], [new.rights[term], old.rights[term]])
            for term in range(len(shares))
        ]
        spectra = {
            mode: values / shares[mode] for mode, values in zip(shares, compute_root_eigenvalues(grams), strict=True)
        }
        # Two terms a mode (equation 30): joining them would copy the right factors, which are most of the memory.
        form = UnfoldedSum(new.shape, new.modes * 2, (*ahead, *behind), new.rights + old.rights)
        return NORTState(form, previous.predicted.lerp(state.predicted, 1 + momentum), spectra, state.subspaces)

    def _project(self, problem: Problem, target: Operator, subspace: Tensor) -> tuple[Tensor, Tensor]:
        """Run the power method on `target` from the last `subspace`, for `compute_singular_triplets` to finish."""
        rows, columns = target.shape
        if subspace.shape[1] == 0:
            subspace = self._track_subspace(problem, target, subspace, 0)
        if subspace.shape[1] == rows <= columns:  # the whole space needs no search
            return run_power_iteration(target, make_identity(rows, subspace), 1)
        return run_power_iteration(target, target.times(subspace), self.power_steps)

    def _track_subspace(self, problem: Problem, target: Operator, right: Tensor, rank: int) -> Tensor:
        """Return the first `rank` vectors and the probes, with new random ones in place of those that survived."""
        width = min(rank + max(self.probes, rank // 4), *target.shape)
        if width > right.shape[1]:
            self._require_room(problem.data, width)
        return with_probes(right, width, problem.generator)

    def _require_room(self, data: Observations, width: int) -> None:
        """Raise if subspaces of this `width` would not fit in memory."""
        sizes = [compute_unfolded_shape(data.shape, mode) for mode in self.compute_shares(data.shape)]
        needed = LIVE_BLOCKS * sum(columns * min(width, rows) for rows, columns in sizes) * data.dtype.itemsize
        purpose = f"NORT at rank {width} on shape {data.shape}"
        require_memory(needed, data.device, purpose, "CoreNORT has the same objective and needs far less.")


def _measure_concentration(data: Observations) -> float:
    """Return the density around a typical entry over the tensor's, as if the modes were independent."""
    counts = [get_pattern(data).count_slice_entries(mode).double() for mode in range(data.order)]
    return math.prod(float((each > 0).sum() * (each * (each - 1)).sum()) / data.count**2 for each in counts)


def _find_shared_modes(data: Observations) -> list[int] | None:
    """Return the modes whose fibres are not nearly empty, or None if that is all of them or too few."""
    others = [_count_fibre_neighbours(data, mode) for mode in range(data.order)]
    limits = (min(FEW_OTHERS, THIN * size, LOPSIDED * max(others)) for size in data.shape)
    modes = [mode for mode, limit in enumerate(limits) if others[mode] >= limit]
    if 2 <= len(modes) < data.order and max(others) > FEW_OTHERS:
        return modes
    return None


def _count_fibre_neighbours(data: Observations, mode: int) -> float:
    """Return how many other entries share a typical entry's fibre along `mode`."""
    lengths = torch.bincount(kernels.group_fibres(data, mode).begins.cumsum(0))
    return float((lengths * (lengths - 1)).sum()) / data.count
