"""Moves on a Tucker model with orthonormal factors, for the solvers that keep one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import conjugate_gradient, left_singular, qr, solve_positive
from tensorcomp.linalg.multilinear import mode_product, unfold
from tensorcomp.linalg.subspace import gaussian, leading_eigenvectors
from tensorcomp.losses import weigh
from tensorcomp.models.forms import Tucker
from tensorcomp.observations import Observations, pattern_of

# Blocks in the Krylov space that new directions come from. Sweeps refine them, so they can be rough.
# With less than an entry a fibre, steps are cheap, the spectral gap is narrow, and all depends on the start.
KRYLOV_STEPS = 4
SPARSE_KRYLOV_STEPS = 12


def empty_tucker(data: Observations) -> Tucker:
    """The zero tensor, of rank 0."""
    return Tucker(
        data.values.new_zeros((0,) * data.order), tuple(data.values.new_zeros((size, 0)) for size in data.shape)
    )


def solve_factor(data: Observations, model: Tucker, mode: int, ridge: Tensor) -> Tucker:
    """Fit each row a of one factor by least squares with the penalty a @ ridge @ a / 2; then make it orthonormal."""
    design = kernels.tucker_design(model.core, model.factors, mode, data.count)
    rows = [solve_positive(grams + ridge, moments) for grams, moments in kernels.row_systems(data, design, mode)]
    factor, triangle = qr(torch.cat(rows))
    return model.with_factor(mode, factor, mode_product(model.core, triangle, mode))


def solve_core(data: Observations, model: Tucker, ridge: Tensor, steps: int) -> Tucker:
    """Move the core towards its least-squares fit with the penalty (ridge * core^2).sum() / 2."""

    def project(coefficients: Tensor) -> Tensor:
        return kernels.core_adjoint(data.indices, weigh(coefficients, data), model.factors)

    def curvature(direction: Tensor) -> Tensor:
        return project(kernels.tucker_values(data.indices, direction, model.factors)) + ridge * direction

    descent = project(data.values - model.values(data.indices)) - ridge * model.core
    # Orthonormal factors keep about this share of a core's energy on the observed entries.
    typical = data.density if data.weights is None else data.density * data.weights.mean()
    return Tucker(model.core + conjugate_gradient(curvature, descent, typical + ridge, steps), model.factors)


def rotate_to_hosvd(model: Tucker, floor: float) -> tuple[Tucker, dict[int, Tensor]]:
    """The higher-order SVD without the directions whose singular values are at most `floor`, and those values."""
    while True:
        ranks, spectra = model.ranks, {}
        for mode, factor in enumerate(model.factors):
            values, vectors = left_singular(unfold(model.core, mode))
            rank = len(values) - int((values <= floor).sum())  # NaN stays, for the loop to find
            spectra[mode], vectors = values[:rank], vectors[:, :rank]
            model = model.with_factor(mode, factor @ vectors, mode_product(model.core, vectors.T, mode))
        if model.ranks == ranks:  # otherwise a later cut has changed the earlier spectra
            return model, spectra


def widen(
    model: Tucker, data: Observations, residual: Tensor, ranks: Sequence[int], generator: torch.Generator
) -> Tucker:
    """The same tensor at higher `ranks`, with new directions from the spectrum of the residual (Cai et al. 2019)."""
    # Products of factors have heavy tails, and the largest entries would each draw an eigenvector to themselves.
    residual, factors = torch.tanh(residual / residual.abs().mean().clamp(min=torch.finfo(residual.dtype).tiny)), []
    for mode, (factor, rank) in enumerate(zip(model.factors, ranks, strict=True)):
        if factor.shape[1] == 0:  # on the sparsest data, only the means of slices can be found at first
            factor = factor.new_full((len(factor), 1), 1 / math.sqrt(len(factor)))
        if rank > factor.shape[1]:
            guess = gaussian(len(factor), rank - factor.shape[1], factor, generator)
            apply = kernels.hollow_gram(pattern_of(data), residual, mode)
            steps = KRYLOV_STEPS if data.density * len(factor) >= 1 else SPARSE_KRYLOV_STEPS
            factor = torch.cat([factor, leading_eigenvectors(apply, guess, factor, steps)], 1)
        factors.append(factor)
    core = model.core.new_zeros([factor.shape[1] for factor in factors])
    core[tuple(slice(rank) for rank in model.ranks)] = model.core
    return Tucker(core, tuple(factors))
