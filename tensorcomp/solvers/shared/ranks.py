"""Changing a model's rank: new directions and atoms from a sparse residual, and where to cut off a faint tail.

An atom is a rank-one tensor. The one that correlates best with a tensor gives its spectral norm, and can only be
approximated.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tensorcomp import kernels
from tensorcomp.linalg.multilinear import compute_dense_mttkrp
from tensorcomp.linalg.subspace import draw_gaussian, find_leading_eigenvectors
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, get_pattern, sum_in_chunks
from tensorcomp.support.devices import allocate

# Starts taken from the spectrum. With one slice and one constant start, they fill a vector of 8.
SPECTRAL_STARTS = 6
# The dense core on the spectral directions has at most about this many numbers.
LARGEST_CORE = 4096
# Rounds of block ascent on that core.
CORE_ROUNDS = 6
# Rounds of block ascent on the entries, which follow.
ROUNDS = 5
# For a matrix the ascent is the power method: slow at a narrow gap, but it reaches the true maximum.
MATRIX_ROUNDS = 25
# Atoms more alike than this are one atom, found twice.
SAME = 0.5
# Rounds in which many atoms are fitted together.
JOINT_ROUNDS = 4
# The ridge that keeps pairs of them from cancelling.
APART = 0.1

Contraction = Callable[[Sequence[Tensor], int], Tensor]
# Blocks in the Krylov space that directions come from. Solvers refine them, so they can be rough.
KRYLOV_STEPS = 4
# With less than an entry a fibre, steps are cheap, the spectral gap is narrow, and all depends on the start.
SPARSE_KRYLOV_STEPS = 12
# A gap in a spectrum is a fall by this factor.
GAP = 4.0
# At most this share of the sum of squares may lie beyond it.
FAINT = 0.02


def ascend(contract: Contraction, starts: Sequence[Tensor], rounds: int) -> CP:
    """Run block ascent on <tensor, atom> from each column of `starts`. Return the atoms, weighted by that product."""
    factors = list(starts)
    for _ in range(rounds):
        for mode in range(len(factors)):
            pull = contract(factors, mode)
            factors[mode] = normalize(pull, dim=0, eps=torch.finfo(pull.dtype).tiny)
    return CP(pull.norm(dim=0), tuple(factors))


def drop_repeated_atoms(atoms: CP) -> CP:
    """Return the atoms in descending order of weight, without repeats."""
    alike = (atoms.multiply_grams().abs() > SAME).tolist()
    kept: list[int] = []
    for atom in atoms.weights.argsort(descending=True, stable=True).tolist():
        if not any(alike[atom][other] for other in kept):
            kept.append(atom)
    return atoms.select(kept)


def find_atoms(
    sparse: Observations, generator: torch.Generator, slices: int | None, spectral: bool, low_rank: Sequence[CP] = ()
) -> CP:
    """Return distinct atoms that are local maxima for `sparse` plus `low_rank`, the best first.

    They start from the best of so many `slices` (None: all), and if asked from the spectrum.
    """

    def contract(factors: Sequence[Tensor], mode: int) -> Tensor:
        return sum(
            (part.compute_mttkrp(factors, mode) for part in low_rank), kernels.compute_mttkrp(sparse, factors, mode)
        )

    starts = [kernels.find_best_slice(get_pattern(sparse), sparse.values, slices, generator)] if slices != 0 else []
    if spectral:
        starts.append([sparse.values.new_full((size, 1), size**-0.5) for size in sparse.shape])
        starts.append(list(_find_spectral_starts(sparse, generator)))
    columns = [torch.cat(parts, 1) for parts in zip(*starts, strict=True)]
    return drop_repeated_atoms(ascend(contract, columns, MATRIX_ROUNDS if sparse.order == 2 else ROUNDS))


def fit_many_atoms(sparse: Observations, count: int, generator: torch.Generator) -> CP:
    """Return `count` different atoms: the local maxima that the spectrum leads to, and others that fit the rest."""
    found = find_atoms(sparse, generator, 0, True) if sparse.order > 2 else None
    factors = [draw_gaussian(size, count, sparse.values, generator) for size in sparse.shape]
    for mode, known in enumerate(found.factors if found else ()):
        factors[mode] = torch.cat([known, normalize(factors[mode], dim=0)], 1)[:, :count]
    # Alternating least squares with the gaps as zeros. On a matrix, that is subspace iteration.
    atoms = CP(sparse.values.new_ones(count), tuple(factors))
    ridge = APART * torch.eye(count, device=sparse.device)
    rounds = 0 if found and found.rank >= count else JOINT_ROUNDS
    for mode in list(range(sparse.order)) * rounds:
        pull = kernels.compute_mttkrp(sparse, atoms.factors, mode)
        fitted = torch.linalg.solve_ex(atoms.multiply_grams(mode) + ridge, pull, left=False)[0].nan_to_num(0, 0, 0)
        atoms = atoms.with_factor(mode, fitted, torch.ones_like(atoms.weights)).normalise()
    return replace(atoms, weights=(kernels.compute_mttkrp(sparse, atoms.factors, 0) * atoms.factors[0]).sum(0))


def _find_spectral_starts(sparse: Observations, generator: torch.Generator) -> tuple[Tensor, ...]:
    """Return the factors of the best atoms within each mode's leading directions."""
    width = max(2, min(SPECTRAL_STARTS, int(LARGEST_CORE ** (1 / sparse.order))))
    bases = [
        find_leading_directions(sparse, mode, sparse.values.new_zeros((size, 0)), min(width, size), generator)
        for mode, size in enumerate(sparse.shape)
    ]
    core = kernels.project_to_core(get_pattern(sparse), sparse.values, bases)
    guesses = [draw_gaussian(rank, 4 * SPECTRAL_STARTS, core, generator) for rank in core.shape]
    atoms = drop_repeated_atoms(
        ascend(lambda factors, mode: compute_dense_mttkrp(core, factors, mode), guesses, CORE_ROUNDS)
    )
    return tuple(basis @ factor[:, :SPECTRAL_STARTS] for basis, factor in zip(bases, atoms.factors, strict=True))


def find_leading_directions(
    sparse: Observations, mode: int, avoid: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Return `count` orthonormal directions (size, count) for a mode, orthogonal to the orthonormal `avoid`.

    They come from the Gram matrix of the unfolding without its diagonal (Cai et al. 2019).
    """
    values, size = sparse.values, sparse.shape[mode]
    total = sum_in_chunks(lambda part, _: part.abs(), values, sparse)
    typical = (total / sparse.count).clamp(min=torch.finfo(values.dtype).tiny)
    steps = KRYLOV_STEPS if sparse.density * size >= 1 else SPARSE_KRYLOV_STEPS
    # Products of factors have heavy tails, and the largest entries would each draw an eigenvector to themselves.
    apply = kernels.make_hollow_gram(
        sparse, mode, lambda entries: torch.div(entries, typical, out=allocate(entries.shape, entries)).tanh_()
    )
    return find_leading_eigenvectors(apply, draw_gaussian(size, count, values, generator), avoid, steps)


def find_rank_at_gap(sizes: Tensor) -> int:
    """Return how many of the descending `sizes` come before their widest gap, or all of them if there is none."""
    if len(sizes) < 2:
        return len(sizes)
    tails = sizes.square().flip(0).cumsum(0).flip(0)
    falls = (sizes[:-1] / sizes[1:]).nan_to_num(0) * (tails[1:] <= FAINT * tails[0])
    widest, place = falls.max(0)
    return int((place + 1).where(widest >= GAP, len(sizes)))
