"""Simple methods are the floor, and the stated error is that of the real gaps."""

import numpy as np
import pytest

import tensorcomp as tc
from cases import hide
from planted import rms

EFFECTS = tc.Auto(blend={"effects": 1})


def test_effects_come_near_the_posterior_mean_under_the_true_variances():
    rng = np.random.default_rng(0)
    truth = 5 + rng.normal(0, 1, (60, 1)) + rng.normal(0, 0.5, 40)
    seen = (rng.random(truth.shape) < 0.1) | np.eye(60, 40, dtype=bool) | np.eye(60, 40, -20, dtype=bool)
    array = np.where(seen, rng.normal(truth, 1), np.nan)
    rows, columns = np.indices(truth.shape).reshape(2, -1)
    design = np.hstack([np.eye(60)[rows], np.eye(40)[columns], np.ones((len(rows), 1))])
    known, prior = design[seen.ravel()], np.diag([1.0] * 60 + [4.0] * 40 + [0.0])
    best = (design @ np.linalg.solve(known.T @ known + prior, known.T @ array[seen])).reshape(truth.shape)
    fitted = tc.complete(array, EFFECTS, structure="tensor").to_dense().numpy()
    assert rms(fitted - best) < 0.25 * rms(best - truth)


def test_each_slice_of_a_short_mode_gets_effects_of_its_own():
    rng = np.random.default_rng(0)
    case = hide(rng.normal(size=(30, 1, 3)) + rng.normal(0, 0.05, (30, 10, 3)), rng)
    assert case.error(tc.complete(case.array, EFFECTS, structure="tensor").fill(case.array)) < 0.07


def test_the_stated_error_and_the_intervals_cover_wholly_empty_rows():
    rng = np.random.default_rng(0)
    truth = rng.normal(rng.normal(size=(600, 2)) @ rng.normal(size=(2, 40)), 0.05)
    array = hide(truth, rng, 0.1).array
    array[::4] = np.nan
    with pytest.warns(tc.DataWarning, match="no observation"):
        model = tc.complete(array, tc.Auto(effort=0.4))
    gaps = np.isnan(array)
    assert model.summary.expected_error == pytest.approx(rms((model.fill(array) - truth)[gaps]), rel=0.2)
    low, high = (end.numpy() for end in model.interval(np.nonzero(gaps)))
    assert np.mean((low <= truth[gaps]) & (truth[gaps] <= high)) == pytest.approx(0.9, abs=0.06)


def test_counts_that_are_nearly_all_one_have_no_outliers():
    rng = np.random.default_rng(0)
    case = hide(1.0 + rng.poisson(0.04, (20, 20, 12)), rng)
    summary = (model := tc.complete(case.array, tc.Auto(effort=0.4))).summary
    assert not summary.outliers
    assert summary.expected_error == pytest.approx(case.error(model.fill(case.array)), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [0, 1, 2])
def test_a_mode_of_variables_is_standardised_wherever_it_lies(mode):
    rng = np.random.default_rng(0)
    scores = np.einsum("ar,br,cr->abc", *(rng.normal(size=(size, 2)) for size in (4, 20, 16)))
    sizes = np.array([1e-2, 1e3, 1, 50])[:, None, None]
    case = hide(np.moveaxis(rng.normal(scores, 0.05) * sizes, 0, mode), rng)
    model = tc.complete(case.array, tc.Auto(effort=0.4))
    assert model.summary.variable_mode == mode
    assert rms(((model.fill(case.array) - case.truth) / np.moveaxis(sizes, 0, mode))[case.gaps]) < 0.15
    assert tc.complete(case.array, tc.Auto(effort=0.1, standardise=False)).summary.variable_mode is None


def test_a_mode_that_the_data_lack_cannot_be_standardised():
    with pytest.raises(ValueError, match="standardise must be a mode from 0 to 1"):
        tc.complete(np.eye(4), tc.Auto(standardise=2))
