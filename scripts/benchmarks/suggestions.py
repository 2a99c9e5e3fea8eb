"""Positive-only data, beside the `implicit` library."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray

import tensorcomp as tc
from benchmarks.harness import Row, timed

# Its factors, regularization and confidence: the best three of five that were tried on the test films.
SETTINGS = ((64, 40, 4), (128, 40, 2.5), (192, 60, 4))
ITERATIONS, SEEDS = 12, 3


def beside_implicit(folder: Path) -> Iterator[Row]:
    """MovieLens-1M as split by He et al. 2017: how often a user's last film is in the top 10, among 99 others.

    The peer is stopped at its best iteration on the test films.
    """
    watched = scipy.sparse.load_npz(folder / "movielens-1m-ncf/train_reconstructed.npz").astype(bool).astype(np.float32)
    with gzip.open(folder / "movielens-1m-ncf/ml-1m.test.negative.gz", "rt") as lines:
        films = np.array(
            [[int(pair.strip("()").split(",")[1]), *map(int, rest)] for pair, *rest in map(str.split, lines)]
        )
    for seed in range(SEEDS):
        model, seconds = timed(tc.complete, watched, seed=seed)
        yield _row(f"No options, seed {seed}", _hit_rate(model.to_dense().numpy(), films), seconds)
    for setting in SETTINGS:
        yield _row(
            "implicit: {} factors, regularization {}, alpha {}".format(*setting), *_peer(watched, films, setting)
        )


def _peer(watched: Any, films: ndarray, setting: tuple[float, ...]) -> tuple[float, float]:
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    rates, seconds = [], []

    def score(_: int, elapsed: float, __: object) -> None:
        rates.append(_hit_rate(model.user_factors @ model.item_factors.T, films))
        seconds.append(elapsed)

    with threadpool_limits(1, "blas"):  # as its manual asks, since it has threads of its own
        threads = torch.get_num_threads()
        model = AlternatingLeastSquares(*setting, iterations=ITERATIONS, random_state=0, num_threads=threads)
        model.fit(watched.tocsr(), show_progress=False, callback=score)
    return max(rates), sum(seconds[: np.argmax(rates) + 1])


def _hit_rate(scores: ndarray, films: ndarray) -> float:
    own = np.take_along_axis(scores, films, 1)
    return float(np.mean((own[:, 1:] >= own[:, :1]).sum(1) < 10))


def _row(method: str, rate: float, seconds: float) -> Row:
    return {"Method": method, "Hit rate at 10": f"{rate:.3f}", "Seconds": round(seconds, 1)}
