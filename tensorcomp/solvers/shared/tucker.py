"""Moves on a Tucker model with orthonormal factors, for the solvers that keep one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.scoring import read_all
from tensorcomp.engine.smoothing import Smoothing
from tensorcomp.linalg.factorisations import conjugate_gradient, left_singular_of_each, qr
from tensorcomp.linalg.multilinear import along, mode_product, unfold, without
from tensorcomp.linalg.subspace import with_probes
from tensorcomp.models.forms import Tucker
from tensorcomp.observations import Observations, assemble, get_pattern, sum_entries, weigh
from tensorcomp.solvers.shared.rows import Coupling, solve_rows
from tensorcomp.solvers.shared.spectral_start import leading_directions

# Growth adds half of the rank, and at least this many directions.
LEAST_GROWTH = 4
# Growth stops at a core of this many numbers, where a sweep would cost more than any other solver's.
LARGEST_CORE = 2**18


def empty_tucker(data: Observations) -> Tucker:
    """The zero tensor, of rank 0."""
    return Tucker(
        data.values.new_zeros((0,) * data.order), tuple(data.values.new_zeros((size, 0)) for size in data.shape)
    )


def max_strength(data: Observations, ranks: tuple[int, ...], shares: dict[int, float]) -> float:
    """Noise enters as a rank-one tensor, or in one mode within the others' subspaces: far less than an unfolding's."""
    norms = [sum(map(math.sqrt, data.shape))]
    for mode, share in shares.items():
        if 0 < ranks[mode] < min(data.shape[mode], columns := math.prod(without(ranks, mode))):
            norms.append((math.sqrt(data.shape[mode]) + math.sqrt(columns)) / share)
    return math.sqrt(data.density) * max(norms)


def solve_factor(data: Observations, smoothing: Smoothing, model: Tucker, mode: int, ridge: Tensor) -> Tucker:
    """Fit each row a of one factor by least squares with the penalty a @ ridge @ a / 2; then make it orthonormal."""
    unfolded, coupling = unfold(model.core, mode), None
    for other, term in smoothing.modes.items():
        if other == mode:
            coupling = Coupling(term, unfolded @ unfolded.T, model.factors[mode])
        else:
            rough = mode_product(model.core, smoothing.project(other, model.factors[other]), other)
            ridge = ridge + unfold(rough, mode) @ unfolded.T
    design = kernels.tucker_design(model.core, model.factors, mode, data.count)
    factor, triangle = qr(solve_rows(data, design, mode, ridge, coupling))
    return model.with_factor(mode, factor, mode_product(model.core, triangle, mode))


def solve_core(data: Observations, smoothing: Smoothing, model: Tucker, ridge: Tensor, steps: int) -> Tucker:
    """Move the core towards its least-squares fit with the penalty (ridge * core^2).sum() / 2."""
    rough = {mode: smoothing.project(mode, model.factors[mode]) for mode in smoothing.modes}

    def project(coefficients: Tensor) -> Tensor:
        return kernels.core_adjoint(get_pattern(data), weigh(coefficients, data), model.factors)

    def penalise(core: Tensor) -> Tensor:
        return sum((mode_product(core, matrix, mode) for mode, matrix in rough.items()), ridge * core)

    def curvature(direction: Tensor) -> Tensor:
        return project(kernels.tucker_values(data.indices, direction, model.factors)) + penalise(direction)

    descent = project(data.values - model.values(data.indices)) - penalise(model.core)
    # Orthonormal factors keep about this share of a core's energy on the observed entries.
    typical = (
        data.density
        if data.weights is None
        else data.density * (sum_entries(data.weights, data) / data.count).to(data.dtype)
    )
    diagonal = sum((along(matrix.diagonal(), mode, data.order) for mode, matrix in rough.items()), typical + ridge)
    move = conjugate_gradient(curvature, descent, lambda residual: residual / diagonal, steps)
    return Tucker(model.core + move, model.factors)


def rotate_to_hosvd(model: Tucker, floor: float) -> tuple[Tucker, dict[int, Tensor]]:
    """The higher-order SVD without the directions whose singular values are at most `floor`, and those values."""
    while True:
        ranks, spectra = model.ranks, {}
        pairs = left_singular_of_each([unfold(model.core, mode) for mode in range(len(ranks))])
        faint = read_all([(values <= floor).sum() for values, _ in pairs])  # NaN stays, for the loop to find
        for mode, (values, vectors) in enumerate(pairs):
            rank = len(values) - int(faint[mode])
            spectra[mode], vectors = values[:rank], vectors[:, :rank]
            model = model.with_factor(mode, model.factors[mode] @ vectors, mode_product(model.core, vectors.T, mode))
        if model.ranks == ranks:  # otherwise a cut has changed the other modes' spectra
            return model, spectra


def wider_ranks(shape: tuple[int, ...], ranks: tuple[int, ...], max_rank: int | None) -> tuple[int, ...]:
    """The ranks after a growth, within the shape, `max_rank` and the largest core."""
    limits = [min(size, math.prod(without(shape, mode)), max_rank or size) for mode, size in enumerate(shape)]
    goals = [min(limit, rank + max(LEAST_GROWTH, rank // 2)) for rank, limit in zip(ranks, limits, strict=True)]
    wider = [max(rank, 1) for rank in ranks]
    while growing := [mode for mode, goal in enumerate(goals) if wider[mode] < goal]:
        mode = min(growing, key=lambda mode: wider[mode] - ranks[mode])
        if math.prod(without(wider, mode)) * (wider[mode] + 1) > LARGEST_CORE:
            break
        wider[mode] += 1
    return tuple(wider)


def widen(
    model: Tucker, data: Observations, residual: Tensor | None, ranks: Sequence[int], generator: torch.Generator
) -> Tucker:
    """The same tensor at higher `ranks`, with new directions from the spectrum of the residual, or random ones."""
    factors = []
    for mode, (factor, rank) in enumerate(zip(model.factors, ranks, strict=True)):
        # On the sparsest data, only the means of slices can be found at first. But a mean may be zero, so the
        # constant is never the only direction.
        if factor.shape[1] == 0 and rank > 1:
            factor = factor.new_full((len(factor), 1), 1 / math.sqrt(len(factor)))
        if rank > factor.shape[1] > 0 and residual is not None and data.density * len(factor) < 1:
            sums = kernels.slice_sums(get_pattern(data), residual, mode)  # fibres may be too empty for a spectrum
            factor = qr(torch.cat([factor, sums[:, None]], 1))[0]
        if rank > factor.shape[1] and residual is None:
            factor = qr(with_probes(factor, rank, generator))[0]
        elif rank > factor.shape[1] and residual is not None:
            sparse = assemble(get_pattern(data), residual, None)
            factor = torch.cat([factor, leading_directions(sparse, mode, factor, rank - factor.shape[1], generator)], 1)
        factors.append(factor)
    core = model.core.new_zeros([factor.shape[1] for factor in factors])
    core[tuple(slice(rank) for rank in model.ranks)] = model.core
    return Tucker(core, tuple(factors))
