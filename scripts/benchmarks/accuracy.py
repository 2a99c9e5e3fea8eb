"""Errors on real data."""

from collections.abc import Iterator
from pathlib import Path

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row, timed


def by_solver(folder: Path) -> Iterator[Row]:
    """Each solver with its defaults."""
    for name in ("metro-30-missing", "facade-10-seen"):
        task = tasks.REAL[name](folder)
        for solver in (tc.ADMM, tc.NORT, tc.CoreNORT):
            model, seconds = timed(tc.complete, task.train, solver())
            scores = {"Test RMSE": task.rmse(model), "Ranks": model.ranks, "Seconds": round(seconds, 1)}
            yield {"Task": name, "Solver": solver.__name__, **scores}
