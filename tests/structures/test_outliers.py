"""Gross outliers in the call with no options: planted ones are found, and heavy tails are left alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from planted import planted, rms
from tensorcomp.observations.sorting import mark_known_positions
from tensorcomp.structures.records.outliers import find_strays

QUICK = tc.Auto(effort=0.25)
CASE = planted((24, 20, 16), noise=0.05)


def spiked(array, size, seed=0, share=0.01):
    """The array with some observed cells moved by about `size`, and their marks."""
    rng = np.random.default_rng(seed)
    marks = (rng.random(array.shape) < share) & ~np.isnan(array)
    return array + marks * size * rng.choice([-1, 1], array.shape) * rng.uniform(1, 2, array.shape), marks


def listed(model):
    marks = np.zeros(model.shape, bool)
    for outlier in model.summary.outliers:
        marks[outlier.index] = True
    return marks


def waves(steps=600):
    rng, time = np.random.default_rng(0), np.arange(steps)[:, None]
    truth = np.sin(time / [7, 11, 5]) * [1, 10, 100] + rng.normal(0, 0.05, (steps, 3)) * [1, 10, 100]
    return truth, np.where(rng.random(truth.shape) < 0.1, np.nan, truth)


def dated(array):
    return pd.DataFrame(array, pd.date_range("2024", periods=len(array), freq="h"), ["a", "b", "c"])


@pytest.mark.parametrize("size", [8, 1e4, 1e25])
def test_spikes_in_a_tensor_are_listed_and_cost_no_accuracy(size):
    array, marks = spiked(CASE.array, size)
    model, clean = tc.complete(array, QUICK), tc.complete(CASE.array, QUICK)
    np.testing.assert_array_equal(listed(model), marks)
    assert rms((model.fill(array) - CASE.truth)[~CASE.seen]) < 1.15 * rms(
        (clean.fill(CASE.array) - CASE.truth)[~CASE.seen]
    )
    np.testing.assert_array_equal(model.fill(array)[CASE.seen], array[CASE.seen])
    assert model.outliers(array)[marks].all()
    assert model.summary.clean_error < 0.1
    assert model.summary.expected_error == pytest.approx(rms((array - CASE.truth)[CASE.seen]), rel=0.05)
    assert not clean.summary.outliers


def test_the_list_has_the_furthest_first_and_is_saved(tmp_path):
    array, marks = spiked(CASE.array, 20)
    tc.complete(array, QUICK).save(tmp_path / "model")
    model = tc.load(tmp_path / "model")
    first = model.summary.outliers[0]
    assert first.index == np.unravel_index(np.nanargmax(abs(array - CASE.truth)), array.shape)
    assert (first.value, first.expected) == (array[first.index], pytest.approx(CASE.truth[first.index], abs=0.1))
    assert f"{marks.sum()} in all" in str(model.summary)


def test_a_loss_that_is_given_is_not_second_guessed():
    assert not tc.complete(spiked(CASE.array, 20)[0], tc.Auto(effort=0.25, loss=tc.losses.Square())).summary.outliers


def test_an_event_that_a_whole_slice_shares_is_no_outlier():
    holiday = CASE.array.copy()
    holiday[3] *= 15
    assert not tc.complete(holiday, QUICK).summary.outliers


def test_spikes_in_series_are_found_in_any_order_of_the_rows():
    truth, gappy = waves()
    array, marks = spiked(gappy, np.array([8, 80, 800]))
    order = np.random.default_rng(1).permutation(len(array))
    frame = dated(array).iloc[order]
    model = tc.complete(frame, QUICK)
    np.testing.assert_array_equal(listed(model), marks[order])
    assert rms(((model.fill(frame).sort_index().to_numpy() - truth) / [1, 10, 100])[np.isnan(gappy)]) < 0.1


@pytest.mark.parametrize("kind", ["showers", "step", "episode"])
def test_real_peaks_in_series_stay(kind):
    rng, (_, array) = np.random.default_rng(0), waves()
    if kind == "showers":
        array[:, 0] = rng.exponential(1, len(array)) ** 2 * (rng.random(len(array)) < 0.15)
    else:
        array[300 : None if kind == "step" else 306, 0] += 30
    assert not tc.complete(dated(array), QUICK).summary.outliers


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("real", [True, False])
def test_far_cells_stay_only_if_the_rest_of_their_records_bears_them_out(real, seed):
    rng = np.random.default_rng(seed)
    age, far = rng.uniform(0, 100, 1000), np.arange(20)
    strength = age / 100 + rng.normal(0, 0.1, 1000)
    age[far] = rng.uniform(200, 280, 20)
    age[20:24] = [120, 140, 160, 180]  # so that no gap sets them apart
    if real:
        strength[far] = rng.normal(1, 0.1, 20)
    rows, columns = find_strays(tc.Observations.from_dense(np.column_stack([age, strength])))
    assert sorted(rows.tolist()) == ([] if real else far.tolist())
    assert not columns.any()


def test_the_end_of_a_heavy_tail_stays_and_a_slip_beyond_it_does_not():
    levels = (np.arange(5000) + 1) / 5001
    table = np.column_stack([levels ** (-1 / 3), np.random.default_rng(0).normal(size=5000)])  # Pareto's quantiles
    table[100, 0] = 9999
    assert find_strays(tc.Observations.from_dense(table)).tolist() == [[100], [0]]


def test_a_slip_in_a_table_is_found_beside_a_category():
    rng = np.random.default_rng(0)
    height = rng.normal(1.7, 0.1, 200)
    frame = pd.DataFrame(
        {"group": rng.choice(["x", "y", "z"], 200), "height": height, "mass": 40 * height + rng.normal(size=200)}
    )
    frame.loc[17, "height"], frame.loc[:9, "mass"] = 170, np.nan
    model = tc.complete(frame, QUICK)
    assert [each.labels(model.axes) for each in model.summary.outliers] == [(17, "height")]
    assert rms(model.fill(frame).mass[:10] - 40 * height[:10]) < 2


@pytest.mark.parametrize("loss", [tc.losses.Huber(), tc.losses.CappedL1()], ids=repr)
def test_the_race_takes_a_robust_loss(loss):
    array, marks = spiked(CASE.array, 8, share=0.08)
    model = tc.complete(array, tc.Auto(loss=loss))
    assert rms(model.to_dense().numpy() - CASE.truth) < 0.03
    assert (model.summary.measure, model.summary.valid_error < 0.15) == ("clipped RMSE", True)
    np.testing.assert_array_equal(model.outliers(array), marks)


def test_a_robust_race_keeps_the_methods_for_series():
    truth, gappy = waves()
    frame = dated(spiked(gappy, np.array([8, 80, 800]))[0])
    filled = tc.complete(frame, tc.Auto(effort=0.25, loss=tc.losses.Huber())).fill(frame).to_numpy()
    assert rms(((filled - truth) / [1, 10, 100])[np.isnan(gappy)]) < 0.1


def test_the_command_lists_them_and_writes_them_back(run):
    frame = dated(waves()[1].round(3)).rename_axis("time")
    frame.iloc[100, 1] = 4321.5
    frame.to_csv("a.csv")
    assert "4322 at (2024-01-05T04:00:00, b)" in run("a.csv", "solver.effort=0.25", "output=o", reporting=True).out
    assert pd.read_csv("o/completed.csv").b[100] == 4321.5
    assert json.loads(Path("o/metrics.json").read_text())["furthest_outliers"][0]["value"] == 4321.5
    assert "<td>2024-01-05T04:00:00</td><td>b</td><td>4321.5</td>" in Path("o/report.html").read_text()


@pytest.mark.parametrize("seed", range(5))
def test_positions_among_others_equal_a_set(seed):
    rng = np.random.default_rng(seed)
    indices, known = np.unique(rng.integers(4, size=(3, 30)), axis=1), rng.integers(4, size=(3, 30))
    found = mark_known_positions(torch.tensor(indices).int(), torch.tensor(known), (4, 2**30, 2**30))
    assert found.tolist() == [each in known.T.tolist() for each in indices.T.tolist()]
