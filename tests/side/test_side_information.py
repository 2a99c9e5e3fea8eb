"""Features, coordinates and slices with no entry, against planted answers and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

import tensorcomp as tc

pytestmark = pytest.mark.filterwarnings("ignore:mode . has no observation")
QUICK = tc.Auto(effort=0.4)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def reload(model, folder):
    model.save(folder / "model.safetensors")
    return tc.load(folder / "model.safetensors")


@pytest.fixture(scope="module")
def films():
    """Ratings that follow the films' genre and year. The last 30 of 150 films have none."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"genre": random.choice(["war", "love", "fun"], 150), "year": random.uniform(1950, 2000, 150)})
    table["junk"] = random.normal(size=150)
    traits = np.c_[table.genre == "war", (table.year - 1975) / 15] + 0.1 * random.normal(size=(150, 2))
    truth = 3 + random.normal(size=(80, 2)) @ traits.T
    given = np.where(random.random(truth.shape) < 0.3, truth + 0.2 * random.normal(size=truth.shape), np.nan)
    given[:, 120:] = np.nan
    table.loc[::17, "year"] = np.nan
    return given, truth, table


@pytest.fixture(scope="module")
def known_films(films):
    given, _, table = films
    return tc.complete(given[:, :120], QUICK, structure="tensor", features={1: table[:120]})


@pytest.fixture(scope="module")
def sites():
    """A long frame of a smooth function of a site and two measurements, and its model from the first 600 rows."""
    random = np.random.default_rng(0)
    site, (x, y) = random.integers(0, 4, 800), random.random((2, 800))
    gains = random.normal(size=(4, 2))[site]
    truth = gains[:, 0] * np.sin(4 * x) * np.cos(3 * y) + gains[:, 1] * np.sin(4 * x * y)
    frame = pd.DataFrame({"site": np.array(list("abcd"))[site], "x": x, "y": y})
    frame["value"] = truth + 0.05 * random.normal(size=800)
    return frame, truth, tc.complete(frame[:600], key_columns=["site", "x", "y"])


@pytest.mark.parametrize("solver", [None, tc.CoreNORT()], ids=["Auto", "CoreNORT"])
def test_slices_with_no_entry_are_predicted_from_their_features(films, solver):
    given, truth, table = films
    model = tc.complete(given, solver, features={1: table})
    assert rms((model.fill(given) - truth)[:, 120:]) < 0.45 * truth[:, 120:].std()
    cells = np.nonzero(np.isnan(given) & (np.arange(150) >= 120))
    low, high = (end.numpy() for end in model.interval(cells, 0.9))
    noisy = truth[cells] + 0.2 * np.random.default_rng(1).normal(size=len(low))
    assert 0.8 < np.mean((low <= noisy) & (noisy <= high)) < 0.98
    (note,) = (note for note in model.summary.notes if note.startswith("The features"))
    assert "year" in note
    assert "genre" in note
    assert "junk" not in note


def test_fold_in_takes_features_with_or_without_entries(films, known_films, tmp_path):
    _, truth, table = films
    model, new = reload(known_films, tmp_path), np.full((80, 30), np.nan)
    blank = model.fold_in(new, mode=1, features=table[120:])
    assert rms(blank.to_dense().numpy() - truth[:, 120:]) < 0.45 * truth[:, 120:].std()
    new[:1] = truth[:1, 120:]
    with_features, without = (model.fold_in(new, mode=1, **each) for each in ({"features": table[120:]}, {}))
    assert rms(with_features.to_dense().numpy() - truth[:, 120:]) < 0.7 * rms(
        without.to_dense().numpy() - truth[:, 120:]
    )
    assert reload(with_features, tmp_path).shape == (80, 30)


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, sparse.csr_array, tc.Observations.from_dense])
def test_every_kind_of_matrix_serves_as_features(films, convert):
    given, truth, table = films
    matrix = np.c_[table.genre == "war", (table.year.fillna(1975) - 1975) / 15]
    model = tc.complete(given, QUICK, structure="tensor", features={-1: convert(matrix)})
    assert rms((model.fill(given) - truth)[:, 120:]) < 0.45 * truth[:, 120:].std()


def test_thousands_of_features_give_way_to_their_components(films):
    given, truth, table = films
    random = np.random.default_rng(0)
    wide = np.c_[table.genre == "war", (table.year.fillna(1975) - 1975) / 15] @ random.normal(size=(2, 1500))
    model = tc.complete(given, QUICK, structure="tensor", features={1: wide + random.normal(size=wide.shape)})
    assert rms((model.fill(given) - truth)[:, 120:]) < 0.45 * truth[:, 120:].std()


def test_features_are_matched_by_label_and_serve_labels_that_the_data_lack(films):
    given, truth, table = films
    users, numbers = np.nonzero(np.ones_like(given))
    frame = pd.DataFrame({"user": [f"u{each}" for each in users], "film": [f"f{each}" for each in numbers]})
    frame["stars"] = given[users, numbers]
    shuffled = table.assign(film=[f"f{each}" for each in range(150)]).sample(frac=1, random_state=0)
    model = tc.complete(frame.dropna(), QUICK, key_columns=["user", "film"], features={"film": shuffled})
    filled = model.fill(frame).stars.to_numpy().reshape(given.shape)
    assert model.shape == (80, 120)
    assert rms((filled - truth)[:, 120:]) < 0.45 * truth[:, 120:].std()
    with pytest.raises(ValueError, match='has no label "unheard"'):
        model.fill(pd.DataFrame({"user": ["u1"], "film": ["unheard"], "stars": [np.nan]}))


def test_useless_side_information_changes_no_prediction():
    random = np.random.default_rng(0)
    given = random.normal(size=(90, 2)) @ random.normal(size=(2, 70)) + 0.3 * random.normal(size=(90, 70))
    given[random.random(given.shape) < 0.7] = np.nan
    plain = tc.complete(given)
    model = tc.complete(given, features={0: random.normal(size=(90, 6))}, coordinates={1: random.random(70)})
    assert torch.equal(model.to_dense(), plain.to_dense())
    assert "explain nothing" in str(model.summary)


def test_a_slice_of_which_nothing_is_known_is_like_that_of_a_typical_entry():
    random = np.random.default_rng(0)
    popularity = random.normal(size=200)
    stars = random.normal(3 + random.normal(0, 0.4, (200, 1)) + 0.5 * popularity, 0.5)
    rated, is_new = random.random(stars.shape) < 0.08 * np.exp(popularity), np.arange(200) < 40
    known, asked = np.nonzero(rated & ~is_new), np.nonzero(rated & is_new)
    model = tc.complete(tc.Observations(known, stars[known], stars.shape), QUICK)
    assert float(model.predict(asked).mean()) == pytest.approx(stars[known].mean(), abs=0.05)


@pytest.mark.slow
def test_keys_that_are_measurements_are_answered_between_the_points_as_well_as_by_a_process_for_each_site(sites):
    frame, truth, model = sites
    asked, theirs = frame[600:].assign(value=np.nan), np.zeros(200)
    for site, own in frame[:600].groupby("site"):
        process = GaussianProcessRegressor(RBF([0.5, 0.5]) + WhiteKernel(0.01), normalize_y=True)
        is_here = (asked.site == site).to_numpy()
        theirs[is_here] = process.fit(own[["x", "y"]], own.value).predict(asked[is_here][["x", "y"]])
    assert rms(model.fill(asked).value - truth[600:]) < 1.05 * rms(theirs - truth[600:])
    assert "The labels of x were taken for coordinates." in model.summary.notes


def test_a_model_of_scattered_points_is_saved_whole_and_has_gradients(sites, tmp_path):
    frame, _, model = sites
    asked = frame[600:].assign(value=np.nan)
    pd.testing.assert_frame_equal(reload(model, tmp_path).fill(asked), model.fill(asked))
    cells = [[0, 1], [5, 7], [9, 2]]
    assert model(cells).requires_grad
    torch.testing.assert_close(model(cells).detach(), model.predict(cells), atol=1e-3, rtol=0)


@pytest.mark.parametrize("is_given", [False, True])
def test_the_resolution_of_a_mode_with_one_entry_a_slice_is_learned(is_given):
    random = np.random.default_rng(0)
    times, series = np.sort(random.random(1500)), random.integers(0, 30, 1500)
    gains = random.normal(size=(30, 2))[series]
    truth = gains[:, 0] * np.sin(9 * times) + gains[:, 1] * np.cos(20 * times)
    slices = random.permutation(1500) if is_given else np.arange(1500)
    indices, is_seen = np.stack([series, slices]), random.random(1500) < 0.8
    data = tc.Observations(indices[:, is_seen], (truth + 0.05 * random.normal(size=1500))[is_seen], (30, 1500))
    dates = np.datetime64("2020-01-01") + (times[slices.argsort()] * 1e8).astype("timedelta64[s]")
    model = tc.complete(data, QUICK, coordinates={1: dates} if is_given else None)
    assert rms(model.predict(indices[:, ~is_seen]).numpy() - truth[~is_seen]) < 0.15 * truth.std()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"features": np.ones((6, 2))}, TypeError, "must map modes"),
        ({"features": {2: np.ones((6, 2))}}, ValueError, "names the mode 2"),
        ({"features": {0: np.ones((5, 2))}}, ValueError, "has 5 rows, but row has 6"),
        ({"features": {0: np.full((6, 2), np.inf)}}, ValueError, "infinite"),
        ({"features": {0: pd.DataFrame({"size": range(6)}, list("uvwxyz"))}}, ValueError, "none of the labels"),
        ({"features": {0: pd.DataFrame({"size": range(6)}, list("aabcde"))}}, ValueError, '2 rows with the label "a"'),
        ({"features": {0: np.ones(6), "row": np.ones(6)}}, ValueError, "twice"),
        ({"coordinates": {0: [0, 1, np.nan, 3, 4, 5]}}, ValueError, "must be finite, but row 2"),
        ({"coordinates": {0: pd.Series([1.0, 2.0], ["a", "b"])}}, ValueError, "no row for 4"),
        ({"coordinates": {0: list("uvwxyz")}}, TypeError, "numbers or dates"),
    ],
)
def test_wrong_side_information_is_refused(options, error, words):
    table = pd.DataFrame(np.arange(24.0).reshape(6, 4), list("abcdef"))
    with pytest.raises(error, match=words):
        tc.complete(table, **options)


def test_later_calls_need_the_features_of_the_fit(films, known_films):
    given, _, table = films
    with pytest.raises(ValueError, match='needs the column "year"'):
        known_films.fold_in(given[:, 120:], mode=1, features=table[120:].drop(columns="year"))
    with pytest.raises(ValueError, match="fitted with no features"):
        known_films.fold_in(given[:3, :120], mode=0, features=np.ones((3, 2)))
    with pytest.raises(ValueError, match="Pass them beside it"):
        tc.complete(given[:, :120], start=known_films)
    again = tc.complete(given, start=known_films, features={1: table})
    assert rms(again.to_dense()[:, :120] - known_films.to_dense()) < 0.2


def test_the_command_line_takes_features_from_a_file_and_answers_their_labels(films, run):
    given, truth, table = films
    users, numbers = np.nonzero(~np.isnan(given))
    ratings = pd.DataFrame({"user": users, "film": [f"f{each}" for each in numbers], "stars": given[users, numbers]})
    ratings.to_csv("ratings.csv", index=False)
    table.assign(film=[f"f{each}" for each in range(150)])[::-1].to_csv("films.csv", index=False, sep=";")
    pd.DataFrame({"user": 7, "film": [f"f{each}" for each in range(120, 150)]}).to_csv("ask.csv", index=False)
    run("ratings.csv", "features={film:films.csv}", "queries=ask.csv", "output=out", "brief=true", "solver.effort=0.4")
    answers = pd.read_csv("out/predictions.csv")
    assert "unknown_label" not in answers
    assert rms(answers.prediction - truth[7, 120:]) < 0.45 * truth[:, 120:].std()
    table[:9].to_csv("few.csv", index=False)
    with pytest.raises(SystemExit, match="has 9 rows, but film has 120"):
        run("ratings.csv", "features={film:few.csv}", "output=other")
    with pytest.raises(SystemExit, match="a file for each of some modes"):
        run("ratings.csv", "features=films.csv", "output=other")


def test_queries_are_answered_between_the_points_of_a_saved_model(sites, run):
    frame, truth, model = sites
    model.save("model.safetensors")
    frame[600:][["site", "x", "y"]].to_csv("ask.csv", index=False)
    run("model=model.safetensors", "queries=ask.csv", "interval=0.9", "output=out")
    answers = pd.read_csv("out/predictions.csv")
    assert rms(answers.prediction - truth[600:]) < 0.05
    assert 0.8 < answers.eval("low <= @frame.value.values[600:] <= high").mean() < 0.98
