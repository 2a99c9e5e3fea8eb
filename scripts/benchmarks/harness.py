"""Timing, memory and tables."""

import argparse
import inspect
import multiprocessing
import os
import platform
import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import psutil
import torch

import tensorcomp as tc

T = TypeVar("T")
Row = Mapping[str, object]
Section = Callable[[Path], Iterable[Row]]
OPTIONS = argparse.Namespace()
SEEDS = range(3)
PACKAGES = ("torch", "llvmlite", "numpy", "tensorly", "cmfrec", "pyttb", "pygenten", "pykeen")


def main(description: str, sections: Mapping[str, Section]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of real data sets")
    parser.add_argument("--splatt", type=Path, help="a SPLATT binary from its branch sc16, to measure too")
    parser.add_argument("--rscript", type=Path, help="an Rscript that has the package missForest, to measure too")
    parser.add_argument("--plots", type=Path, default=Path("outputs"), help="the folder for plots")
    arguments = parser.parse_args(namespace=OPTIONS)
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {', '.join(unknown)}")
    warnings.simplefilter("ignore", tc.DataWarning)
    warnings.simplefilter("ignore", tc.ConvergenceWarning)
    print(machine())
    for name in arguments.sections or sections:
        print(f"\n## {name}\n\n{inspect.getdoc(sections[name])}\n", flush=True)
        try:
            print_table(sections[name](arguments.data))
        except FileNotFoundError as error:
            print(f"Skipped, as a data set is missing (see --data): {error}")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES if find_spec(name))
    threads = f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    return f"{processor} ({threads}); Python {platform.python_version()}, {packages}"


def print_table(rows: Iterable[Row]) -> None:
    for number, row in enumerate(rows):
        if number == 0:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        cells = (f"{float(f'{cell:.4g}'):g}" if isinstance(cell, float) else str(cell) for cell in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)


def mean_and_range(figures: Sequence[float]) -> str:
    """Such as "23.91 (23.7 to 24.1)". The range is left out if it rounds to one number."""
    mean, low, high = (f"{each:.4g}" for each in (statistics.fmean(figures), min(figures), max(figures)))
    return mean if low == high else f"{mean} ({low} to {high})"


def timed(function: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The least of several timings, after a first call that compiles and fills caches."""
    function()
    return min(timed(function)[1] for _ in range(repeats))


def in_new_process(function: Callable[..., T], *arguments: Any, tidy: bool = True) -> T:
    """So that memory freed by earlier work cannot hide an allocation.

    With `tidy`, glibc returns freed blocks at once, which costs time, so that its hoard does not count either.
    """
    with (
        mock.patch.dict(os.environ, {"MALLOC_MMAP_THRESHOLD_": "131072"} if tidy else {}),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(function, arguments)


@contextmanager
def resident_megabytes(pid: int | None = None) -> Iterator[list[float]]:
    """Samples of the process's resident memory while the block runs, the first from before it."""
    process, done = psutil.Process(pid), threading.Event()
    samples = [process.memory_info().rss / 1e6]

    def sample() -> None:
        with suppress(psutil.NoSuchProcess):
            while not done.wait(0.002):
                samples.append(process.memory_info().rss / 1e6)

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()
