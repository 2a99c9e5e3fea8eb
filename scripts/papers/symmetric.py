"""Cai, Li, Poor and Chen 2019, with d = 100 and r = 4."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row

SIZE, RANK = 100, 4
ASCENDING = np.array(list(itertools.combinations_with_replacement(range(SIZE), 3))).T
PAPER = tc.SymmetricGD(rank=RANK, accelerated=False, max_iter=500)
SOLVERS = {"As in the paper": PAPER, "Accelerated, rank not given": tc.SymmetricGD(max_iter=500)}


def trial(solver: tc.SymmetricGD, seen: float, seed: int, snr: float = np.inf) -> tuple[float, tc.Model]:
    """The relative error of the factor, and the model."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((SIZE, RANK))
    indices = ASCENDING[:, rng.random(ASCENDING.shape[1]) < seen]
    power = ((factor.T @ factor) ** 3).sum() / SIZE**3
    values = rng.normal(tasks.cp_entries([factor] * 3, indices), np.sqrt(power / snr))
    model = tc.complete(tc.Observations(indices, values, (SIZE,) * 3), solver)
    return tc.metrics.factor_error(model.factors[0], factor), model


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


def noise(_: Path) -> Iterator[Row]:
    """Figure 3: the squared relative error of the factor times the SNR, at p = 0.1, over 5 seeds."""
    products = {
        snr: snr * np.mean([trial(PAPER, 0.1, seed, snr)[0] ** 2 for seed in range(5)]) for snr in (1, 10, 100, 1000)
    }
    yield {f"SNR {snr}": product for snr, product in products.items()}
