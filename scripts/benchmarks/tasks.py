"""Synthetic and real completion tasks, with fixed splits. docs/benchmarks.md says where the data come from."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from numpy import ndarray
from PIL import Image

import tensorcomp as tc
from tensorcomp.datasets import planted
from tensorcomp.io.source import Source

TEST_ENTRIES = 200_000


class Task(NamedTuple):
    train: tc.Observations
    test: tc.Observations

    def rmse(self, model: tc.Model) -> float:
        return float((model.predict(self.test.indices) - self.test.values).double().square().mean().sqrt())

    def rse(self, model: tc.Model) -> float:
        """The error relative to the size of the test values."""
        return relative_error(model.predict(self.test.indices), self.test.values)


def from_list(indices: ndarray, values: ndarray, shape: tuple[int, ...], fitted: ndarray) -> Task:
    return Task(*(tc.Observations(indices[:, part], np.float32(values[part]), shape) for part in (fitted, ~fitted)))


def from_array(array: ndarray, fitted: ndarray) -> Task:
    return Task(*(tc.Observations.from_dense(np.float32(array), part) for part in (fitted, ~fitted)))


def from_source(source: Source) -> Task:
    assert source.test is not None
    return Task(source.data, source.test)


def scattered(array: ndarray, seen: float, seed: int = 0) -> Task:
    return from_array(array, np.random.default_rng(seed).random(array.shape) < seen)


def cube(size: int, seed: int = 0, count: int | None = None, rank: int = 5, noise: float = 0.01) -> Task:
    """Section 5.1 of Yao et al. 2022. The test entries have no noise."""
    return from_source(planted.draw_cube(size, rank, count, noise, seed))


def tucker_cube(size: int = 50, rank: int = 8, seen: float = 0.3, noise: float = 0.1) -> Task:
    """A random core, which no CP model of low rank can hold. The test entries have no noise."""
    rng = np.random.default_rng(0)
    factors, core = rng.standard_normal((3, size, rank)), rng.standard_normal((rank,) * 3)
    truth = np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True)
    truth /= truth.std()
    fitted = rng.random(truth.shape) < seen
    return from_array(truth + fitted * rng.normal(0, noise, truth.shape), fitted)


def cp_entries(factors: list[ndarray], indices: ndarray) -> ndarray:
    values = np.zeros(indices.shape[1])
    for columns in zip(*(factor.T for factor in factors), strict=True):
        values += math.prod(column[index] for column, index in zip(columns, indices, strict=True))
    return values


def metro(folder: Path, missing: float, whole_days: bool = False) -> Task:
    """Station x time of day x day, under the masks of Chen's transdim project. A zero is a missing reading."""
    counts = matlab(folder / "hangzhou-metro/tensor.mat")["tensor"].swapaxes(1, 2)
    stations, times, days = counts.shape
    fitted = np.random.RandomState(1000).rand(stations, 1 if whole_days else times, days) > missing
    return from_array(np.where(counts > 0, counts, np.nan), np.broadcast_to(fitted, counts.shape))


def picture(path: Path) -> ndarray:
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB")) / 255


def ratings_100k(folder: Path) -> Task:
    parts = [np.loadtxt(folder / "movielens-100k" / name, np.int64) for name in ("u1.base", "u1.test")]
    users, films, stars, _ = np.concatenate(parts).T
    return from_list(np.stack([users, films]) - 1, stars, (943, 1682), np.arange(len(stars)) < len(parts[0]))


def ratings_1m(folder: Path) -> Task:
    stars = matlab(folder / "movielens-1m/movielens1m.mat")["data"].tocoo()
    return from_list(np.stack(stars.coords), stars.data, stars.shape, np.random.default_rng(0).random(stars.nnz) < 0.75)


def ratings_small(folder: Path) -> Task:
    users, films, stars, _ = np.loadtxt(folder / "movielens-latest-small/ratings.csv", delimiter=",", skiprows=1).T
    indices = np.stack([np.unique(ids, return_inverse=True)[1] for ids in (users, films)])
    return from_list(indices, stars, tuple(indices.max(1) + 1), np.random.default_rng(0).random(len(stars)) < 0.8)


def kinetic(folder: Path) -> ndarray:
    with np.load(folder / "kinetic/kinetic.npz") as archive:
        return np.where(archive["missing"], np.nan, archive["tensor"])


def speeds(folder: Path) -> ndarray:
    """Time of day x road x day. A zero is a missing reading."""
    readings = np.load(folder / "guangzhou-small/guangzhou_speed.npy")
    return np.where(readings > 0, readings, np.nan)


def faces(folder: Path) -> ndarray:
    """The first five people, as picture x row x column."""
    archive = matlab(folder / "yale-b/YaleB_32x32.mat")
    return archive["fea"][archive["gnd"][:, 0] <= 5].reshape(-1, 32, 32)


def matlab(path: Path) -> dict[str, Any]:
    return scipy.io.loadmat(str(path))


def relative_error(estimate: Any, truth: Any) -> float:
    return float(np.linalg.norm(np.asarray(estimate, float) - np.asarray(truth)) / np.linalg.norm(truth))


def parts(data: tc.Observations, shares: tuple[float, ...], seed: int = 0) -> list[tc.Observations]:
    """The entries, split at random."""
    groups = np.random.default_rng(seed).choice(len(shares), data.count, p=shares)
    return [
        tc.Observations(data.indices[:, groups == g], data.values[groups == g], data.shape) for g in range(len(shares))
    ]


REAL: dict[str, Callable[[Path], Task]] = {
    "metro-30-missing": lambda folder: metro(folder, 0.3),
    "metro-90-missing": lambda folder: metro(folder, 0.9),
    "metro-days-missing": lambda folder: metro(folder, 0.3, whole_days=True),
    "movielens-100k": ratings_100k,
    "movielens-1m": ratings_1m,
    "facade-10-seen": lambda folder: scattered(picture(folder / "images/facade.bmp"), 0.1),
    "pines-5-seen": lambda folder: scattered(np.load(folder / "indian-pines/indian_pines.npz")["cube"], 0.05),
    "kinetic-5-seen": lambda folder: scattered(kinetic(folder), 0.05),
    "amino-5-seen": lambda folder: scattered(matlab(folder / "amino/claus.mat")["X"], 0.05),
}
FURTHER: dict[str, Callable[[Path], Task]] = {
    "guangzhou-30-seen": lambda folder: scattered(speeds(folder), 0.3),
    "yale-10-seen": lambda folder: scattered(faces(folder), 0.1),
    "astronaut-10-seen": lambda folder: scattered(picture(folder / "images/astronaut.png"), 0.1),
    "escalator-5-seen": lambda folder: scattered(np.load(folder / "video/escalator_gray.npz")["frames"][:60], 0.05),
    "movielens-small": ratings_small,
}
