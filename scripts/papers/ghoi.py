"""Liu, Shang, Fan, Cheng and Cheng 2016."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorly
from numpy import ndarray

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row
from tensorcomp.regularizers import Nuclear


def tucker(shape: tuple[int, ...], rank: int) -> ndarray:
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, rank), np.float32) for size in shape]
    return tensorly.tucker_to_tensor((rng.standard_normal((rank,) * len(shape), np.float32), factors))


def recover(
    truth: ndarray, seen: float, solver: tc.GHOI | tc.ADMM, seconds: float | None = None
) -> tuple[float, tc.Model]:
    """The RSE over all entries, and the model."""
    array = np.where(np.random.default_rng(1).random(truth.shape, np.float32) < seen, truth, np.nan)
    model = tc.complete(array, solver, time_limit=seconds)
    return tasks.relative_error(model.fill(array), truth), model


def high_orders(_: Path) -> Iterator[Row]:
    """Table III: multilinear rank 10, 10% seen, the paper's rank bound of 12, one seed, a time limit of 300 s."""
    for size, order, published in ((60, 4, 0.0381), (30, 5, 0.1031)):
        error, model = recover(tucker((size,) * order, 10), 0.1, tc.GHOI(max_rank=12), seconds=300)
        scores = {"RSE": f"{error:.1e}", "Paper": published, "Ranks": model.ranks, "Status": model.summary.status}
        yield {"Shape": f"{size}^{order}", **scores, "Seconds": round(model.summary.seconds)}


def phases(_: Path) -> Iterator[Row]:
    """Figure 1: the RSE on a 100-cube with a rank bound of 1.2 times the rank, one seed. Bold is success, 0.01."""
    for rank in (6, 12, 18, 24):
        truth, solver = tucker((100,) * 3, rank), tc.GHOI(max_rank=int(1.2 * rank))
        errors = {seen: recover(truth, seen, solver)[0] for seen in (0.02, 0.05, 0.1, 0.3)}
        yield {"Rank": rank} | {
            f"{seen:.0%}": f"**{e:.0e}**" if e <= 0.01 else f"{e:.2f}" for seen, e in errors.items()
        }


def faces(folder: Path) -> Iterator[Row]:
    """Table IV: the RSE on the first five people of Yale B, here at 32 x 32 pixels and not 192 x 168."""
    file = tasks.matlab(folder / "yale-b/YaleB_32x32.mat")
    images = (file["fea"][file["gnd"].ravel() <= 5] / 255).reshape(-1, 32, 32).T
    for seen, published in ((0.1, "0.1029, 0.1807"), (0.2, "0.0763, 0.1007")):
        solvers = {"GHOI": tc.GHOI(max_rank=30), "ADMM with Nuclear": tc.ADMM(regularizer=Nuclear())}
        errors = {name: recover(images, seen, solver)[0] for name, solver in solvers.items()}
        yield {"Seen": f"{seen:.0%}", **errors, "Paper: CTNM, FaLRTC": published}
