"""Real processes on the loopback interface, against one process."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch

import tensorcomp as tc
from planted import QUICK, planted
from shard_worker import FITS, fit, names_for

ENVIRONMENT = os.environ | {
    "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    "CUDA_VISIBLE_DEVICES": "",
}
TORCHRUN = "-m", "torch.distributed.run", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"


def write_parts(folder, case):
    folder.mkdir()
    for number, rows in enumerate(np.array_split(np.argwhere(case.seen), 3)):
        table = pa.table([*rows.T, case.array[tuple(rows.T)]], list("ijkx"))
        pyarrow.parquet.write_table(table, folder / f"{number}.parquet")


def launch(folder, processes, *more):
    command = [sys.executable, Path(__file__).with_name("shard_worker.py"), folder]
    options = {"env": ENVIRONMENT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([*command, str(rank), str(processes), *more], **options) for rank in range(processes)]
    try:
        return [(*worker.communicate(timeout=200), worker.returncode) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.parametrize("processes", [2, 3])
@pytest.mark.slow
def test_several_processes_find_the_model_of_one(tmp_path, processes):
    expected = {name: fit(name, tc.Observations) for name in names_for(processes)}
    for printed, errors, status in launch(tmp_path, processes):
        assert (status, printed.split()[-1:]) == (0, ["stopped"]), errors
    for name, rank in [(name, rank) for name in expected for rank in range(processes)]:
        model, cells = tc.load(tmp_path / f"{name} {rank}"), FITS[name][1]
        assert model.summary.iterations == expected[name].summary.iterations, name
        torch.testing.assert_close(model.to_dense(), expected[name].to_dense(), atol=1e-6, rtol=0, msg=name)
        torch.testing.assert_close(model.interval(cells), expected[name].interval(cells), atol=1e-6, rtol=0, msg=name)
    first, *others = (tc.load(tmp_path / f"race {rank}") for rank in range(processes))
    assert (first.summary.solver, first.summary.measure) == ("Auto", "RMSE")
    assert first.summary.valid_error < 0.45
    assert all(torch.equal(first.to_dense(), other.to_dense()) for other in others)


@pytest.mark.slow
def test_if_one_process_dies_the_other_ends_with_an_error(tmp_path):
    (_, errors, survivor), (_, _, dead) = launch(tmp_path, 2, "dies")
    assert (survivor, dead) == (1, 9)
    assert "Connection" in errors


@pytest.mark.slow
def test_under_torchrun_each_process_reads_its_own_files(tmp_path):
    case = planted()
    write_parts(tmp_path / "parts", case)
    options = "dataset=shards", "dataset.path=parts", "dataset.shape=[14,12,10]", "output=out"
    command = [sys.executable, *TORCHRUN, "--nproc-per-node=2", "-m", "tensorcomp", *options]
    done = subprocess.run(
        command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=200, check=False
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("taken for a tensor, as shards always are") == 1
    assert case.error(tc.load(tmp_path / "out" / "model.safetensors")) < 0.01


@pytest.fixture
def shards(run, monkeypatch):
    """Runs the command on shards, in a group of this process alone."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", ENVIRONMENT["GLOO_SOCKET_IFNAME"])
    write_parts(Path("parts"), planted())
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    yield partial(run, "dataset=shards", "dataset.path=parts", "dataset.shape=[14,12,10]", "output=out", QUICK)
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def test_shards_take_structure_if_it_is_a_plain_tensor(shards):
    with pytest.raises(SystemExit, match="sharded data are fitted as a plain tensor"):
        shards("structure=series")
    assert "taken for a tensor, as structure= said" in shards("structure=tensor").out
    assert json.loads(Path("out/metrics.json").read_text())["structure"] == "tensor"


def test_a_process_in_no_group_is_told_so():
    with pytest.raises(ValueError, match="torchrun"):
        tc.distributed.shard([[0], [0]], [1.0], (2, 2))
