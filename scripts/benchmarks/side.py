"""Sparse tensors with features and coordinates: recent papers' splits, cold starts, new points and growth."""

import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.field_cases import rms
from benchmarks.harness import SEEDS, Row, in_new_process, mean_and_range, resident_megabytes, timed
from tensorcomp.metrics import auc


class Mark(NamedTuple):
    """The best published figure that we could find for a split."""

    measure: str
    value: float
    method: str


MARKS = {
    "alog": Mark("RMSE", 0.989, "BASS"),
    "dblp-years": Mark("RMSE", 0.202, "BCTT"),
    "server-room": Mark("relative", 0.0393, "DEMOTE"),
    "beijing-pm25": Mark("RMSE", 0.288, "FunBaT"),
    "beijing-so2": Mark("RMSE", 0.386, "FunBaT"),
    "us-temp": Mark("RMSE", 1.171, "FunBaT"),
    "beijing-air-2": Mark("RMSE", 0.237, "SONATA"),
    "highd": Mark("RMSE", 1.772, "LCR-2D"),
    "movielens-100k": Mark("RMSE", 0.8808, "myFM"),
    "douban": Mark("RMSE", 0.7208, "GLocal-K"),
    "flixster": Mark("RMSE", 0.8735, "MG-GAT"),
    "digg": Mark("1 - AUC", 0.202, "ENTED"),
    "enron": Mark("1 - AUC", 0.069, "ENTED"),
    "ems": Mark("relative", 0.406, "ENTED"),
}
# In these, every mode is a quantity in equal bins.
BINNED = ("beijing-pm25", "beijing-so2", "us-temp")


def beside_papers(folder: Path) -> Iterator[Row]:
    """Each paper's own split, with its coordinates and features. A relative error is over that of predicting zero."""
    for name, mark in MARKS.items():
        errors, times = zip(*(timed(measure_split, folder, name, seed) for seed in SEEDS), strict=True)
        yield {
            "Task": name,
            "Measure": mark.measure,
            "Our error": mean_and_range(errors),
            "Seconds": round(statistics.median(times), 1),
            "Published": f"{mark.value} by {mark.method}",
            "Ratio": f"{statistics.fmean(errors) / mark.value:.2f}",
        }


def measure_split(folder: Path, name: str, seed: int) -> float:
    """Return the test error on one paper's split."""
    train, indices, values, options = _load_split(folder, name)
    predicted = tc.complete(train, seed=seed, **options).predict(indices)
    if MARKS[name].measure == "1 - AUC":
        return 1 - auc(predicted, predicted.new_tensor(values))
    return rms(predicted.numpy() - values) / (rms(values) if MARKS[name].measure == "relative" else 1)


def with_unrated_films(folder: Path) -> Iterator[Row]:
    """MovieLens-100K with all the ratings of 15% of the films hidden, in three draws."""
    users, films, stars, _ = np.vstack(
        [np.loadtxt(folder / f"movielens-100k/u1.{each}", int) for each in ("base", "test")]
    ).T
    indices = np.stack([users, films]) - 1
    for name, features in {"Nothing": None, "Genres and year": {1: _read_films(folder)}}.items():
        errors, covered = [], []
        for seed in SEEDS:
            is_new = (np.random.default_rng(seed).random(1682) < 0.15)[indices[1]]
            train = tc.Observations(indices[:, ~is_new], np.float32(stars[~is_new]), (943, 1682))
            model = tc.complete(train, features=features, seed=seed)
            low, high = (end.numpy() for end in model.interval(indices[:, is_new], 0.9))
            errors.append(rms(model.predict(indices[:, is_new]).numpy() - stars[is_new]))
            covered.append(np.mean((low <= stars[is_new]) & (stars[is_new] <= high)))
        yield {
            "Known of the films": name,
            "RMSE": mean_and_range(errors),
            "In the 90% interval": f"{min(covered):.0%} or more",
        }


def with_useless_sides(folder: Path) -> Iterator[Row]:
    """Twenty random features and shuffled coordinates are given for every mode."""
    for name in ("movielens-100k", "metro-90-missing", "kinetic-5-seen"):
        task, random = tasks.REAL[name](folder), np.random.default_rng(0)
        features = {mode: random.normal(size=(size, 20)) for mode, size in enumerate(task.train.shape)}
        coordinates = {mode: random.permutation(size) for mode, size in enumerate(task.train.shape)}
        plain, plain_seconds = timed(tc.complete, task.train)
        model, seconds = timed(tc.complete, task.train, features=features, coordinates=coordinates)
        yield {
            "Task": name,
            "RMSE without": task.rmse(plain),
            "RMSE with": task.rmse(model),
            "Seconds without": round(plain_seconds, 1),
            "Seconds with": round(seconds, 1),
        }


def between_points(_: Path) -> Iterator[Row]:
    """A smooth function of a site and two coordinates, with noise of 0.1, at 1,000 new points.

    The peer is scikit-learn's Gaussian process for each site, with an RBF kernel and learned noise.
    """
    for shared in (True, False):
        for sites, count in ((5, 1000), (20, 3000)):
            ours, theirs = zip(*(_compare_processes(sites, count, shared, seed) for seed in SEEDS), strict=True)
            yield {
                "The sites' functions": "Mixtures of three" if shared else "Unrelated",
                "Sites": sites,
                "Entries": count,
                "Our RMSE": mean_and_range(ours),
                "A process for each site": mean_and_range(theirs),
            }


def by_size(_: Path) -> Iterator[Row]:
    """Entries of 5,000 items with 1,000 features, at a distinct time for every ten entries."""
    for count in (100_000, 1_000_000):
        yield {"Entries": count, **in_new_process(_fit_large, count, tidy=False)}


def _load_split(folder: Path, name: str) -> tuple[tc.Observations, ndarray, ndarray, dict[str, Any]]:
    """Return the entries to fit, the test indices and values, and the options `features` and `coordinates`."""
    if name == "movielens-100k":
        task = tasks.ratings_100k(folder)
        people = pd.read_csv(folder / "movielens-100k/u.user", sep="|", names=["id", "age", "sex", "job", "zip"])
        features = {0: people[["age", "sex", "job"]], 1: _read_films(folder)}
        return task.train, task.test.indices.numpy(), task.test.values.numpy(), {"features": features}
    with np.load(folder / f"frontier/{name}.npz") as archive:
        arrays = dict(archive)
    shape, features, coordinates = arrays["shape"].tolist(), {}, {}
    for mode, size in enumerate(shape):
        if name in BINNED or f"coordinates_{mode}" in arrays:
            coordinates[mode] = np.arange(size) if name in BINNED else arrays[f"coordinates_{mode}"]
        if (edges := arrays.get(f"edges_{mode}")) is not None:
            features[mode] = sparse.coo_array((np.ones(len(edges.T)), (edges[0], edges[1])), (size, size))
    train = tc.Observations(arrays["train_indices"].astype(int), arrays["train_values"], shape)
    options = {"features": features, "coordinates": coordinates}
    return train, arrays["test_indices"].astype(int), arrays["test_values"].astype(float), options


def _read_films(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "movielens-100k/u.item", sep="|", header=None, encoding="latin-1")
    return table.loc[:, 5:].assign(year=table[2].str[-4:].astype(float))


def _compare_processes(sites: int, count: int, shared: bool, seed: int) -> tuple[float, float]:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    random = np.random.default_rng(seed)
    site, points = random.integers(0, sites, count + 1000), random.random((count + 1000, 2))
    functions = 3 if shared else sites
    phases = points @ random.normal(0, 4, (2, 30 * functions)) + random.uniform(0, 7, 30 * functions)
    fields = np.cos(phases).reshape(len(site), functions, 30).sum(2) / 15**0.5
    truth = (fields * (random.normal(size=(sites, 3)) / 3**0.5 if shared else np.eye(sites))[site]).sum(1)
    frame = pd.DataFrame({"site": [f"s{each}" for each in site], "x": points[:, 0], "y": points[:, 1]})
    frame["value"] = random.normal(truth, 0.1)
    model = tc.complete(frame[:count], key_columns=["site", "x", "y"], seed=seed)
    ours, theirs = model.fill(frame[count:].assign(value=np.nan)).value, np.zeros(1000)
    for each in range(sites):
        process = GaussianProcessRegressor(ConstantKernel() * RBF([0.3, 0.3]) + WhiteKernel(0.01), normalize_y=True)
        process.fit(points[:count][site[:count] == each], frame.value[:count][site[:count] == each])
        theirs[site[count:] == each] = process.predict(points[count:][site[count:] == each])
    return rms(ours - truth[count:]), rms(theirs - truth[count:])


def _fit_large(count: int) -> Row:
    random, steps = np.random.default_rng(0), count // 10
    features, times = random.standard_normal((5000, 1000), np.float32), np.sort(random.random(steps))
    indices = np.stack([random.integers(0, size, count + 10_000) for size in (5000, 20, steps)])
    factors = [features[:, :3] + 0.3 * random.normal(size=(5000, 3)), random.normal(size=(20, 3))]
    truth = tasks.cp_entries([*factors, np.sin(times[:, None] * [5, 17, 40])], indices)
    data = tc.Observations(indices[:, :count], np.float32(random.normal(truth[:count], 0.1)), (5000, 20, steps))
    tc.complete(np.where(np.eye(8) > 0, np.nan, np.arange(64.0).reshape(8, 8)))  # which loads the kernels
    with resident_megabytes() as samples:
        model, seconds = timed(tc.complete, data, features={0: features}, coordinates={2: times})
    error = rms(model.predict(indices[:, count:]).numpy() - truth[count:])
    return {"Times": steps, "RMSE": error, "Seconds": round(seconds, 1), "MB": round(max(samples) - samples[0])}
