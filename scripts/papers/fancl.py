"""Yao, Kwok and Zhong 2015."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row, timed
from benchmarks.peers import densified
from reference import proximal_average
from tensorcomp.datasets import planted
from tensorcomp.regularizers import LSP, Nuclear, Penalty

NOISE = 0.1


def against_full_svd(_: Path) -> Iterator[Row]:
    """The dense method with full SVDs gets the strength that FaNCL chose, and 3 iterations from FaNCL's solution.

    Its time is that of one iteration, times as many as FaNCL took.
    """
    train = planted.draw_matrix(2000).data
    tc.complete(planted.draw_matrix(500).data, tc.FaNCL())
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
