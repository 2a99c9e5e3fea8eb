"""Keys in tables of records, and held-out cells that are like the real gaps."""

import numpy as np
import pandas as pd
import pytest

import tensorcomp as tc

pytestmark = pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning")


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@pytest.fixture(scope="module")
def shops():
    """A price is its shop's level plus a slope in the size, with noise of 10."""
    rng = np.random.default_rng(0)
    shop, size = rng.integers(70, size=900), rng.normal(size=900)
    price = 1000 + 100 * rng.normal(size=70)[shop] + 50 * size + rng.normal(0, 10, 900)
    truth = pd.DataFrame({"price": price, "shop": [f"s{each}" for each in shop], "size": size})
    table = truth.assign(price=truth.price.mask(rng.random(900) < 0.2))
    return truth, table, tc.complete(table)


def test_a_level_among_many_adds_to_what_the_other_columns_tell(shops):
    truth, table, model = shops
    assert rms((model.fill(table).price - truth.price)[table.price.isna()]) < 25  # a shop's mean is off by 50


def test_a_saved_model_uses_the_levels_in_new_rows_and_in_draws(shops, tmp_path):
    truth, table, model = shops
    model.save(tmp_path / "model.safetensors")
    model, gaps = tc.load(tmp_path / "model.safetensors"), table.price.isna()
    new = table[gaps][::-1].reset_index(drop=True)
    assert rms(model.fold_in(new).fill(new).price - truth.price[gaps][::-1].to_numpy()) < 25
    assert 12 < rms((model.draw(table, count=1)[0].price - truth.price)[gaps]) < 40


def test_a_row_with_a_new_level_is_filled_from_its_other_columns(shops):
    new = pd.DataFrame({"price": [np.nan, np.nan], "shop": ["new", None], "size": [0.0, 0.0]})
    assert np.allclose(shops[2].fold_in(new).fill(new).price, 1000, atol=100)


@pytest.mark.slow
@pytest.mark.parametrize("count", [12, 50])
@pytest.mark.parametrize("is_text", [False, True])
def test_a_level_that_another_column_gives_away_is_right(count, is_text):
    rng = np.random.default_rng(1)
    grades = rng.integers(count, size=600)
    codes = [f"c{each}" for each in grades] if is_text else 0.1 * grades + 7
    titles = [f"t{each}" for each in rng.permutation(count)[grades]]
    truth = pd.DataFrame({"code": codes, "title": titles, "age": rng.normal(40, 9, 600)})
    table = truth.mask(rng.random(truth.shape) < 0.2)
    model, asked = tc.complete(table), table.title.isna() & table.code.notna()
    for filled in (model.fill(table), model.fold_in(table[::-1]).fill(table[::-1])[::-1], model.draw(table, 1)[0]):
        assert (filled.title == truth.title)[asked].mean() > 0.9


def test_flags_beside_a_text_column_are_filled_with_0_and_1():
    rng = np.random.default_rng(2)
    agrees = rng.normal(size=(150, 1)) + rng.normal(0, 0.3, (150, 3)) > 0
    truth = pd.DataFrame({"a": agrees[:, 0] * 1.0, "b": agrees[:, 1] * 1.0, "c": np.where(agrees[:, 2], "yes", "no")})
    hidden = rng.random(truth.shape) < 0.15
    table = truth.mask(hidden)
    assert (tc.complete(table).fill(table) == truth).to_numpy()[hidden].mean() > 0.7


@pytest.mark.slow
def test_the_error_and_the_intervals_hold_where_rows_lack_a_whole_section():
    """The cells of a section err together, so it takes several tables to measure that."""
    ratios, coverages = [], []
    for seed in range(3, 7):
        rng = np.random.default_rng(seed)
        truth = rng.normal(size=(400, 2)).repeat(3, 1) + rng.normal(0, 0.05, (400, 6))
        hidden = (rng.random((400, 1)) < 0.3) & (np.arange(6) >= 3)
        table = np.where(hidden, np.nan, truth)
        model = tc.complete(table, structure="records")
        ratios.append(model.summary.expected_error / rms((model.fill(table) - truth)[hidden]))
        low, high = (end.numpy() for end in model.interval(np.nonzero(hidden), 0.9))
        coverages.append(((low <= truth[hidden]) & (truth[hidden] <= high)).mean())
    assert np.mean(ratios) == pytest.approx(1, rel=0.2)
    assert np.mean(coverages) > 0.8
