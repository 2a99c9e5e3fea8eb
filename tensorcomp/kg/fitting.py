"""Fitting a link predictor to a graph: embeddings, or a tensor of labels that one of the other solvers completes."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from tensorcomp.completion import complete
from tensorcomp.engine.loop import is_cut_short
from tensorcomp.kg.graph import Graph, get_tensor_shape, mark_known
from tensorcomp.kg.model import Model, Summary
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.path_fitting import fit_paths
from tensorcomp.kg.paths import WithPaths
from tensorcomp.kg.runs import Check, Setup
from tensorcomp.kg.scorers import Completed, Embeddings
from tensorcomp.kg.search import Best, Search, read_checkpoint, wants_paths, write_checkpoint
from tensorcomp.losses import Logistic, Square
from tensorcomp.observations import Observations
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.request import Folder, Request
from tensorcomp.solvers import Solver
from tensorcomp.support import clock
from tensorcomp.support.devices import compute_exactly, explain_out_of_memory, find_device
from tensorcomp.support.errors import DataWarning, require_instance, require_integer, warn

# A search is saved at this interval, and when it ends.
CHECKPOINT_SECONDS = 20.0
# A completed tensor ranks slowly, and its summary's figure decides nothing.
VALID_FOR_SUMMARY = 200
# Paths get this share of a time limit.
PATHS_SHARE = 0.25
# They must gain this much MRR to be kept, since they are judged on the facts that they were weighed on.
LEAST_GAIN = 0.005
# Draws that hit a known triple are repeated, at most this often: a nearly complete graph has few false triples.
MOST_DRAWS = 20


@compute_exactly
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
        graph: what `load` returns.
        solver: None is `N3()`. A solver of `complete`, such as `CoreNORT()`, is fitted with the log loss.
        seed, device, time_limit, progress, checkpoint: as for `complete`.
        negatives: for the other solvers, the false triples that are drawn for each true one.

    Returns:
        The fitted `Model`.

    Raises:
        TypeError: if `graph` or `solver` is of another type.
        ValueError: if an option is out of range, or the checkpoint is that of another fit.

    Example:
        >>> graph = tc.kg.load([(number, "precedes", number + step) for number in range(20) for step in (1, 2, 3)])
        >>> tc.kg.fit(graph, tc.kg.N3(rank=4, max_epochs=2))
        Model(23 entities, 1 relations, solver=N3)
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
    """Search for the best embeddings, going on from the checkpoint if there is one, and add paths if they help."""
    solver.check()
    if len(graph.valid) == 0 and solver.strength is None:
        warn("there are no validation triples, so the strength and the stopping point are guesses", DataWarning)
    if len(graph.valid) == 0 and solver.paths:
        raise ValueError("paths=True needs validation triples, on which the paths are weighed")
    began = perf_counter()
    time_limit = request.time_limit
    if time_limit is not None and wants_paths(solver, graph):
        time_limit *= 1 - PATHS_SHARE
    setup = Setup.from_graph(graph, find_device(request.device), int(request.seed))
    checkpoint = checkpoint and Path(checkpoint).expanduser() / "search.safetensors"
    search = Search()
    if checkpoint and Path(checkpoint).exists():
        search = read_checkpoint(checkpoint, solver, setup)
    saved = -CHECKPOINT_SECONDS  # so that a path that cannot be written is found at once
    for event in search.advance(solver, setup, time_limit):
        if checkpoint and (not isinstance(event, Check) or perf_counter() - saved >= CHECKPOINT_SECONDS):
            write_checkpoint(checkpoint, search, solver, setup)
            saved = perf_counter()
        if isinstance(event, Check) and _report_check(request.callback, event):
            if checkpoint:
                write_checkpoint(checkpoint, search, solver, setup)
            break
    status = "stopped" if isinstance(event, Check) else event
    searched = perf_counter()

    def is_late() -> bool:
        out_of_time = request.time_limit is not None and perf_counter() - began > request.time_limit
        return out_of_time or status == "stopped" or clock.is_interrupted()

    best = search.average_runs(setup)
    scorer, valid_mrr = _add_paths_if_better(best, solver, setup, is_late)
    if is_late() and not is_cut_short(status):
        status = "stopped" if clock.is_interrupted() else "time_limit"
    settings = asdict(best.solver) | {"paths": isinstance(scorer, WithPaths)}
    seconds = search.history[-1].seconds + perf_counter() - searched
    summary = Summary("N3", settings, status, seconds, valid_mrr, tuple(search.history))
    return Model(graph.entities, graph.relations, summary, scorer, graph.train, graph.times)


def _add_paths_if_better(
    best: Best, solver: N3, setup: Setup, is_late: Callable[[], bool]
) -> tuple[Embeddings | WithPaths, float | None]:
    """Return the embeddings, with paths if those make them better, and their validation MRR.

    Paths that were asked for are kept in any case, if there is time for them.
    """
    wanted = wants_paths(solver, setup.graph) and not is_late()
    if wanted and (scorer := fit_paths(best.model, setup, solver.effort, is_late)):
        valid_mrr = setup.measure_mrr(scorer)
        if solver.paths or (valid_mrr or 0) > (best.valid_mrr or 0) + LEAST_GAIN:
            return scorer, valid_mrr
    return best.model, best.valid_mrr


def _fit_tensor(
    graph: Graph, solver: Solver | Auto, request: Request, negatives: int, checkpoint: Folder | None
) -> Model:
    """Complete the graph's tensor of true and drawn false triples, under the log loss."""
    loss = solver.loss or Square()
    if loss.entry_loss.gaussian:  # the default, which was not a choice
        solver = replace(solver, loss=loss.with_entry_loss(Logistic()))
    elif not loss.entry_loss.link.predicts_labels:
        raise ValueError(f"a graph is fitted with the log loss, got {solver.loss!r}")
    train, valid = draw_labelled_entries(graph, negatives, torch.Generator("cpu").manual_seed(int(request.seed)))
    model = complete(
        train, solver, valid, request.seed, request.device, request.time_limit, request.progress, checkpoint=checkpoint
    )
    scorer = Completed(model, tuple((each / each.mean()).log() for each in _count_frequencies(graph)))
    valid_mrr = Setup.from_graph(graph, scorer.device, int(request.seed), VALID_FOR_SUMMARY).measure_mrr(scorer)
    settings = model.summary.settings | {"negatives": negatives}
    summary = Summary(model.summary.solver, settings, model.summary.status, model.summary.seconds, valid_mrr)
    return Model(graph.entities, graph.relations, summary, scorer, graph.train, graph.times)


def _report_check(report: Callable[[Any], object] | None, check: Check) -> bool:
    """Show a check to the callback, and return whether that or Ctrl-C has ended the fit."""
    try:
        if report is not None:
            report(check)
    except StopIteration:
        return True
    return clock.is_interrupted()


def draw_labelled_entries(
    graph: Graph, ratio: int, generator: torch.Generator
) -> tuple[Observations, Observations | None]:
    """Return the training and the validation triples as ones in a tensor, each with about `ratio` zeros.

    False triples are drawn by frequency, so the tensor learns only how a triple's odds differ from what frequency
    predicts. That is noise-contrastive estimation: a link's score is the tensor's log-odds plus the logarithms of the
    frequencies. The test triples are not read.
    """
    train, valid = graph.train.unique(dim=0), graph.valid.unique(dim=0)
    known = torch.cat([train, valid])
    parts = []
    for true in (train, valid) if len(valid) else (train,):
        false = _corrupt_triples(true.repeat(ratio, 1), known, _count_frequencies(graph), generator)
        known = torch.cat([known, false])
        values = torch.arange(len(true) + len(false), device="cpu") < len(true)
        parts.append(Observations(torch.cat([true, false]).T, values, get_tensor_shape(graph)))
    return parts[0], parts[1] if len(valid) else None


def _count_frequencies(graph: Graph) -> tuple[Tensor, ...]:
    """Count how often each head, relation, tail and time is in a training triple, and add one to each count."""
    sizes = get_tensor_shape(graph)
    return tuple(torch.bincount(each, minlength=size) + 1.0 for each, size in zip(graph.train.T, sizes, strict=True))


def _corrupt_triples(triples: Tensor, known: Tensor, counts: tuple[Tensor, ...], generator: torch.Generator) -> Tensor:
    """Return distinct triples that are not `known`: each of the `triples` with one column drawn anew by `counts`."""
    found = triples[:0]
    for _ in range(MOST_DRAWS):
        columns = torch.randint(len(counts), (len(triples), 1), generator=generator, device="cpu")
        draws = torch.stack([torch.multinomial(each, len(triples), True, generator=generator) for each in counts], 1)
        drawn = triples.scatter(1, columns, draws.gather(1, columns))
        distinct, groups = drawn.unique(dim=0, return_inverse=True)
        rows = torch.arange(len(drawn), device="cpu")
        firsts = rows.new_zeros(len(distinct)).scatter_reduce_(0, groups, rows, "amin", include_self=False)
        fresh = (firsts[groups] == rows) & ~mark_known(drawn, torch.cat([known, found]))
        found, triples = torch.cat([found, drawn[fresh]]), triples[~fresh]
        if len(triples) == 0:
            break
    return found
