"""Fitting a model's factors by least squares, and the other moves on a Tucker model with orthonormal factors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Roughness, Smoothing
from tensorcomp.engine.solver import read_all
from tensorcomp.kernels.designs import Design
from tensorcomp.linalg.factorisations import compute_left_svds, compute_qr, make_positive_solver, run_conjugate_gradient
from tensorcomp.linalg.multilinear import broadcast_along, drop_modes, multiply_mode, unfold
from tensorcomp.linalg.subspace import with_probes
from tensorcomp.models.forms import Tucker
from tensorcomp.observations import Observations, assemble, get_pattern, sum_entries, weigh
from tensorcomp.solvers.shared.ranks import find_leading_directions

# Growth adds half of the rank, and at least this many directions.
LEAST_GROWTH = 4
# Growth stops at a core of this many numbers, where a sweep would cost more than any other solver's.
LARGEST_CORE = 2**18
# Conjugate-gradient steps for rows that a graph couples. Each sweep goes on from the last.
COUPLED_STEPS = 8


class Coupling(NamedTuple):
    """The penalty trace(A^T roughness.matrix A gram) / 2 on the factor A, whose current value is `start`."""

    roughness: Roughness
    gram: Tensor
    start: Tensor


def solve_rows(data: Observations, design: Design, mode: int, ridge: Tensor, coupling: Coupling | None) -> Tensor:
    """Return the least-squares factor (size, rank) of `mode`, under the penalty a @ ridge @ a / 2 on each row a."""
    systems = kernels.iterate_row_systems(data, design, mode)
    if coupling is None:
        return torch.cat(
            [kernels.solve_rows(kernels.Systems(grams.add_(ridge), moments)) for grams, moments in systems]
        )
    roughness, gram, start = coupling
    grams, moments = map(torch.cat, zip(*systems, strict=True))
    grams = grams + ridge

    def apply_curvature(rows: Tensor) -> Tensor:
        return (grams @ rows[..., None])[..., 0] + roughness.matrix @ rows @ gram

    precondition = make_positive_solver(grams + roughness.diagonal[:, None, None] * gram)
    return start + run_conjugate_gradient(
        apply_curvature, moments - apply_curvature(start), precondition, COUPLED_STEPS
    )


def make_zero_tucker(data: Observations) -> Tucker:
    """Return the zero tensor of the data's shape, at rank 0."""
    factors = tuple(data.values.new_zeros((size, 0)) for size in data.shape)
    return Tucker(data.values.new_zeros((0,) * data.order), factors)


def estimate_tucker_strength(data: Observations, ranks: tuple[int, ...], shares: dict[int, float]) -> float:
    """Return about the least strength at which a Tucker model of these ranks does not grow to fit noise.

    Noise enters as a rank-one tensor, or in one mode within the others' subspaces. Either has a far smaller norm than
    an unfolding of the noise.
    """
    norms = [sum(map(math.sqrt, data.shape))]
    for mode, share in shares.items():
        if 0 < ranks[mode] < min(data.shape[mode], columns := math.prod(drop_modes(ranks, mode))):
            norms.append((math.sqrt(data.shape[mode]) + math.sqrt(columns)) / share)
    return math.sqrt(data.density) * max(norms)


def solve_factor(data: Observations, smoothing: Smoothing, model: Tucker, mode: int, ridge: Tensor) -> Tucker:
    """Fit each row a of one factor by least squares with the penalty a @ ridge @ a / 2; then make it orthonormal."""
    unfolded = unfold(model.core, mode)
    coupling = None
    for other, term in smoothing.modes.items():
        if other == mode:
            coupling = Coupling(term, unfolded @ unfolded.T, model.factors[mode])
        else:
            rough = multiply_mode(model.core, smoothing.project(other, model.factors[other]), other)
            ridge = ridge + unfold(rough, mode) @ unfolded.T
    design = kernels.make_tucker_design(model.core, model.factors, mode, data.count)
    factor, triangle = compute_qr(solve_rows(data, design, mode, ridge, coupling))
    return model.with_factor(mode, factor, multiply_mode(model.core, triangle, mode))


def solve_core(data: Observations, smoothing: Smoothing, model: Tucker, ridge: Tensor, steps: int) -> Tucker:
    """Move the core towards its least-squares fit with the penalty (ridge * core^2).sum() / 2."""
    rough = {mode: smoothing.project(mode, model.factors[mode]) for mode in smoothing.modes}

    def project(coefficients: Tensor) -> Tensor:
        return kernels.project_to_core(get_pattern(data), weigh(coefficients, data), model.factors)

    def penalise(core: Tensor) -> Tensor:
        return sum((multiply_mode(core, matrix, mode) for mode, matrix in rough.items()), ridge * core)

    def apply_curvature(direction: Tensor) -> Tensor:
        return project(kernels.evaluate_tucker(data.indices, direction, model.factors)) + penalise(direction)

    descent = project(data.values - model.values(data.indices)) - penalise(model.core)
    # Orthonormal factors keep about this share of a core's energy on the observed entries.
    typical: Tensor | float = data.density
    if data.weights is not None:
        typical = data.density * (sum_entries(data.weights, data) / data.count).to(data.dtype)
    diagonal = sum(
        (broadcast_along(matrix.diagonal(), mode, data.order) for mode, matrix in rough.items()), typical + ridge
    )
    move = run_conjugate_gradient(apply_curvature, descent, lambda residual: residual / diagonal, steps)
    return Tucker(model.core + move, model.factors)


def rotate_to_hosvd(model: Tucker, floor: float) -> tuple[Tucker, dict[int, Tensor]]:
    """Return the higher-order SVD, less the directions with singular values up to `floor`, and each mode's spectrum."""
    while True:
        ranks, spectra = model.ranks, {}
        pairs = compute_left_svds([unfold(model.core, mode) for mode in range(len(ranks))])
        faint = read_all([(values <= floor).sum() for values, _ in pairs])  # NaN stays, for the loop to find
        for mode, (values, vectors) in enumerate(pairs):
            rank = len(values) - int(faint[mode])
            spectra[mode], vectors = values[:rank], vectors[:, :rank]
            model = model.with_factor(mode, model.factors[mode] @ vectors, multiply_mode(model.core, vectors.T, mode))
        if model.ranks == ranks:  # otherwise a cut has changed the other modes' spectra
            return model, spectra


def choose_wider_ranks(shape: tuple[int, ...], ranks: tuple[int, ...], max_rank: int | None) -> tuple[int, ...]:
    """Return the ranks after a growth, within the shape, `max_rank` and the largest core."""
    limits = [min(size, math.prod(drop_modes(shape, mode)), max_rank or size) for mode, size in enumerate(shape)]
    goals = [min(limit, rank + max(LEAST_GROWTH, rank // 2)) for rank, limit in zip(ranks, limits, strict=True)]
    wider = [max(rank, 1) for rank in ranks]
    while growing := [mode for mode, goal in enumerate(goals) if wider[mode] < goal]:
        mode = min(growing, key=lambda mode: wider[mode] - ranks[mode])
        if math.prod(drop_modes(wider, mode)) * (wider[mode] + 1) > LARGEST_CORE:
            break
        wider[mode] += 1
    return tuple(wider)


def widen(
    model: Tucker, data: Observations, residual: Tensor | None, ranks: Sequence[int], generator: torch.Generator
) -> Tucker:
    """Return the same tensor at higher `ranks`, with new directions from the `residual`'s spectrum, or random ones."""
    factors = []
    for mode, (factor, rank) in enumerate(zip(model.factors, ranks, strict=True)):
        # On the sparsest data, only the means of slices can be found at first. But a mean may be zero, so the
        # constant is never the only direction.
        if factor.shape[1] == 0 and rank > 1:
            factor = factor.new_full((len(factor), 1), 1 / math.sqrt(len(factor)))
        if rank > factor.shape[1] > 0 and residual is not None and data.density * len(factor) < 1:
            sums = kernels.sum_slices(get_pattern(data), residual, mode)  # fibres may be too empty for a spectrum
            factor = compute_qr(torch.cat([factor, sums[:, None]], 1))[0]
        if rank > factor.shape[1] and residual is None:
            factor = compute_qr(with_probes(factor, rank, generator))[0]
        elif rank > factor.shape[1] and residual is not None:
            sparse = assemble(get_pattern(data), residual, None)
            factor = torch.cat(
                [factor, find_leading_directions(sparse, mode, factor, rank - factor.shape[1], generator)], 1
            )
        factors.append(factor)
    core = model.core.new_zeros([factor.shape[1] for factor in factors])
    core[tuple(slice(rank) for rank in model.ranks)] = model.core
    return Tucker(core, tuple(factors))
