"""The call with no options, on readings of which some are replaced by spikes."""

import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import tensorcomp as tc
from benchmarks import accuracy
from benchmarks.harness import Row

SHARE, SEEDS = 0.01, 3


def with_spikes(folder: Path) -> Iterator[Row]:
    """1% of the fitted values are replaced. The test RMSE over that of the clean data, for each of 3 seeds."""
    for name in ("amino-5-seen", "metro-30-missing"):
        task = accuracy.TASKS[name](folder)
        clean = [task.rmse(tc.complete(task.train, seed=seed)) for seed in range(SEEDS)]
        row = {"Task": name, "Clean RMSE": statistics.mean(clean)}
        for kind in ("10 deviations off", "Anywhere in the range"):
            errors = (task.rmse(tc.complete(_spiked(task.train, kind, seed), seed=seed)) for seed in range(SEEDS))
            row[kind] = ", ".join(f"{error / own:.2f}" for error, own in zip(errors, clean, strict=True))
        yield row


def _spiked(data: tc.Observations, kind: str, seed: int) -> tc.Observations:
    values, random = data.values.numpy().copy(), np.random.default_rng(seed)
    marks = random.random(len(values)) < SHARE
    if kind == "Anywhere in the range":
        values[marks] = random.uniform(values.min(), values.max(), marks.sum())
    else:
        values[marks] = values.mean() + 10 * values.std() * random.choice([-1, 1], marks.sum())
    return tc.Observations(data.indices, torch.from_numpy(values), data.shape)
