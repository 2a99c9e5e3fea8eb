"""The call with no options."""

import itertools

import numpy as np
import pytest
import scipy.ndimage
import torch

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp.observations.splits import hold_out_like_gaps, measure_gap_sides
from tensorcomp.selection.blend import select_ensemble

CASE = planted((18, 16, 14), seen=0.4, noise=0.1)


@pytest.fixture(scope="module")
def model():
    return tc.complete(CASE.array)


def test_a_planted_tensor_is_recovered_and_its_error_foreseen(model):
    assert CASE.error(model) < 0.035
    assert model.ranks == (2, 2, 2)
    assert model.summary.expected_error == pytest.approx(0.1, rel=0.15)


def test_the_summary_names_what_was_tried(model):
    trials = {trial.method: trial for trial in model.summary.trials}
    assert {"VariationalCP", "sampling"} <= set(trials)
    assert sum(trial.share for trial in trials.values()) == pytest.approx(1)
    assert all(name in str(model.summary) for name in trials)


def test_a_core_enters_where_it_needs_fewer_numbers_than_components_do():
    rng = np.random.default_rng(0)
    truth = np.einsum("abc,ia,jb,kc->ijk", rng.standard_normal((5, 5, 5)), *rng.standard_normal((3, 40, 5)))
    array = np.where(rng.random(truth.shape) < 0.1, rng.normal(truth, 0.1), np.nan)
    model = tc.complete(array)
    assert model.summary.settings["blend"]["CoreNORT"] > 0.3
    assert rms(model.to_dense().numpy() - truth) < 1.3 * 0.1 * np.sqrt((125 + 3 * 5 * 35) / 6400)


def test_local_detail_is_blended_in_and_the_settings_repeat_the_fit(tmp_path):
    rng = np.random.default_rng(0)
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((60, 60)), 2)
    array = np.where(rng.random(field.shape) < 0.2, field, np.nan)
    model = tc.complete(array, structure="tensor")
    assert any("kriging" in name for name in model.summary.settings["blend"])
    assert rms(model.fill(array) - field) < 0.8 * rms(tc.complete(array, tc.VariationalCP()).fill(array) - field)

    again = tc.complete(array, tc.Auto(**model.summary.settings), structure="tensor")
    torch.testing.assert_close(again.to_dense(), model.to_dense(), atol=1e-3 * field.std(), rtol=0)
    model.save(tmp_path / "blend")
    loaded = tc.load(tmp_path / "blend")
    assert torch.equal(loaded.to_dense(), model.to_dense())
    assert loaded.summary == model.summary


@pytest.mark.parametrize("shape", [(50, 40), (14, 12, 10)], ids=str)
def test_pure_noise_gives_the_mean_and_says_so(shape):
    rng = np.random.default_rng(1)
    array = np.where(rng.random(shape) < 0.4, rng.normal(7, 2, shape), np.nan)
    model = tc.complete(array)
    np.testing.assert_allclose(model.to_dense(), np.nanmean(array), rtol=1e-5)
    assert "no structure" in str(model.summary)


def test_labels_are_recognised():
    case, rng = planted((60, 60), seen=0.7), np.random.default_rng(0)
    chances = 1 / (1 + np.exp(-3 * case.truth))
    model = tc.complete(np.where(case.seen, rng.random(chances.shape) < chances, np.nan))
    assert model.summary.measure == "log loss"
    assert rms(model.to_dense().numpy() - chances) < 0.5 * chances.std()


@pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning")
@pytest.mark.parametrize("array", [[[3.0, np.nan]], [[3, 3], [3, np.nan]], np.where(CASE.seen, 3.0, np.nan)[:4, :4]])
def test_tiny_and_constant_data_give_their_value(array):
    np.testing.assert_allclose(tc.complete(np.array(array)).to_dense(), 3, rtol=1e-5)


def test_a_small_multiplication_table_is_completed():
    table = np.outer(np.arange(1.0, 5), np.arange(1.0, 5))
    table[2, 1] = np.nan
    assert tc.complete(table).fill(table)[2, 1] == pytest.approx(6, abs=0.1)


@pytest.mark.parametrize("limit", [1, 15])
def test_a_time_limit_returns_the_best_so_far(limit, monkeypatch):
    monkeypatch.setattr("tensorcomp.support.clock.read_clock", itertools.count(step=0.1).__next__)
    model = tc.complete(CASE.array, time_limit=limit)
    assert model.summary.status == "time_limit"
    assert model.summary.history[-1].seconds < limit + 1
    assert CASE.error(model) < (0.05 if limit > 1 else 1.05)


def test_bounds_hold_for_predictions_and_intervals():
    model = tc.complete(CASE.array.clip(-1, 2), tc.Auto(effort=0.1), bounds=(-1, 2))
    for values in (model.to_dense(), *model.interval(np.nonzero(~CASE.seen))):
        assert (float(values.min()), float(values.max())) == (-1, 2)
    with pytest.warns(tc.DataWarning, match="outside bounds"):
        tc.complete(CASE.array, tc.Auto(effort=0.1), bounds=(0, None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": tc.Auto(effort=0)}, "effort"),
        ({"solver": tc.Auto(blend={"magic": 1})}, "blend must map"),
        ({"solver": tc.Auto(blend={"graph_prior": 1})}, "needs a Laplacian loss"),
        ({"solver": tc.Auto(root=True)}, "not negative"),
        ({"bounds": (5, 1)}, "lower first"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(CASE.array, **options)


@pytest.mark.parametrize("sides", [(1, 1, 1), (1, 24, 1), (1, 6, 1), (4, 1, 5)], ids=str)
def test_entries_are_held_out_in_the_shape_of_the_gaps(sides):
    shape = (40, 24, 30)
    coarse = np.random.default_rng(0).random(np.floor_divide(shape, sides)) < 0.8
    data = tc.Observations.from_dense(np.ones(shape), np.kron(coarse, np.ones(sides)) > 0)
    assert measure_gap_sides(data) == sides
    for train, held in hold_out_like_gaps(data, 2, generator()).folds:
        blocks = [set(map(tuple, part.indices.numpy().T // sides)) for part in (train, held)]
        assert not blocks[0] & blocks[1]
        assert (train.count + held.count, held.count) == (data.count, pytest.approx(data.count / 10, rel=0.05))


@pytest.mark.parametrize("seen", [0.05, 0.2, 0.9])
def test_missing_pixels_are_told_from_missing_colours(seen):
    marks = np.random.default_rng(0).random((60, 60, 3)) < seen
    for mask, sides in ((marks, (1, 1, 1)), (marks[..., [0, 0, 0]], (1, 1, 3))):
        assert measure_gap_sides(tc.Observations.from_dense(np.ones(mask.shape), mask)) == sides


def test_a_blend_averages_independent_errors_and_leaves_out_a_poor_method():
    errors = torch.randn(3, 5000, generator=generator()) * torch.tensor([[1], [1], [10]])
    torch.testing.assert_close(select_ensemble(errors, torch.square, generator()), torch.tensor([0.5, 0.5, 0]))


def test_the_rank_passes_its_budget_while_the_error_falls_steeply():
    case = planted((40, 40, 40), rank=22, seen=0.4)
    model = tc.complete(case.array, tc.Auto(effort=0.01))
    assert model.ranks == (22, 22, 22)
    assert case.error(model) < 0.01
