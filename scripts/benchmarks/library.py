"""The layer and serving."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

import tensorcomp as tc
from benchmarks.harness import SEEDS, Row, best_time, timed

CUBES = 1000
# The loop takes as long for each cube, so it is timed on so many and scaled up.
LOOPED = 100


def time_layer(_: Path) -> Iterator[Row]:
    """1,000 10-cubes of rank 2, with 40% seen and noise of 0.05; and three complex exponentials, 25% seen."""
    for seed in SEEDS:
        torch.manual_seed(seed)
        truth = torch.einsum("bir,bjr,bkr->bijk", *torch.randn(3, CUBES, 10, 2))
        cubes = (truth + 0.05 * torch.randn_like(truth)).masked_fill(torch.rand_like(truth) > 0.4, torch.nan)
        tc.VariationalCP()(cubes[0])  # which compiles the kernels
        fits, seconds = timed(tc.nn.Completion(2, 3), cubes)
        looped, loop_seconds = timed(lambda some: [tc.VariationalCP()(x).to_dense() for x in some], cubes[:LOOPED])
        errors = _measure_errors(fits.detach(), truth)

        waves = torch.einsum("ir,jr,kr->ijk", *torch.exp(6.28j * torch.rand(3, 1, 3) * torch.arange(16.0)[:, None]))
        fit = tc.nn.Completion(3, 3)(waves.masked_fill(torch.rand(waves.shape) > 0.25, torch.nan)).detach()
        yield {
            "Seed": seed,
            "Layer, s": seconds,
            "Loop, s": loop_seconds * CUBES / LOOPED,
            "Median error": float(errors.median()),
            "The loop's": float(_measure_errors(torch.stack(looped), truth[:LOOPED]).median()),
            "Errors over 0.1": f"{(errors > 0.1).float().mean():.1%}",
            "Error on exponentials": float(_measure_errors(fit[None], waves[None])),
        }


def time_serving(folder: Path) -> Iterator[Row]:
    """The top ten unseen films of every user of MovieLens-1M, and `fold_in` of one user of MovieLens-100K."""
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    watched = scipy.io.loadmat(folder / "movielens-1m/movielens1m.mat")["data"].tocsr().astype(bool).astype(np.float32)
    data, users = tc.Observations.from_sparse(watched), np.arange(watched.shape[0])
    model = tc.complete(data, tc.Auto(max_rank=64))
    yield {"Task": f"`top_k` at rank {model.ranks[0]}", "ms": 1e3 * best_time(lambda: model.top_k(users, 10, data))}
    for blas in (1, torch.get_num_threads()):
        with threadpool_limits(blas, "blas"):
            peer = AlternatingLeastSquares(model.ranks[0], iterations=1, num_threads=torch.get_num_threads())
            peer.fit(watched, show_progress=False)
            seconds = best_time(lambda peer=peer: peer.recommend(users, watched, N=10))
        yield {"Task": f"implicit's `recommend` at that rank, with {blas} BLAS threads", "ms": 1e3 * seconds}

    ratings = torch.from_numpy(np.loadtxt(folder / "movielens-100k/u1.base", dtype=np.int64)).T
    old, new = ratings[:, ratings[0] < 943], ratings[:, ratings[0] == 943]
    model = tc.complete(tc.Observations(old[:2] - 1, old[2].float(), (942, 1682)))
    user = tc.Observations([0 * new[0], new[1] - 1], new[2].float(), (1, 1682))
    yield {"Task": "`fold_in`, the first call", "ms": 1e3 * timed(model.fold_in, user)[1]}
    yield {"Task": "`fold_in`, later calls", "ms": 1e3 * best_time(lambda: model.fold_in(user), 20)}


def _measure_errors(fits: Tensor, truth: Tensor) -> Tensor:
    return (fits - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)
