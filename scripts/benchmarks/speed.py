"""Time to a given error, beside other libraries with the same number of threads."""

import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

import tensorcomp as tc
from benchmarks import kernels, peers, tasks
from benchmarks.harness import OPTIONS, Row, best_time, in_new_process, resident_megabytes, timed
from benchmarks.peers import Curve
from benchmarks.tasks import Task
from tensorcomp.kernels import compute_mttkrp


class Case(NamedTuple):
    make: Callable[[Path], Task]
    goal: float
    contenders: dict[str, Callable[[Task], Curve]]
    splatt: Sequence[tuple[int, float]]  # ranks and ridges; with its default ridge, 100, it fits nothing here


def ours(solver: Callable[[], Any], limits: Sequence[float], task: Task) -> Curve:
    """Whole calls, sorting included, with each time limit and then with none."""
    train = task.train
    tc.complete(torch.rand((12,) * train.order), solver(), time_limit=1)  # loads the compiled kernels

    def fit(limit: float | None) -> tc.Model:
        return tc.complete(tc.Observations(train.indices, train.values, train.shape), solver(), time_limit=limit)

    runs = (timed(fit, limit) for limit in (*limits, None))
    return [(seconds, task.rmse(model)) for model, seconds in runs]


def small_cube(_: Path) -> Task:
    return tasks.cube(200)


def large_cube(_: Path, size: int = 2000) -> Task:
    return tasks.cube(size, count=5_000_000, rank=10, noise=0.1)


CASES = {
    "synthetic-200": Case(
        small_cube,
        0.001,
        {
            "CoreNORT": partial(ours, tc.CoreNORT, (0.15, 0.2, 0.3)),
            "No options": partial(ours, tc.Auto, (0.2, 0.3, 0.5)),
            "TensorLy, true rank, 300 iterations": partial(peers.tensorly_curve, rank=5),
            "pyttb, true rank, 100 iterations": partial(peers.pyttb_curve, rank=5, iterations=100),
        },
        ((5, 0.2), (5, 0.01)),
    ),
    "2000-cube": Case(
        large_cube,
        0.0115,
        {
            "No options": partial(ours, tc.Auto, (2, 2.5, 3, 3.5, 4, 4.5, 5)),
        },
        ((10, 0.2), (16, 0.2)),
    ),
    "movielens-1m": Case(
        tasks.ratings_1m,
        0.853,
        {
            "No options": partial(ours, tc.Auto, (0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.7)),
            "cmfrec, the best of 8 settings": peers.cmfrec_curve,
        },
        (),
    ),
}


def time_to_error(folder: Path) -> Iterator[Row]:
    """Each method has a process of its own, whose peak memory is given. Plots of error against time go to --plots."""
    for name, case in CASES.items():
        results = {label: in_new_process(_run, name, label, folder, tidy=False) for label in case.contenders}
        for rank, ridge in case.splatt if OPTIONS.splatt else ():
            run = peers.splatt_run(OPTIONS.splatt, case.make(folder), rank, ridge, 100)
            results[f"SPLATT, rank {rank}, ridge {ridge}"] = run
        _plot(name, case.goal, {label: curve for label, (curve, _) in results.items()})
        for label, (curve, megabytes) in results.items():
            reached = min((seconds for seconds, error in curve if error <= case.goal), default=None)
            best_seconds, best_error = min(curve, key=lambda point: point[1])
            yield {
                "Task, goal": f"{name}, {case.goal}",
                "Method": label,
                "Seconds to the goal": "never" if reached is None else round(reached, 2),
                "Best RMSE": best_error,
                "Seconds to that": round(best_seconds, 2),
                "MB": round(megabytes),
            }


def sweeps(folder: Path) -> Iterator[Row]:
    """5 million entries of a 2000-cube, at rank 16. We use float32, and both peers float64."""
    task = large_cube(folder)
    data, factors = task.train, list(torch.rand(3, 2000, kernels.RANK))

    def with_zeros() -> None:
        for mode in range(3):
            grams = torch.stack([each.T @ each for other, each in enumerate(factors) if other != mode]).prod(0)
            factors[mode] = torch.nn.functional.normalize(
                torch.linalg.solve(grams, compute_mttkrp(data, factors, mode), left=False), dim=0
            )

    pairs = {"With the gaps as zeros, beside pygenten": (best_time(with_zeros), peers.genten_sweep(data, kernels.RANK))}
    if OPTIONS.splatt:
        seconds = [each for each, _ in peers.splatt_run(OPTIONS.splatt, task, kernels.RANK, 0.2, 10)[0]]
        sweep = kernels.least_squares_sweep(data)
        both = (statistics.median(each) for each in ([timed(sweep)[1] for _ in range(10)], np.diff(seconds)))
        pairs["Least squares on the entries, beside SPLATT"] = next(both), next(both)
    for name, (mine, theirs) in pairs.items():
        yield {
            "Sweep": name,
            "Ours, ms": round(1000 * mine),
            "Theirs, ms": round(1000 * theirs),
            "Ratio": round(theirs / mine, 1),
        }


def sparsest(folder: Path) -> Iterator[Row]:
    """The 2000-cube's task at size 5000, where 0.004% is seen and the statistical limit is 0.017. No options."""
    task = large_cube(folder, 5000)
    model, seconds = timed(tc.complete, task.train, time_limit=150)
    yield {
        "Test RMSE": task.rmse(model),
        "Of the mean": float(task.test.values.std()),
        "Rank": model.ranks[0],
        "Seconds": round(seconds),
    }


def whole_fits(folder: Path) -> Iterator[Row]:
    """The peak memory of a whole fit to the 2000-cube, beyond the 16 bytes of each observation."""
    for solver in (tc.VariationalCP(), tc.Auto()):
        yield {"Solver": type(solver).__name__, "Bytes an entry": round(in_new_process(_bytes_each, folder, solver))}


def _bytes_each(folder: Path, solver: Any) -> float:
    tc.complete(torch.rand(12, 12, 12), solver)  # loads the compiled kernels
    train = large_cube(folder).train
    with resident_megabytes() as samples:
        tc.complete(train, solver)
    return 1e6 * (max(samples) - samples[0]) / train.count


def _run(name: str, label: str, folder: Path) -> tuple[Curve, float]:
    warnings.simplefilter("ignore")
    task = CASES[name].make(folder)
    with resident_megabytes() as samples:
        curve = CASES[name].contenders[label](task)
    return curve, max(samples)


def _plot(name: str, goal: float, curves: dict[str, Curve]) -> None:
    panel = (figure := Figure(layout="constrained")).add_subplot(title=name, xlabel="seconds", ylabel="test RMSE")
    for label, curve in curves.items():
        panel.loglog(*zip(*sorted(curve), strict=True), ".-", label=label)
    panel.axhline(goal, color="grey", linestyle=":")
    panel.legend()
    OPTIONS.plots.mkdir(parents=True, exist_ok=True)
    figure.savefig(OPTIONS.plots / f"{name}.png")
