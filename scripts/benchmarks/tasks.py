"""Synthetic and real completion tasks, with fixed splits. docs/benchmarks.md says where the data come from."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
from numpy import ndarray
from PIL import Image

import tensorcomp as tc

TEST_ENTRIES = 200_000


class Task(NamedTuple):
    train: tc.Observations
    test: tc.Observations

    def rmse(self, model: tc.Model) -> float:
        return float((model.predict(self.test.indices) - self.test.values).double().square().mean().sqrt())


def from_list(indices: ndarray, values: ndarray, shape: tuple[int, ...], fitted: ndarray) -> Task:
    return Task(*(tc.Observations(indices[:, part], np.float32(values[part]), shape) for part in (fitted, ~fitted)))


def from_array(array: ndarray, fitted: ndarray) -> Task:
    return Task(*(tc.Observations.from_dense(np.float32(array), part) for part in (fitted, ~fitted)))


def scattered(array: ndarray, seen: float, seed: int = 0) -> Task:
    return from_array(array, np.random.default_rng(seed).random(array.shape) < seen)


def cube(size: int, seed: int = 0, count: int | None = None, rank: int = 5, noise: float = 0.01) -> Task:
    """Section 5.1 of Yao et al. 2022. The test entries have no noise."""
    count = count or int(9 * size**2 * math.log(size) / rank)
    rng, shape = np.random.default_rng(seed), (size,) * 3
    factors, weights = rng.standard_normal((3, size, rank)), rng.standard_normal(rank)
    indices = np.stack(np.unravel_index(rng.choice(size**3, count + TEST_ENTRIES, replace=False), shape))
    values = cp_entries([factors[0] * weights, *factors[1:]], indices)
    values[:count] += rng.normal(0, noise, count)
    return from_list(indices, values, shape, np.arange(len(values)) < count)


def cp_entries(factors: list[ndarray], indices: ndarray) -> ndarray:
    values = np.zeros(indices.shape[1])
    for columns in zip(*(factor.T for factor in factors), strict=True):
        values += math.prod(column[index] for column, index in zip(columns, indices, strict=True))
    return values


def metro(folder: Path, missing: float, whole_days: bool = False) -> Task:
    """Station x time of day x day, under the masks of Chen's transdim project. A zero is a missing reading."""
    counts = scipy.io.loadmat(str(folder / "hangzhou-metro/tensor.mat"))["tensor"].swapaxes(1, 2)
    stations, times, days = counts.shape
    fitted = np.random.RandomState(1000).rand(stations, 1 if whole_days else times, days) > missing
    return from_array(np.where(counts > 0, counts, np.nan), np.broadcast_to(fitted, counts.shape))


def picture(path: Path) -> ndarray:
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB")) / 255


REAL: dict[str, Callable[[Path], Task]] = {
    "metro-30-missing": lambda folder: metro(folder, 0.3),
    "facade-10-seen": lambda folder: scattered(picture(folder / "images/facade.bmp"), 0.1),
}
