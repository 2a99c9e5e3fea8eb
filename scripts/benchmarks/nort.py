"""Accuracy, speed and memory of the solvers for NORT's objective."""

import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row, in_new_process, resident_megabytes, timed
from benchmarks.peers import densified
from reference import proximal_average
from tensorcomp.regularizers import Penalty


def iteration(_: Path) -> Iterator[Row]:
    """The 400-cube. Memory is the growth of the resident set over a whole fit, beyond the observations."""
    train = tasks.cube(400).train
    seconds, megabytes = _measured(train, tc.NORT(), beyond_data=True)[1:]
    yield {"Method": "NORT, no options", "Seconds an iteration": round(seconds, 2), "MB": round(megabytes)}

    with resident_megabytes() as samples:
        penalty = Penalty(tc.NORT().regularizer, 200.0, 200.0 / train.density)
        iterates = proximal_average(*densified(train), penalty, dict.fromkeys(range(3), 1 / 3), momentum=False)
        seconds = timed(next, iterates)[1]
    megabytes = round(max(samples) - samples[0])
    yield {"Method": "Dense proximal average", "Seconds an iteration": round(seconds, 2), "MB": megabytes}


def large_tensor(_: Path) -> Iterator[Row]:
    """5 million entries of a rank-2 tensor with positive factors and noise of 0.01. Memory is the whole process's."""
    rng, shape, count = np.random.default_rng(0), (50_000, 10_000, 80_000), 5_000_000
    indices = np.stack(np.unravel_index(rng.choice(math.prod(shape), count + tasks.TEST_ENTRIES, False), shape))
    values = tasks.cp_entries([rng.uniform(0.2, 1.2, (size, 2)) for size in shape], indices)
    values[:count] += rng.normal(0, 0.01, count)
    task = tasks.from_list(indices, values, shape, np.arange(len(values)) < count)
    model, _, megabytes = _measured(task.train, tc.CoreNORT(), beyond_data=False)
    yield {
        "Shape": " x ".join(map(str, shape)),
        "Test RMSE": task.rmse(model),
        "RMSE of the mean": float(task.test.values.std()),
        "Ranks": model.ranks,
        "Seconds": round(model.summary.seconds),
        "Peak MB": round(megabytes),
    }


def _measured(data: tc.Observations, solver: tc.NORT | tc.CoreNORT, beyond_data: bool) -> tuple[tc.Model, float, float]:
    """The model, the median seconds of an iteration, and the peak memory of a fit in a process of its own."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "data.npz", indices=data.indices, values=data.values, shape=data.shape)
        before, peak = in_new_process(_fit, folder, solver)
        model = tc.load(folder / "model")
    seconds = statistics.median(np.diff([record.seconds for record in model.summary.history]))
    return model, float(seconds), peak - before * beyond_data


def _fit(folder: Path, solver: tc.NORT | tc.CoreNORT) -> tuple[float, float]:
    tc.complete(torch.arange(1000.0).view(10, 10, 10), type(solver)())  # loads the compiled kernels
    data = tc.read(folder / "data.npz")
    with resident_megabytes() as samples:
        model = tc.complete(data, solver)
    model.save(folder / "model")
    return samples[0], max(samples)
