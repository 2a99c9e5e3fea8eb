"""Checkpoints, kills and Ctrl-C."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

import tensorcomp as tc
from planted import SOLVERS, planted, suited
from tensorcomp.engine import checkpoints

TESTS = Path(__file__).parents[1]
CASE = planted(noise=0.1)
# It kills itself, with no chance to tidy up, in the middle of writing a file.
VICTIM = """
import itertools, os, signal, sys, torch
import tensorcomp as tc
from planted import planted
from tensorcomp.engine import checkpoints
torch.set_num_threads(1)
checkpoints.INTERVAL = checkpoints.WORTH_SAVING = 0
writes = itertools.count()
os.fsync = lambda _: next(writes) == int(sys.argv[2]) and os.kill(os.getpid(), signal.SIGKILL)
tc.complete(planted(noise=0.1).array, checkpoint=sys.argv[1])
"""


@pytest.fixture(autouse=True)
def saving_every_iteration(monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    monkeypatch.setattr(checkpoints, "WORTH_SAVING", 0)
    monkeypatch.setattr(os, "fsync", lambda _: None)


def counting_steps(solver, monkeypatch):
    steps, step = [], solver.step_and_score
    monkeypatch.setattr(solver, "step_and_score", lambda *arguments: steps.append(None) or step(*arguments))
    return steps


def at_iteration(number, act):
    return lambda record: record.iteration == number and act()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_fit_that_crashed_goes_on_to_the_same_model_without_redoing_its_steps(solver, tmp_path, monkeypatch):
    data, options = suited(solver, noise=0.1).data, solver(tol=1e-3)
    whole = tc.complete(data, options)
    half = whole.summary.iterations // 2
    with pytest.raises(ZeroDivisionError):
        tc.complete(data, options, progress=at_iteration(half, lambda: 1 / 0), checkpoint=tmp_path)
    steps = counting_steps(solver, monkeypatch)
    resumed = tc.complete(data, options, checkpoint=tmp_path)
    assert len(steps) == whole.summary.iterations - half + 1
    torch.testing.assert_close(resumed.to_dense(), whole.to_dense(), atol=1e-5, rtol=0)


@pytest.mark.slow
def test_a_race_that_was_killed_twice_ends_as_one_that_was_not(tmp_path, monkeypatch):
    for writes in ("7", "40"):
        done = subprocess.run([sys.executable, "-c", VICTIM, tmp_path, writes], cwd=TESTS, check=False)
        assert done.returncode == -signal.SIGKILL
    steps = counting_steps(tc.VariationalCP, monkeypatch)
    resumed, fewer = tc.complete(CASE.array, checkpoint=tmp_path), len(steps)
    whole = tc.complete(CASE.array)
    assert fewer < 0.7 * (len(steps) - fewer)
    assert resumed.summary.settings == whole.summary.settings
    torch.testing.assert_close(resumed.to_dense(), whole.to_dense(), atol=1e-5, rtol=0)


def test_a_fit_that_ran_out_of_time_goes_on_as_if_it_had_not(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("tensorcomp.support.clock.read_clock", itertools.count().__next__)
        assert tc.complete(CASE.array, tc.GCG(), time_limit=30, checkpoint=tmp_path).summary.status == "time_limit"
    resumed, whole = (tc.complete(CASE.array, tc.GCG(), checkpoint=each) for each in (tmp_path, None))
    torch.testing.assert_close(resumed.to_dense(), whole.to_dense(), atol=1e-5, rtol=0)


def test_another_fits_checkpoint_or_a_damaged_one_is_a_clear_error(tmp_path):
    tc.complete(CASE.array, tc.CoreNORT(), checkpoint=tmp_path)
    for array, solver, message in (
        (CASE.array + 1, tc.CoreNORT(), "data set"),
        (CASE.array, tc.CoreNORT(tol=0.1), "tol"),
    ):
        with pytest.raises(ValueError, match=f"another {message}"):
            tc.complete(array, solver, checkpoint=tmp_path)
    run = min(tmp_path.glob("run-*"))
    run.write_bytes(run.read_bytes()[:-5])
    with pytest.raises(ValueError, match=f"{run.name} is damaged"):
        tc.complete(CASE.array, tc.CoreNORT(), checkpoint=tmp_path)


def test_checkpoints_of_every_format_version_go_on(tmp_path):
    saved = shutil.copytree(TESTS / "saved" / "checkpoints-v1", tmp_path / "saved")
    task = json.loads((saved / "task.json").read_text())
    model = tc.complete(torch.tensor(task["array"]), tc.VariationalCP(), checkpoint=saved / "tensor")
    assert [record.objective for record in model.summary.history[:2]] == task["objectives"]
    links = tc.kg.fit(tc.kg.Graph.from_triples(*task["triples"]), tc.kg.N3(**task["n3"]), checkpoint=saved / "links")
    assert (links.summary.history[0].loss, len(links.summary.history)) == (task["loss"], 2)


def test_a_checkpoint_of_version_2_goes_on(tmp_path):
    saved = shutil.copytree(TESTS / "saved" / "checkpoints-v2", tmp_path / "saved")
    task = json.loads((saved / "task.json").read_text())
    with mock.patch.object(tc.engine.loop, "decode_state", wraps=tc.engine.checkpoints.decode_state) as decode:
        model = tc.complete(torch.tensor(task["array"]), tc.VariationalCP(), checkpoint=saved / "tensor")
    assert decode.called
    assert [record.objective for record in model.summary.history[:2]] == task["objectives"]


def test_ctrl_c_returns_the_best_so_far_and_a_second_one_interrupts():
    def press(times):
        return at_iteration(12, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(times)])

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        model = tc.complete(CASE.array, progress=press(1))
        with pytest.raises(KeyboardInterrupt):
            tc.complete(CASE.array, progress=press(2))
        assert tc.complete(CASE.array, tc.CoreNORT()).summary.status == "converged"
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert (model.summary.status, model.summary.iterations) == ("stopped", 12)
    assert CASE.error(model) < 0.1


def test_the_command_writes_its_results_after_ctrl_c(run, monkeypatch):
    monkeypatch.setattr("tensorcomp.support.clock.is_interrupted", lambda: True)
    with pytest.raises(SystemExit, match="130"):
        run("data.npy", "output=out")
    assert tc.load("out/model.safetensors").summary.status == "stopped"
    assert Path("out/completed.npy").exists()


def test_a_graphs_checkpoint_of_version_2_goes_on(tmp_path):
    saved = shutil.copytree(TESTS / "saved" / "checkpoints-v2", tmp_path / "saved")
    task = json.loads((saved / "task.json").read_text())
    model = tc.kg.fit(tc.kg.load(task["facts"]), tc.kg.N3(**task["n3"]), checkpoint=saved / "links")
    assert [check.seconds for check in model.summary.history] == task["seconds"]
    assert dict(model.top_tails("a", "r", time=2)) == pytest.approx(task["tails"], rel=1e-2, abs=1e-3)


def test_a_graphs_checkpoint_of_version_3_goes_on(tmp_path):
    saved = shutil.copytree(TESTS / "saved" / "checkpoints-v3", tmp_path / "saved")
    task = json.loads((saved / "task.json").read_text())
    graph, solver = tc.kg.Graph.from_triples(*task["triples"]), tc.kg.Propagation(**task["options"])
    model = tc.kg.fit(graph, solver, checkpoint=saved / "links")
    assert model.summary.history[0].seconds == task["seconds"]
    assert dict(model.top_tails("a", "r")) == pytest.approx(task["tails"], rel=1e-2, abs=1e-3)


@pytest.mark.parametrize("parent", [tc.VariationalCP, tc.ADMM, tc.FaNCL, tc.GCG])
def test_the_loop_runs_the_step_and_the_objective_of_a_subclass(parent):
    steps = []

    class Own(parent):
        def step(self, problem, state):
            steps.append(None)
            return super().step(problem, state)

        def objective(self, problem, state):
            return super().objective(problem, state) + 1e4

    summary = tc.complete(suited(parent).data, Own(tol=1e-2)).summary
    assert len(steps) == summary.iterations > 0
    assert all(record.objective >= 1e4 for record in summary.history)
