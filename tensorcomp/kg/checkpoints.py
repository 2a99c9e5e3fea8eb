"""A search on disk, so that it can go on after an interruption."""

import os
import zlib
from dataclasses import asdict
from typing import Any

from torch import Tensor

from tensorcomp.kg.n3 import N3
from tensorcomp.kg.runs import Run, Setup
from tensorcomp.kg.scorers import TABLES, Embeddings
from tensorcomp.kg.search import Best, Search
from tensorcomp.kg.summary import Check
from tensorcomp.support.files import Container

CHECKPOINT_FILE = Container("tensorcomp.kg-checkpoint", 2)
# The options that came with version 2, at the values that an earlier search had in effect.
ADDED_OPTIONS = {"effort": 1.0, "paths": None}


def write(path: str | os.PathLike[str], search: Search, solver: N3, setup: Setup) -> None:
    run, best = search.run, search.best
    assert run is not None
    assert best is not None
    description = {
        "task": _task(solver, setup),
        "history": [asdict(check) for check in search.history],
        "finished": search.finished,
        "run": {"solver": asdict(run.solver), "steps": run.steps, "scores": run.scores},
        "best": _described(best),
        "members": [_described(member) for member in search.members],
    }
    models = {"current": run.current, "squares": run.squares, "average": run.average, "best": best.model}
    models |= {f"member{number}": member.model for number, member in enumerate(search.members)}
    tensors = {f"{name}_{part}": table for name, each in models.items() for part, table in each.tables.items()}
    CHECKPOINT_FILE.write(path, description, tensors)


def read(path: str | os.PathLike[str], solver: N3, setup: Setup) -> Search:
    with CHECKPOINT_FILE.reading(path) as (description, tensors):
        task, run = ADDED_OPTIONS | description["task"], description["run"]

        def model(name: str) -> Embeddings:
            tables = {part: tensors[f"{name}_{part}"] for part in TABLES if f"{name}_{part}" in tensors}
            saved = Embeddings(**tables, complex=task["complex"], times=len(setup.graph.times))
            return saved.mapped(lambda table: table.to(setup.train.device))

        def kept(name: str, fields: dict[str, Any]) -> Best:
            return Best(model(name), N3(**fields["solver"]), fields["valid_mrr"])

        search = Search(
            [Check(**check) for check in description["history"]],
            description["finished"],
            Run(N3(**run["solver"]), model("current"), model("squares"), model("average"), run["steps"], run["scores"]),
            kept("best", description["best"]),
            [kept(f"member{number}", fields) for number, fields in enumerate(description.get("members", ()))],
        )
    if changed := [name for name, value in _task(solver, setup).items() if task.get(name, value) != value]:
        raise ValueError(f"{path} is the checkpoint of a fit with another {changed[0]}. Give another folder.")
    return search


def _described(kept: Best) -> dict[str, Any]:
    return {"solver": asdict(kept.solver), "valid_mrr": kept.valid_mrr}


def _task(solver: N3, setup: Setup) -> dict[str, Any]:
    graph = setup.graph
    return {"graph": [len(graph.entities), _sum(graph.train), _sum(graph.valid)], "seed": setup.seed, **asdict(solver)}


def _sum(triples: Tensor) -> int:
    return zlib.crc32(triples.cpu().numpy().tobytes())
