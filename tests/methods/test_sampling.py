"""Gibbs sampling, against a posterior that can be integrated and against planted answers."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp.engine.problem import Problem
from tensorcomp.methods import sampling
from tensorcomp.solvers.shared.ar1 import AR1Prior


def fix_the_prior(monkeypatch, correlation, variance):
    """Rows of mean 0.5 and variance 1, and a known noise level."""
    prior = AR1Prior(*torch.tensor([[0.5], [1.0], [correlation]], dtype=torch.float64))
    monkeypatch.setattr(AR1Prior, "draw", lambda *_: prior)
    monkeypatch.setattr(sampling, "_estimate_noise_variance", lambda *_: torch.tensor(variance, dtype=torch.float64))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_mean_of_the_samples_is_the_posterior_mean_by_importance_sampling(correlation, monkeypatch):
    matrix, variance = np.array([[1.5, np.nan, 0.4], [np.nan, 0.9, np.nan], [2.0, 1.0, np.nan]]), 0.5
    fix_the_prior(monkeypatch, correlation, variance)
    covariance = correlation ** abs(np.subtract.outer(range(3), range(3)))
    left, right = np.random.default_rng(0).multivariate_normal([0.5] * 3, covariance, (2, 400_000))
    products = left[:, :, None] * right[:, None, :]
    likelihoods = np.exp(-np.nansum((products - matrix) ** 2, (1, 2)) / (2 * variance))
    expected = np.average(products, 0, likelihoods)

    solver, problem = (
        sampling.Gibbs(max_rank=1, burn_in=20),
        Problem(tc.Observations.from_dense(matrix), 0.0, generator()),
    )
    state = solver.start(problem)
    for _ in range(1200):
        state = solver.step(problem, state)
    np.testing.assert_allclose(state.form.dense(), expected, atol=0.1)
    torch.testing.assert_close(state.predicted, state.form.values(problem.data.indices))


def test_a_drawn_prior_has_the_correlation_level_and_variance_of_the_rows():
    rng, rows = np.random.default_rng(0), np.zeros(4000)
    for place in range(1, len(rows)):
        rows[place] = 0.76 * rows[place - 1] + rng.normal(0, 2 * (1 - 0.76**2) ** 0.5)
    prior = AR1Prior.draw(torch.tensor(rows + 3)[:, None], torch.tensor(1.0), generator())
    assert float(prior.correlations) == pytest.approx(0.76, abs=0.02)
    assert float(prior.levels) == pytest.approx(3, abs=0.3)
    assert float(prior.variances) == pytest.approx(4, rel=0.15)


def test_sampling_alone_recovers_a_planted_tensor_to_the_statistical_limit():
    case = planted((18, 16, 14), seen=0.4, noise=0.1)
    model = tc.complete(case.array, tc.Auto(blend={"sampling": 1}))
    limit = 0.1 * np.sqrt(2 * (18 + 16 + 14) / case.seen.sum())
    assert rms(model.to_dense().numpy() - case.truth) < 1.3 * limit
