"""The kernels alone."""

import os
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import torch

from benchmarks import tasks
from benchmarks.harness import Row, best_time
from tensorcomp import kernels


def back_ends(_: Path) -> Iterator[Row]:
    """4 million entries of a 2000-cube, rank 16, float32."""
    data = tasks.cube(2000, count=4_000_000).train
    factors = list(torch.randn(3, 2000, 16, generator=torch.Generator().manual_seed(0)))
    passes = {
        "MTTKRP": lambda: kernels.mttkrp(data, factors, 1),
        "Row normal equations": lambda: list(kernels.row_systems(data, kernels.cp_design(factors, 1), 1)),
        "Values at the entries": lambda: kernels.cp_values(data.indices, factors),
    }
    for name, run in passes.items():
        times = {}
        for backend in ("numba", "torch"):
            with mock.patch.dict(os.environ, TENSORCOMP_BACKEND=backend):
                times[f"{backend}, ms"] = round(1000 * best_time(run, 10), 1)
        yield {"Pass": name, **times, "Ratio": round(times["torch, ms"] / times["numba, ms"], 1)}
