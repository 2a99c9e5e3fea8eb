"""Yao, Kwok and Zhong 2015."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row, mean_and_range, timed
from benchmarks.peers import densified
from reference import proximal_average
from tensorcomp.regularizers import LSP, Nuclear, Penalty

NOISE = 0.1


def matrix(size: int, seed: int) -> tasks.Task:
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((size, 5)) @ rng.standard_normal((5, size))
    seen = rng.random(truth.shape) < 10 * math.log(size) / size
    return tasks.from_array(truth + seen * rng.normal(0, NOISE, truth.shape), seen)


def synthetic(_: Path) -> Iterator[Row]:
    """Table III, no options: the mean of 3 seeds, and the paper's algorithm on the first."""
    for size, published in ((500, 1.98), (1000, 1.89), (1500, 1.81), (2000, 1.80)):
        cases = [matrix(size, seed) for seed in range(3)]
        models = [tc.complete(case.train, tc.FaNCL()) for case in cases]
        plain = tc.complete(cases[0].train, tc.FaNCL(accelerated=False))
        yield {
            "m": size,
            "NMSE x 100": round(100 * np.mean([case.rse(m) for case, m in zip(cases, models, strict=True)]), 2),
            "Not accelerated": round(100 * cases[0].rse(plain), 2),
            "Paper": published,
            "Ranks": sorted({model.ranks[0] for model in [*models, plain]}),
        }


def against_full_svd(_: Path) -> Iterator[Row]:
    """The dense method with full SVDs gets the strength that FaNCL chose, and 3 iterations from FaNCL's solution.

    Its time is that of one iteration, times as many as FaNCL took.
    """
    train = matrix(2000, 0).train
    tc.complete(matrix(500, 0).train, tc.FaNCL())
    model, seconds = timed(tc.complete, train, tc.FaNCL())
    scale, strength = float(train.values.square().mean().sqrt()), model.summary.settings["strength"]
    (observed, mask), ours = densified(train), model.to_dense() / scale
    penalty = Penalty(tc.FaNCL().regularizer, strength, strength / train.density)
    iterates = proximal_average(observed / scale, mask, penalty, {0: 1.0}, momentum=False, start=ours)
    steps = [timed(next, iterates) for _ in range(3)]
    dense_seconds = min(step[1] for step in steps) * model.summary.iterations
    yield {
        "FaNCL, s": round(seconds, 1),
        "Full SVD, s": round(dense_seconds),
        "Ratio": round(dense_seconds / seconds),
        "Relative difference": f"{tasks.relative_error(steps[-1][0], ours):.1e}",
    }


def ratings(folder: Path) -> Iterator[Row]:
    """Table VI: 50% to fit, 25% to validate, 25% to test. RMSE is in standard deviations of the ratings."""
    for name, load, published in (("100K", tasks.ratings_100k, 0.855), ("1M", tasks.ratings_1m, 0.786)):
        halves = load(folder)
        indices, values = torch.cat([part.indices for part in halves], 1), torch.cat([part.values for part in halves])
        train, valid, test = tasks.parts(
            tc.Observations(indices, values / values.std(), halves[0].shape), (0.5, 0.25, 0.25)
        )
        solvers = {
            "FaNCL()": tc.FaNCL(),
            "With offsets": tc.FaNCL(offsets=True),
            "Nuclear": tc.FaNCL(regularizer=Nuclear()),
        }
        errors = {
            key: round(tasks.Task(train, test).rmse(tc.complete(train, each, valid)), 3)
            for key, each in solvers.items()
        }
        yield {"MovieLens": name, **errors, "Paper, LSP": published}


def robust_pca(_: Path) -> Iterator[Row]:
    """Table IX, no options, one seed."""
    for size, published in ((500, 0.36), (1000, 0.25), (1500, 0.21), (2000, 0.15)):
        rng, rank = np.random.default_rng(0), size // 100
        low_rank = rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size))
        sparse = 5 * np.abs(low_rank).max() * rng.choice([-1, 0, 1], low_rank.shape, p=[0.005, 0.99, 0.005])
        found = tc.robust_pca(low_rank + sparse + rng.normal(0, NOISE, sparse.shape))
        yield {
            "m": size,
            "Rank": f"{found.rank} of {rank}",
            "Wrong in the support": int(((found.sparse != 0) != (sparse != 0)).sum()),
            "NMSE x 100": round(100 * tasks.relative_error(found.low_rank + found.sparse, low_rank + sparse), 2),
            "Paper": published,
        }


def video(folder: Path) -> Iterator[Row]:
    """Table XI on 198 frames of the escalator, with noise of 0.15 (16.5 dB)."""
    clean = np.load(folder / "video/escalator_gray.npz")["frames"] / 255
    noisy = np.float32(np.random.default_rng(0).normal(clean, 0.15))
    for regularizer, published in ((Nuclear(), 23.56), (LSP(), 24.13)):
        found = tc.robust_pca(noisy, regularizer=regularizer)
        psnr = -10 * math.log10(np.mean((found.low_rank + found.sparse - clean) ** 2))
        yield {"Regularizer": regularizer, "PSNR, dB": round(psnr, 2), "Rank": found.rank, "Paper": published}


def very_sparse(_: Path) -> Iterator[Row]:
    """A 50,000 x 50,000 matrix of rank 5, from 3 million entries with noise of 0.1, with no options; 10 seeds."""
    generator, size, count = torch.Generator().manual_seed(0), 50_000, 3_000_000
    left, right = torch.randn(2, size, 5, generator=generator)
    cells = torch.randint(size, (2, count + 100_000), generator=generator)
    values = (left[cells[0]] * right[cells[1]]).sum(1)
    train = tc.Observations(
        cells[:, :count], values[:count] + 0.1 * torch.randn(count, generator=generator), (size, size)
    )
    task = tasks.Task(train, tc.Observations(cells[:, count:], values[count:], (size, size)))
    for solver in (tc.VariationalCP(), tc.FaNCL()):
        models = [tc.complete(train, solver, seed=seed) for seed in range(10)]
        yield {
            "Solver": type(solver).__name__,
            "Rank by seed": ", ".join(str(model.ranks[0]) for model in models),
            "Test RMSE": mean_and_range([task.rmse(model) for model in models]),
            "Seconds": mean_and_range([round(model.summary.seconds) for model in models]),
        }
