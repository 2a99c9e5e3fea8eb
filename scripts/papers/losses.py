"""Sections 4 and 5.3 to 5.5 of Yao et al. 2022: outliers, labels and side graphs."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray

import tensorcomp as tc
from benchmarks import tasks
from benchmarks.harness import Row
from tensorcomp.losses import CappedL1, Huber, Laplacian, Logistic, Square
from tensorcomp.regularizers import Nuclear


def video(folder: Path) -> Iterator[Row]:
    """Section 5.4: 1% of the pixels gain up to 5 times the maximum. RMSE is against the clean video."""
    hall, escalator = tasks.matlab(folder / "video/hall.mat")["ImData"], np.load(folder / "video/escalator_gray.npz")
    for name, frames, seconds in (("Hall", hall, 60), ("Escalator", escalator["frames"][-100:], 240)):
        clean, rng = frames / 255, np.random.default_rng(0)
        noisy = np.float32(clean + (rng.random(clean.shape) < 0.01) * rng.uniform(0, 5 * clean.max(), clean.shape))
        for options in ({}, {"loss": Huber(), "regularizer": Nuclear()}, {"loss": CappedL1()}):
            solver = tc.NORT(tol=1e-4, **options)
            model = tc.complete(noisy, solver, time_limit=seconds)
            yield {
                "Video": name,
                "Loss": type(solver.loss).__name__,
                "Regularizer": solver.regularizer,
                "RMSE": float(np.sqrt(np.mean((model.to_dense().numpy() - clean) ** 2))),
                "Status": model.summary.status,
            }


def planted_outliers(_: Path) -> Iterator[Row]:
    """A 100-cube of rank 5 with noise of 0.01. 10% of the entries are moved by 2 to 10 times the data's size."""
    clean, rng = tasks.cube(100, count=100_000), np.random.default_rng(1)
    train = clean.train
    moves = rng.choice([-1, 0, 1], train.count, p=[0.05, 0.9, 0.05]) * rng.uniform(2, 10, train.count)
    corrupt = tc.Observations(train.indices, train.values + train.values.std() * torch.tensor(moves), train.shape)
    for solver in (tc.NORT, tc.CoreNORT, tc.GCG):
        baseline = clean.rmse(tc.complete(train, solver()))
        for loss in (Huber(), CappedL1()):
            model = tc.complete(corrupt, solver(loss=loss))
            flags = model.outliers(corrupt).numpy()
            yield {
                "Solver": solver.__name__,
                "Loss": type(loss).__name__,
                "Error over that without outliers": round(clean.rmse(model) / baseline, 2),
                "Outliers flagged": f"{flags[moves != 0].mean():.2%}",
                "Others flagged": f"{flags[moves == 0].mean():.2%}",
            }


def links(folder: Path) -> Iterator[Row]:
    """YouTube, user x user x relation: fitted on GATNE's test file, and scored on its validation file."""
    train, test = (np.loadtxt(folder / f"youtube/gatne_{name}.txt.gz", np.int64) for name in ("test", "valid"))
    users = np.unique(np.concatenate([train[:, 1:3], test[:, 1:3]]))
    shape = (len(users), len(users), 5)

    def positions(rows: ndarray) -> ndarray:
        return np.stack([*np.searchsorted(users, rows[:, 1:3].T), rows[:, 0] - 1])

    known, wanted, edges = positions(train), positions(test), positions(train[train[:, 3] == 1])
    degrees = np.zeros((len(users), 5))
    for end in edges[:2]:
        np.add.at(degrees, (end, edges[2]), 1)
    scores = np.log1p(degrees[wanted[:2], wanted[2]]).sum(0)
    yield {"Method": "Product of the degrees", "AUC": tc.metrics.auc(scores, test[:, 3]), "Log loss": ""}

    # Links have no direction. A pair and its mirror image are held out together, or validation would see the answer.
    pairs, first = np.unique(np.concatenate([np.sort(known[:2], 0), known[2:]]), axis=1, return_index=True)
    labels, held = train[first, 3], np.random.default_rng(0).random(len(first)) < 0.05
    mirrored = ~held & (pairs[0] != pairs[1])
    indices = np.concatenate([pairs[:, ~held], pairs[[1, 0, 2]][:, mirrored]], 1)
    data = tc.Observations(indices, np.concatenate([labels[~held], labels[mirrored]]), shape)
    valid = tc.Observations(pairs[:, held], labels[held], shape)

    linked = data.indices[:2, data.values == 1].numpy()
    graph = tc.graphs.from_affinity(scipy.sparse.coo_array((np.ones(linked.shape[1]), tuple(linked)), shape[:2]))
    smooth = Laplacian({0: graph, 1: graph}, Logistic(), weight=0.01, decay=0, power=1)
    solvers = {"NORT": tc.NORT(loss=Logistic(), modes=[0, 1], tol=1e-4), "CoreNORT": tc.CoreNORT(loss=Logistic())}
    for name, solver in (solvers | {"GHOI with the graph of all links": tc.GHOI(loss=smooth)}).items():
        chances = tc.complete(data, solver, valid, time_limit=90).predict(wanted)
        yield {
            "Method": name,
            "AUC": tc.metrics.auc(chances, test[:, 3]),
            "Log loss": tc.metrics.log_loss(chances, test[:, 3]),
        }


def stations(folder: Path, name: str) -> tuple[ndarray, ndarray]:
    """Place x month x variable, and each place's latitude and longitude."""
    file = tasks.matlab(folder / f"{name}.mat")
    places = file["locations"] if "ccds" in name else file["names"][:, 1:]
    return np.stack(file["series"].ravel(), 2), places.astype(float)


def at(series: ndarray, places: ndarray) -> tc.Observations:
    return tc.Observations.from_dense(np.where(np.isin(range(len(series)), places)[:, None, None], series, np.nan))


def climate(folder: Path) -> Iterator[Row]:
    """Table 12 on CCDS: 10% of the places to fit, 10% to validate and the rest to test, over 3 splits."""
    series, places = stations(folder, "ccds/climateP17")
    graph = Laplacian({0: tc.graphs.from_coordinates(*places.T)})
    for solver, loss, published in ((tc.NORT, Square(), 0.997), (tc.NORT, graph, 0.793)):
        errors = []
        for seed in range(3):
            train, valid, test = (
                at(series, part) for part in np.split(np.random.default_rng(seed).permutation(125), [13, 25])
            )
            errors.append(tasks.Task(train, test).rmse(tc.complete(train, solver(loss=loss), valid)))
        yield {
            "Solver": solver.__name__,
            "Graph": loss is graph,
            "Test RMSE": round(np.mean(errors), 3),
            "Paper": published,
        }


def kriged(series: ndarray, places: ndarray, held_out: list[ndarray]) -> float:
    """Simple kriging with an exponential kernel. Its range and nugget are the best for the test entries."""
    north, east = np.radians(places.T)
    cosines = np.outer(np.sin(north), np.sin(north)) + np.outer(np.cos(north), np.cos(north)) * np.cos(
        east[:, None] - east
    )
    distances, values, errors = 6371 * np.arccos(cosines.clip(-1, 1)), series.reshape(len(series), -1), []
    for reach, nugget in itertools.product((300, 1000, 3000, 10000), (0, 0.003, 0.01, 0.03, 0.1, 0.3)):
        kernel, each = np.exp(-distances / reach), []
        for test in held_out:
            train = np.setdiff1d(range(len(series)), test)
            weights = np.linalg.solve(
                kernel[train][:, train] + (nugget + 1e-9) * np.eye(len(train)), kernel[train][:, test]
            )
            each.append(np.sqrt(np.mean((weights.T @ values[train] - values[test]) ** 2)))
        errors.append(np.mean(each))
    return min(errors)


def kriging(folder: Path) -> Iterator[Row]:
    """The mean RMSE on the ten sets of held-out places that come with each data set (Bahadori, Yu and Liu 2014)."""
    for name in ("ccds/climateP17", "ushcn/climateP3"):
        series, places = stations(folder, name)
        listed = tasks.matlab(folder / f"{name}_missIdx.mat")["idx_Missing"].T.astype(int) - 1
        held_out = [np.unique(test) for test in listed]
        solver = tc.Auto(loss=Laplacian({0: tc.graphs.from_coordinates(*places.T)}))
        cases = (tasks.Task(at(series, np.setdiff1d(range(len(series)), test)), at(series, test)) for test in held_out)
        yield {
            "Data": name.partition("/")[0],
            "Auto with a graph": np.mean([case.rmse(tc.complete(case.train, solver)) for case in cases]),
            "Kriging": kriged(series, places, held_out),
        }
