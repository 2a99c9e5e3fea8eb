"""`fold_in` for series and pictures uses the neighbours of each new gap, and measures its own error."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from cases import as_hourly, hide, picture, series
from planted import rms
from tensorcomp.structures.series.cycles import match_phases, repeat_seasons

SERIES = series(steps=700)
FRAME = as_hourly(SERIES.array)


@functools.cache
def fitted():
    return tc.complete(FRAME[:400])


def interpolate(array):
    return pd.DataFrame(array).interpolate(limit_direction="both").to_numpy()


def measure_coverage(model, case):
    low, high = (end.numpy() for end in model.interval(np.nonzero(case.gaps)))
    return np.mean((low <= case.truth[case.gaps]) & (case.truth[case.gaps] <= high))


@pytest.mark.slow
@pytest.mark.parametrize("first", [400, 457], ids=["next", "later"])
def test_new_steps_are_filled_as_well_as_by_interpolation_with_an_error_of_their_own(first):
    case, folded = SERIES.part(slice(first, None)), fitted().fold_in(FRAME[first:])
    error = case.error(folded.fill(FRAME[first:]))
    assert error < 1.03 * case.error(interpolate(case.array))
    assert folded.summary.expected_error == pytest.approx(error, rel=0.3)
    assert 0.8 < measure_coverage(folded, case) < 0.97


def test_steps_that_follow_the_model_go_on_from_its_last_readings():
    blank = FRAME[400:406] * np.nan
    following = rms(fitted().fold_in(blank).fill(blank).to_numpy() - SERIES.truth[400:406])
    unrelated = blank.shift(1000, freq="h")
    assert following < 0.4 * rms(fitted().fold_in(unrelated).fill(unrelated).to_numpy() - SERIES.truth[400:406])


@pytest.mark.parametrize("level", [0, 5])
def test_a_constant_series_that_begins_to_move_does_not_throw_the_others_off(level):
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(500) / 4)[:, None] * [1, 2, -1, 1] + 0.1 * rng.normal(size=(500, 4))
    truth[:300, 3] = level
    gaps = rng.random(truth.shape) < 0.2
    array = np.where(gaps, np.nan, truth)
    model = tc.complete(array[:300], structure="series")
    for steps in (slice(300, 320), slice(300, 500)):  # too few to race on, and enough
        errors = model.fold_in(array[steps]).fill(array[steps]) - truth[steps]
        assert rms(errors[gaps[steps]]) < 0.25


def test_new_steps_in_which_every_series_is_far_from_the_fitted_ones_get_straight_lines():
    new = SERIES.array[400:412] + 1e6
    assert np.isnan(new).any()
    assert np.allclose(fitted().fold_in(new).fill(new), interpolate(new), rtol=0, atol=0.2)


def test_a_saved_model_keeps_its_process(tmp_path):
    fitted().save(tmp_path / "model")
    folded = tc.load(tmp_path / "model").fold_in(FRAME[400:420])
    assert torch.equal(folded.to_dense(), fitted().fold_in(FRAME[400:420]).to_dense())


def test_the_models_cycle_bridges_a_gap_that_new_steps_are_too_few_to_learn_it_in():
    rng = np.random.default_rng(0)
    truth = np.sin(2 * np.pi * np.arange(600) / 24)[:, None] * [1, 2] + 0.05 * rng.normal(size=(600, 2))
    new = truth[547:587].copy()
    new[15:27] = np.nan
    filled = tc.complete(hide(truth[:480], rng).array).fold_in(new).fill(new)
    assert rms(filled - truth[547:587]) < 0.2 * rms(interpolate(new) - truth[547:587])


@pytest.mark.parametrize("shift", [0, 5, 23])
def test_the_phase_of_a_season_is_found_from_the_values(shift):
    season = torch.randn(3, 24, generator=torch.Generator().manual_seed(0))
    scores = repeat_seasons([season.roll(-shift, 1)], torch.zeros(3, 40)) + 7
    assert torch.equal(match_phases([season], scores)[0], season.roll(-shift, 1))


@pytest.mark.slow
def test_the_result_does_not_depend_on_each_sensors_units_or_on_where_the_dates_are():
    units = np.array([1, 100, 1e4, 0.01])
    frame = (FRAME * units + 50 * units).reset_index(names="date")
    filled = tc.complete(frame[:400]).fold_in(frame[400:]).fill(frame[400:]).drop(columns="date") / units - 50
    case = SERIES.part(slice(400, None))
    assert case.error(filled) < 1.03 * case.error(interpolate(case.array))


@pytest.mark.slow
def test_new_series_over_the_same_steps_are_filled_along_time():
    case = series(seed=5)
    folded = tc.complete(SERIES.array[:400]).fold_in(case.array, mode=1)
    assert case.error(folded.fill(case.array)) < 1.1 * case.error(interpolate(case.array))


@pytest.mark.parametrize("steps", [1, 2, 5, 6, 30])
def test_any_number_of_new_steps_of_a_single_series_is_filled_drawn_and_bounded(steps):
    walk = 100 + np.random.default_rng(steps).normal(0, 0.2, 120).cumsum()
    model, new = tc.complete(np.where(np.arange(80) % 5 == 2, np.nan, walk[:80])), walk[80 : 80 + steps].copy()
    new[1::3] = np.nan
    folded = model.fold_in(new)
    assert rms(folded.fill(new) - walk[80 : 80 + steps]) < 0.3
    assert np.isfinite(folded.draw(new, 1)[0]).all()
    assert all(end.isfinite().all() for end in folded.interval(np.arange(steps)))


def test_a_series_with_no_new_entry_is_said_to_be_untested():
    new = SERIES.array[400:500].copy()
    new[:, 0] = np.nan
    folded = tc.complete(SERIES.array[:400]).fold_in(new)
    low, high = folded.interval([[50, 50], [0, 1]])
    assert "no entry at all" in folded.summary.notes[-1]
    assert (high - low)[0] > 5 * (high - low)[1]


def test_new_frames_are_filled_from_their_own_pixels():
    case = picture()
    model, new = tc.complete(case.array[:6], tc.Auto(effort=0.3)), case.part(slice(6, None))
    folded = model.fold_in(new.array)
    assert new.error(folded.fill(new.array)) < 1.5 * case.part(slice(6)).error(model.fill(case.array[:6]))
    assert 0.8 < measure_coverage(folded, new) < 0.97
