"""A small planted problem for each structure."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Case(NamedTuple):
    truth: np.ndarray  # with its noise
    array: np.ndarray  # the same, with NaN in the gaps

    @property
    def gaps(self):
        return np.isnan(self.array)

    def error(self, filled):
        return float(np.sqrt(np.mean((np.asarray(filled) - self.truth)[self.gaps] ** 2)))

    def part(self, rows):
        return Case(self.truth[rows], self.array[rows])


def hide(truth, rng, share=0.2):
    gaps = rng.random(truth.shape) < share
    return Case(truth, np.where(gaps & ~gaps.all(-1, keepdims=True), np.nan, truth))


def tensor(seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(size, 2)) for size in (24, 14, 12)]
    return hide(np.einsum("ar,br,cr->abc", *factors) + 0.1 * rng.normal(size=(24, 14, 12)), rng)


def series(seed=0, steps=400):
    """Random walks around a cycle of 24 steps."""
    rng = np.random.default_rng(seed)
    cycles = np.sin(2 * np.pi * np.arange(steps)[:, None] / 24 + rng.uniform(0, 3, 4))
    return hide(cycles + rng.normal(0, 0.15, (steps, 4)).cumsum(0), rng)


def records(seed=0):
    """Rows on a curve, which no matrix of low rank holds."""
    rng = np.random.default_rng(seed)
    place = rng.uniform(-2, 2, 400)
    columns = [place, place**2, np.sin(2 * place), np.abs(place), np.cos(place), -place]
    return hide(np.stack(columns, 1) + 0.05 * rng.normal(size=(400, 6)), rng, 0.15)


def picture(seed=0):
    """Frames of smooth waves, each in another direction."""
    rng = np.random.default_rng(seed)
    rows, columns = np.mgrid[:34, :36]
    frames = [np.sin(np.hypot(rows - row, columns - column) / 4) for row, column in rng.uniform(0, 34, (8, 2))]
    return hide(np.stack(frames) + 0.02 * rng.normal(size=(8, 34, 36)), rng)


CASES = {"tensor": tensor, "series": series, "records": records, "picture": picture}


def as_hourly(array, first=0):
    """A frame whose rows are hours, from so many after a fixed one."""
    hours = pd.date_range("2021-03-01", periods=first + len(array), freq="h")[first:]
    return pd.DataFrame(array, hours, [f"sensor {place}" for place in range(array.shape[1])])
