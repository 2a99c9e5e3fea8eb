"""Fitting a link predictor to a graph: by one method, or by all that suit it, in a blend."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.completion import complete
from tensorcomp.kg.blend import Blend, fit_blend
from tensorcomp.kg.checkpoints import Checkpoint
from tensorcomp.kg.graph import Graph
from tensorcomp.kg.labelling import count_frequencies, draw_labelled_entries
from tensorcomp.kg.model import Model
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.path_fitting import fit_paths
from tensorcomp.kg.propagation.solver import Propagation
from tensorcomp.kg.propagation.training import Training
from tensorcomp.kg.runs import Setup
from tensorcomp.kg.scorers import Completed, Scorer
from tensorcomp.kg.search import Search
from tensorcomp.kg.storage import AnyScorer
from tensorcomp.kg.summary import Summary
from tensorcomp.kg.watch import Deadline, Watch
from tensorcomp.losses import Logistic, Square
from tensorcomp.models.summary import Phase
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.request import Folder, Request
from tensorcomp.solvers import Solver
from tensorcomp.support import clock
from tensorcomp.support.devices import compute_exactly, explain_out_of_memory, find_device
from tensorcomp.support.errors import DataWarning, require_instance, require_integer, warn

# A completed tensor ranks slowly, and its summary's figure decides nothing.
VALID_FOR_SUMMARY = 200
# Paths and messages are tried if less than this share of the pairs of entities are linked.
SPARSE = 0.05
# They also need this many validation facts, on which they are weighed.
FEWEST_VALID = 50
# With no options, messages are passed only if the entities times the relations are fewer, as it keeps a table of them.
MOST_PROFILES = 2**29
# With paths, the long run of the embeddings is shorter by this factor, which pays for them.
BESIDE_PATHS = 0.6
# Paths must gain this much MRR to be kept, since they are judged on the facts that they were weighed on.
LEAST_GAIN = 0.005
# The network's pilot takes this share of its usual steps.
PILOT = 0.05
# The pilots are compared on so many validation facts.
VALID_FOR_SHARES = 500
# Either method gets at least this share of the work, since the weaker one still answers where the other cannot.
LEAST_SHARE = 0.25
# A blend's runs are scored on so many, since the choice among them matters less than for embeddings alone.
VALID_FOR_BLEND = 1500
# The files of a checkpoint: of `N3` by itself, of the embeddings in a blend, and of the network.
SEARCH_FILE = "search.safetensors"
BLEND_FILE = "embeddings.safetensors"
NETWORK_FILE = "network.safetensors"


@compute_exactly
def fit(
    graph: Graph,
    solver: N3 | Propagation | Solver | Auto | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Callable[[Any], object] | bool | None = None,
    *,
    checkpoint: Folder | None = None,
    negatives: int = 4,
    effort: float | None = None,
) -> Model:
    """Fit the training triples, with all choices made on the validation triples. The test triples are never read.

    Args:
        graph: what `load` returns.
        solver: `N3()` or `Propagation()`. None blends the two; but it is `N3()` if the graph is dense, has times, or
            has under 50 validation facts. A solver of `complete`, such as `CoreNORT()`, is fitted with the log loss.
        seed, device, time_limit, progress, checkpoint: as for `complete`.
        negatives: for the solvers of `complete`, the false triples that are drawn for each true one.
        effort: with no `solver`, trades time for accuracy. None is 1.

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
    if not isinstance(solver, N3 | Propagation | Solver | Auto | None):
        raise TypeError(f"solver must be an object such as kg.N3() or tensorcomp.CoreNORT(), got {solver!r}")
    if solver is not None and effort is not None:
        raise ValueError("effort is for the fit with no solver. Give it to the solver, as in N3(effort=2).")
    request = Request(seed, device, time_limit, progress, torch.float32, checkpoint=checkpoint)
    if isinstance(solver, Solver | Auto):
        return _fit_tensor(graph, solver, request, negatives)

    chosen = solver or N3(effort=1.0 if effort is None else effort)
    chosen.check()
    with clock.defer_interrupts(), explain_out_of_memory(), torch.inference_mode(False), torch.no_grad():
        folder = None if checkpoint is None else Path(checkpoint).expanduser()
        task = _Task(Watch(request), Setup.from_graph(graph, find_device(device), int(seed)), folder)
        if isinstance(chosen, Propagation):
            return _fit_network(task, chosen)
        if solver is None and _suits_blend(task):
            return _fit_both(task, chosen.effort)
        return _fit_embeddings(task, chosen)


class _Task(NamedTuple):
    """What the parts of one fit share."""

    watch: Watch
    setup: Setup
    folder: Path | None  # of the checkpoint

    def open_checkpoint(self, name: str, solver: N3 | Propagation) -> Checkpoint:
        return Checkpoint(self.folder and self.folder / name, asdict(solver), self.setup)

    def make_model(self, scorer: AnyScorer, summary: Summary) -> Model:
        graph = self.setup.graph
        return Model(graph.entities, graph.relations, summary, scorer, graph.train, graph.times)


def _suits_blend(task: _Task) -> bool:
    """Return whether the fit with no solver is to pass messages. A checkpoint of `N3` alone goes on as that."""
    graph = task.setup.graph
    if graph.times or len(graph.entities) * len(graph.relations) > MOST_PROFILES:
        return False
    return _suits_paths(graph) and not task.open_checkpoint(SEARCH_FILE, N3()).exists


def _suits_paths(graph: Graph) -> bool:
    sparse = len(graph.train) < SPARSE * len(graph.entities) ** 2 * max(len(graph.times), 1)
    return sparse and len(graph.valid) >= FEWEST_VALID


def _fit_embeddings(task: _Task, solver: N3) -> Model:
    """Search for the best embeddings, and add paths if they help or were asked for."""
    watch, setup, _ = task
    if len(setup.valid) == 0 and solver.strength is None:
        warn("there are no validation triples, so the strength and the stopping point are guesses", DataWarning)
    if len(setup.valid) == 0 and solver.paths:
        raise ValueError("paths=True needs validation triples, on which the paths are weighed")
    wants_paths = _suits_paths(setup.graph) if solver.paths is None else solver.paths
    search, advance = _open_search(task, solver, SEARCH_FILE)
    if wants_paths:
        advance(watch.allot(0.75), {"search": 1, "fit": BESIDE_PATHS})
    else:
        advance(watch.allot(), {"search": 1, "fit": 1})

    best = search.average_runs(setup)
    scorer: AnyScorer = best.model
    valid_mrr = best.valid_mrr
    if wants_paths and (paths := fit_paths(setup, solver.effort, watch.allot(0.6).is_late)):
        blend = fit_blend(best.model, paths, None, setup, watch.allot(0.6).is_late)
        blend_mrr = _measure_mrr(blend, setup, watch.allot())
        if solver.paths or (blend_mrr or 0) > (valid_mrr or 0) + LEAST_GAIN:
            scorer, valid_mrr = blend, blend_mrr
    settings = asdict(best.solver) | {"paths": isinstance(scorer, Blend)}
    status = watch.find_status(search.status)
    return task.make_model(scorer, Summary("N3", settings, status, watch.seconds, valid_mrr, tuple(search.history)))


def _fit_network(task: _Task, solver: Propagation) -> Model:
    """Train a network by itself."""
    watch, setup, _ = task
    if setup.graph.times:
        raise ValueError("Propagation takes no facts with times. Use N3, or leave the times out.")
    training, save = _open_training(task, solver)
    watch.follow(training.run(1, watch.allot(0.95)), save)
    valid_mrr = _measure_mrr(training.best, setup, watch.allot())
    status, history = watch.find_status("max_iter"), tuple(training.history)
    return task.make_model(
        training.best, Summary("Propagation", training.settings, status, watch.seconds, valid_mrr, history)
    )


def _fit_both(task: _Task, effort: float) -> Model:
    """Try embeddings and a network briefly, share the work between them by their results, and blend them with paths.

    Under a time limit, each stage gets the stated share of what is left.
    """
    task = task._replace(setup=task.setup._replace(valid=task.setup.valid[:VALID_FOR_BLEND]))
    watch, setup, _ = task
    search, advance = _open_search(task, N3(relation_weight=0, effort=effort), BLEND_FILE)
    training, save = _open_training(task, Propagation(effort=effort))
    advance(watch.allot(0.2), {"search": 1})
    if training.share is None and not watch.is_stopped:
        watch.follow(training.run_pilot(PILOT, watch.allot(0.1)), save)
    if training.share is None and not watch.is_stopped:
        assert search.best is not None
        training.share = _choose_share(training.best, search.best.model, setup, watch.allot(0.05))
        save()
    share = training.share or 0.0
    if not watch.is_stopped:
        advance(watch.allot(0.7 * (1 - share)), {"fit": 1 - share})
    paths = fit_paths(setup, effort, watch.allot(0.2).is_late)
    if not watch.is_stopped:
        watch.follow(training.run(share, watch.allot(0.85)), save)

    best = search.average_runs(setup)
    blend = fit_blend(best.model, paths, training.best, setup, watch.allot(0.6).is_late)
    valid_mrr = _measure_mrr(blend, setup, watch.allot())
    settings = asdict(best.solver) | {"paths": paths is not None, "effort": effort}
    settings |= {"propagation": training.settings, "propagation_share": round(share, 2)}
    history = tuple(sorted(search.history + training.history, key=lambda check: check.seconds))
    status = watch.find_status("max_iter")
    return task.make_model(blend, Summary("N3 and Propagation", settings, status, watch.seconds, valid_mrr, history))


def _open_search(
    task: _Task, solver: N3, name: str
) -> tuple[Search, Callable[[Deadline, Mapping[Phase, float]], None]]:
    """Return a search, from its checkpoint if there is one, and the function that takes it on as `advance` does."""
    checkpoint, search = task.open_checkpoint(name, solver), Search()
    if checkpoint.exists:
        with checkpoint.open_contents() as contents:
            search = Search.restore(contents, solver, task.setup)
    task.watch.resume(search.history)

    def advance(deadline: Deadline, lengths: Mapping[Phase, float]) -> None:
        task.watch.follow(
            search.advance(solver, task.setup, deadline, lengths), lambda: checkpoint.write(search.describe())
        )

    return search, advance


def _open_training(task: _Task, solver: Propagation) -> tuple[Training, Callable[[], None]]:
    """Return the training of a network, from its checkpoint if there is one, and the function that saves it."""
    checkpoint, training = task.open_checkpoint(NETWORK_FILE, solver), Training(solver, task.setup)
    if checkpoint.exists:
        with checkpoint.open_contents() as contents:
            training.restore(contents)
    task.watch.resume(training.history)
    return training, lambda: checkpoint.write(training.describe())


def _choose_share(network: Scorer, embeddings: Scorer, setup: Setup, deadline: Deadline) -> float:
    """Return the network's share of the work: of all the reciprocal rank by which either method leads, its part."""
    leads = _rank_validation([network, embeddings], setup.valid[:VALID_FOR_SHARES], setup, deadline).diff(dim=0).neg()
    total = float(leads.abs().sum())
    if total == 0:
        return 0.5
    return min(max(float(leads.clamp(min=0).sum()) / total, LEAST_SHARE), 1 - LEAST_SHARE)


def _measure_mrr(scorer: Scorer, setup: Setup, deadline: Deadline) -> float | None:
    """Return the MRR of as much of the validation sample as there is time for, or None if that is empty."""
    if len(setup.valid) == 0:
        return None
    return float(_rank_validation([scorer], setup.valid, setup, deadline).mean())


def _rank_validation(scorers: list[Scorer], facts: Tensor, setup: Setup, deadline: Deadline) -> Tensor:
    """Return the reciprocal ranks (scorers, queries) of the heads and tails of as many `facts` as there is time for."""
    found = []
    for ranks in zip(*(setup._replace(valid=facts).iterate_reciprocal_ranks(each) for each in scorers), strict=True):
        found.append(torch.stack(ranks))
        if deadline.is_late():
            break
    return torch.cat(found, 1)


def _fit_tensor(graph: Graph, solver: Solver | Auto, request: Request, negatives: int) -> Model:
    """Complete the graph's tensor of true and drawn false triples, under the log loss."""
    loss = solver.loss or Square()
    if loss.entry_loss.gaussian:  # the default, which was not a choice
        solver = replace(solver, loss=loss.with_entry_loss(Logistic()))
    elif not loss.entry_loss.link.predicts_labels:
        raise ValueError(f"a graph is fitted with the log loss, got {solver.loss!r}")
    train, valid = draw_labelled_entries(graph, negatives, torch.Generator("cpu").manual_seed(int(request.seed)))
    options = request.seed, request.device, request.time_limit, request.progress
    model = complete(train, solver, valid, *options, checkpoint=request.checkpoint)
    scorer = Completed(model, tuple((each / each.mean()).log() for each in count_frequencies(graph)))
    valid_mrr = Setup.from_graph(graph, scorer.device, int(request.seed), VALID_FOR_SUMMARY).measure_mrr(scorer)
    settings = model.summary.settings | {"negatives": negatives}
    summary = Summary(model.summary.solver, settings, model.summary.status, model.summary.seconds, valid_mrr)
    return Model(graph.entities, graph.relations, summary, scorer, graph.train, graph.times)
