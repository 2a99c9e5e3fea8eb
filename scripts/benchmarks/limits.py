"""How far a call overruns its time limit on large inputs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy import ndarray
from scipy import ndimage

import tensorcomp as tc
from benchmarks.harness import Row, timed

TIME_LIMIT = 2.0
MISSING = 0.2


def under_time_limit(_: Path) -> Iterator[Row]:
    """Whole calls with `time_limit=2` and a fifth missing, after a first call that loads the kernels."""
    for name, given in iterate_large_inputs():
        tc.complete(given, time_limit=TIME_LIMIT)
        model, seconds = timed(tc.complete, given, time_limit=TIME_LIMIT)
        share = model.summary.valid_error / np.nanstd(given)
        yield {"Data": name, "Seconds": round(seconds, 1), "Expected error, in deviations": f"{share:.2g}"}


def iterate_large_inputs() -> Iterator[tuple[str, ndarray]]:
    """Yield a long series, a wide table and a video, with their names."""
    random = np.random.default_rng(0)
    steps = np.arange(10**6)
    wholes = {
        "A million steps": np.sin(2 * np.pi * steps / 24) + 0.02 * random.normal(size=len(steps)).cumsum(),
        "500 rows of 5,000 columns": random.normal(random.normal(size=(500, 8)) @ random.normal(size=(8, 5000))),
        "60 frames of 240 x 320": ndimage.gaussian_filter(random.normal(size=(60, 240, 320)), 3),
    }
    for name, whole in wholes.items():
        yield name, np.where(random.random(whole.shape) < MISSING, np.nan, whole).astype(np.float32)
