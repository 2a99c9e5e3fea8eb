"""Series whose readings keep to no schedule, and the Gaussian process that fills them and short ones."""

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from planted import rms
from tensorcomp.structures.series.arrays import Timeline
from tensorcomp.structures.series.smoother import Parts, Smoother


def visits(seed=0):
    rng = np.random.default_rng(seed)
    minutes = np.unique(rng.choice(400_000, 70)[:, None] + rng.integers(0, 90, (70, 3)))
    values = np.sin(minutes[:, None] / [9000, 14_000]) + rng.normal(0, 0.01, (len(minutes), 2))
    truth = pd.DataFrame(values, pd.to_datetime(minutes, unit="m"), ["depth", "salt"])
    return truth, truth.mask(rng.random(truth.shape) < 0.2)


def test_interpolation_goes_by_the_times_as_that_of_pandas_does():
    _, given = visits()
    filled = tc.complete(given, tc.Auto(blend={"interpolation": 1})).fill(given)
    np.testing.assert_allclose(filled, given.interpolate("time", limit_direction="both"), atol=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_visits_in_bursts_are_filled_no_worse_than_by_interpolation_in_time(seed, tmp_path):
    truth, given = visits(seed)
    tc.complete(given).save(tmp_path / "model")
    filled, linear = tc.load(tmp_path / "model").fill(given), given.interpolate("time", limit_direction="both")
    assert rms((filled - truth).to_numpy()) < 1.1 * rms((linear - truth).to_numpy())


def test_the_fill_is_the_conditional_mean_of_the_dense_gaussian():
    rng = np.random.default_rng(0)
    moments, values = rng.exponential(size=30).cumsum(), rng.normal(size=30).cumsum()
    seen = rng.random(30) < 0.7
    variances = torch.zeros(1, 10, dtype=torch.float64)
    variances[0, :2] = torch.tensor([0.1, 0.9])  # noise, and the drift whose scale is two steps
    smoother, time = Smoother(Parts(30, (), ()), 64, 0, variances), Timeline(0, 30, moments=torch.tensor(moments)[None])
    filled = smoother.fill(torch.tensor(np.where(seen, values, np.nan))[None], time)[0]
    covariance = 0.9 * np.exp(-abs(moments[:, None] - moments) / 2) + 0.1 * np.eye(30)
    mean = values[seen].mean()
    expected = mean + covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], values[seen] - mean)
    np.testing.assert_allclose(filled, expected, atol=1e-4)


def test_a_short_series_whose_season_grows_is_filled_alike_with_any_seed():
    rng, months = np.random.default_rng(0), np.arange(96)
    logs = 0.015 * months + np.tile(rng.normal(0, 0.15, 12), 8) + rng.normal(0, 0.015, 96).cumsum()
    truth = pd.Series(np.exp(logs), pd.date_range("2010", periods=96, freq="MS"))
    given = truth.mask(rng.random(96) < 0.15)
    errors = [rms((tc.complete(given, seed=seed).fill(given) - truth).to_numpy()) for seed in range(3)]
    assert max(errors) < 1.3 * min(errors)
    assert max(errors) < 0.25 * rms((given.interpolate(limit_direction="both") - truth).to_numpy())
