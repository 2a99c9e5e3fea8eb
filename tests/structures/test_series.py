"""Time series: the autoregression against dense formulas, and the whole call against interpolation."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.signal import lfilter

import tensorcomp as tc
from planted import generator, rms
from tensorcomp.structures.series import estimation, regression
from tensorcomp.structures.series.arrays import interpolate_series
from tensorcomp.structures.series.copies import copy_gaps
from tensorcomp.structures.series.cycles import detect_cycles
from tensorcomp.structures.series.process import Directions


def sensors(steps=600, columns=4, seed=0):
    rng, hours = np.random.default_rng(seed), np.arange(steps)
    drift = lfilter([1], [1, -0.95], rng.normal(0, 0.4, (steps, 2)), axis=0) @ rng.normal(size=(2, columns))
    values = np.outer(3 * np.sin(hours * np.pi / 12), rng.uniform(0.5, 1, columns)) + drift
    truth = pd.DataFrame(rng.normal(values, 0.1), pd.date_range("2024-01-01", periods=steps, freq="h"))
    gaps = rng.random(truth.shape) < 0.1
    for start in range(40, steps - 20, 70):
        gaps[start : start + 6] = True
    return truth.rename(columns=str), truth.rename(columns=str).mask(gaps)


TRUTH, GAPPED = sensors()
GAPS = GAPPED.isna().to_numpy()


@pytest.fixture(scope="module")
def model():
    return tc.complete(GAPPED)


def error(filled):
    return rms((np.asarray(filled, float) - TRUTH.to_numpy())[GAPS])


def fitted_process(series):
    directions, step_weights = Directions.fit(series, generator()), torch.ones_like(series[:1])
    return estimation.estimate_process(series, (1, 2, 3), directions, step_weights, generator())[0]


def test_the_coefficients_of_a_vector_autoregression_are_recovered():
    rng, matrix = np.random.default_rng(0), np.array([[0.7, 0.2], [-0.3, 0.6]])
    series = np.zeros((2, 6000))
    for step in range(1, 6000):
        series[:, step] = matrix @ series[:, step - 1] + rng.normal(size=2)
    lags = fitted_process(torch.tensor(series)).lags
    np.testing.assert_allclose(lags.own[:, 0].diag() + lags.cross[0], matrix, atol=0.05)


def test_the_fill_and_the_draws_are_those_of_the_dense_gaussian():
    series = torch.tensor(TRUTH.to_numpy()[:40, :2].T.copy())
    process, gaps = fitted_process(series), torch.zeros_like(series)
    gaps[0, 10:14] = gaps[1, 12:18] = 1
    units = torch.eye(80, dtype=torch.float64).view(80, 2, 40)
    errors = [process.lags.compute_innovations(unit) * process.weights for unit in units]
    precision = (
        torch.stack([process.innovations.weigh(each) for each in errors]).flatten(1) @ torch.stack(errors).flatten(1).T
    )
    unknown = gaps.flatten() > 0
    covariance = precision[unknown][:, unknown].inverse()
    mean = -covariance @ precision[unknown][:, ~unknown] @ series.flatten()[~unknown]
    torch.testing.assert_close(process.condition(series, gaps, 60).flatten()[unknown], mean)
    shifts = torch.stack([process.condition(series, gaps, 60, unit).flatten()[unknown] - mean for unit in units])
    torch.testing.assert_close(shifts.T @ shifts, covariance)


def test_the_bridge_is_the_conditional_mean_of_an_ar1_process(monkeypatch):
    monkeypatch.setattr(regression, "measure_autocorrelation", lambda series, lag: torch.tensor([0.8**lag]))
    series = np.array([np.nan, 1, np.nan, np.nan, np.nan, -2, 0.5, np.nan, np.nan])
    covariance, seen = 0.8 ** abs(np.subtract.outer(range(9), range(9))), ~np.isnan(series)
    expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], series[seen])
    np.testing.assert_allclose(regression.bridge_gaps(torch.tensor(series)[None])[0], expected, atol=1e-6)


def test_interpolation_is_that_of_pandas():
    ours = interpolate_series(torch.tensor(GAPPED.to_numpy().T)).T
    np.testing.assert_allclose(ours, GAPPED.interpolate(limit_direction="both"), atol=1e-5)


@pytest.mark.parametrize("period", [7, 24, 50])
def test_a_cycle_is_found_without_dates_and_none_in_noise(period):
    rng = np.random.default_rng(period)
    noise = rng.normal(size=(3, 1500))
    assert detect_cycles(torch.tensor(noise + 3 * np.tile(rng.normal(size=period), 300)[:1500]))[0] == period
    assert detect_cycles(torch.tensor(noise.cumsum(1))) == ()


def test_held_out_entries_have_the_shapes_of_the_real_gaps():
    seen = torch.tensor(~GAPS.T)
    held = copy_gaps(seen, 0.1, generator()).held
    assert not (held & ~seen).any()
    assert 0.05 < held.sum() / seen.sum() < 0.16
    assert ((held | ~seen).all(0) & held.any(0)).sum() >= 6


@pytest.mark.parametrize("inwards", [0, 0.5, 1])
def test_a_copy_of_a_forecast_has_no_reading_after_it(inwards):
    seen = (torch.arange(100) < 90)[None]
    held, beyond = (each[0] for each in copy_gaps(seen, 0.1, generator(), inwards=inwards))
    last_fitted = (seen[0] & ~held & ~beyond).nonzero().max()
    assert held[last_fitted + 1 :].sum() >= 10
    assert beyond.any() == (inwards > 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_stuck_sensor_does_not_mislead_the_autoregression_of_another(seed):
    rng = np.random.default_rng(seed)
    truth = np.c_[np.full(200, 7.3), rng.normal(0, 0.1, 200).cumsum()]
    given = np.where(rng.random(truth.shape) < 0.5, np.nan, truth)
    filled = tc.complete(given, tc.Auto(blend={"autoregression": 1}), structure="series").fill(given)
    assert rms(filled - truth) < 1.5 * rms(pd.DataFrame(given).interpolate(limit_direction="both").to_numpy() - truth)


def test_a_switch_is_filled_with_the_state_around_each_gap():
    rng = np.random.default_rng(1)
    truth = pd.Series(np.arange(300) // 37 % 2.0, pd.date_range("2024", periods=300))
    given = truth.mask(rng.random(300) < 0.15)
    assert ((tc.complete(given).fill(given) > 0.5) != truth)[given.isna()].mean() < 0.1


def test_sensors_are_filled_better_than_by_interpolation_with_intervals_that_follow_the_gap(model):
    assert error(model.fill(GAPPED)) < 0.75 * error(GAPPED.interpolate(limit_direction="both"))
    outage, widths = GAPS & GAPS.all(1, keepdims=True), []
    for cells in (outage, GAPS & ~outage):
        low, high = (each.numpy() for each in model.interval(np.nonzero(cells)))
        assert 0.78 < np.mean((low < TRUTH.to_numpy()[cells]) & (TRUTH.to_numpy()[cells] < high)) < 0.98
        widths.append(np.mean(high - low))
    assert widths[0] > 2 * widths[1]


@pytest.mark.slow
def test_the_order_of_the_rows_and_the_way_time_is_given_do_not_matter():
    quick = tc.Auto(effort=0.2)
    expected = tc.complete(GAPPED, quick).fill(GAPPED)
    order, times = np.random.default_rng(0).permutation(600), GAPPED.index
    parts = {"year": times.year, "month": times.month, "day": times.day, "hour": times.hour}
    for frame in (
        GAPPED,
        GAPPED.tz_localize("UTC").tz_convert("America/New_York"),
        GAPPED.to_period("h"),
        GAPPED.assign(when=times).reset_index(drop=True),
        GAPPED.assign(when=times.astype(str)).reset_index(drop=True),
        GAPPED.assign(**parts).reset_index(drop=True),
    ):
        mixed = frame.iloc[order]
        filled = tc.complete(mixed, quick).fill(mixed)
        pd.testing.assert_frame_equal(filled.where(mixed.notna()), mixed)
        np.testing.assert_allclose(filled.iloc[order.argsort(), :4], expected, atol=2e-3)


@pytest.mark.slow
def test_absent_rows_count_as_time_and_indices_stay_the_callers():
    rows, one = ~GAPS.all(1), tc.Auto(blend={"autoregression": 1})  # absent rows are no gaps, so a race would differ
    model, shorter = tc.complete(GAPPED, one), tc.complete(GAPPED[rows], one)
    assert shorter.shape == (rows.sum(), 4)
    cells = np.nonzero(GAPS[rows])
    np.testing.assert_allclose(shorter.predict(cells), model.fill(GAPPED)[rows].to_numpy()[cells], atol=2e-3)


@pytest.mark.parametrize(
    "convert", [lambda x: x, pd.Series.to_numpy, lambda x: torch.tensor(x.to_numpy()), xr.DataArray]
)
def test_one_series_comes_back_as_it_was_given(convert):
    given, gaps = convert(GAPPED["0"]), GAPS[:, 0]
    model = tc.complete(given)
    filled = model.fill(given)
    assert (type(filled), filled.shape) == (type(given), given.shape)
    linear = GAPPED["0"].interpolate(limit_direction="both")
    assert rms((np.asarray(filled) - TRUTH["0"])[gaps]) < rms((linear - TRUTH["0"])[gaps])
    np.testing.assert_allclose(model.predict(np.nonzero(gaps)), np.asarray(filled)[gaps], rtol=1e-6)


def test_empty_rows_at_the_end_are_a_forecast_whose_intervals_widen():
    rng, months = np.random.default_rng(0), np.arange(168)
    truth = pd.Series(0.3 * months + 8 * np.sin(months * np.pi / 6) + rng.normal(0, 0.4, 168).cumsum())
    given = truth.set_axis(pd.date_range("2000", periods=168, freq="MS")).mask(months >= 156)
    model = tc.complete(given)
    assert rms(model.fill(given).to_numpy()[156:] - truth[156:]) < 2
    low, high = model.interval(months[156:])
    assert (high - low)[-1] > 1.3 * (high - low)[0]


@pytest.mark.slow
def test_hundreds_of_series_go_through_a_few_directions():
    truth, gapped = sensors(300, 200)
    gaps = (gapped.isna() & gapped.notna().any(axis=1).to_numpy()[:, None]).to_numpy()
    filled = tc.complete(gapped, tc.Auto(blend={"autoregression": 1})).fill(gapped)
    assert rms((filled - truth).to_numpy()[gaps]) < 0.4 * rms(
        (gapped.interpolate(limit_direction="both") - truth).to_numpy()[gaps]
    )


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["index", "columns", "tensor"])
def test_a_panel_of_very_unlike_sizes_is_filled_along_time(layout):
    rng, index = (
        np.random.default_rng(0),
        pd.MultiIndex.from_product([range(30), range(1990, 2010)], names=["land", "year"]),
    )
    logs = rng.normal(12, 2, (30, 1, 2)) + rng.normal(0.03, 0.02, (30, 20, 2)).cumsum(1)
    truth = pd.DataFrame(np.exp(logs).reshape(-1, 2), index, ["people", "income"])
    gaps = rng.random(truth.shape) < 0.15
    given = {"index": truth.mask(gaps), "columns": truth.mask(gaps).reset_index()}.get(layout)
    if given is None:
        given = xr.DataArray(
            truth.mask(gaps).to_numpy().reshape(30, 20, 2), {"year": range(1990, 2010)}, ["land", "year", "what"]
        )
    filled = np.asarray(tc.complete(given).fill(given)).reshape(600, -1)[:, -2:]
    assert np.abs(filled / truth.to_numpy() - 1)[gaps].mean() < 0.025


def test_a_model_of_series_is_saved_and_goes_on_to_more_rows(tmp_path):
    tc.complete(GAPPED[:500]).save(tmp_path / "model")
    earlier = tc.load(tmp_path / "model")
    later = tc.complete(GAPPED, start=earlier)
    assert later.summary.settings["blend"] == pytest.approx(earlier.summary.settings["blend"])
    assert error(later.fill(GAPPED)) < 0.75 * error(GAPPED.interpolate(limit_direction="both"))
    low, high = (each.numpy() for each in later.interval(np.nonzero(GAPS)))
    assert 0.8 < np.mean((low < TRUTH.to_numpy()[GAPS]) & (TRUTH.to_numpy()[GAPS] < high)) < 0.98


def test_draws_of_an_outage_are_paths_and_not_noise(model):
    errors = np.stack([each - model.fill(GAPPED) for each in model.draw(GAPPED, 60)])
    assert np.corrcoef(errors[:, 42, 0], errors[:, 43, 0])[0, 1] > 0.4
    low, high = model.interval([[42], [0]], 0.68)
    assert errors[:, 42, 0].std() == pytest.approx(float(high - low) / 2, rel=0.4)


def test_a_time_limit_still_gives_a_fill():
    limited = tc.complete(GAPPED, time_limit=1e-6)
    assert limited.summary.status == "time_limit"
    assert error(limited.fill(GAPPED)) < 1.5 * error(GAPPED.interpolate(limit_direction="both"))


@pytest.mark.parametrize("seed", range(12))
def test_short_constant_and_nearly_empty_series_give_finite_fills(seed):
    rng = np.random.default_rng(seed)
    steps, columns = rng.choice([3, 7, 12, 40]), rng.integers(1, 4)
    values = rng.normal(size=(steps, columns)).cumsum(0) * rng.choice([0, 1e-6, 1e6], columns) + rng.choice([0, 5])
    frame = pd.DataFrame(values, pd.date_range("2020", periods=steps)).mask(
        rng.random(values.shape) < rng.random() * 0.8
    )
    frame.iloc[1] = values[1]
    with warnings.catch_warnings(action="ignore", category=tc.DataWarning):
        model = tc.complete(frame)
    assert np.isfinite(model.fill(frame)).all(axis=None)
    assert all(end.isfinite().all() for end in model.interval(np.nonzero(frame.isna())))
