"""Yao, Wang, Han and Kwok 2022."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row
from tensorcomp.regularizers import LSP, TNN, CappedL1, Nuclear


def regularizers(_: Path) -> Iterator[Row]:
    """Table 3: the 200-cube, one seed."""
    task = tasks.cube(200)
    for solver in (tc.NORT(regularizer=CappedL1()), tc.NORT(regularizer=TNN(5))):
        model = tc.complete(task.train, solver)
        yield {
            "Regularizer": solver.regularizer,
            "Test RMSE": task.rmse(model),
            "Ranks": model.ranks,
            "Iterations": model.summary.iterations,
        }


def image(folder: Path) -> Iterator[Row]:
    """Section 5.2.1 on the facade: 5% seen with noise of 0.01, 5% for validation, the two spatial modes penalised."""
    pixels = tc.Observations.from_dense(tasks.picture(folder / "images/facade.bmp"))
    train, valid, test = tasks.parts(pixels, (0.05, 0.05, 0.9))
    noisy = tc.Observations(train.indices, np.random.default_rng(0).normal(train.values, 0.01), train.shape)
    for regularizer in (Nuclear(), LSP()):
        model = tc.complete(noisy, tc.NORT(regularizer=regularizer, modes=[0, 1], tol=1e-4), valid)
        yield {"Regularizer": regularizer, "Test RMSE": tasks.Task(noisy, test).rmse(model), "Ranks": model.ranks}
