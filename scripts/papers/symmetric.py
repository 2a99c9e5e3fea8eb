"""Cai, Li, Poor and Chen 2019, with d = 100 and r = 4."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tensorcomp as tc
from benchmarks.harness import Row
from tensorcomp.datasets import planted

SIZE, RANK = 100, 4
PAPER = tc.SymmetricGD(rank=RANK, accelerated=False, max_iter=500)
SOLVERS = {"As in the paper": PAPER, "Accelerated, rank not given": tc.SymmetricGD(max_iter=500)}


def trial(solver: tc.SymmetricGD, seen: float, seed: int) -> tuple[float, tc.Model]:
    """Return the relative error of the factor, and the model."""
    source = planted.draw_symmetric(SIZE, RANK, seen, seed=seed)
    model = tc.complete(source.data, solver)
    return tc.metrics.factor_error(model.factors[0], source.factor), model


def convergence(_: Path) -> Iterator[Row]:
    """Figure 1: p = 0.1 and no noise, over 20 seeds. Convergence is linear if each decade takes as many iterations."""
    for name, solver in SOLVERS.items():
        errors, models = zip(*(trial(solver, 0.1, seed) for seed in range(20)), strict=True)
        curves = [np.array([record.train_error for record in model.summary.history]) for model in models]
        reached = np.median([[(curve < 10.0**-decade).argmax() for decade in range(1, 6)] for curve in curves], 0)
        yield {
            "Solver": name,
            "Error below 1e-5": f"{sum(error < 1e-5 for error in errors)} of 20",
            "Iterations for each decade": ", ".join(f"{count:g}" for count in np.diff(reached)),
        }


def success(_: Path) -> Iterator[Row]:
    """Figure 2: trials of 10 with a factor error of at most 0.01, by sampling rate."""
    for name, solver in SOLVERS.items():
        rates = (0.01, 0.02, 0.03, 0.05)
        yield {"Solver": name} | {str(p): sum(trial(solver, p, seed)[0] <= 0.01 for seed in range(10)) for p in rates}
