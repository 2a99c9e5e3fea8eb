"""A search on disk, so that it can go on after an interruption."""

import os
import zlib
from dataclasses import asdict
from typing import Any

from torch import Tensor

from tensorcomp.containers import Container
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.runs import Run, Setup
from tensorcomp.kg.scorers import Embeddings
from tensorcomp.kg.search import Best, Search
from tensorcomp.kg.summary import Check

CHECKPOINT_FILE = Container("tensorcomp.kg-checkpoint", 1)


def write(path: str | os.PathLike[str], search: Search, solver: N3, setup: Setup) -> None:
    run, best = search.run, search.best
    assert run is not None
    assert best is not None
    description = {
        "task": _task(solver, setup),
        "history": [asdict(check) for check in search.history],
        "finished": search.finished,
        "run": {"solver": asdict(run.solver), "steps": run.steps, "scores": run.scores},
        "best": {"solver": asdict(best.solver), "valid_mrr": best.valid_mrr},
    }
    models = {"current": run.current, "squares": run.squares, "average": run.average, "best": best.model}
    tensors = {
        f"{name}_{part}": getattr(each, part) for name, each in models.items() for part in ("entities", "relations")
    }
    CHECKPOINT_FILE.write(path, description, tensors)


def read(path: str | os.PathLike[str], solver: N3, setup: Setup) -> Search:
    with CHECKPOINT_FILE.reading(path) as (description, tensors):
        task, run, best = description["task"], description["run"], description["best"]

        def model(name: str) -> Embeddings:
            entities, relations = (
                tensors[f"{name}_{part}"].to(setup.train.device) for part in ("entities", "relations")
            )
            return Embeddings(entities, relations, task["complex"])

        search = Search(
            [Check(**check) for check in description["history"]],
            description["finished"],
            Run(N3(**run["solver"]), model("current"), model("squares"), model("average"), run["steps"], run["scores"]),
            Best(model("best"), N3(**best["solver"]), best["valid_mrr"]),
        )
    if changed := [name for name, value in _task(solver, setup).items() if task.get(name, value) != value]:
        raise ValueError(f"{path} is the checkpoint of a fit with another {changed[0]}. Give another folder.")
    return search


def _task(solver: N3, setup: Setup) -> dict[str, Any]:
    graph = setup.graph
    return {"graph": [len(graph.entities), _sum(graph.train), _sum(graph.valid)], "seed": setup.seed, **asdict(solver)}


def _sum(triples: Tensor) -> int:
    return zlib.crc32(triples.cpu().numpy().tobytes())
