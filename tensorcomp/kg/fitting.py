"""From a graph to a link predictor."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import torch

from tensorcomp.completion import complete
from tensorcomp.engine.stopping import is_cut_short
from tensorcomp.kg import checkpoints
from tensorcomp.kg.graph import Graph
from tensorcomp.kg.model import Model
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.negatives import frequencies, labelled
from tensorcomp.kg.path_fitting import with_paths
from tensorcomp.kg.paths import WithPaths
from tensorcomp.kg.runs import Setup
from tensorcomp.kg.scorers import Completed, Embeddings
from tensorcomp.kg.search import Best, Search, tries_paths
from tensorcomp.kg.summary import Check, Summary
from tensorcomp.losses import Logistic, Square
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.request import Folder, Request
from tensorcomp.solvers import Solver
from tensorcomp.support import clock
from tensorcomp.support.devices import find_device
from tensorcomp.support.errors import DataWarning, require_instance, require_integer, warn
from tensorcomp.support.memory import explain_out_of_memory

CHECKPOINT_SECONDS = 20.0
# A completed tensor ranks slowly, and its summary's figure decides nothing.
VALID_FOR_SUMMARY = 200
# Paths get this share of a time limit, and must gain this much MRR on the facts that they were weighed on.
PATHS_SHARE, LEAST_GAIN = 0.25, 0.005


def fit(
    graph: Graph,
    solver: N3 | Solver | Auto | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Callable[[Any], object] | bool | None = None,
    *,
    checkpoint: Folder | None = None,
    negatives: int = 4,
) -> Model:
    """Fit the training triples, with all choices made on the validation triples. The test triples are never read.

    Args:
        solver: None is `N3()`. A solver of `complete`, such as `CoreNORT()`, is fitted with the log loss.
        seed, device, time_limit, progress, checkpoint: as for `complete`.
        negatives: for the other solvers, the false triples that are drawn for each true one.
    """
    require_instance("graph", graph, Graph, "what kg.load returns")
    require_integer("negatives", negatives, at_least=1)
    request = Request(seed, device, time_limit, progress, torch.float32)
    if solver is None or isinstance(solver, N3):
        with clock.defer_interrupts(), explain_out_of_memory():
            return _fit_embeddings(graph, solver or N3(), request, checkpoint)
    if not isinstance(solver, Solver | Auto):
        raise TypeError(f"solver must be an object such as kg.N3() or tensorcomp.CoreNORT(), got {solver!r}")
    return _fit_tensor(graph, solver, request, negatives, checkpoint)


def _fit_embeddings(graph: Graph, solver: N3, request: Request, checkpoint: Folder | None) -> Model:
    solver.check()
    if len(graph.valid) == 0 and solver.strength is None:
        warn("there are no validation triples, so the strength and the stopping point are guesses", DataWarning)
    if len(graph.valid) == 0 and solver.paths:
        raise ValueError("paths=True needs validation triples, on which the paths are weighed")
    began, time_limit = perf_counter(), request.time_limit
    if time_limit is not None and tries_paths(solver, graph):
        time_limit *= 1 - PATHS_SHARE
    setup = Setup.of(graph, find_device(request.device), int(request.seed))
    checkpoint = checkpoint and Path(checkpoint).expanduser() / "search.safetensors"
    search = checkpoints.read(checkpoint, solver, setup) if checkpoint and Path(checkpoint).exists() else Search()
    saved = -CHECKPOINT_SECONDS  # so that a path that cannot be written is found at once
    for event in search.go_on(solver, setup, time_limit):
        if checkpoint and (not isinstance(event, Check) or perf_counter() - saved >= CHECKPOINT_SECONDS):
            checkpoints.write(checkpoint, search, solver, setup)
            saved = perf_counter()
        if isinstance(event, Check) and _stops(request.callback, event):
            if checkpoint:
                checkpoints.write(checkpoint, search, solver, setup)
            break
    status = "stopped" if isinstance(event, Check) else event
    searched = perf_counter()

    def late() -> bool:
        out_of_time = request.time_limit is not None and perf_counter() - began > request.time_limit
        return out_of_time or status == "stopped" or clock.is_interrupted()

    best = search.averaged(setup)
    scorer, valid_mrr = _with_paths_if_better(best, solver, setup, late)
    if late() and not is_cut_short(status):
        status = "stopped" if clock.is_interrupted() else "time_limit"
    settings = asdict(best.solver) | {"paths": isinstance(scorer, WithPaths)}
    seconds = search.history[-1].seconds + perf_counter() - searched
    summary = Summary("N3", settings, status, seconds, valid_mrr, tuple(search.history))
    return Model(graph.entities, graph.relations, summary, scorer, graph.train, graph.times)


def _with_paths_if_better(
    best: Best, solver: N3, setup: Setup, late: Callable[[], bool]
) -> tuple[Embeddings | WithPaths, float | None]:
    """And its validation MRR. Paths that were asked for are kept in any case, if there is time for them."""
    if (
        tries_paths(solver, setup.graph)
        and not late()
        and (scorer := with_paths(best.model, setup, solver.effort, late))
    ):
        valid_mrr = setup.valid_mrr(scorer)
        if solver.paths or (valid_mrr or 0) > (best.valid_mrr or 0) + LEAST_GAIN:
            return scorer, valid_mrr
    return best.model, best.valid_mrr


def _fit_tensor(
    graph: Graph, solver: Solver | Auto, request: Request, negatives: int, checkpoint: Folder | None
) -> Model:
    loss = solver.loss or Square()
    if loss.entry_loss.gaussian:  # the default, which was not a choice
        solver = replace(solver, loss=loss.with_entry_loss(Logistic()))
    elif not loss.entry_loss.link.predicts_labels:
        raise ValueError(f"a graph is fitted with the log loss, got {solver.loss!r}")
    train, valid = labelled(graph, negatives, torch.Generator("cpu").manual_seed(int(request.seed)))
    model = complete(
        train, solver, valid, request.seed, request.device, request.time_limit, request.progress, checkpoint=checkpoint
    )
    scorer, fitted = Completed(model, tuple((each / each.mean()).log() for each in frequencies(graph))), model.summary
    valid_mrr = Setup.of(graph, scorer.device, int(request.seed), VALID_FOR_SUMMARY).valid_mrr(scorer)
    summary = Summary(
        fitted.solver, fitted.settings | {"negatives": negatives}, fitted.status, fitted.seconds, valid_mrr
    )
    return Model(graph.entities, graph.relations, summary, scorer, graph.train, graph.times)


def _stops(report: Callable[[Any], object] | None, check: Check) -> bool:
    try:
        if report is not None:
            report(check)
    except StopIteration:
        return True
    return clock.is_interrupted()
