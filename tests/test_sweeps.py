"""Splits, sweeps and experiments on the command line."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from planted import planted, ring_triples, rms
from tensorcomp.cli import runs, tasks
from tensorcomp.report.sweep_table import Run, SweepTable

ROOT = Path(__file__).parents[1]
QUICK_SWEEP = "--multirun", "data.npy", "split.hide=0.2", "solver.tol=0.01", "brief=true"


def read_metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_a_split_is_that_of_python_whatever_the_fits_seed(run):
    run("data.npy", "split.hide=0.3", "split.pattern=fibres", "split.seed=4", "seed=9", "solver=gcg", "output=out")
    test = tc.split(np.load("data.npy"), 0.3, "fibres", 4)[1]
    errors = (tc.load("out/model.safetensors").predict(test.indices) - test.values).numpy()
    found = read_metrics("out")
    assert (found["test_rmse"], found["test_mae"]) == pytest.approx((rms(errors), np.abs(errors).mean()))
    assert found["test_relative_error"] == pytest.approx(rms(errors) / rms(test.values.numpy()))


def test_a_picture_gets_its_psnr(run):
    from PIL import Image

    Image.fromarray(np.add.outer(np.arange(30), 3 * np.arange(40)).astype(np.uint8)).save("ramp.png")
    run("ramp.png", "split.hide=0.5", "solver=fancl", "output=out")
    assert read_metrics("out")["test_psnr"] == pytest.approx(20 * np.log10(255 / read_metrics("out")["test_rmse"]))


@pytest.mark.parametrize("header", [True, False])
def test_files_of_test_and_validation_entries_are_matched_by_label(run, header):
    case = planted((30, 20), seen=0.9)
    rows = [(f"u{user}", 100 + film, case.array[user, film]) for user, film in np.argwhere(case.seen)]
    ratings = pd.DataFrame(rows, columns=["user", "film", "stars"]).sample(frac=1, random_state=0)
    test = pd.concat([ratings[:3], pd.DataFrame([("stranger", 105, 0.5)], columns=ratings.columns)])
    for name, part in (("train", ratings[50:]), ("valid", ratings[3:50]), ("test", test)):
        part.to_csv(f"{name}.csv", index=False, header=header)
    Path("test.csv").write_text(Path("test.csv").read_text().replace("user,film", "USER,Film"))
    printed = run("train.csv", "dataset.test=test.csv", "dataset.valid=valid.csv", "solver=fancl", "output=out").out
    assert "1 have labels that the data lack" in printed
    model = tc.load("out/model.safetensors")
    known = model.predict(model.locate(list(test.user[:3]), list(test.film[:3])))
    stranger = model.to_dense()[:, model.axes[1].require_labels([105])].mean(0)
    assert read_metrics("out")["test_error"] == pytest.approx(
        rms(torch.cat([known, stranger]).numpy() - test.stars), 1e-4
    )
    valid = ratings[3:50]
    errors = model.predict(model.locate(list(valid.user), list(valid.film))).numpy() - valid.stars
    assert model.summary.valid_error == pytest.approx(rms(errors), 1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["split.hide=0.2", "dataset.test=data.npy"], "not both"),
        (["split.pattern=blocks"], "needs a share"),
        (["split.hide=0.7", "split.valid=0.4"], "leave entries"),
        (["dataset.test=other.npy"], "must have the data's"),
    ],
)
def test_a_split_that_makes_no_sense_is_refused(run, arguments, words):
    np.save("other.npy", np.ones((3, 3, 3)))
    with pytest.raises(SystemExit, match=words):
        run("data.npy", *arguments)


@pytest.mark.slow
def test_a_refused_run_is_a_row_and_the_same_command_skips_the_finished(run, monkeypatch):
    command = *QUICK_SWEEP, "solver=gcg,core_nort", "regularizer=lsp", "seed=0,1"
    with pytest.raises(SystemExit, match="1"):
        run(*command)
    (folder,) = Path("outputs").iterdir()
    table = pd.read_csv(folder / "results.csv")
    assert list(table.status) == ["refused", "refused", "converged", "converged"]
    assert "takes no regularizer" in table.reason[0]
    assert table.test_error[3] == pytest.approx(read_metrics(folder / "3")["test_rmse"])
    assert (table.peak_memory_mb[2:] > 0).all()
    assert (
        rf"\textbf{{{table.test_error.mean():.5f}}} $\pm$ {table.test_error.std():.5f}"
        in (folder / "results.tex").read_text()
    )
    assert "data:image/png" in (folder / "report.html").read_text()

    (folder / "3/model.safetensors").unlink()
    fits, complete = [], tasks.complete
    monkeypatch.setattr(tasks, "complete", lambda *given, **more: fits.append(more["seed"]) or complete(*given, **more))
    with pytest.raises(SystemExit):
        run(*command)
    assert fits == [1]
    pd.testing.assert_series_equal(pd.read_csv(folder / "results.csv").test_error, table.test_error)


@pytest.mark.slow
def test_a_crash_is_a_row_and_other_results_are_never_replaced(run, monkeypatch):
    complete = tasks.complete
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "complete", lambda *given, **more: 1 / more["seed"] and complete(*given, **more))
        with pytest.raises(SystemExit):
            run(*QUICK_SWEEP, "seed=0,1", "output=out")
    assert list(pd.read_csv("out/results.csv").status) == ["failed", "converged"]
    before = Path("out/1/model.safetensors").read_bytes()
    with pytest.raises(SystemExit):
        run(*QUICK_SWEEP, "seed=0,2", "output=out")
    assert Path("out/1/model.safetensors").read_bytes() == before
    assert "overwrite=true" in pd.read_csv("out/results.csv").reason[1]


def test_a_run_is_repeated_from_its_own_config(run):
    shutil.copy("data.npy", "a ${b}.npy")
    run("a ${b}.npy", "solver=core_nort", "split.hide=0.2", "seed=3", "output=out")
    assert f"torch {torch.__version__}" in Path("out/resolved-config.yaml").read_text()
    run("--config-path", "out", "--config-name", "resolved-config", "output=again")
    assert torch.equal(*(tc.load(f"{name}/model.safetensors").to_dense() for name in ("out", "again")))


def test_a_sweep_over_graphs_ranks_by_mrr(run):
    Path("all.tsv").write_text("".join("\t".join(fact) + "\n" for fact in ring_triples()))
    quick = "solver=n3", "solver.strength=0.01", "solver.relation_weight=0", "solver.max_epochs=2", "brief=true"
    run("--multirun", "dataset=kg", "dataset.path=all.tsv", *quick, "solver.rank=1,8", "split.hide=0.2", "output=out")
    table = pd.read_csv("out/results.csv")
    assert list(table.test_error) == pytest.approx(list(1 - table.test_mrr))
    assert rf"\textbf{{{table.test_mrr.max():.4f}}}" in Path("out/results.tex").read_text()


def test_the_table_has_a_row_for_each_method_and_a_column_for_each_split():
    errors = {
        ("a_b", "0.3"): [1.0, 3.0],
        ("a_b", "0.9"): [5.0, None],
        ("c", "0.3"): [4.0, 4.0],
        ("c", "0.9"): [2.0, 2.0],
    }
    sweep = [
        Run({"solver": solver, "split.hide": hide, "seed": str(seed)}, "converged", {"test_error": error}, "")
        for (solver, hide), own in errors.items()
        for seed, error in enumerate(own)
    ]
    latex = SweepTable.from_runs(sweep, None).format_latex()
    assert r"a\_b & \textbf{2.000} $\pm$ 1.414 & 5.000$^\dagger$ \\" in latex
    assert r"c & 4.000 $\pm$ 0.000 & \textbf{2.000} $\pm$ 0.000 \\" in latex


def test_workers_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    chosen = []
    for name in ("MainProcess", "LokyProcess-1", "LokyProcess-2", "LokyProcess-3"):
        monkeypatch.setattr(multiprocessing.current_process(), "name", name)
        chosen.append(runs._choose_device("auto"))
    assert [*chosen, runs._choose_device("cpu")] == ["auto", "cuda:0", "cuda:1", "cuda:0", "cpu"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "configs/experiment").iterdir()))
def test_each_experiment_is_a_sweep_that_composes(run, monkeypatch, name):
    monkeypatch.setattr(tasks, "choose_task", lambda _: lambda options, folder: {"seconds": 1.0})
    run(f"experiment={name}", "output=out", "metric=seconds")
    assert len(pd.read_csv("out/results.csv")) > 1


@pytest.mark.parametrize(
    ("dataset", "solver"),
    [
        ("nort_cube", "core_nort"),
        ("fancl_matrix", "fancl"),
        ("gcg_cube", "gcg"),
        ("ghoi_tucker", "ghoi"),
        ("symmetric_cube", "symmetric_gd"),
    ],
)
def test_each_papers_solver_recovers_its_planted_data(run, dataset, solver):
    entries = {"nort_cube": "dataset.count=4000", "fancl_matrix": "dataset.count=300"}.get(dataset, "dataset.seen=0.5")
    run(f"dataset={dataset}", f"solver={solver}", "dataset.size=20", "dataset.rank=2", entries, "output=out")
    assert read_metrics("out")["test_relative_error"] < 0.1


@pytest.mark.slow
def test_a_parallel_sweep_in_a_clone_has_a_whole_table(tmp_path):
    np.save(tmp_path / "my data.npy", planted().array)
    command = [sys.executable, "-m", "tensorcomp", "--multirun", tmp_path / "my data.npy", "split.hide=0.2"]
    command += ["solver=gcg,fancl", "seed=0,1", "brief=true", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    done = subprocess.run(
        [*command, f"output={tmp_path}/out"], cwd=ROOT, env=os.environ, capture_output=True, check=False
    )
    assert done.returncode == 1
    assert list(pd.read_csv(tmp_path / "out/results.csv").status) == ["converged"] * 2 + ["refused"] * 2
