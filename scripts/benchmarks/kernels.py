"""The kernels alone, in float32 at rank 16."""

import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import tensorcomp as tc
from benchmarks.harness import Row, best_time, in_new_process, resident_megabytes, timed
from tensorcomp import kernels
from tensorcomp.solvers.shared.factors import solve_rows

RANK, SIZE, COUNT, REPEATS = 16, 2000, 5_000_000, 50
# What each pass must do for an entry of a three-way tensor: bytes to stream, and multiplications.
DEMANDS = {
    "Values at the entries": (16, 2 * RANK),
    "MTTKRP": (12, 2 * RANK),
    "Row normal equations": (12, 2 * RANK + RANK * (RANK + 1) // 2),
}


def back_ends(_: Path) -> Iterator[Row]:
    """5 million entries of a 2000-cube; the best of 50 runs, or for torch of 3.

    The roofline is the longer of streaming the entries, at the rate of a sum over 400 MB, and of the multiplications,
    at the rate of a matrix product. With skewed rows, a slice's share of the entries falls as 1 / its number.
    """
    block, square = torch.ones(10**8), np.ones((2000, 2000), np.float32)
    bandwidth, rate = 4e8 / best_time(block.sum), 2000**3 / best_time(lambda: square @ square)
    even, skewed = passes(uniform(COUNT)), passes(uniform(COUNT, skewed=True))
    for name, (streamed, products) in DEMANDS.items():
        ours = best_time(even[name], REPEATS)
        with mock.patch.dict(os.environ, TENSORCOMP_BACKEND="torch"):
            portable = best_time(even[name], 3)
        gains = []
        for run in (even[name], skewed[name]):
            with threads(1):
                alone = best_time(run, REPEATS)
            gains.append(f"{alone / best_time(run, REPEATS):.2f}")
        yield {
            "Pass": name,
            "Compiled, ms": round(1000 * ours, 1),
            "torch, ms": round(1000 * portable),
            "Share of the roofline": f"{COUNT * max(streamed / bandwidth, products / rate) / ours:.0%}",
            "Gain over one thread: even, skewed": ", ".join(gains),
        }
    print(f"\nThe rates were {bandwidth / 1e9:.0f} GB and {rate / 1e9:.0f} billion multiply-adds a second.")


def growth(_: Path) -> Iterator[Row]:
    """Sweeps of alternating least squares on a 2000-cube. Memory is the peak's growth, plus the caller's arrays."""
    for count in (COUNT, 10 * COUNT):
        seconds, megabytes = in_new_process(_swept, count, tidy=False)
        yield {
            "Entries": f"{count:,}",
            "Seconds a sweep": round(seconds, 3),
            "MB": round(megabytes),
            "Bytes an entry": round(1e6 * megabytes / count),
        }


def on_gpu(_: Path) -> Iterator[Row]:
    """The passes of `kernels` on the first GPU."""
    if not torch.cuda.is_available():
        print("Skipped, as there is no GPU.")
        return
    for name, run in passes(uniform(COUNT).to("cuda")).items():
        row: dict[str, object] = {"GPU": torch.cuda.get_device_name(), "Work": name}
        for backend in ("triton", "torch"):
            with mock.patch.dict(os.environ, TENSORCOMP_BACKEND=backend):
                row[f"{backend}, ms"] = 1000 * best_time(lambda run=run: (run(), torch.cuda.synchronize()))
        yield row


def uniform(count: int, skewed: bool = False) -> tc.Observations:
    return tc.Observations(*_arrays(count, skewed), (SIZE,) * 3)


def passes(data: tc.Observations) -> dict[str, Callable[[], object]]:
    factors = _factors(data)
    return {
        "Values at the entries": lambda: kernels.evaluate_cp(data.indices, factors),
        "MTTKRP": lambda: kernels.compute_mttkrp(data, factors, 1),
        "Row normal equations": lambda: kernels.build_row_systems(data, kernels.make_cp_design(factors, 1), 1),
    }


def least_squares_sweep(data: tc.Observations) -> Callable[[], None]:
    """Every row of every factor is solved for, and the error is found."""
    factors, ridge = _factors(data), 0.2 * torch.eye(RANK)

    def sweep() -> None:
        for mode in range(data.order):
            factors[mode] = solve_rows(data, kernels.make_cp_design(factors, mode), mode, ridge, None)
        kernels.evaluate_cp(data.indices, factors).sub_(data.values).norm()

    return sweep


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _arrays(count: int, skewed: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Positions in no order, which repeat only if they are skewed, and values."""
    rng = np.random.default_rng(0)
    indices = np.array(np.unravel_index(rng.choice(SIZE**3, count, replace=False), (SIZE,) * 3), np.int32)
    if skewed:
        indices[1] = SIZE ** rng.random(count) - 1
    return indices, rng.random(count, np.float32)


def _factors(data: tc.Observations) -> list[torch.Tensor]:
    return list(torch.randn(3, SIZE, RANK, generator=torch.Generator().manual_seed(0)).to(data.device))


def _swept(count: int) -> tuple[float, float]:
    least_squares_sweep(uniform(1000))()  # loads the compiled kernels
    arrays = _arrays(count)
    given = sum(array.nbytes for array in arrays) / 1e6
    with resident_megabytes() as samples:
        (sweep := least_squares_sweep(tc.Observations(*arrays, (SIZE,) * 3)))()
        seconds = statistics.median(timed(sweep)[1] for _ in range(5))
    return seconds, given + max(samples) - samples[0]
