"""Gaps beyond a limit of detection, against SciPy's truncated normal and planted values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import ndimage, signal, stats

import tensorcomp as tc
from tensorcomp.censoring.tobit import Limits


def make_truth(kind):
    random = np.random.default_rng(0)
    if kind == "tensor":
        return random.normal(np.einsum("ir,jr,kr->ijk", *(random.normal(size=(size, 2)) for size in (20, 15, 12))), 0.2)
    if kind == "series":
        return signal.lfilter([1], [1, -0.9], random.normal(size=600)) + 3 * np.sin(np.arange(600) / 4)
    if kind == "picture":
        return 10 * ndimage.gaussian_filter(random.normal(size=(40, 40)), 1.2)
    records = random.normal(random.normal(size=(400, 2)) @ random.normal(size=(2, 6)), 0.5)
    return np.exp(records / 2) if kind == "skewed" else records


def measure(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_quantiles_and_likelihoods_are_scipys():
    means, nothing = torch.linspace(-6, 6, 13).double(), torch.full((13,), torch.nan).double()
    limit, deviations, level = torch.ones(13).double(), torch.full((13,), 0.5).double(), torch.tensor(0.2).double()
    scores = (1 - means.numpy()) / 0.5
    below, above = Limits(limit, nothing), Limits(nothing, limit)
    np.testing.assert_allclose(
        below.find_quantiles(means, deviations, level), stats.truncnorm.ppf(0.2, -np.inf, scores, means, 0.5)
    )
    np.testing.assert_allclose(
        above.find_quantiles(means, deviations, level), stats.truncnorm.isf(0.2, scores, np.inf, means, 0.5)
    )
    np.testing.assert_allclose(below.measure_likelihoods(means, deviations), stats.norm.logcdf(scores))
    assert (below.find_quantiles(means + 1e4, deviations, level) <= 1).all()


@pytest.mark.parametrize(
    ("kind", "side"), [("tensor", 1), ("records", 1), ("records", -1), ("skewed", 1), ("series", -1), ("picture", -1)]
)
def test_fills_intervals_and_draws_lie_beyond_the_limit(kind, side, tmp_path):
    truth = make_truth(kind)
    limit = np.quantile(truth, 0.5 - 0.3 * side)
    gaps = side * truth < side * limit
    given = np.where(gaps, np.nan, truth)
    tc.complete(given, **{"below" if side > 0 else "above": limit}).save(tmp_path / "model")
    model = tc.load(tmp_path / "model")
    fills, draws = model.fill(given)[gaps], [each[gaps] for each in model.draw(given, 2)]
    low, high = (end.numpy() for end in model.interval(np.stack(gaps.nonzero()), 0.9))
    assert all((side * each <= side * limit).all() for each in (fills, low, high, *draws))
    assert (draws[0] != draws[1]).all()
    assert measure(fills - truth[gaps]) < (0.7 if kind == "picture" else 0.6) * measure(limit - truth[gaps])
    assert 0.8 < np.mean((low <= truth[gaps]) & (truth[gaps] <= high)) < 0.99
    assert model.summary.valid_error == pytest.approx(measure(fills - truth[gaps]), rel=0.5)
    assert kind != "skewed" or low.min() > 0


def test_an_array_of_limits_leaves_ordinary_gaps_alone(device):
    truth = make_truth("tensor")
    ordinary = np.random.default_rng(1).random(truth.shape) < 0.3
    given = torch.tensor(np.where(ordinary | (truth < -0.5), np.nan, truth), device=device)
    filled = tc.complete(given, tc.GCG(), below=np.where(ordinary, np.nan, -0.5)).fill(given).cpu().numpy()
    assert measure((filled - truth)[ordinary]) < 0.25
    assert filled[ordinary].max() > 2


def test_a_gap_with_two_limits_takes_the_likelier_side():
    truth = 2 * np.sin(np.arange(400) / 5) + np.random.default_rng(0).normal(0, 0.05, 400)
    gaps = np.abs(truth) > 1.7
    filled = tc.complete(np.where(gaps, np.nan, truth), below=-1.7, above=1.7).fill(np.where(gaps, np.nan, truth))
    assert (filled[gaps] * np.sign(truth[gaps]) >= 1.7).all()


def test_limits_by_column_beside_a_category():
    truth = pd.DataFrame(make_truth("records"), columns=list("abcdef")).assign(site=["x", "y"] * 200)
    truth["a"] += 3 * (truth.site == "x")
    table = truth.assign(a=truth.a.where(truth.a > -0.1), b=truth.b.where(truth.index % 7 > 0))
    filled = tc.complete(table, below={"a": -0.1}).fill(table)
    assert filled.a[table.a.isna()].max() <= -0.1 < filled.b[table.b.isna()].max()
    with pytest.raises(ValueError, match='"site" does not hold measured numbers'):
        tc.complete(table, below={"site": 1})


def test_a_file_with_limits_is_read_as_censored(run):
    truth = pd.DataFrame(make_truth("skewed"), columns=list("abcdef")).round(3)
    cells = truth.astype(str).assign(
        a=truth.a.astype(str).where(truth.a >= 1.1, "<1.1"), b=truth.b.astype(str).where(truth.b <= 1.5, "> 1.5")
    )
    cells.to_csv("lab.csv", index=False)
    assert "beyond those limits" in run("lab.csv", "output=out").out
    filled, gaps = pd.read_csv("out/completed.csv"), truth.a < 1.1
    assert filled.a[gaps].max() <= 1.1
    assert filled.b[truth.b > 1.5].min() >= 1.5
    assert measure((filled.a - truth.a)[gaps]) < 0.6 * measure(1.1 - truth.a[gaps])
    assert tc.complete(tc.read("lab.csv")).predict([gaps.to_numpy().nonzero()[0], [0] * gaps.sum()]).max() <= 1.1

    truth.mask(truth < 0.7).to_csv("empty.csv", index=False)
    run("empty.csv", "below=0.7", "output=all")
    run("empty.csv", "below={a:0.7}", "output=one")
    assert pd.read_csv("all/completed.csv")[truth < 0.7].max(axis=None) <= 0.7
    assert pd.read_csv("one/completed.csv").a[truth.a < 0.7].max() <= 0.7


def test_bands_are_no_limits(tmp_path):
    rows = "".join(f"{step / 7:.3f},{step % 5}.5,{('<18', '18-65', '>65')[step % 3]}\n" for step in range(60))
    Path(tmp_path, "people.csv").write_text(f"x,y,age\n{rows}")
    assert tc.read(tmp_path / "people.csv", key_columns=[]).axes[1].variables[2].name == "categorical"


@pytest.mark.parametrize(("side", "told"), [(1, "pass below="), (-1, "pass above="), (0, None)])
def test_gaps_that_look_censored_get_a_note(side, told):
    random = np.random.default_rng(0)
    truth = random.normal(random.normal(size=(300, 1)), 0.3, (300, 6))
    gaps = side * truth < -0.6 if side else random.random(truth.shape) < 0.2
    given = np.where(gaps, np.nan, truth)[~gaps.all(1)]
    notes = [note for note in tc.complete(given).summary.notes if "censored" in note]
    assert [told in note for note in notes] == [True] * abs(side)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"below": np.nan}, "below must be finite"),
        ({"above": np.zeros(5)}, r"the data's shape \(2, 3\)"),
        ({"below": {7: 1.0}}, 'no label "7"'),
        ({"below": np.full((2, 3), 2), "above": np.ones((2, 3))}, "below must not be the greater"),
    ],
)
def test_bad_limits_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        tc.complete([[1.5, 2, 3], [2, np.nan, 6]], **options)
