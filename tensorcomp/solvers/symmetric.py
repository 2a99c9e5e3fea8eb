"""Algorithms 1 to 3 of Cai, Li, Poor and Chen, "Nonconvex low-rank symmetric tensor completion from noisy
data", 2019."""

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State, require_form
from tensorcomp.linalg.subspace import draw_gaussian, find_leading_eigenvectors
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations, Pattern, assemble, get_pattern
from tensorcomp.observations.checks import find_first_true
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns
from tensorcomp.support.errors import DataWarning, require_flag, require_integer, warn

# The paper's step, for factors of length 1.
STEP = 0.2
# The paper's number L of restarts.
RESTARTS = 64
# The paper's pruning threshold: a component is kept if its cosines with the others are this far below 1.
PRUNING = 0.4
# Without a rank, components are retrieved one at a time from a subspace of this width.
WIDTH = 4
# The blocks of the Krylov space in which that subspace is found.
KRYLOV_STEPS = 10
# The power steps for each restart's top singular vector.
POWER_STEPS = 8
# A step that raises the loss is halved at most this often, and then given up.
HALVINGS = 20
# Permutations of an entry may differ by this share of the data's size: rounding, but no noise of their own.
SYMMETRY_TOLERANCE = 1e-4


@dataclass(frozen=True)
class SymmetricState(State):
    """An iterate of `SymmetricGD`."""

    form: CP  # weights of 1, and one factor three times


@dataclass(kw_only=True, eq=False)
class SymmetricGD(Solver[SymmetricState]):
    """Gradient descent on the factor of a symmetric three-way CP model, from a spectral start. It has no penalty.

    Minimises the sum over the entries of (sum_r U[i, r] U[j, r] U[k, r] - value)^2 (Cai, Li, Poor and Chen 2019).
    An entry may be given in one permutation or in several.

    Args:
        rank: the number of components. None adds them while the error on held-out entries falls.
        accelerated: scales the gradient by the factor's Gram matrix, so that weak components converge as fast as
            strong ones. False is the paper's plain gradient.

    Example:
        >>> u = torch.arange(1.0, 7.0)
        >>> cube = torch.einsum("i,j,k->ijk", u, u, u)
        >>> cube[2, 2, 2] = torch.nan
        >>> round(float(tc.complete(cube, tc.SymmetricGD(rank=1)).fill(cube)[2, 2, 2]))
        27
    """

    rank: int | None = None
    accelerated: bool = True

    patience: ClassVar[int] = 2
    centres_beyond: ClassVar[float] = 10.0
    empty_slices: ClassVar[float] = 1.0  # the modes share their numbering

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("accelerated", self.accelerated)
        if self.rank is not None:
            require_integer("rank", self.rank, at_least=1)
            if self.max_rank is not None and self.rank > self.max_rank:
                raise ValueError(f"rank must be at most max_rank={self.max_rank}, got {self.rank}")
        if self.strength is not None:
            raise ValueError(f"SymmetricGD has no penalty, so strength must be None, got {self.strength}. Set rank.")
        if not self.loss.entry_loss.gaussian:
            raise ValueError(f"SymmetricGD takes only Square(). For {type(self.loss).__name__}, use GCG or CoreNORT.")
        if data.order != 3 or len(set(data.shape)) > 1:
            raise ValueError(f"SymmetricGD needs a symmetric tensor of shape (d, d, d), got {data.shape}. Use GCG.")
        unseen = torch.bincount(data.indices.flatten(), minlength=data.shape[0]) == 0
        if unseen.any():
            index = find_first_true(unseen)
            warn(f"index {index} is in no entry of any mode, so nothing is learned of it", DataWarning)

    def prepare(self, data: Observations) -> Observations:
        """Return one entry for each set of permutations, with ascending indices. Raise if their values differ."""
        ascending = data.indices.sort(0).values
        order = sort_lexicographically(ascending, data.shape, range(data.order))
        ascending, values = take_columns(ascending, order), data.values[order]
        begins = mark_group_starts(ascending, range(data.order))
        spread = values.double().std(correction=0) + 1e-3 * values.abs().max()
        if (clashes := ~begins[1:] & (values.diff().abs() > SYMMETRY_TOLERANCE * spread)).any():
            pair = [int(order[find_first_true(clashes) + offset]) for offset in (0, 1)]
            found = " and ".join(f"{tuple(data.indices[:, at].tolist())} is {float(data.values[at]):g}" for at in pair)
            raise ValueError(f"SymmetricGD needs symmetric data, but {found}. Average the permutations, or use GCG.")
        weights = None if data.weights is None else data.weights[order][begins]
        pattern = Pattern(ascending[:, begins].contiguous(), data.shape, None, data.axes)
        return assemble(pattern, values[begins], weights)

    def get_given_strength(self, data: Observations) -> float | None:
        return None if self.rank is None else 0.0

    def start(self, problem: Problem) -> SymmetricState:
        return _make_state(problem, problem.data.values.new_zeros((problem.data.shape[0], 0)))

    def resume(self, problem: Problem, form: Form) -> SymmetricState:
        return _make_state(problem, require_form(form, CP).factors[0])

    def grow(self, problem: Problem, state: SymmetricState) -> SymmetricState | None:
        data, factor = problem.data, state.form.factors[0]
        room = (self.rank or self.max_rank or math.inf) - factor.shape[1]
        if room <= 0:
            return None
        count = int(room) if self.rank else 1
        width = count if self.rank else WIDTH
        residual = assemble(
            get_pattern(data), -problem.loss.gradient(state.predicted, data) / _compute_sampling_rate(data), None
        )
        return _make_state(
            problem, torch.cat([factor, _retrieve_components(residual, count, width, problem.generator)], 1)
        )

    def step(self, problem: Problem, state: SymmetricState) -> SymmetricState:
        data, factor = problem.data, state.form.factors[0]
        if factor.shape[1] == 0:
            return state
        slopes = assemble(get_pattern(data), problem.loss.gradient(state.predicted, data), None)
        pulls = torch.stack([kernels.compute_mttkrp(slopes, [factor] * 3, mode) for mode in range(3)])
        gradient = 2 / _compute_sampling_rate(data) * pulls.sum(0)
        if self.accelerated:
            grams = (factor.T @ factor).square().expand(len(factor), -1, -1)
            direction = kernels.solve_rows(kernels.Systems(grams, gradient))
            units = torch.nn.functional.normalize(factor, dim=0)
            # A component's length is three times as stiff as its direction.
            move = 4 * STEP * (direction - 2 / 3 * units * (units * direction).sum(0))
        else:
            move = STEP / factor.norm(dim=0).max() ** 4 * gradient  # the printed step of 0.2 diverges
        loss = problem.loss.value(state.predicted, data)
        for halvings in range(HALVINGS):
            moved = _make_state(problem, factor - move / 2**halvings)
            if problem.loss.value(moved.predicted, data) <= loss:
                return moved
        return state


def _make_state(problem: Problem, factor: Tensor) -> SymmetricState:
    form = CP(factor.new_ones(factor.shape[1]), (factor,) * 3)
    return SymmetricState(form, form.values(problem.data.indices))


def _compute_sampling_rate(data: Observations) -> float:
    """Return the sampling rate p, which is the share of the sets of permutations that are observed."""
    return data.count / math.comb(data.shape[0] + 2, 3)


def _retrieve_components(residual: Observations, count: int, width: int, generator: torch.Generator) -> Tensor:
    """Return a factor with up to `count` components of the symmetric tensor that `residual` estimates without bias."""
    tensor = _expand_permutations(residual)
    size = residual.shape[0]
    guess = draw_gaussian(size, min(width, size), tensor.values, generator)
    apply = kernels.make_hollow_gram(tensor, 0)
    subspace = find_leading_eigenvectors(apply, guess, guess[:, :0], KRYLOV_STEPS)  # Algorithm 2
    thetas = subspace @ draw_gaussian(subspace.shape[1], RESTARTS, subspace, generator)  # equation 7a

    def find_leading(avoid: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the top singular value and vector of each M = T x_3 theta, all at once, without forming any."""
        vectors = thetas if avoid is None else draw_gaussian(size, RESTARTS, thetas, generator)
        for _ in range(POWER_STEPS):
            vectors = kernels.compute_mttkrp(
                tensor, [vectors, torch.nn.functional.normalize(vectors, dim=0), thetas], 0
            )
            if avoid is not None:
                vectors = vectors - avoid * (avoid * vectors).sum(0)
        return vectors.norm(dim=0), torch.nn.functional.normalize(vectors, dim=0)

    first, vectors = find_leading(None)
    gaps = first - find_leading(vectors)[0]
    sizes = (kernels.compute_mttkrp(tensor, [vectors] * 3, 0) * vectors).sum(0)
    overlaps = (vectors.T @ vectors).abs().tolist()
    kept: list[int] = []
    for restart in gaps.argsort(descending=True, stable=True).tolist():  # PRUNE
        if len(kept) < count and all(overlaps[restart][other] <= 1 - PRUNING for other in kept):
            kept.append(restart)
    return (vectors * sizes.sign() * sizes.abs() ** (1 / 3))[:, kept]


def _expand_permutations(data: Observations) -> Observations:
    """Return the entries with each of them in every distinct permutation of its indices."""
    indices = torch.cat([data.indices[list(order)] for order in itertools.permutations(range(3))], 1)
    order = sort_lexicographically(indices, data.shape, range(3))
    indices = take_columns(indices, order)
    begins = mark_group_starts(indices, range(3))
    return assemble(Pattern(indices[:, begins].contiguous(), data.shape), data.values.repeat(6)[order][begins], None)
