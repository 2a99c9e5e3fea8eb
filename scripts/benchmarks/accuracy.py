"""Errors on real data."""

import statistics
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import tensorcomp as tc
from benchmarks import peers, tasks
from benchmarks.harness import SEEDS, Row, mean_and_range, timed

# The lowest RMSE that we know for another library, with its settings picked on the test entries. LRTC-TNN's and LATC's
# are published in xinychen/transdim, for the same masks.
BEST_PEERS = {
    "synthetic-200": ("SPLATT, true rank", 0.000898),
    "metro-30-missing": ("LRTC-TNN", 24.95),
    "metro-90-missing": ("LATC", 34.44),
    "metro-days-missing": ("LATC", 47.38),
    "movielens-100k": ("cmfrec", 0.9298),
    "movielens-1m": ("cmfrec", 0.8526),
    "facade-10-seen": ("SPLATT", 0.05439),
    "pines-5-seen": ("SPLATT", 167.6),
    "kinetic-5-seen": ("SPLATT", 21.02),
    "amino-5-seen": ("TensorLy", 11.67),
}
TASKS = {"synthetic-200": lambda _: tasks.cube(200)} | tasks.REAL


def with_no_options(folder: Path) -> Iterator[Row]:
    """`complete(data)` over three seeds. The peer's grid is stopped once it has taken twice our time."""
    tc.complete(tasks.kinetic(folder)[:8, :, :, :20])  # compiles the kernels
    ratios = []
    for name, make in TASKS.items():
        task, (peer, peer_rmse) = make(folder), BEST_PEERS[name]
        models, seconds = _over_seeds(task)
        errors = [task.rmse(model) for model in models]
        ratios.append(statistics.fmean(errors) / peer_rmse)
        deadline = time.perf_counter() + 2 * seconds
        grid = peers.cmfrec_grid if task.train.order == 2 else peers.tensorly_grid
        finished, grid_seconds = timed(grid, task.train, deadline)
        yield {
            "Task": name,
            "RMSE": mean_and_range(errors),
            "Best peer": f"{peer_rmse:g} ({peer})",
            "Ratio": f"{ratios[-1]:.2f}",
            **_honesty(task, models, noisy=name != "synthetic-200"),
            "Seconds": round(seconds, 1),
            "Peer's grid": f"{'' if finished else 'over '}{grid_seconds:.1f}",
        }
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.3f}.")


def further_data(folder: Path) -> Iterator[Row]:
    """`complete(data)` over three seeds, beside two of its parts with the first."""
    for name, make in tasks.FURTHER.items():
        task = make(folder)
        models, seconds = _over_seeds(task)
        solvers = (tc.VariationalCP, tc.CoreNORT)
        alone = {each.__name__: task.rmse(tc.complete(task.train, each(), time_limit=seconds)) for each in solvers}
        errors = mean_and_range([task.rmse(model) for model in models])
        yield {"Task": name, "RMSE": errors, **alone, **_honesty(task, models), "Seconds": round(seconds, 1)}


def by_effort(folder: Path) -> Iterator[Row]:
    """The mean RMSE and the median seconds over three seeds, by `Auto(effort=...)`."""
    for name in ("metro-90-missing", "facade-10-seen"):
        task, row = tasks.REAL[name](folder), {"Task": name}
        for effort in (0.25, 1, 4):
            models, seconds = _over_seeds(task, tc.Auto(effort=effort))
            row[f"{effort:g}"] = f"{statistics.fmean(map(task.rmse, models)):.4g} in {seconds:.1f} s"
        yield row


def by_solver(folder: Path) -> Iterator[Row]:
    """Each solver with its defaults."""
    for name in ("metro-30-missing", "facade-10-seen"):
        task = tasks.REAL[name](folder)
        for solver in (tc.ADMM, tc.NORT, tc.CoreNORT):
            model, seconds = timed(tc.complete, task.train, solver())
            scores = {"Test RMSE": task.rmse(model), "Ranks": model.ranks, "Seconds": round(seconds, 1)}
            yield {"Task": name, "Solver": solver.__name__, **scores}


def _over_seeds(task: tasks.Task, solver: tc.Auto | None = None) -> tuple[Sequence[tc.Model], float]:
    """The models, and the median of their seconds."""
    models, seconds = zip(*(timed(tc.complete, task.train, solver, seed=seed) for seed in SEEDS), strict=True)
    return models, statistics.median(seconds)


def _honesty(task: tasks.Task, models: Sequence[tc.Model], noisy: bool = True) -> Row:
    """Both are about values as they would be measured, so they say nothing of test entries that have no noise."""
    expected, covered = [], []
    for model in models:
        low, high = model.interval(task.test.indices)
        expected.append(model.summary.expected_error / task.rmse(model))
        covered.append(float(((low <= task.test.values) & (task.test.values <= high)).double().mean()))
    return {
        "Expected over actual": f"{statistics.fmean(expected):.2f}" if noisy else "",
        "In the 90% interval": f"{statistics.fmean(covered):.1%}" if noisy else "",
    }
