"""VariationalCP against dense formulas and planted answers."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.kernels import packed


def positive_matrices(count, rank, device):
    roots = torch.randn(count, rank, rank + 2, generator=generator(rank), dtype=torch.float64)
    ridges, targets = torch.rand(2, count, rank, generator=generator(), dtype=torch.float64).to(device)
    return (roots @ roots.mT).to(device), ridges + 0.1, targets


@pytest.mark.parametrize("rank", [1, 5, 19])
def test_packed_inverses_equal_torchs(rank, device):
    matrices, ridges, targets = positive_matrices(13, rank, device)
    lines, columns = torch.tril_indices(rank, rank)
    found = packed.invert(matrices[:, lines, columns].contiguous(), ridges, targets, torch.zeros_like(targets))
    whole = matrices + ridges.diag_embed()
    torch.testing.assert_close(found.inverses, whole.inverse()[:, lines, columns])
    torch.testing.assert_close(found.solutions, torch.linalg.solve(whole, targets))
    torch.testing.assert_close(found.pivots.log().sum(1), whole.logdet())


def test_draws_have_the_inverse_as_their_covariance(device):
    matrices, ridges, targets = (part.repeat_interleave(6, 0) for part in positive_matrices(1, 6, device))
    means, draws = kernels.solve_rows(matrices, ridges, targets, torch.eye(6).to(targets))
    whole = matrices + ridges.diag_embed()
    torch.testing.assert_close(means, torch.linalg.solve(whole, targets))
    torch.testing.assert_close(draws.T @ draws, whole[0].inverse())


@pytest.mark.parametrize("seed", range(3))
def test_no_sweep_lowers_the_bound_on_the_evidence(seed):
    solver, problem = tc.VariationalCP(), Problem(planted(rank=3, noise=0.3, seed=seed).data, 0.0, generator())
    state, costs = solver.grow(problem, solver.start(problem)), []
    for _ in range(20):
        state = solver.step(problem, state)
        costs.append(state.cost)
    assert (np.diff(costs) < 1e-6).all()
    assert float(state.precision) ** -0.5 == pytest.approx(0.3, rel=0.1)


def test_a_smooth_mode_is_found_and_bridges_empty_slices():
    rng, times = np.random.default_rng(0), np.linspace(0, 6, 80)
    truth = rng.standard_normal((20, 2)) @ np.stack([np.sin(times), np.cos(2 * times)])
    array = np.where(rng.random(truth.shape) < 0.4, rng.normal(truth, 0.05), np.nan)
    array[:, 30:32] = np.nan
    with pytest.warns(tc.DataWarning):
        filled = tc.complete(array, tc.VariationalCP()).fill(array)
    assert rms((filled - truth)[:, 30:32]) < 0.15 * rms(truth[:, 30:32])


def test_noise_levels_by_slice_discount_the_noisy_slices():
    case = planted((20, 16, 14), noise=0.02)
    case.array[:4] += np.random.default_rng(1).normal(0, 0.5, case.array[:4].shape)
    even, uneven = (tc.complete(case.array, tc.VariationalCP(slice_noise=each)).to_dense() for each in (False, True))
    assert rms(uneven[4:].numpy() - case.truth[4:]) < 0.4 * rms(even[4:].numpy() - case.truth[4:])
