"""A run's results, its claim on their folder, and what it does when the disk or the memory is full."""

import errno
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import tensorcomp as tc
from planted import planted
from tensorcomp.cli import folders
from tensorcomp.engine import checkpoints
from tensorcomp.support import devices, files, host_memory

QUICK = "data.npy", "solver=variational_cp", "output=out"
ALWAYS = {"completed.npy", "metrics.json", "model.safetensors", "resolved-config.yaml", "run.json"}


def list_names(folder="out"):
    return {path.name for path in Path(folder).iterdir()}


def test_overwriting_removes_the_earlier_results_and_nothing_else(run):
    run(*QUICK, "draws=2", "mark=true")
    own = {"completed.xlsx", "draw-9.npy", "notes.txt"}
    for name in own:
        Path("out", name).write_text("mine")
    run(*QUICK, "overwrite=true")
    assert list_names() == ALWAYS | own


def test_results_from_a_release_that_kept_no_list_are_told_by_name(run):
    run(*QUICK, "draws=1")
    Path("out/run.json").write_text('{"status": "done"}')
    Path("out/draw-notes.txt").write_text("mine")
    run(*QUICK, "overwrite=true")
    assert list_names() == ALWAYS | {"draw-notes.txt"}


def test_a_run_that_is_refused_leaves_the_earlier_results_and_no_new_folder(run):
    run(*QUICK, "draws=1")
    for output in ("output=out", "output=new/deep"):
        with pytest.raises(SystemExit, match="absent"):
            run("absent.npy", output, "overwrite=true")
    assert list_names() == ALWAYS | {"draw-1.npy"}
    assert not Path("new").exists()


@pytest.mark.slow
def test_a_shorter_sweep_removes_the_other_runs_of_the_one_that_it_overwrites(run):
    run("-m", *QUICK, "seed=0,1,2")
    Path("out/2/notes.txt").write_text("mine")
    run("-m", *QUICK, "seed=5", "overwrite=true")
    assert "1" not in list_names()
    assert list_names("out/2") == {"notes.txt"}


def test_two_runs_cannot_claim_one_folder(run):
    with folders.claim_folder(Path("out"), False, []), pytest.raises(SystemExit, match="another run is writing to out"):
        run(*QUICK, "overwrite=true")
    run(*QUICK)
    assert list_names() == ALWAYS


def fill_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_failed_write_names_the_file(run, monkeypatch):
    monkeypatch.setattr(np, "save", fill_disk)
    with pytest.raises(SystemExit, match=r"error: out/completed.npy: No space left"):
        run(*QUICK)
    assert list_names() == {"metrics.json", "model.safetensors", "run.json"}


def test_a_failed_checkpoint_does_not_end_the_fit(tmp_path, monkeypatch):
    array = planted().array
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    write = files.Container.write
    monkeypatch.setattr(
        files.Container, "write", lambda *given: write(*given) if given[1].stem == "task" else fill_disk()
    )
    with pytest.warns(RuntimeWarning, match="checkpoint was not saved"):
        model = tc.complete(array, tc.VariationalCP(), checkpoint=tmp_path)
    assert torch.equal(model.to_dense(), tc.complete(array, tc.VariationalCP()).to_dense())


@pytest.mark.parametrize(
    ("own", "folder", "limit", "use"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_above_the_process_counts(tmp_path, monkeypatch, own, folder, limit, use):
    (tmp_path / folder / "step").mkdir(parents=True)
    settings = {f"step/{limit}": "max", limit: "9000", use: "5000", "memory.stat": "anon 3\ninactive_file 1000"}
    for name, text in settings.items():
        (tmp_path / folder / name).write_text(text + "\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(host_memory, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(host_memory, "OWN_CGROUPS", tmp_path / "own")
    assert host_memory.count_free_host_bytes() == 5000


def test_a_limit_on_addresses_counts_and_ends_in_a_memory_error():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**28, before[1]))
    try:
        assert host_memory.count_free_host_bytes() <= 2**28
        with pytest.raises(MemoryError, match="main memory ran out"), devices.explain_out_of_memory():
            torch.empty(2**30)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
