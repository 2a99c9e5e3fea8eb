import itertools

import numpy as np
import pytest
import tensorly
import torch

from planted import generator
from pretend_cuda import pretend_cuda
from tensorcomp import regularizers
from tensorcomp.linalg.factorisations import (
    bound_root_eigenvalues,
    compute_gram,
    compute_left_svd,
    run_conjugate_gradient,
    solve_positive,
)
from tensorcomp.linalg.multilinear import Refolded
from tensorcomp.linalg.subspace import find_leading_eigenvectors


def random(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


@pytest.mark.parametrize("shape", [(4, 3), (4, 3, 5), (2, 4, 1, 3), (3, 2, 4, 2, 3)], ids=str)
def test_refolded_products_equal_those_of_the_dense_unfolding(shape):
    for source, mode in itertools.product(range(len(shape)), repeat=2):
        left, right = random(shape[source], 2), random(int(np.prod(shape)) // shape[source], 2, seed=1)
        dense = torch.tensor(tensorly.unfold(tensorly.fold((left @ right.T).numpy(), source, shape), mode))
        operator = Refolded(shape, source, left, right, mode)
        wide, tall = random(dense.shape[1], 3), random(len(dense), 3)
        assert operator.shape == dense.shape
        torch.testing.assert_close(operator.times(wide), dense @ wide)
        torch.testing.assert_close(operator.transposed_times(tall), dense.T @ tall)


def test_small_singular_values_survive_the_gram_matrix_in_float32():
    spectrum = torch.tensor([1e4, 1.0, 0.1])
    matrix = torch.linalg.qr(random(3, 3))[0].float() * spectrum @ torch.linalg.qr(random(500, 3))[0].T.float()
    torch.testing.assert_close(compute_left_svd(matrix)[0], spectrum, rtol=1e-2, atol=0)


@pytest.mark.parametrize("spectrum", [(1e4, 1.0, 0.1), (1.0, 1.0, 0.0), (1e-8, 1e-10, 1e-12), (0.0, 0.0, 0.0)])
def test_a_gpu_finds_them_as_well_with_little_float64(spectrum):
    tall = (torch.linalg.qr(random(5000, 3))[0] * torch.tensor(spectrum) @ torch.linalg.qr(random(3, 3))[0]).float()
    with pretend_cuda() as device:
        found = compute_gram(tall.cuda()).cpu()
    values = torch.linalg.eigvalsh(found).flip(0).clamp(min=0).sqrt()
    torch.testing.assert_close(values, torch.linalg.svdvals(tall.double()), rtol=1e-5, atol=1e-7 * spectrum[0])
    assert device.counts.share_in_float64 < 0.01


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("regularizer", [regularizers.Nuclear(), regularizers.LSP(0.1), regularizers.TNN(2)])
def test_the_bounds_on_singular_values_never_understate_a_penalty(regularizer, seed):
    near_diagonal = torch.tensor([9.0, 5, 2, 0, 0, 0]).diag() + 0.01 * random(6, 6, seed=seed)
    for matrix, most in (random(6, 4, seed=seed), 2.0), (near_diagonal, 1.01):
        exact = regularizer.value(torch.linalg.svdvals(matrix))
        assert exact - 1e-9 <= regularizer.value(bound_root_eigenvalues(matrix @ matrix.T)) <= most * exact


def test_singular_and_slightly_indefinite_systems_are_solved():
    vectors = random(40, 6, 2).float()
    grams = vectors @ vectors.mT
    grams[0], grams[1] = 0, grams[1] - 1e-4 * torch.eye(6)
    moments = (grams @ random(40, 6, 1).float())[..., 0]
    solutions = solve_positive(grams.clone(), moments)
    torch.testing.assert_close((grams @ solutions[..., None])[..., 0], moments, atol=1e-3, rtol=0)


def test_conjugate_gradient_is_exact_after_as_many_steps_as_unknowns():
    matrix, target = random(5, 9) @ random(5, 9).T, random(5)
    solution = run_conjugate_gradient(matrix.mv, target, lambda residual: residual / matrix.diagonal(), 7)
    torch.testing.assert_close(solution, torch.linalg.solve(matrix, target))


def test_leading_eigenvectors_ignore_avoided_and_large_negative_ones():
    basis = torch.linalg.qr(random(30, 30))[0]
    matrix = basis * torch.cat([torch.tensor([20, 10, -50.0]), torch.linspace(-1, 1, 27)]) @ basis.T
    found = find_leading_eigenvectors(matrix.mm, random(30, 2, seed=1), basis[:, :1], 7)
    assert abs(found[:, 0] @ basis[:, 1]) > 0.999
