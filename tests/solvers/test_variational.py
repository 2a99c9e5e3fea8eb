"""VariationalCP against dense formulas and planted answers."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.solvers.shared.ar1 import AR1Prior


def positive_matrices(count, rank, device):
    roots = torch.randn(count, rank, rank + 2, generator=generator(rank), dtype=torch.float64)
    ridges, targets = torch.rand(2, count, rank, generator=generator(), dtype=torch.float64).to(device)
    return (roots @ roots.mT).to(device), ridges + 0.1, targets


@pytest.mark.parametrize("rank", [1, 5, 19])
def test_packed_inverses_equal_torchs(rank, device):
    matrices, ridges, targets = positive_matrices(13, rank, device)
    lines, columns = torch.tril_indices(rank, rank)
    found = kernels.invert_rows(kernels.Systems(matrices, targets, ridges=ridges), torch.ones_like(targets))
    whole = matrices + ridges.diag_embed()
    torch.testing.assert_close(found.inverses, whole.inverse()[:, lines, columns])
    torch.testing.assert_close(found.solutions, torch.linalg.solve(whole, targets))
    torch.testing.assert_close(found.pivots.log().sum(1), whole.logdet())


def test_draws_have_the_inverse_as_their_covariance(device):
    matrices, ridges, targets = (part.repeat_interleave(6, 0) for part in positive_matrices(1, 6, device))
    drawn, means = kernels.draw_rows(
        kernels.Systems(matrices, targets, ridges=ridges), targets, torch.eye(6).to(targets)
    )
    whole = matrices + ridges.diag_embed()
    torch.testing.assert_close(means, torch.linalg.solve(whole, targets))
    torch.testing.assert_close((drawn - means).T @ (drawn - means), whole[0].inverse())


@pytest.mark.parametrize("size", [2, 3, 12])
def test_sweeps_over_coupled_rows_reach_the_posterior_mean_under_a_dense_ar1_prior(size, device):
    grams, trend, moments = positive_matrices(size, 3, device)
    scales = torch.linspace(0.5, 2, size).to(moments)
    prior = AR1Prior(*moments.new_tensor([[1, -2, 0], [1, 0.5, 2], [0.7, 0, 0.3]]))
    rows, systems = torch.zeros_like(moments), prior.build_systems(grams, moments, scales, trend)
    for _ in range(60):
        rows = kernels.invert_rows(systems, rows).solutions

    distances = (torch.arange(size)[:, None] - torch.arange(size)).abs().to(moments)
    covariances = prior.variances * prior.correlations ** distances[..., None]
    precision = covariances.diag_embed().permute(0, 2, 1, 3).reshape(3 * size, -1).inverse()
    targets = (scales[:, None] * moments).flatten() + precision @ (trend + prior.levels).flatten()
    expected = torch.linalg.solve(torch.block_diag(*(scales[:, None, None] * grams)) + precision, targets)
    torch.testing.assert_close(rows.flatten(), expected)


@pytest.mark.parametrize(("seen", "tolerance"), [(1.0, 1e-6), (0.5, 0.05)])
@pytest.mark.parametrize("seed", range(3))
def test_no_sweep_lowers_the_bound_on_the_evidence(seed, seen, tolerance):
    """With gaps, the rows' average covariance is an approximation, and the bound may lose a twentieth of a nat."""
    data = planted(rank=3, seen=seen, noise=0.3, seed=seed).data
    solver, problem = tc.VariationalCP(), Problem(data, 0.0, generator())
    state, costs = solver.grow(problem, solver.start(problem)), []
    for _ in range(20):
        state = solver.step(problem, state)
        costs.append(state.cost)
    assert (np.diff(costs) < tolerance).all()
    assert float(state.precision) ** -0.5 == pytest.approx(0.3, rel=0.1)


def test_growth_and_the_race_end_when_the_residuals_have_no_structure():
    case = planted((70, 70, 70), rank=5, seen=0.7, noise=0.1)
    model = tc.complete(case.array)
    assert [trial.method for trial in model.summary.trials] == ["VariationalCP"]
    assert max(record.ranks[0] for record in model.summary.history) <= 8
    assert case.error(model) < 1.1 * 0.1 * np.sqrt(5 * 210 / case.seen.sum())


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
