import dataclasses
import json
import re
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra.utils import get_object
from omegaconf import OmegaConf

import tensorcomp as tc
from planted import QUICK, planted, ring_triples
from tensorcomp.cli import display
from tensorcomp.models.summary import Summary

CASE = planted()


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def write_table(name, rows):
    Path(name).write_text("i;j;k;x\n" + "".join(f"{i + 1};{j + 1};{k + 1};{x}\n" for i, j, k, x in rows))


@pytest.mark.slow
def test_no_arguments_completes_the_kinetic_data(run):
    printed = run().out
    (folder,) = Path("outputs").iterdir()
    found = metrics(folder)
    assert found["test_rmse"] < 0.06 * found["mean_fill_rmse"]
    assert f"that the fit never saw: {found['test_rmse']:.4g}" in " ".join(printed.split())
    assert np.load(folder / "completed.npy").shape == tc.load(folder / "model.safetensors").shape == (64, 12, 10, 60)


@pytest.mark.parametrize("name", ["data.npy", "d\u00e9j\u00e0 vu, a=b ${x} (1).npy"])
def test_an_array_comes_back_filled_whatever_its_name(run, name):
    np.save(name, CASE.array)
    run(name, "output=my results, \u00e9", QUICK)
    completed = np.load("my results, \u00e9/completed.npy")
    np.testing.assert_array_equal(completed[CASE.seen], CASE.array[CASE.seen])
    np.testing.assert_allclose(completed, CASE.truth, atol=0.06)


@pytest.mark.parametrize("gaps", ["empty", "absent"])
def test_a_table_comes_back_in_its_own_style_and_order(run, gaps):
    cells = [cell for cell in np.ndindex(CASE.seen.shape) if CASE.seen[cell] or gaps == "empty"][::-1]
    write_table("t.csv", [(*cell, f"{CASE.array[cell]:.4f}".replace(".", ",").replace("nan", "")) for cell in cells])
    run("t.csv", "output=out", QUICK)
    before, after = (Path(name).read_text().splitlines() for name in ("t.csv", "out/completed.csv"))
    assert all(
        new == old or (old.endswith(";") and new.startswith(old)) for old, new in zip(before, after, strict=False)
    )
    np.testing.assert_allclose(tc.read("out/completed.csv").values.view(CASE.truth.shape), CASE.truth, atol=0.06)


@pytest.mark.parametrize("layout", ["dense", "list"])
def test_an_archive_comes_back_with_its_other_arrays(run, layout):
    data = CASE.data
    arrays = {"x": CASE.array} if layout == "dense" else {"indices": data.indices, "values": data.values}
    np.savez("a.npz", note=[1, 2], **arrays)
    run("a.npz", "output=out", QUICK)
    assert np.load("out/completed.npz")["note"].tolist() == [1, 2]
    np.testing.assert_allclose(tc.read("out/completed.npz").values.view(data.shape), CASE.truth, atol=0.06)


@pytest.mark.filterwarnings("default::tensorcomp.DataWarning")
def test_billions_of_cells_are_not_written(run):
    write_table("t.csv", [(0, 0, 0, 1), (1, 1, 1, 2), (4000, 4000, 4000, 3)])
    printed = run("t.csv", "dataset.index_base=1", "output=out")
    assert "too many cells" in printed.out
    assert printed.err.startswith("warning: mode 0 has no observation")
    written = {path.name for path in Path("out").iterdir()}
    assert written == {"metrics.json", "model.safetensors", "resolved-config.yaml", "run.json"}


@pytest.mark.slow
def test_a_run_says_what_the_data_were_taken_for_and_structure_overrules_it(run):
    hours = pd.date_range("2024-01-01", periods=240, freq="h", name="date")
    waves = np.sin(np.arange(240)[:, None] * np.pi / 12 + np.arange(3))
    gaps = np.random.default_rng(0).random(waves.shape) < 0.1
    pd.DataFrame(np.where(gaps, np.nan, waves), hours, list("abc")).to_csv("t.csv")
    inferred = run("t.csv", "solver.effort=0.1", "output=a").out
    assert re.search(r"taken for series along \w+.*\. That was inferred, and structure= overrules it\.\n", inferred)
    given = run("t.csv", "solver.effort=0.1", "structure=tensor", "output=b").out
    assert re.search(r"taken for a (matrix|tensor), as structure= said\.\n", given)
    assert "overrules" not in given
    assert [metrics(folder)["structure"] for folder in "ab"] == ["series", "tensor"]


def test_structure_reaches_generated_data(run):
    small = "dataset=synthetic", "dataset.shape=[40,6]", "dataset.rank=1", "dataset.seen=0.8", "solver.effort=0.1"
    assert "taken for records" in run(*small, "structure=records", "output=o").out
    assert metrics("o")["structure"] == "records"


def test_the_printout_names_the_structure_of_a_summary_that_has_no_words_for_it(capsys):
    display.show_structure(Summary("Auto", {}, "converged", 0, 0.0, 0.0, None, (), structure="records"))
    assert "taken for records. " in capsys.readouterr().out


def test_a_saved_model_refuses_structure(run):
    tc.complete(CASE.array, tc.VariationalCP(tol=1e-2)).save("tensor")
    tc.kg.fit(tc.kg.Graph.from_triples(ring_triples()), tc.kg.N3(rank=2, max_epochs=1)).save("graph")
    for name in ("tensor", "graph"):
        with pytest.raises(SystemExit, match="structure is not an option beside model"):
            run(f"model={name}", "top=1", "structure=tensor")


def test_groups_choose_the_solver_and_its_parts(run):
    small = "dataset=synthetic", "dataset.shape=[20,20,20]", "dataset.rank=1", "dataset.seen=0.3"
    run(*small, "solver=nort", "solver.strength=1", "regularizer=mcp", "regularizer.theta=2", "loss=square", "output=o")
    found = metrics("o")
    assert (found["solver"], found["settings"]["regularizer"], found["ranks"]) == ("NORT", "MCP(theta=2)", [1, 1, 1])
    assert found["test_rmse"] < 0.01


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        (["loss=huber"], "valid_clipped_rmse"),
        (["loss=capped_l1", "solver=gcg"], "outliers"),
        (["loss=laplacian", "loss.weight=1e-4", "loss.decay=0", "loss.power=1"], "valid_rmse"),
    ],
)
def test_losses_are_chosen_by_name(run, arguments, key):
    run("data.npy", "output=out", *arguments)
    assert metrics("out")[key] <= 0.02 + 5 * (key == "outliers")


@pytest.mark.slow
def test_labels_report_auc_and_log_loss(run):
    small = "dataset=synthetic", "dataset.shape=[20,20,20]", "dataset.rank=1", "dataset.seen=0.2", "dataset.labels=true"
    assert "AUC" in run(*small, "loss=log", "output=out").out
    found = metrics("out")
    assert min(found["test_auc"], found["valid_auc"]) > 0.95
    assert found["test_log_loss"] < found["mean_fill_log_loss"] / 2


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("edges", "".join(f"{node},{node + 1}\n" for node in range(1, 14))),
        ("coordinates", "Longitude;Latitude\n" + "".join(f"120;{node},5\n" for node in range(14))),
        ("features", "".join(f"{node},0\n" for node in range(14))),
        ("affinity", "".join(",".join(str(int(abs(i - j) == 1)) for j in range(14)) + "\n" for i in range(14))),
    ],
)
def test_a_graph_file_predicts_an_empty_slice(run, kind, text):
    Path("graph.csv").write_text(text)
    truth = np.linspace(1, 3, 14)[:, None] * np.sin(np.arange(30))
    np.save("ramp.npy", np.where(np.arange(14)[:, None] == 2, np.nan, truth))
    run(
        "ramp.npy",
        "loss=laplacian",
        f"loss.{kind}=graph.csv",
        "loss.weight=1e-3",
        "loss.decay=0",
        "loss.power=1",
        "output=out",
    )
    np.testing.assert_allclose(np.load("out/completed.npy")[2], truth[2], atol=0.1)


def test_a_sweep_writes_a_folder_for_each_run(run):
    table = run("data.npy", "--multirun", "regularizer=lsp,scad", "solver.tol=1e-3", "output=out").out.split("options")[
        1
    ]
    for job, name in enumerate(("lsp", "scad")):
        assert re.search(rf"out/{job} +regularizer={name} .* {metrics(f'out/{job}')['valid_rmse']:.4g}", table)
    assert [metrics(f"out/{job}")["settings"]["regularizer"][:3] for job in (0, 1)] == ["LSP", "SCA"]


def test_a_knowledge_graph_is_fitted_and_ranked(run):
    Path("all.tsv").write_text("".join("\t".join(triple) + "\n" for triple in ring_triples()))
    printed = run(
        "dataset=kg", "dataset.path=all.tsv", "solver=n3", "solver.rank=8", "solver.max_epochs=4", "output=o"
    ).out
    scores = tc.kg.evaluate(tc.kg.load_model("o/model.safetensors"), tc.kg.load("all.tsv"))
    assert metrics("o")["test_mrr"] == scores["mrr"] > 0.8
    assert f"mrr {scores['mrr']:.4g}" in printed
    assert "test: opposite" in Path("o/report.html").read_text()


def test_an_array_gets_its_marks_and_intervals_in_a_file_of_their_own(run):
    run("data.npy", "output=out", "mark=true", "interval=0.999", QUICK)
    details = np.load("out/details.npz")
    np.testing.assert_array_equal(details["filled"], ~CASE.seen)
    np.testing.assert_array_equal((details["low"] < CASE.truth) & (details["high"] > CASE.truth), ~CASE.seen)


def test_a_terminal_gets_a_progress_bar(run, monkeypatch):
    assert run("data.npy", "solver=core_nort").err == ""
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "strength" in run("data.npy", "solver=core_nort").err


def test_results_and_inputs_are_not_overwritten_unasked(run):
    run("data.npy", "output=out", "solver=core_nort")
    with pytest.raises(SystemExit, match="overwrite=true"):
        run("data.npy", "output=out")
    with pytest.raises(SystemExit, match="would replace the input"):
        run("out/completed.npy", "output=out", "overwrite=true")
    run("data.npy", "output=out", "overwrite=true", "solver=admm")
    assert metrics("out")["solver"] == "ADMM"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        (["."], "folder with no pictures"),
        (["data.npy", "other.npy"], "give one file"),
        (["solver=nrot"], "solver must be one of .*nort, .*got nrot|solver must be one of .*nort, got nrot"),
        (["sead=1"], "sead is not an option"),
        (["seed=1,2"], "--multirun"),
        (["seed=("], "seed="),
        (["dataset=file"], "dataset.path"),
        (["data.npy", "solver.strength=much"], "strength must be a number"),
        (["data.npy", "regularizer=lsp", "regularizer.theta=0"], "theta must be"),
        (["data.npy", "loss=log"], "labels must be"),
        (["data.npy", "solver=gcg", "regularizer=lsp"], "GCG takes no regularizer"),
        (["data.npy", "loss=laplacian", "loss.chain=[7]"], "mode must be from 0 to 2"),
        (["data.npy", "device=cuda:99"], "GPUs"),
        (["data.npy", "dtype=half"], "float32 or float64"),
        (["data.npy", "output=data.npy/out"], "cannot write"),
        (["data.npy", "interval=90"], "between 0 and 1"),
        (["data.npy", "top=0"], "top must be"),
        (["data.npy", "queries=absent.csv"], "No such file"),
        (["data.npy", "solver=n3"], "for dataset=kg"),
        (["data.npy", "solver.effort=2", "regularizer=scad"], "takes no effort"),
        (["dataset=kg", "dataset.path=."], "no file of training triples"),
        (["dataset=kg", "dataset.path=.", "structure=tensor"], "structure is not an option for dataset=kg"),
        (["data.npy", "structure=cube"], "structure must be one of"),
        (["data.npy", "structure=series", "solver=nort"], "NORT fits a plain tensor"),
        (["dataset=synthetic", "dataset.seen=2"], "between 0 and 1"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(run, capsys, arguments, message):
    with pytest.raises(SystemExit, match=f"^error: .*({message})") as stop:
        run(*arguments)
    assert "\n" not in stop.value.code
    assert capsys.readouterr().err == ""
    assert [path.name for path in Path().iterdir()] == ["data.npy"]


@pytest.mark.parametrize("group", ["solver", "regularizer"])
def test_configs_list_every_option_with_its_default(group):
    files = [file for file in (resources.files("tensorcomp.configs") / group).iterdir() if file.name != "auto.yaml"]
    assert len(files) >= 3
    published = {"relation_weight": 0, "paths": False, "average": False}
    presets = {"complex.yaml": published, "cp.yaml": published | {"complex": False}}
    for file in files:
        options = OmegaConf.to_container(OmegaConf.create(file.read_text()))
        default = get_object(options.pop("_target_"))(**presets.get(file.name, {}))
        names = {field.name for field in dataclasses.fields(default)} - {"loss", "regularizer"}
        assert options == {name: getattr(default, name) for name in names}
