"""What the data are taken for follows from the data alone, is said, and can be overruled."""

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from cases import CASES, as_hourly, picture, records, series


@pytest.mark.parametrize("name", CASES)
def test_the_structure_is_found_and_said(name):
    summary = tc.complete(CASES[name]().array, tc.Auto(effort=0.3)).summary
    assert (summary.structure, summary.structure_given) == (name, False)
    assert f"The data were taken for {summary.structure_words}." in str(summary)


@pytest.mark.parametrize("name", ["series", "picture"])
def test_too_little_memory_is_refused_with_advice_that_works(name, monkeypatch):
    array = CASES[name]().array
    monkeypatch.setattr("tensorcomp.support.devices.count_free_bytes", lambda _: 5 * array.nbytes)
    with pytest.raises(ValueError, match=f'as (a )?{name} needs about .* structure="tensor"'):
        tc.complete(array)
    assert tc.complete(array, tc.Auto(effort=0.3), structure="tensor").summary.structure == "tensor"


def test_kriging_is_not_dropped_in_silence_for_lack_of_memory(monkeypatch):
    array = picture().array
    monkeypatch.setattr("tensorcomp.support.devices.count_free_bytes", lambda _: array.nbytes / 2)
    with pytest.raises(ValueError, match=r"Kriging .* Auto\(effort=0.4\)"):
        tc.complete(array, structure="tensor")


@pytest.mark.parametrize("name", CASES)
def test_any_structure_can_be_laid_over_a_matrix_and_only_its_methods_race(name):
    summary = tc.complete(np.hstack([series(seed, 60).array for seed in range(3)]), structure=name).summary
    own = {"tensor": "VariationalCP", "series": "interpolation", "records": "gaussian", "picture": "smooth"}
    raced = {trial.method for trial in summary.trials}
    assert (summary.structure, summary.structure_given) == (name, True)
    assert own[name] in raced
    assert ("interpolation" in raced, "smooth" in raced) == (name == "series", name == "picture")


@pytest.mark.slow
def test_time_is_found_along_the_short_mode_of_a_wide_matrix_when_the_user_says_series():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(11, 150)).cumsum(0).cumsum(0)
    array = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    told, untold = tc.complete(array, structure="series"), tc.complete(array)
    assert told.summary.structure_words.startswith("series along mode 0")
    assert untold.summary.structure == "tensor"
    linear = pd.DataFrame(array).interpolate(limit_direction="both").to_numpy()
    assert np.std(told.fill(array) - truth) < np.std(linear - truth)


def test_time_is_found_in_a_plain_array_of_members_by_steps_by_variables():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(30, 24, 3)).cumsum(1) * [1, 300, 0.01]
    array = np.where(rng.random(walks.shape) < 0.2, np.nan, walks)
    assert tc.complete(array, tc.Auto(effort=0.3)).summary.structure_words.startswith("series along mode 1")


def test_a_sorted_table_is_records_and_walks_beside_a_counter_are_series():
    rng = np.random.default_rng(0)
    ages = np.sort(rng.uniform(20, 70, 200))
    noise, gaps = rng.normal(size=(200, 2)), rng.random((200, 3)) < 0.15
    for others, name in ((ages[:, None] / 5 + noise, "records"), (noise.cumsum(0), "series")):
        table = pd.DataFrame(np.c_[ages, others], columns=["age", "a", "b"]).mask(gaps)
        model = tc.complete(table, tc.Auto(effort=0.3))
        assert model.summary.structure == name
        assert (model.fill(table).age - ages).abs().max() < 2
        assert model.fold_in(table[:20]).fill(table[:20]).notna().all(axis=None)


def test_a_picture_may_be_small_or_have_bands_in_units_of_their_own():
    rows, columns = np.indices((40, 36))
    plane = np.sin(rows / 4 + columns / 7) + np.cos(columns / 3)
    for truth in (plane[:16, :20], np.dstack([plane, 1000 * plane**2, 0.01 * np.exp(plane)])):
        array = np.where(np.random.default_rng(0).random(truth.shape) < 0.2, np.nan, truth)
        model = tc.complete(array, tc.Auto(effort=0.3))
        assert model.summary.structure == "picture"
        assert ((model.fill(array) - truth).std((0, 1)) < 0.05 * truth.std((0, 1))).all()


def test_dates_are_overruled():
    frame = as_hourly(records().array)
    assert tc.complete(frame, tc.Auto(effort=0.3)).summary.structure == "series"
    assert tc.complete(frame, tc.Auto(effort=0.3), structure="records").summary.structure == "records"


def test_a_list_of_ones_is_a_constant_if_the_user_says_tensor():
    listed = tc.Observations(torch.arange(12).repeat(2, 1), torch.ones(12), (12, 12))
    assert tc.complete(listed).summary.structure == "positive-only"
    torch.testing.assert_close(tc.complete(listed, structure="tensor").to_dense(), torch.ones(12, 12))


def test_a_warm_start_keeps_the_structure_that_was_given():
    array = series().array
    earlier = tc.complete(array[:300], tc.Auto(effort=0.3), structure="records")
    assert tc.complete(array, start=earlier).summary.structure == "records"


@pytest.mark.parametrize(
    ("shape", "options", "error", "words"),
    [
        ((12, 5, 4), {"structure": "records"}, ValueError, "records are a matrix"),
        ((4, 30), {"structure": "records"}, ValueError, "at least 10 rows"),
        ((4, 5), {"structure": "series"}, ValueError, "at least 6 steps"),
        ((40, 5), {"structure": "picture"}, ValueError, "two modes of at least 8"),
        ((12, 12), {"structure": "image"}, ValueError, 'one of "tensor", "records", "series", "picture"'),
        ((12, 12), {"structure": 3}, TypeError, "or an extend.Structure"),
        ((12, 12), {"structure": "series", "solver": tc.GCG()}, ValueError, "GCG fits a plain tensor"),
        ((12, 12), {"structure": "series", "solver": tc.Auto(loss=tc.losses.Implicit())}, ValueError, "no other"),
    ],
)
def test_a_structure_that_cannot_fit_is_refused(shape, options, error, words):
    with pytest.raises(error, match=words):
        tc.complete(np.random.default_rng(0).random(shape), **options)


def test_a_checkpoint_of_another_structure_is_refused(tmp_path):
    array = series(steps=60).array
    tc.complete(array, tc.Auto(effort=0.3), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another structure"):
        tc.complete(array, tc.Auto(effort=0.3), checkpoint=tmp_path, structure="tensor")
