"""Other libraries. A grid is the search that their user would run, and tells whether it ended before its deadline."""

import itertools
import logging
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import scipy.sparse
import torch
from tensorly.decomposition import parafac

import tensorcomp as tc
from benchmarks.harness import resident_megabytes, timed
from benchmarks.tasks import Task, cp_entries

# Seconds and test RMSE.
Curve = list[tuple[float, float]]

# A grid of higher ranks and fewer iterations is used beyond this many cells.
LARGE = 4_000_000


def densified(data: tc.Observations) -> tuple[torch.Tensor, torch.Tensor]:
    dense, mask = torch.zeros((2, *data.shape))
    dense[tuple(data.indices)], mask[tuple(data.indices)] = data.values, 1
    return dense, mask


def tensorly_grid(data: tc.Observations, deadline: float) -> bool:
    dense, mask = (tensor.numpy() for tensor in densified(data))

    def late(*_: object) -> bool:
        return time.perf_counter() > deadline

    ranks, iterations = ((16, 32), 300) if dense.size > LARGE else ((3, 5, 10, 20), 1000)
    for rank in ranks:
        options = {"n_iter_max": iterations, "init": "random", "random_state": 0, "return_errors": True}
        parafac(dense, rank, mask=mask, callback=late, **options)
        if late():
            return False
    return True


def cmfrec_grid(data: tc.Observations, deadline: float) -> bool:
    return all(time.perf_counter() <= deadline for _ in _cmfrec_fits(data))


def tensorly_curve(task: Task, rank: int) -> Curve:
    """300 iterations, with the time to score them taken out."""
    (dense, mask), clock = (tensor.numpy() for tensor in densified(task.train)), Clock(task)

    def note(cp: Any, _: float) -> None:
        clock.note([cp.factors[0] * cp.weights, *cp.factors[1:]])

    parafac(
        dense, rank, mask=mask, n_iter_max=300, tol=0, init="random", random_state=0, return_errors=True, callback=note
    )
    return clock.curve


def pyttb_curve(task: Task, rank: int, iterations: int) -> Curve:
    """`gcp_opt` with a mask, for which it takes only L-BFGS-B."""
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    logging.disable(logging.WARNING)  # it warns of a copy in every iteration
    (dense, mask), clock = (pyttb.tensor(each.double().numpy()) for each in densified(task.train)), Clock(task)

    def note(vector: np.ndarray) -> None:
        clock.note(pyttb.ktensor.from_vector(vector, task.train.shape, contains_weights=False).factor_matrices)

    start = [np.random.default_rng(mode).normal(size=(size, rank)) / 2 for mode, size in enumerate(task.train.shape)]
    pyttb.gcp_opt(dense, rank, Objectives.GAUSSIAN, LBFGSB(maxiter=iterations, callback=note), start, mask, printitn=0)
    return clock.curve


def cmfrec_curve(task: Task) -> Curve:
    """The one fit of its grid that is best on the test entries."""
    users, items = task.test.indices.numpy()
    fits = [
        (seconds, rms(model.predict(users, items) - task.test.values.numpy()))
        for model, seconds in _cmfrec_fits(task.train)
    ]
    return [min(fits, key=lambda fit: fit[1])]


def splatt_run(binary: Path, task: Task, rank: int, ridge: float, epochs: int) -> tuple[Curve, float]:
    """Its own clock, which leaves out reading and sorting, and its peak MB. Its validation entries are the test's."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("train.tns", "test.tns")]
        for data, file in zip(task, files, strict=True):
            columns = pa.table([*data.indices.numpy() + 1, data.values.numpy()], list(map(str, range(data.order + 1))))
            pyarrow.csv.write_csv(columns, file, pyarrow.csv.WriteOptions(include_header=False, delimiter=" "))
        options = f"complete -a als --reg {ridge} -r {rank} -i {epochs} -t {torch.get_num_threads()} --seed 1 --nowrite"
        command = [binary, *options.split(), *files]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # it calls BLAS from its own threads
        with (
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process,
            resident_megabytes(process.pid) as samples,
        ):
            printed = process.communicate()[0]
    found = re.findall(r"RMSE-vl: (\S+) +time: ([\d.]+)s", printed)
    if process.returncode or not found:
        raise RuntimeError(f"{binary} failed: {printed[-300:]}")
    return [(float(seconds), float(error)) for error, seconds in found], max(samples)


def genten_sweep(data: tc.Observations, rank: int) -> float:
    """The seconds in a sweep of `cp_als`, which takes the gaps for zeros, in float64: the difference of two runs."""
    import pygenten
    import pyttb

    positions = np.ascontiguousarray(data.indices.T, np.int64)  # it ignores strides
    tensor = pygenten.make_gt_sptensor(pyttb.sptensor(positions, data.values.double().numpy()[:, None], data.shape))
    short, long = (timed(pygenten.cp_als, tensor, rank=rank, maxiters=count, tol=0, printitn=0)[1] for count in (2, 12))
    return (long - short) / 10


class Clock:
    def __init__(self, task: Task) -> None:
        self.task, self.began, self.curve = task, time.perf_counter(), Curve()

    def note(self, factors: list[np.ndarray]) -> None:
        now, test = time.perf_counter(), self.task.test
        self.curve.append((now - self.began, rms(cp_entries(factors, test.indices.numpy()) - test.values.numpy())))
        self.began += time.perf_counter() - now


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _cmfrec_fits(data: tc.Observations) -> Iterator[tuple[Any, float]]:
    from cmfrec import CMF

    ratings = scipy.sparse.coo_array((data.values.float().numpy(), tuple(data.indices.numpy())), data.shape)
    for rank, strength in itertools.product((10, 40), (5.0, 10.0, 20.0, 40.0)):
        yield timed(CMF(k=rank, lambda_=strength, nthreads=torch.get_num_threads(), verbose=False).fit, ratings)
