"""The default call on the CPU and on a GPU, for each kind of data, as the data grow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

import tensorcomp as tc
from benchmarks.harness import Row, timed

CELLS = (10**4, 10**5, 10**6, 10**7)
# A kind grows no further once a fit has taken this many seconds.
PATIENCE = 120
NOISE, MISSING = 0.1, 0.2


def by_kind(_: Path) -> Iterator[Row]:
    """Made-up data with a fifth missing. Each device first fits the smallest size once, to compile its kernels."""
    if not torch.cuda.is_available():
        print("Skipped, as there is no GPU.")
        return
    wins = {}
    for kind in (tensor, series, table, picture):
        wins[kind.__name__] = "no size tried"
        for device in ("cpu", "cuda"):
            measure_fill(kind(CELLS[0], np.random.default_rng(0)), device)
        was_faster = False
        for cells in CELLS:
            truth = kind(cells, np.random.default_rng(0))
            (cpu, cpu_error), (gpu, gpu_error) = (measure_fill(truth, device) for device in ("cpu", "cuda"))
            yield {
                "Data": kind.__name__,
                "Cells": f"{cells:,}",
                "CPU, seconds": round(cpu, 2),
                "GPU, seconds": round(gpu, 2),
                "CPU, RMSE": f"{cpu_error:.4g}",
                "GPU, RMSE": f"{gpu_error:.4g}",
            }
            if gpu >= cpu:
                wins[kind.__name__] = "no size tried"
            elif not was_faster:
                wins[kind.__name__] = f"{cells:,} cells"
            was_faster = gpu < cpu
            if max(cpu, gpu) > PATIENCE:
                break
    print("\nThe GPU wins from: " + "; ".join(f"{name}, {size}" for name, size in wins.items()) + ".")


def tensor(cells: int, rng: np.random.Generator) -> ndarray:
    return np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, round(cells ** (1 / 3)), 5)))


def series(cells: int, rng: np.random.Generator) -> pd.DataFrame:
    values = rng.standard_normal((cells // 10, 3)).cumsum(0) @ rng.standard_normal((3, 10))
    return pd.DataFrame(values, pd.date_range("2020", periods=len(values), freq="10min"))


def table(cells: int, rng: np.random.Generator) -> pd.DataFrame:
    values = np.tanh(rng.standard_normal((cells // 20, 4)) @ rng.standard_normal((4, 20)))
    return pd.DataFrame(values).add_prefix("column ")


def picture(cells: int, rng: np.random.Generator) -> ndarray:
    side = round(cells**0.5)
    return rng.standard_normal((side, side)).cumsum(0).cumsum(1) / 10


def measure_fill(truth: Any, device: str) -> tuple[float, float]:
    """The seconds of a fit and a fill, and the error in the gaps."""
    rng = np.random.default_rng(1)
    gaps = rng.random(truth.shape) < MISSING
    given = truth + np.where(gaps, np.nan, rng.normal(0, NOISE, truth.shape))
    filled, seconds = timed(lambda: tc.complete(given, device=device).fill(given))
    return seconds, float(np.sqrt(np.mean(np.asarray(filled - truth)[gaps] ** 2)))
