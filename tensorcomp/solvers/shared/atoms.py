"""Rank-one tensors that correlate best with a sparse tensor: its spectral norm, which can only be approximated."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tensorcomp import kernels
from tensorcomp.linalg.multilinear import dense_mttkrp
from tensorcomp.linalg.subspace import gaussian
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.solvers.shared.spectral_start import leading_directions

# Starts taken from the spectrum. With one slice and one constant start, they fill a vector of 8.
SPECTRAL_STARTS = 6
# The dense core on the spectral directions has at most about this many numbers.
LARGEST_CORE = 4096
# Rounds of block ascent, on that core and then on the entries.
CORE_ROUNDS = 6
ROUNDS = 5
# For a matrix the ascent is the power method: slow at a narrow gap, but it reaches the true maximum.
MATRIX_ROUNDS = 25
# Atoms more alike than this are one atom, found twice.
SAME = 0.5
# Rounds in which many atoms are fitted together, and the ridge that keeps pairs of them from cancelling.
JOINT_ROUNDS = 4
APART = 0.1

Contraction = Callable[[Sequence[Tensor], int], Tensor]


def ascend(contract: Contraction, starts: Sequence[Tensor], rounds: int) -> CP:
    """Block ascent on <tensor, atom>, from each column of `starts`. The weights are those inner products."""
    factors = list(starts)
    for _ in range(rounds):
        for mode in range(len(factors)):
            pull = contract(factors, mode)
            factors[mode] = normalize(pull, dim=0, eps=torch.finfo(pull.dtype).tiny)
    return CP(pull.norm(dim=0), tuple(factors))


def distinct(atoms: CP) -> CP:
    """The atoms in descending order of weight, without repeats."""
    alike = (atoms.multiply_grams().abs() > SAME).tolist()
    kept: list[int] = []
    for atom in atoms.weights.argsort(descending=True, stable=True).tolist():
        if not any(alike[atom][other] for other in kept):
            kept.append(atom)
    return atoms.select(kept)


def find_atoms(
    sparse: Observations, generator: torch.Generator, slices: int | None, spectral: bool, low_rank: Sequence[CP] = ()
) -> CP:
    """Distinct local maxima for `sparse` plus `low_rank`.

    They start from the best of so many `slices` (None: all), and if asked from the spectrum.
    """

    def contract(factors: Sequence[Tensor], mode: int) -> Tensor:
        return sum((part.mttkrp(factors, mode) for part in low_rank), kernels.mttkrp(sparse, factors, mode))

    starts = [kernels.best_slice(get_pattern(sparse), sparse.values, slices, generator)] if slices != 0 else []
    if spectral:
        starts.append([sparse.values.new_full((size, 1), size**-0.5) for size in sparse.shape])
        starts.append(list(_spectral_starts(sparse, generator)))
    columns = [torch.cat(parts, 1) for parts in zip(*starts, strict=True)]
    return distinct(ascend(contract, columns, MATRIX_ROUNDS if sparse.order == 2 else ROUNDS))


def many_atoms(sparse: Observations, count: int, generator: torch.Generator) -> CP:
    """`count` different atoms: the local maxima that the spectrum leads to, and others that fit what those leave."""
    found = find_atoms(sparse, generator, 0, True) if sparse.order > 2 else None
    factors = [gaussian(size, count, sparse.values, generator) for size in sparse.shape]
    for mode, known in enumerate(found.factors if found else ()):
        factors[mode] = torch.cat([known, normalize(factors[mode], dim=0)], 1)[:, :count]
    # Alternating least squares with the gaps as zeros. On a matrix, that is subspace iteration.
    atoms, ridge = CP(sparse.values.new_ones(count), tuple(factors)), APART * torch.eye(count, device=sparse.device)
    for mode in list(range(sparse.order)) * (0 if found and found.rank >= count else JOINT_ROUNDS):
        pull = kernels.mttkrp(sparse, atoms.factors, mode)
        fitted = torch.linalg.solve_ex(atoms.multiply_grams(mode) + ridge, pull, left=False)[0].nan_to_num(0, 0, 0)
        atoms = atoms.with_factor(mode, fitted, torch.ones_like(atoms.weights)).normalise()
    return replace(atoms, weights=(kernels.mttkrp(sparse, atoms.factors, 0) * atoms.factors[0]).sum(0))


def _spectral_starts(sparse: Observations, generator: torch.Generator) -> tuple[Tensor, ...]:
    """The best atoms within each mode's leading directions."""
    width = max(2, min(SPECTRAL_STARTS, int(LARGEST_CORE ** (1 / sparse.order))))
    bases = [
        leading_directions(sparse, mode, sparse.values.new_zeros((size, 0)), min(width, size), generator)
        for mode, size in enumerate(sparse.shape)
    ]
    core = kernels.core_adjoint(get_pattern(sparse), sparse.values, bases)
    guesses = [gaussian(rank, 4 * SPECTRAL_STARTS, core, generator) for rank in core.shape]
    atoms = distinct(ascend(lambda factors, mode: dense_mttkrp(core, factors, mode), guesses, CORE_ROUNDS))
    return tuple(basis @ factor[:, :SPECTRAL_STARTS] for basis, factor in zip(bases, atoms.factors, strict=True))
