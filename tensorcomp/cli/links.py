"""A run on a knowledge graph."""

from pathlib import Path
from typing import Any

from tensorcomp import kg
from tensorcomp.cli import display, results
from tensorcomp.cli.options import SHARED, Options, path_of, progress_of, refuse, title_of
from tensorcomp.cli.parts import build_link_solver
from tensorcomp.kg.graph import shape_of
from tensorcomp.kg.queries import read_queries, write_answers
from tensorcomp.support.errors import require_integer

ANSWERS = "predictions.csv"
DEFAULT_TOP = 10


def answer(options: Options, folder: Path) -> dict[str, Any]:
    """From a saved model, with no fit."""
    refuse(options, "kg", "inspect", "draws", "bounds", "mark", "interval")
    model = kg.load_model(path_of(options["model"]))
    name = options["queries"] or options["dataset"].get("path")
    if name is None:
        raise ValueError("with the model of a graph, give queries=FILE: facts that each have one label as ?")
    queries = read_queries(path_of(name), bool(model.times), options["dataset"].get("encoding"))
    write_answers(model, queries, _top(options), folder / ANSWERS)
    display.show_files([folder / ANSWERS])
    return {}


def fit(options: Options, folder: Path) -> dict[str, Any]:
    """Fit, evaluate, and answer any queries."""
    from tensorcomp.report.page import write_links

    refuse(options, "kg", "inspect", "draws", "bounds", "mark", "interval")
    if options["queries"] is None and options["top"] is not None:
        raise ValueError("for dataset=kg, top is the number of answers to each of queries=FILE")
    dataset, shared = options["dataset"], {name: options[name] for name in SHARED}
    graph = kg.load(str(dataset["path"]), options["seed"], encoding=dataset["encoding"])
    display.line("Data", repr(graph))
    queries, top = [], _top(options)
    if options["queries"] is not None:
        queries = read_queries(path_of(options["queries"]), bool(graph.times), dataset["encoding"])
    solver = build_link_solver(options, shape_of(graph))
    with progress_of(options) as progress:
        model = kg.fit(graph, solver, **shared, progress=progress, negatives=dataset["negatives"])
    scores = {split: kg.evaluate(model, graph, split) for split in ("valid", "test") if len(getattr(graph, split))}
    relations = kg.evaluate(model, graph, by_relation=True) if "test" in scores else {}
    summary = model.summary
    metrics = {
        "solver": summary.solver,
        "settings": summary.settings,
        "status": summary.status,
        "seconds": summary.seconds,
    }
    metrics |= {f"{split}_{name}": value for split, each in scores.items() for name, value in each.items()}
    files = results.write_fit(folder, model, metrics | scores.get("test", {}) | {"by_relation": relations})
    rows = scores | {f"test: {name}": each for name, each in relations.items()}
    write_links(model, graph, rows, folder / results.REPORT, title_of(options))
    display.line("Fit", str(summary))
    for split, each in scores.items():
        display.line(split.title(), ", ".join(f"{name} {value:.4g}" for name, value in each.items()))
    if queries:
        write_answers(model, queries, top, folder / ANSWERS)
        files.append(folder / ANSWERS)
    display.show_files([*files, folder / results.REPORT])
    return metrics


def _top(options: Options) -> int:
    if options["top"] is None:
        return DEFAULT_TOP
    require_integer("top", options["top"], at_least=1)
    return options["top"]
