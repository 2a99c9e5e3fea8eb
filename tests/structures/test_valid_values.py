"""Angles, running totals, exact relations and class codes."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import tensorcomp as tc


def reload(model, folder):
    model.save(folder / "model")
    return tc.load(folder / "model")


def measure_turns(angles, others, period=360):
    return np.abs((np.asarray(angles) - np.asarray(others) + period / 2) % period - period / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "start"), [(360, 0), (360, -180), (2 * np.pi, -np.pi)])
def test_a_direction_that_goes_round_and_round_is_filled_the_short_way(period, start, tmp_path):
    random = np.random.default_rng(0)
    truth = random.normal(0.01, 0.02, 600).cumsum() % 1 * period + start
    gaps = (random.random(200) < 0.2).repeat(3)
    table = pd.DataFrame({"heading": np.where(gaps, np.nan, truth)}, pd.date_range("2024", periods=600, freq="h"))
    model = reload(tc.complete(table[:500]), tmp_path)
    for own, rows in ((model, slice(500)), (model.fold_in(table[500:]), slice(500, None))):
        given, true, hidden = table[rows], truth[rows], gaps[rows]
        filled, drawn = own.fill(given).heading[hidden], own.draw(given, 1)[0].heading[hidden]
        assert measure_turns(filled, true[hidden], period).mean() < 0.03 * period
        assert 0.003 * period < measure_turns(drawn, filled, period).mean() < 0.06 * period
        assert all(start <= each.min() and each.max() <= start + period for each in (filled, drawn))
    low, high = (end.numpy() for end in model.interval([gaps[:500].nonzero()[0]]))
    assert 0.75 < np.mean(measure_turns((low + high) / 2, truth[:500][gaps[:500]], period) <= (high - low) / 2) < 0.99


def test_angles_are_declared_for_records_and_for_arrays():
    random = np.random.default_rng(0)
    turns = random.uniform(0, 2 * np.pi, 300)
    truth = pd.DataFrame({"x": np.cos(turns), "y": np.sin(turns), "course": np.degrees(turns)})
    table = truth.assign(course=truth.course.where(random.random(300) < 0.8))
    model = tc.complete(table, kinds={"course": "angle"})
    assert measure_turns(model.fill(table).course, truth.course).max() < 3
    assert np.median(measure_turns(model.draw(table, 1)[0].course, truth.course)[table.course.isna()]) < 20

    series = np.where(np.arange(200) % 7 == 3, np.nan, 11.0 * np.arange(200) % 360)
    assert measure_turns(tc.complete(series, kinds="angle").fill(series), 11 * np.arange(200)).max() < 3


@pytest.mark.parametrize(
    ("name", "values"), [("wind_speed", np.linspace(0, 359, 50)), ("angle", np.linspace(0, 90, 50))]
)
def test_other_columns_are_no_angles(name, values):
    assert tc.Observations.from_dense(pd.DataFrame({name: values})).axes[1].variables[0].name == "positive"


def make_meters():
    random = np.random.default_rng(0)
    totals = (random.exponential(size=(300, 2)) * (random.random((300, 2)) < 0.4)).cumsum(0) + 100
    gaps = (random.random((60, 2)) < 0.2).repeat(5, 0)
    return pd.DataFrame(np.where(gaps, np.nan, totals), pd.date_range("2024", periods=300), ["gas", "water"])


def test_running_totals_never_fall_in_time_whatever_the_order_of_the_rows(tmp_path):
    meters = make_meters()
    shuffled = meters[:250].sample(frac=1, random_state=0)
    model = reload(tc.complete(shuffled), tmp_path)
    assert "running totals" in str(model.summary)
    for filled in (model.fill(shuffled), *model.draw(shuffled, 2), model.fold_in(meters[250:]).fill(meters[250:])):
        assert filled.sort_index().diff().min(axis=None) >= -1e-5
    cells = shuffled.isna().to_numpy().nonzero()
    low, high = model.interval(cells)
    assert not (low.numpy() < meters[:250].ffill().loc[shuffled.index].to_numpy()[cells] - 1e-5).any()
    assert not (high.numpy() > meters[:250].bfill().loc[shuffled.index].to_numpy()[cells] + 1e-5).any()


def test_kinds_declare_a_total_with_a_reset_and_overrule_one():
    meters = make_meters()
    meters.loc[meters.index[152] :, "gas"] -= 120
    model = tc.complete(meters, kinds={"gas": "running_total", "water": "real"})
    assert "do not fall: gas." in str(model.summary)
    falls = (model.fill(meters).gas.diff() < -1e-5).to_numpy().nonzero()[0]
    assert 0 < len(falls) <= 6
    assert np.abs(falls - 152).max() <= 5


@pytest.mark.parametrize(("others", "missing"), [(0, 0.15), (25, 0.25)])
def test_parts_add_up_in_fills_draws_and_new_rows(others, missing, tmp_path):
    random = np.random.default_rng(0)
    parts = random.gamma(2, size=(500, 3))
    truth = pd.DataFrame(np.c_[parts, parts @ [1, 1, 2], random.normal(size=(500, others))]).add_prefix("c")
    table = truth.mask(random.random(truth.shape) < missing)
    table = table[table.notna().any(axis=1)]
    model = reload(tc.complete(table[:400]), tmp_path)
    assert "c0, c1, c2, c3." in str(model.summary)
    for filled in (
        model.fill(table[:400]),
        model.draw(table[:400], 1)[0],
        model.fold_in(table[400:]).fill(table[400:]),
    ):
        np.testing.assert_allclose(filled.c0 + filled.c1 + 2 * filled.c2, filled.c3, atol=1e-3)
        assert filled.iloc[:, :4].min(axis=None) >= 0
    known = table[:400].iloc[:, :4].isna().to_numpy()
    cells = (known & (known.sum(1, keepdims=True) == 1)).nonzero()
    for end in model.interval(cells):
        np.testing.assert_allclose(end, truth.loc[table.index].to_numpy()[cells], atol=1e-6)


@pytest.mark.filterwarnings("ignore:mode 1 has no observation")
def test_rare_columns_make_no_relation():
    random = np.random.default_rng(0)
    table = np.c_[random.normal(size=(200, 2)), np.zeros((200, 2))]
    table[0, 2:], table[1, 2], table[1, 3] = (1.5, 3), 2.5, np.nan
    table[random.random(200) < 0.2, 0] = np.nan
    assert "relations" not in str(tc.complete(table, structure="records").summary)


def test_a_relation_of_one_quiet_stretch_is_not_imposed_on_the_rest():
    random = np.random.default_rng(0)
    table = random.normal(size=(400, 4)).cumsum(0)
    table[:40, :3] *= 0.01
    table[:40, 3] = table[:40, :3].sum(1)
    table[np.arange(40, 400), random.integers(0, 4, 360)] = np.nan
    assert "relations" not in str(tc.complete(table, tc.Auto(effort=0.4)).summary)


def test_a_map_of_classes_is_filled_with_its_codes(tmp_path):
    random = np.random.default_rng(0)
    codes = np.array([3.0, 17, 40, 95])
    truth = codes[ndimage.gaussian_filter(random.normal(size=(4, 48, 48)), (0, 4, 4)).argmax(0)]
    given = np.where(random.random(truth.shape) < 0.3, np.nan, truth)
    model = reload(tc.complete(given), tmp_path)
    assert model.summary.structure == "classes"
    for filled in (model.fill(given), model.draw(given, 1)[0]):
        assert np.isin(filled, codes).all()
        assert np.mean((filled == truth)[np.isnan(given)]) > 0.8
    assert np.isin(
        tc.complete(given / 7, kinds="categorical").fill(given / 7).astype("f4"), (codes / 7).astype("f4")
    ).all()
    assert tc.complete(given, tc.Auto(effort=0.2), kinds="real").summary.structure == "picture"


def test_a_rounded_field_is_no_map_of_classes():
    field = (30 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 48)), 6)).round()
    field[::5, ::3] = np.nan
    assert tc.complete(field, tc.Auto(effort=0.2)).summary.structure == "picture"
