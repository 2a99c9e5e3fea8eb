"""The short text that `scripts/gpu` ends in: versions, checks, and the CPU against the GPU for each kind of work."""

import platform
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

import tensorcomp as tc
from benchmarks import devices
from benchmarks.harness import timed

CELLS = 10**6
# A first run of this size compiles the kernels, and is not counted.
WARM_UP_CELLS = 10**4
MOST_FAILURES = 5


def build_report(log: str, cells: int = CELLS) -> list[str]:
    """Return the lines of the report, from the `log` of the tests and from work on about so many cells."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("tensorcomp", "torch", "triton") if find_spec(name))
    major, minor = torch.cuda.get_device_capability()
    printed = log.strip().splitlines() or ["no output"]
    lines = [
        f"{packages}; Python {platform.python_version()} on {platform.system()}; CUDA {torch.version.cuda}",
        f"{torch.cuda.get_device_name()}, sm_{major}{minor}; {torch.get_num_threads()} threads of {platform.machine()}",
        f"Checks: {printed[-1]}",
        *[line.partition(" - ")[0] for line in printed if line.startswith(("FAILED", "ERROR"))][:MOST_FAILURES],
        f"{f'{cells:,} cells':16} {'CPU, s':>8} {'GPU, s':>8} {'CPU, error':>11} {'GPU, error':>11}",
    ]
    return lines + [f"{name:16} {_compare_devices(work, cells)}" for name, work in WORK.items()]


def _compare_devices(work: Callable[[int, str], tuple[float, float]], cells: int) -> str:
    """Return the times and the errors, or why there are none. One fault must not cost the rest of the report."""
    try:
        for device in ("cpu", "cuda"):
            work(min(cells, WARM_UP_CELLS), device)
        (cpu, cpu_error), (gpu, gpu_error) = (work(cells, device) for device in ("cpu", "cuda"))
    except Exception as error:
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:80]}"
    return f"{cpu:8.2f} {gpu:8.2f} {cpu_error:11.4g} {gpu_error:11.4g}"


def _fill(make: Callable[..., Any], cells: int, device: str) -> tuple[float, float]:
    return devices.measure_fill(make(cells, np.random.default_rng(0)), device)


def _run_layer(cells: int, device: str) -> tuple[float, float]:
    random = np.random.default_rng(0)
    truth = np.einsum("bir,bjr,bkr->bijk", *random.normal(size=(3, cells // 1000, 10, 2))).astype(np.float32)
    given = torch.tensor(np.where(random.random(truth.shape) < 0.4, truth, np.nan), device=device)
    layer = tc.nn.Completion(rank=2, order=3).to(device)
    filled, seconds = timed(lambda: layer(given).detach().cpu().numpy())
    return seconds, float(np.median(np.abs(filled - truth)))


def _predict_links(cells: int, device: str) -> tuple[float, float]:
    """Fit a ring in which each relation is a step of its own length. The error is one less the MRR."""
    size = cells // 200
    facts = [(f"e{head}", f"step {step}", f"e{(head + step) % size}") for head in range(size) for step in range(1, 9)]
    graph = tc.kg.load(facts)
    model, seconds = timed(tc.kg.fit, graph, tc.kg.N3(rank=100, strength=0.01, max_epochs=5), device=device)
    return seconds, 1 - tc.kg.evaluate(model, graph)["mrr"]


WORK: dict[str, Callable[[int, str], tuple[float, float]]] = {
    **{
        each.__name__: partial(_fill, each) for each in (devices.tensor, devices.series, devices.table, devices.picture)
    },
    "layer": _run_layer,
    "link prediction": _predict_links,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("\nPaste this into a report:\n\n" + "\n".join(build_report(Path(sys.argv[1]).read_text())))
