"""What a model promises whatever its data were taken for: every operation, on every structure."""

import functools

import numpy as np
import pytest
import torch

import tensorcomp as tc
from cases import CASES, Case, hide
from outsider import Ring
from planted import rms
from tensorcomp.models.structure import Slices, Structure
from tensorcomp.structures import BY_NAME
from tensorcomp.structures.implicit.structure import PositiveOnly

QUICK = tc.Auto(effort=0.4)


def ring():
    """Waves around a circle, each row with its own few."""
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(48) / 48
    truth = sum(rng.normal(size=(40, 1)) * np.cos(turns * angles + rng.uniform(0, 6, (40, 1))) for turns in (1, 2, 3))
    return hide(truth + 0.05 * rng.normal(size=truth.shape), rng)


ALL = {name: (make(), name) for name, make in CASES.items()} | {"ring": (ring(), Ring)}
every_structure = pytest.mark.parametrize("name", ALL)


@functools.cache
def fitted(name):
    case, structure = ALL[name]
    return case, tc.complete(case.array, QUICK, structure=structure)


def mean_fill_error(case):
    return case.error(np.broadcast_to(np.nanmean(case.array, 0), case.array.shape))


def test_every_structure_of_the_package_is_tested():
    own = {kind for kind in Structure.__subclasses__() if kind.__module__.startswith("tensorcomp")}
    assert own == {PositiveOnly, Slices, *(BY_NAME[name] for name in CASES)}


@every_structure
def test_fill_keeps_the_entries_and_has_the_stated_error(name):
    case, model = fitted(name)
    filled = model.fill(case.array)
    np.testing.assert_array_equal(filled[~case.gaps], case.array[~case.gaps])
    np.testing.assert_allclose(filled[case.gaps], model.predict(np.nonzero(case.gaps)), atol=1e-6)
    assert model.summary.structure == name
    assert case.error(filled) < 0.3 * mean_fill_error(case)
    assert 0.5 < model.summary.expected_error / case.error(filled) < 2


@every_structure
def test_intervals_hold_their_share_of_the_hidden_values(name):
    case, model = fitted(name)
    hidden = case.truth[case.gaps]
    for level, slack in ((0.5, 0.15), (0.9, 0.08)):
        low, high = (end.numpy() for end in model.interval(np.nonzero(case.gaps), level))
        assert np.mean((low <= hidden) & (hidden <= high)) == pytest.approx(level, abs=slack)


@every_structure
def test_draws_differ_about_as_much_as_the_fills_err_and_follow_the_seed(name):
    case, model = fitted(name)
    draws = np.stack(model.draw(case.array, 8))
    assert (draws[:, ~case.gaps] == case.array[~case.gaps]).all()
    assert 0.5 < rms(draws.std(0, ddof=1)[case.gaps]) / case.error(model.fill(case.array)) < 2
    np.testing.assert_array_equal(model.draw(case.array, 1)[0], draws[0])
    assert not np.array_equal(model.draw(case.array, 1, seed=1)[0], draws[0])


@every_structure
def test_fold_in_fills_new_slices_nearly_as_well_as_a_fit_to_them(name):
    (case, whole), structure = fitted(name), ALL[name][1]
    cut = 3 * len(case.array) // 4
    new = case.part(slice(cut, None))
    folded = tc.complete(case.array[:cut], QUICK, structure=structure).fold_in(new.array)
    assert folded.shape == new.array.shape
    assert new.error(folded.fill(new.array)) < 2 * new.error(whole.fill(case.array)[cut:])
    low, high = folded.interval(np.nonzero(new.gaps))
    assert np.mean((low.numpy() <= new.truth[new.gaps]) & (new.truth[new.gaps] <= high.numpy())) > 0.75
    assert np.isfinite(folded.draw(new.array, 1)[0]).all()


@every_structure
def test_a_warm_start_takes_in_new_slices_and_keeps_the_structure(name):
    (case, cold), structure = fitted(name), ALL[name][1]
    earlier = tc.complete(case.array[: 3 * len(case.array) // 4], QUICK, structure=structure)
    warm = tc.complete(case.array, start=earlier)
    assert warm.summary.structure == name
    assert case.error(warm.fill(case.array)) < 1.3 * case.error(cold.fill(case.array))


@every_structure
def test_bounds_hold_in_fills_intervals_draws_and_new_slices(name):
    case, structure = ALL[name]
    low, high = np.nanquantile(case.array, [0.2, 0.8])
    array = case.array.clip(low, high)
    model = tc.complete(array, QUICK, structure=structure, bounds=(low, high))
    results = (
        model.to_dense(),
        *model.interval(np.nonzero(case.gaps)),
        *model.draw(array, 1),
        model.fold_in(array).to_dense(),
    )
    for values in results:
        assert low <= values.min() <= values.max() <= high


@every_structure
def test_weights_count_only_beside_each_other_and_a_weight_of_zero_is_a_gap(name):
    case, structure = ALL[name]
    cells = np.indices(case.truth.shape).reshape(case.truth.ndim, -1)
    values, weights = np.where(case.gaps, 1e3, case.truth).ravel(), 1.0 * ~case.gaps.ravel()
    first, second = (
        tc.complete(tc.Observations(cells, values, case.truth.shape, size * weights), QUICK, structure=structure)
        for size in (1, 1024)
    )
    assert torch.equal(first.to_dense(), second.to_dense())
    assert case.error(first.to_dense()) < 1.3 * case.error(fitted(name)[1].to_dense())


@every_structure
def test_outliers_marks_a_gross_error_and_little_else(name):
    case, model = fitted(name)
    spoiled, cell = case.array.copy(), tuple(np.argwhere(~case.gaps)[100])
    spoiled[cell] += 50 * np.nanstd(case.array)
    marks = model.outliers(spoiled)
    assert marks[cell]
    assert marks.mean() < 0.03
    assert not marks[case.gaps].any()


@every_structure
def test_a_loaded_model_does_all_that_the_saved_one_did(name, tmp_path):
    case, model = fitted(name)
    model.save(tmp_path / "model")
    loaded, some = tc.load(tmp_path / "model").to(model.summary.device), Case(case.truth[:7], case.array[:7])
    assert loaded.summary == model.summary
    for operation in (
        lambda each: each.fill(case.array),
        lambda each: torch.stack(each.interval(np.nonzero(case.gaps))),
        lambda each: each.draw(case.array, 1)[0],
        lambda each: each.outliers(case.array),
        lambda each: each.fold_in(some.array).to_dense(),
    ):
        np.testing.assert_array_equal(operation(loaded), operation(model))


class TestAPositiveOnlyList:
    """It only ranks cells, so it refuses what needs values."""

    LIKES = np.kron(np.eye(3), np.ones((20, 15))) > 0
    LISTED = LIKES & (np.random.default_rng(0).random(LIKES.shape) < 0.5)
    ARRAY = np.where(LISTED, 1.0, np.nan)

    @pytest.fixture
    def model(self):
        return tc.complete(self.ARRAY)

    def ranks_well(self, scores, rows=slice(None), least_auc=0.95):
        unlisted = ~self.LISTED[rows]
        return tc.metrics.auc(np.asarray(scores)[unlisted], self.LIKES[rows][unlisted]) > least_auc

    def test_fill_fold_in_and_a_warm_start_rank_what_is_liked_first(self, model):
        assert model.summary.structure == "positive-only"
        assert self.ranks_well(model.fill(self.ARRAY))
        assert self.ranks_well(model.fold_in(self.ARRAY[::7]).to_dense(), slice(None, None, 7))
        assert self.ranks_well(tc.complete(self.ARRAY, start=model).to_dense())

    def test_bounds_and_weights_are_taken(self):
        cells = np.stack(np.nonzero(self.LISTED))
        data = tc.Observations(cells, None, self.LISTED.shape, 1 + np.arange(cells.shape[1]) % 3)
        scores = tc.complete(data, bounds=(0, 1)).to_dense()
        assert 0 <= scores.min() <= scores.max() <= 1
        assert self.ranks_well(scores, least_auc=0.85)  # the weights are noise

    def test_intervals_draws_and_outliers_are_refused(self, model):
        for operation in (
            lambda: model.interval([[0], [0]]),
            lambda: model.draw(self.ARRAY),
            lambda: model.outliers(self.ARRAY),
        ):
            with pytest.raises(ValueError, match="scores to rank by"):
                operation()

    def test_a_loaded_model_folds_in_as_the_saved_one(self, model, tmp_path):
        model.save(tmp_path / "model")
        folded = tc.load(tmp_path / "model").fold_in(self.ARRAY[:3])
        assert torch.equal(folded.to_dense(), model.fold_in(self.ARRAY[:3]).to_dense())
