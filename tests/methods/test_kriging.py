"""Kriging, against dense formulas and scikit-learn's Gaussian process."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp.engine.problem import Problem
from tensorcomp.methods.kriging import method
from tensorcomp.methods.kriging.covariances import Grid
from tensorcomp.methods.kriging.method import measure_neighbour_correlation
from tensorcomp.methods.kriging.process import Conditioning, CovarianceLearning, Process
from tensorcomp.models.forms import CP


def last_state(solver, problem):
    state = solver.start(problem)
    for _ in range(solver.max_iter):
        state = solver.step(problem, state)
    return state


@pytest.mark.parametrize(("guess", "seen"), [(0.0, 0.5), (0.3, 0.5), (0.3, 0.2)])
def test_conditioning_reaches_the_dense_posterior_mean(guess, seen, monkeypatch):
    monkeypatch.setattr("tensorcomp.methods.kriging.process.SOLVED", 1e-16)
    data, draws, size = planted((8, 5, 9), seen=seen).data, generator(), 2.0
    factors = tuple(torch.randn(length, 3, generator=draws, dtype=torch.float64) for length in data.shape)
    trend = CP(factors[0].new_full((3,), 0.1), factors)
    residuals = data.values - trend.values(data.indices)
    process, grid = Process.from_model(trend), Grid.from_entries(data, residuals / size)
    solver = Conditioning(trend=trend, size=size, process=process, grid=grid, guess=0 * residuals + guess, max_iter=200)
    state = last_state(solver, Problem(data, 0.0, draws))

    covariance = 0
    for term in process.terms:
        first, second, third = (mixture.build_matrix() for mixture in term.mixtures)
        covariance += term.variance * first.kron(second).kron(third)
    among = covariance[grid.cells][:, grid.cells] + process.noise * torch.eye(data.count)
    expected = covariance[:, grid.cells] @ torch.linalg.solve(among, residuals)
    assert rms((state.form.dense() - trend.dense()).permute(2, 0, 1).flatten() - expected) < 1e-5 * rms(expected)


def test_the_learned_process_is_nearly_as_good_as_the_true_one():
    rng = np.random.default_rng(0)
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((70, 70)), 1.5)[10:-10, 10:-10]
    field /= field.std()
    seen = rng.random(field.shape) < 0.4
    array = np.where(seen, rng.normal(field, 0.3), np.nan)
    oracle = GaussianProcessRegressor(RBF(1.5 * 2**0.5), alpha=0.09, optimizer=None).fit(np.argwhere(seen), array[seen])

    data = tc.Observations.from_dense(array)
    problem, trend = Problem(data, 0.0, generator()), CP.constant(data.shape, data.values.mean())
    process = last_state(
        CovarianceLearning(trend=trend, size=1.0, process=Process.from_model(trend), max_iter=30), problem
    ).process
    grid = Grid.from_entries(data, data.values - data.values.mean())
    solver = Conditioning(trend=trend, size=1.0, process=process, grid=grid, guess=0 * grid.values, max_iter=60)
    ours = last_state(solver, problem).form.dense().numpy()
    assert rms((ours - field)[~seen]) < 1.15 * rms(oracle.predict(np.argwhere(~seen)) - field[~seen])


def test_the_screening_measures_the_correlation_of_neighbours():
    white = np.random.default_rng(0).standard_normal((201, 200))
    for array, expected in ((white, 0.0), (white[1:] + white[:-1], 0.5)):
        data = tc.Observations.from_dense(array)
        assert measure_neighbour_correlation(data, data.values) == pytest.approx(expected, abs=0.03)


def test_a_later_folds_covariance_has_not_seen_its_held_out_entries(monkeypatch):
    conditioned, condition = [], method._condition_process

    def record(trend, size, process, earlier, data, context):
        if context.valid is not None:
            conditioned.append(process.terms[0].mixtures[1])
        return condition(trend, size, process, earlier, data, context)

    monkeypatch.setattr(method, "_condition_process", record)
    tc.complete(planted((20, 18, 8), seen=0.5).data, tc.Auto(blend={"guided_kriging": 1}))
    first, second = conditioned[:2]
    assert torch.equal(first.weights[:3], second.weights[:3])
    assert not torch.equal(first.vectors[:, 0].abs(), second.vectors[:, 0].abs())
