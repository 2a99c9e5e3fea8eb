"""Data whose mirrored cells are equal."""

import numpy as np
import pandas as pd
import pytest

import tensorcomp as tc
from planted import rms

QUICK = tc.Auto(effort=0.4)
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(40, 2))
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
GAPPED = np.where(RNG.random(DISTANCES.shape) < 0.4, np.nan, DISTANCES)


@pytest.fixture(scope="module")
def model():
    return tc.complete(GAPPED, QUICK)


def test_a_gap_gets_its_mirror_image_and_an_interval_of_no_width(model):
    mirrored = np.isnan(GAPPED) & ~np.isnan(GAPPED.T)
    assert model.summary.structure == "symmetric"
    np.testing.assert_allclose(model.fill(GAPPED)[mirrored], DISTANCES[mirrored], atol=1e-5)
    low, high = model.interval(np.nonzero(mirrored))
    np.testing.assert_array_equal(low, high)


def test_an_even_diagonal_is_filled_with_its_value_and_is_no_outlier(model):
    np.testing.assert_allclose(model.fill(GAPPED).diagonal(), 0, atol=1e-5)
    assert not model.summary.outliers


def test_fills_and_draws_are_symmetric_and_have_the_stated_error(model):
    for filled in (model.fill(GAPPED), *model.draw(GAPPED, 2)):
        np.testing.assert_allclose(filled, filled.T, atol=1e-5)
    assert 0.6 < model.summary.expected_error / rms((model.fill(GAPPED) - DISTANCES)[np.isnan(GAPPED)]) < 1.6


def test_a_loaded_model_fills_alike_and_a_warm_start_stays_symmetric(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = tc.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.fill(GAPPED), model.fill(GAPPED))
    assert tc.complete(GAPPED, start=loaded).summary.structure == "symmetric"
    assert rms((loaded.fold_in(GAPPED[:5]).fill(GAPPED[:5]) - DISTANCES[:5])[np.isnan(GAPPED[:5])]) < 0.3


def test_one_triangle_of_a_table_with_the_same_labels_on_both_sides_fills_the_other():
    towns = [f"town {each}" for each in range(40)]
    frame = pd.DataFrame(np.where(np.tri(40, k=-1), DISTANCES, np.nan), towns, towns)
    filled = tc.complete(frame, QUICK).fill(frame).to_numpy()
    np.testing.assert_allclose(np.triu(filled, 1), np.triu(DISTANCES, 1), atol=1e-5)


def test_two_modes_of_a_tensor_may_be_the_symmetric_ones():
    truth = np.array([1.0, 2, 3, 5])[:, None, None] * DISTANCES[:20, :20]
    array = np.where(np.random.default_rng(1).random(truth.shape) < 0.3, np.nan, truth)
    filled = tc.complete(array, QUICK).fill(array)
    np.testing.assert_allclose(filled, filled.transpose(0, 2, 1), atol=1e-4)


def test_a_square_matrix_whose_mirrored_values_differ_is_not_symmetric():
    assert tc.complete(GAPPED + POINTS[:, :1], QUICK).summary.structure != "symmetric"


def test_symmetry_is_refused_where_no_two_modes_match():
    with pytest.raises(ValueError, match="two modes with the same labels"):
        tc.complete(GAPPED[:30], structure="symmetric")
