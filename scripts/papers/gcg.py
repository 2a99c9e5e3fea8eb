"""Cheng, Yu, Zhang, Xing and Schuurmans 2016."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray
from tensorly.decomposition import parafac

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row
from tensorcomp import kernels
from tensorcomp.datasets import planted
from tensorcomp.solvers.shared.factors import solve_rows

RIDGES = np.logspace(-2, 4, 13)


def als(task: tasks.Task, rank: int, seed: int) -> float:
    """The test RSE of 100 sweeps from a random start, with the ridge that is best on the test entries."""
    errors = []
    for ridge in (1e-3, 0.1, 1.0):
        generator = torch.Generator().manual_seed(seed)
        factors = [torch.randn(size, rank, generator=generator) for size in task.train.shape]
        for mode in list(range(3)) * 100:
            factors[mode] = solve_rows(
                task.train, kernels.make_cp_design(factors, mode), mode, ridge * torch.eye(rank), None
            )
        errors.append(tasks.relative_error(kernels.evaluate_cp(task.test.indices, factors), task.test.values))
    return min(errors)


def run_als(_: Path) -> Iterator[Row]:
    """Figure 1a's baseline, on the tensors of `experiment=gcg_synthetic`. Test RSE over 10 seeds, told the rank."""
    for seen in (0.01, 0.02):
        sources = [planted.draw_unit_cube(seen=seen, seed=seed) for seed in range(10)]
        errors = [als(tasks.from_source(source), 10, seed) for seed, source in enumerate(sources)]
        yield {"Seen": f"{seen:.0%}", "ALS, mean (worst)": f"{np.mean(errors):.4f} ({max(errors):.4f})"}


def large(_: Path) -> Iterator[Row]:
    """A 2000-cube of rank 10 from 5 million entries with noise of 0.1, no options. The limit is 0.011."""
    task = tasks.cube(2000, count=5_000_000, rank=10, noise=0.1)
    model = tc.complete(task.train, tc.GCG())
    yield {"Test RMSE": task.rmse(model), "Rank": model.ranks[0], "Seconds": round(model.summary.seconds)}


def school(folder: Path) -> tuple[ndarray, ndarray, ndarray]:
    """Tasks are school x year; the first three features mark the year, and the last is a constant."""
    file = tasks.matlab(folder / "school/school.mat")
    features = np.concatenate(file["X"][0]).astype(float)
    schools = np.repeat(np.arange(file["X"].size), [len(rows) for rows in file["X"][0]])
    return features[:, 3:-1], np.stack([schools, features[:, :3].argmax(1)]), np.concatenate(file["Y"][0]).ravel()


def restaurant(folder: Path) -> tuple[ndarray, ndarray, ndarray]:
    file = tasks.matlab(folder / "restaurant/RestaurantDataset.mat")
    return file["X"].T, np.concatenate([file["subjectIndices"], file["aspectIndices"]]).astype(int) - 1, file["Y"][0]


def best_ridge(features: ndarray, groups: ndarray, targets: ndarray, fitted: ndarray) -> float:
    """The test MSE of one ridge regression a group, around the overall mean, at the best strength for the test set."""
    spreads = features[fitted].std(0)
    design = np.pad(
        (features - features[fitted].mean(0)) / np.where(spreads > 0, spreads, 1), ((0, 0), (0, 1)), constant_values=1
    )
    centred, squares = targets - targets[fitted].mean(), np.zeros(len(RIDGES))
    for group in np.unique(groups):
        train, test = (groups == group) & fitted, (groups == group) & ~fitted
        systems = design[train].T @ design[train] + RIDGES[:, None, None] * np.eye(design.shape[1])
        weights = np.linalg.solve(systems, design[train].T @ centred[train])
        squares += ((weights @ design[test].T - centred[test]) ** 2).sum(1)
    return squares.min() / (~fitted).sum()


def multitask(folder: Path) -> Iterator[Row]:
    """Figures 5 and 6: test MSE over 3 splits. The ridges' strengths are chosen on the test set, and ours is not."""
    for name, load, counts in (("School", school, (4000, 10000)), ("Restaurant", restaurant, (1000, 2500))):
        features, grid, targets = load(folder)
        for count in counts:
            errors = []
            for seed in range(3):
                fitted = np.random.default_rng(seed).permutation(len(targets)) < count
                model = tc.multitask.fit(features[fitted], grid[:, fitted], targets[fitted])
                ours = np.mean((model.predict(features[~fitted], grid[:, ~fitted]).numpy() - targets[~fitted]) ** 2)
                groupings = 0 * grid[0], grid[0] * 3 + grid[1]
                errors.append([ours, *(best_ridge(features, groups, targets * 1.0, fitted) for groups in groupings)])
            means = dict(zip(("tc.multitask", "Pooled ridge", "A ridge a task"), np.mean(errors, 0), strict=True))
            yield {"Data": name, "Samples": count, **means}


def amino(folder: Path) -> Iterator[Row]:
    """Appendix F: 40% seen. Congruence is with TensorLy's rank-3 model of the full data, over all three modes."""
    clean, rng = tasks.matlab(folder / "amino/claus.mat")["X"], np.random.default_rng(0)
    truth = parafac(clean, 3, n_iter_max=2000, tol=1e-10).factors
    seen = rng.random(clean.shape) < 0.4
    corrupt = clean + (rng.random(clean.shape) < 0.1) * rng.uniform(-100, 100, clean.shape)
    cases = (("Clean", clean, tc.losses.Square()), ("10% corrupt", corrupt, tc.losses.Huber()))
    for name, values, loss in cases:
        for max_rank in (None, 3):
            model = tc.complete(tc.Observations.from_dense(values, seen), tc.GCG(loss=loss, max_rank=max_rank))
            scores = ", ".join(f"{score:.4f}" for score in tc.metrics.congruence(model.factors, truth))
            row = {"Data": name, "Loss": type(loss).__name__, "max_rank": max_rank, "Rank": model.ranks[0]}
            yield row | {
                "Congruence": scores,
                "RSE": tasks.relative_error(model.to_dense().numpy()[~seen], clean[~seen]),
            }
