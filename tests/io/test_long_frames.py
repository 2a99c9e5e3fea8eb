"""Long frames and panels: they are read as their files are, and a model of one takes frames everywhere."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import tensorcomp as tc
from tensorcomp.observations import as_observations

QUICK = tc.Auto(effort=0.1)
LABELS = {
    "counted": lambda count: np.arange(1, count + 1),
    "scattered": lambda count: 1000 + 37 * np.arange(count)[::-1],
    "huge": lambda count: 2**60 + np.arange(count),
    "text": lambda count: np.array([f"k{each}" for each in range(count)], object),
    "category": lambda count: pd.Categorical([f"c{each}" for each in range(count)]),
    "dates": lambda count: pd.date_range("2024-03-01", periods=count),
    "date_text": lambda count: pd.date_range("2023-01-01", periods=count, freq="W").strftime("%Y-%m-%d"),
}
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}


def make_list(seed):
    """Return a random long frame with gaps, and the names of its keys."""
    rng = np.random.default_rng(seed)
    names = [["user_id", "film_id", "tag_id"], ["store", "brand", "channel"]][rng.integers(2)][: rng.integers(2, 4)]
    sizes = rng.integers(8, 30, len(names))
    cells = np.argwhere(rng.random(sizes) < rng.choice([0.4, 0.7, 1.0]))
    if rng.random() < 0.5:
        cells = rng.permutation(cells)
    types = rng.choice(list(LABELS), len(names), replace=False)
    frame = pd.DataFrame({name: LABELS[types[at]](sizes[at])[cells[:, at]] for at, name in enumerate(names)})
    signal = np.prod([rng.normal(size=size)[cells[:, at]] for at, size in enumerate(sizes)], 0)
    for name in ["score", "cost"][: rng.integers(1, 3)]:
        dtype = rng.choice(["float64", "float32", "Float64", "Int64"])
        values = (20 + 5 * signal + rng.normal(size=len(cells))).round(0 if dtype == "Int64" else 2)
        frame[name] = pd.Series(values).mask(rng.random(len(cells)) < 0.15).astype(dtype)
    if rng.random() < 0.3:
        frame = frame[[*frame.columns[len(names) :], *names]]
    return frame, names


def make_ratings(seed=0):
    """Return shuffled ratings of rank 2 with gaps, and the true ones."""
    rng = np.random.default_rng(seed)
    tastes = 3 + rng.normal(size=(40, 2)) @ rng.normal(size=(2, 25)) + 0.1 * rng.normal(size=(40, 25))
    users, films = rng.permutation(np.argwhere(rng.random(tastes.shape) < 0.7)).T
    truth = pd.DataFrame({"user": users + 101, "film": [f"f{each}" for each in films], "stars": tastes[users, films]})
    return truth.assign(stars=truth.stars.mask(rng.random(len(truth)) < 0.15)), truth


def make_trial(seed=0):
    """Return a panel in which each patient keeps a sex and a height, with gaps in both, and the true one."""
    rng, patient = np.random.default_rng(seed), np.arange(40).repeat(4)
    truth = pd.DataFrame({"id": 100 + patient, "visit": np.tile(np.arange(1, 5), 40)})
    truth = truth.assign(sex=rng.choice(["F", "M"], 40)[patient], height=rng.normal(170, 8, 40).round(1)[patient])
    return truth.mask(rng.random(truth.shape) < [0, 0, 0.15, 0.15]), truth


def list_by_label(data):
    """Return the value of each entry by its labels, which does not depend on the order of the slices."""
    labels = [np.array(list(map(str, axis.labels)))[each] for axis, each in zip(data.axes, data.indices, strict=True)]
    return dict(zip(zip(*labels, strict=True), data.values.tolist(), strict=True))


def measure_error(filled, gapped, truth):
    return np.sqrt(np.square(filled.stars - truth.stars)[gapped.stars.isna()].mean(skipna=False))


@pytest.fixture(scope="module")
def ratings():
    gapped, truth = make_ratings()
    return tc.complete(gapped, QUICK), gapped, truth


@pytest.mark.parametrize("seed", range(20))
def test_a_frame_and_its_file_give_the_same_entries(seed, tmp_path):
    frame, keys = make_list(seed)
    frame.to_csv(tmp_path / "list.csv", index=False)
    expected = tc.read(tmp_path / "list.csv", key_columns=keys)
    for convert in LIBRARIES.values():
        data = as_observations(convert(frame), key_columns=keys)
        assert data.shape == expected.shape
        assert list_by_label(data) == pytest.approx(list_by_label(expected), rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_frame_gets_the_keys_of_its_file_or_is_told_of_them(seed, tmp_path):
    frame, keys = make_list(seed)
    frame.to_csv(tmp_path / "list.csv", index=False)
    expected, data = tc.read(tmp_path / "list.csv"), as_observations(frame)
    assert [axis.name for axis in expected.axes[: len(keys)]] == keys
    if data.shape == frame.shape:
        assert f"key_columns={keys}".replace("'", '"') in data.axes[0].note
    else:
        assert list_by_label(data) == pytest.approx(list_by_label(expected), rel=1e-6)


def test_ratings_are_filled_from_tastes_and_the_guess_is_printed(ratings):
    model, gapped, truth = ratings
    filled = model.fill(gapped)
    assert model.shape == (40, 25)
    assert measure_error(filled, gapped, truth) < 0.25
    pd.testing.assert_frame_equal(filled[gapped.stars.notna()], gapped.dropna())
    assert "list of stars by user, film" in str(model.summary)


@pytest.mark.parametrize("options", [{"key_columns": []}, {"structure": "records"}])
def test_the_guess_can_be_overruled(ratings, options):
    _, gapped, _ = ratings
    assert tc.complete(gapped[:80], QUICK, **options).shape == (80, 3)


@pytest.mark.parametrize("library", LIBRARIES)
def test_any_rows_in_any_order_and_library_get_the_same_fills(ratings, library):
    model, gapped, _ = ratings
    part = gapped.sample(200, random_state=0)[["stars", "film", "user"]]
    given = LIBRARIES[library](part)
    filled = model.fill(given)
    assert type(filled) is type(given)
    np.testing.assert_allclose(np.asarray(filled["stars"]), model.fill(gapped).stars[part.index], rtol=1e-5)


def test_keys_may_be_in_the_index(ratings):
    model, gapped, _ = ratings
    indexed = gapped.set_index(["user", "film"])
    assert list_by_label(as_observations(indexed)) == list_by_label(as_observations(gapped))
    pd.testing.assert_frame_equal(model.fill(indexed).reset_index(), model.fill(gapped))


def test_draws_and_intervals_cover_the_truth(ratings):
    model, gapped, truth = ratings
    gaps = gapped.stars.isna()
    first, second = model.draw(gapped, 2)
    assert (first.stars != second.stars).equals(gaps)
    assert measure_error(first, gapped, truth) < 0.5
    low, high = model.interval(model.locate(truth.user[gaps], truth.film[gaps]))
    assert truth.stars[gaps].between(low.numpy(), high.numpy()).mean() > 0.75


def test_a_saved_model_fills_and_reports_a_long_frame(ratings, tmp_path):
    model, gapped, _ = ratings
    model.save(tmp_path / "model.safetensors")
    loaded = tc.load(tmp_path / "model.safetensors")
    pd.testing.assert_frame_equal(loaded.fill(gapped), model.fill(gapped))
    tc.report.write(loaded, gapped, tmp_path / "report.html")
    assert "list of stars by user, film" in (tmp_path / "report.html").read_text()


def test_held_out_rows_are_matched_by_label(ratings):
    _, gapped, truth = ratings
    model = tc.complete(gapped, QUICK, valid=truth[gapped.stars.isna()][::-1])
    assert model.summary.valid_error < 0.25


def test_new_users_are_folded_in_or_added_to_a_warm_start(ratings):
    _, gapped, truth = ratings
    is_new = gapped.user < 106
    model = tc.complete(gapped[~is_new], QUICK)
    with pytest.raises(ValueError, match="fold_in"):
        model.fill(gapped)
    assert measure_error(model.fold_in(gapped[is_new]).fill(gapped[is_new]), gapped[is_new], truth[is_new]) < 0.4
    assert measure_error(tc.complete(gapped, start=model).fill(gapped), gapped, truth) < 0.3


def test_a_wrong_rating_is_marked_in_its_row(ratings):
    model, gapped, _ = ratings
    row = gapped.stars.first_valid_index()
    marks = model.outliers(gapped.assign(stars=gapped.stars + 50 * (gapped.index == row)))
    assert marks.shape == gapped.shape
    assert marks[row, 2]
    assert marks.sum() < 5


def test_the_imputer_fills_known_and_new_users(ratings):
    _, gapped, truth = ratings
    imputer = tc.integrations.Imputer(effort=0.1).fit(gapped[gapped.user >= 106])
    assert measure_error(imputer.transform(gapped), gapped, truth) < 0.35


def test_repeated_keys_are_averaged_with_a_warning():
    frame = pd.DataFrame({"a": ["x", "x", "y"], "b": [1, 1, 2], "value": [1.0, 2.0, 5.0]})
    with pytest.warns(tc.DataWarning):
        data = as_observations(frame, key_columns=["a", "b"])
    assert list_by_label(data) == {("x", "1"): 1.5, ("y", "2"): 5.0}


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        (["user", "stars"], ValueError, 'column "stars": a label is missing'),
        (["user", "movie"], ValueError, "one of user, film, stars"),
        (["user", "user"], ValueError, "distinct"),
        ("user", TypeError, "a list"),
    ],
)
def test_wrong_keys_are_refused(keys, error, words):
    with pytest.raises(error, match=words):
        tc.complete(make_ratings()[0], key_columns=keys)


def test_a_gap_in_a_likely_key_gets_a_warning(tmp_path):
    gapped, _ = make_ratings()
    gapped["user"] = gapped.user.mask(gapped.index == 5)
    gapped.to_csv(tmp_path / "ratings.csv", index=False)
    for read, source in [(as_observations, gapped), (tc.read, tmp_path / "ratings.csv")]:
        with pytest.warns(tc.DataWarning, match='"user" has gaps'):
            assert read(source).shape == gapped.shape


def test_records_wide_frames_and_panels_keep_their_rows_and_columns():
    rng = np.random.default_rng(0)
    records = pd.DataFrame({"age": rng.integers(20, 70, 300), "town": rng.choice(list("abc"), 300)})
    records["pay"] = np.where(rng.random(300) < 0.2, np.nan, rng.normal(records.age))
    staff = pd.DataFrame({"town": rng.choice(list("abcde"), 30), "job": rng.choice(list("uvwxyz"), 30)})
    staff["pay"] = records.pay
    wide = make_ratings()[0].pivot(index="user", columns="film", values="stars")
    panel = wide.set_axis(pd.date_range("2024-01-01", periods=len(wide), name="date")).melt(ignore_index=False)
    for frame in (records, staff, wide, wide.reset_index(), panel, panel.reset_index()):
        assert as_observations(frame).shape == frame.shape
    assert 'key_columns=["date", "film"]' in as_observations(panel).axes[0].note


def test_values_may_stand_before_their_keys(tmp_path):
    make_trial()[0].iloc[:, ::-1].to_csv(tmp_path / "trial.csv", index=False)
    assert tc.read(tmp_path / "trial.csv").shape == (4, 40, 2)


def test_a_category_with_gaps_is_a_value_of_a_list(tmp_path):
    gapped, truth = make_trial()
    gapped.to_csv(tmp_path / "trial.csv", index=False)
    data = tc.read(tmp_path / "trial.csv")
    assert data.axes[-1].labels == ("height", "sex")
    assert torch.equal(data.values, as_observations(gapped, key_columns=["id", "visit"]).values)
    filled = tc.complete(data, QUICK).fill(gapped)
    assert (filled.sex == truth.sex)[gapped.sex.isna()].mean() > 0.9
