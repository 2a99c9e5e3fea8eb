"""`split`, and the test entries of a fit."""

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from planted import planted, rms
from tensorcomp.support import clock

CASE = planted((20, 18, 16), seen=0.8)


def mark(entries):
    marks = np.zeros(entries.shape, bool)
    marks[tuple(entries.indices)] = True
    return marks


@pytest.mark.parametrize("pattern", ["scattered", "blocks", "fibres", "slices"])
def test_the_parts_are_disjoint_whole_and_of_the_asked_size(pattern):
    train, test = tc.split(CASE.array, 0.3, pattern, seed=1)
    assert np.array_equal(mark(train) ^ mark(test), CASE.seen)
    assert np.array_equal(test.values, CASE.array[mark(test)])
    assert test.count / CASE.seen.sum() == pytest.approx(0.3, abs=0.03)
    assert np.array_equal(mark(tc.split(-CASE.array, 0.3, pattern, seed=1)[1]), mark(test))
    assert not np.array_equal(mark(tc.split(CASE.array, 0.3, pattern, seed=2)[1]), mark(test))


@pytest.mark.parametrize(
    ("options", "sides"),
    [
        ({"pattern": "fibres"}, (1, 1, 16)),
        ({"pattern": "fibres", "mode": 0}, (20, 1, 1)),
        ({"pattern": "slices", "mode": 1}, (20, 1, 16)),
        ({"pattern": "blocks"}, (2, 2, 2)),
        ({"pattern": "blocks", "block": [5, 3, 4]}, (5, 3, 4)),
    ],
)
def test_a_group_is_hidden_whole(options, sides):
    boxes = [each for size, side in zip(CASE.seen.shape, sides, strict=True) for each in (size // side, side)]
    train, test = (mark(part).reshape(boxes).any((1, 3, 5)) for part in tc.split(CASE.array, **options))
    assert test.any()
    assert not (train & test).any()


@pytest.mark.parametrize(
    "options", [{"hide": 1}, {"hide": 0}, {"pattern": "rows"}, {"mode": 0}, {"pattern": "blocks", "block": [2]}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        tc.split(CASE.array, **options)


def make_data(kind):
    rng = np.random.default_rng(0)
    if kind == "series":
        return pd.DataFrame(rng.normal(size=(90, 3)).cumsum(0), pd.date_range("2024-01-01", periods=90))
    if kind == "table":
        base = rng.normal(size=80)
        return pd.DataFrame({"a": base, "b": 50 * base + rng.normal(size=80), "c": np.where(base > 0, "x", "y")})
    if kind == "list":
        cells = np.nonzero((np.arange(40)[:, None] % 3 == np.arange(30) % 3) & (rng.random((40, 30)) < 0.7))
        return tc.Observations(cells, None, (40, 30))
    array = planted().array
    return np.where(np.isnan(array), np.nan, array > 0) if kind == "labels" else 5 + array


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:mode 0 has no observation")
@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        ("tensor", tc.CoreNORT()),
        *((kind, tc.Auto(effort=0.5)) for kind in ("tensor", "series", "table", "labels", "list")),
    ],
)
def test_test_entries_are_scored_in_every_record_and_change_no_model(kind, solver):
    train, test = tc.split(make_data(kind))
    other = tc.Observations(test.indices, test.values.flip(0), test.shape)
    other.axes = test.axes
    plain, tested, changed = (tc.complete(train, solver, test=each) for each in (None, test, other))
    for model in (tested, changed):
        assert all(torch.equal(*pair) for pair in zip(model.parameters(), plain.parameters(), strict=True))
        assert model.summary.expected_error == plain.summary.expected_error
        assert all(np.isfinite(record.test_error) for record in model.summary.history)
    assert plain.summary.test_error is None
    assert min(record.test_error for record in tested.summary.history) < 3 * tested.summary.test_error + 0.2


def test_the_last_record_has_the_models_own_error_and_scoring_takes_no_time(monkeypatch):
    train, test = tc.split(100 + 7 * CASE.array)
    now, measure = [0.0], tc.planning.plans.root_mean_square

    def measure_slowly(errors):
        now[0] += 1000
        return measure(errors)

    monkeypatch.setattr(clock.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(tc.planning.plans, "root_mean_square", measure_slowly)
    model = tc.complete(train, tc.GCG(), test=test, time_limit=1)
    error = rms((model.predict(test.indices) - test.values).numpy())
    assert model.summary.history[-1].test_error == pytest.approx(error, rel=1e-4)
    assert model.summary.test_error == pytest.approx(error)
    assert (model.summary.seconds, model.summary.status) == (pytest.approx(0, abs=1e-6), "converged")


def test_test_entries_among_the_data_get_a_warning():
    with pytest.warns(tc.DataWarning, match="flatter"):
        tc.complete(CASE.array, tc.VariationalCP(max_rank=1), test=CASE.array)


@pytest.mark.parametrize("kind", [tc.NORT, tc.CoreNORT, tc.ADMM, tc.GHOI, tc.GCG])
def test_without_the_path_every_iteration_is_at_the_given_strength_on_all_the_entries(kind):
    model = tc.complete(CASE.array, kind(strength=0.5, max_rank=2, path=False, tol=1e-3))
    assert {(record.strength, record.valid_error) for record in model.summary.history} == {(0.5, None)}
    assert CASE.error(model) < 0.1
    with pytest.raises(ValueError, match="needs a strength"):
        tc.complete(CASE.array, kind(path=False))


def test_a_named_solver_that_found_nothing_says_so():
    noise = np.where(CASE.seen, np.random.default_rng(0).normal(size=CASE.seen.shape), np.nan)
    assert "little better than their mean" in tc.complete(noise, tc.CoreNORT()).summary.notes[0]
    assert tc.complete(CASE.array, tc.CoreNORT()).summary.notes == ()
