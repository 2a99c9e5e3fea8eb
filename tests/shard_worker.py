"""One process of the fits in test_distributed.py: python shard_worker.py FOLDER RANK PROCESSES [dies]."""

import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import planted

CASE = planted((16, 14, 12), noise=0.05)
CASE.array[:, 3] = np.nan
ENTRIES, LOPSIDED = CASE.data, planted((2, 30, 25), noise=0.05).data  # of whose two slices a third process gets none
WEIGHTS = torch.linspace(1, 3, ENTRIES.count, dtype=torch.float64)
BLEND = {"VariationalCP": 0.5, "slice_noise": 0.3, "CoreNORT": 0.2}
FITS = {
    "core": (tc.CoreNORT(tol=1e-3), ENTRIES.indices, ENTRIES.values, ENTRIES.shape, WEIGHTS),
    "gcg": (tc.GCG(tol=1e-3), ENTRIES.indices, ENTRIES.values, ENTRIES.shape, None),
    "variational": (tc.VariationalCP(slice_noise=True), ENTRIES.indices, ENTRIES.values + 40, ENTRIES.shape, None),
    "labels": (
        tc.VariationalCP(loss=tc.losses.Logistic(), tol=1e-2),
        ENTRIES.indices,
        ENTRIES.values > 0,
        ENTRIES.shape,
        None,
    ),
    "auto": (tc.Auto(blend=BLEND, effort=0.2, max_rank=3), ENTRIES.indices, ENTRIES.values, ENTRIES.shape, WEIGHTS),
    **{
        f"lopsided {type(solver).__name__}": (solver, LOPSIDED.indices, LOPSIDED.values, LOPSIDED.shape, None)
        for solver in (tc.CoreNORT(tol=1e-2), tc.GCG(tol=1e-2), tc.VariationalCP(tol=1e-2))
    },
}


def fit(name, make, **options):
    solver, *entries = FITS[name]
    if name == "auto":  # one process would hold out other entries
        options["valid"] = planted(ENTRIES.shape, seen=0.05).data
    with warnings.catch_warnings(action="ignore", category=tc.DataWarning):
        return tc.complete(make(*entries), solver, dtype=torch.float64, **options)


def names_for(processes):
    return [name for name in FITS if name.startswith("lopsided") == (processes == 3)]


def race(folder, rank, own_part):
    """Only the first process holds values that are neither 0 nor 1."""
    values = (ENTRIES.values > 0).float()
    values[ENTRIES.indices[0] == 0] = 0.5
    data = own_part(ENTRIES.indices, values, ENTRIES.shape, None)
    with pytest.raises(ValueError, match="kriging needs all the entries"):
        tc.complete(data, tc.Auto(blend={"kriging": 1}))
    with mock.patch("torch.cuda.device_count", return_value=1), pytest.raises(ValueError, match="NCCL"):
        tc.complete(data, device="cuda")
    with warnings.catch_warnings(action="ignore", category=tc.DataWarning):
        tc.complete(data, tc.Auto(max_rank=2)).save(folder / f"race {rank}")


def main(folder, rank, processes, dies):
    torch.set_num_threads(1)
    torch.distributed.init_process_group(None, f"file://{folder}/group", rank=rank, world_size=processes)

    def own_part(indices, values, shape, weights):
        own = torch.arange(len(values)) % 2 == rank  # the third process has nothing
        return tc.distributed.shard(indices[:, own], values[own], shape, None if weights is None else weights[own])

    def die(record):
        if dies and rank == 1 and record.iteration == 3:
            os._exit(9)

    for name in names_for(processes):
        fit(name, own_part, progress=die).save(folder / f"{name} {rank}")
    race(folder, rank, own_part)
    # Only one of the processes asks to stop.
    print(fit("core", own_part, progress=lambda _: next(iter([])) if rank == 1 else None).summary.status)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), len(sys.argv) > 4)
