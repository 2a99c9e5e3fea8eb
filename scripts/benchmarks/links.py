"""Link prediction in knowledge graphs."""

import logging
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch

import tensorcomp as tc
from benchmarks.harness import Row, in_new_process, resident_megabytes, timed
from tensorcomp.kg.blend import Blend, fit_blend
from tensorcomp.kg.model import get_scorer
from tensorcomp.kg.runs import Setup, make_generator
from tensorcomp.kg.scorers import Scorer

# Filtered test MRR, from Zhang et al. 2023 and from Lacroix et al. 2020.
PUBLISHED = {"wn18rr": "AdaProp, 0.562", "fb15k-237": "AdaProp, 0.417", "icews14": "TNTComplEx, 0.62"}
HIGH_EFFORT = 2
# A blend's parts are weighed anew on at most this many validation facts, and compared on as many test facts.
FACTS_FOR_PARTS = 3200
SEEDS = 10
# PyKEEN's defaults but for the epochs, of which it takes 5; and a stronger recipe, with a softmax over entities.
PIPELINES = {
    "defaults, 100 epochs": {},
    "softmax and reciprocals, 100 epochs": {
        "training_loop": "lcwa",
        "loss": "crossentropy",
        "dataset_kwargs": {"create_inverse_triples": True},
        "optimizer_kwargs": {"lr": 0.01},
        "model_kwargs": {
            "entity_initializer": "xavier_normal",
            "relation_initializer": "xavier_normal",
            "regularizer_kwargs": {"weight": 1e-4, "p": 2.0, "normalize": True},
        },
    },
}


def with_no_options(folder: Path) -> Iterator[Row]:
    """Filtered test figures. Time and memory are a whole process's, from reading the files to the ranks."""
    for name, published in PUBLISHED.items():
        if not (folder / name).is_dir():
            raise FileNotFoundError(folder / name)
        yield {"Graph": name, **in_new_process(measure_graph, folder / name, tidy=False), "Published MRR": published}


def measure_high_effort(folder: Path) -> Iterator[Row]:
    """The same at an effort of 2."""
    for name in ("wn18rr", "fb15k-237"):
        if not (folder / name).is_dir():
            raise FileNotFoundError(folder / name)
        yield {"Graph": name, **in_new_process(measure_graph, folder / name, HIGH_EFFORT, tidy=False)}


def over_seeds(folder: Path) -> Iterator[Row]:
    """The filtered test MRR with no options, over 10 seeds."""
    for name in ("kinships", "umls"):
        graph = tc.kg.load(folder / name)
        scores = [tc.kg.evaluate(tc.kg.fit(graph, seed=seed), graph)["mrr"] for seed in range(SEEDS)]
        yield {
            "Graph": name,
            "Mean": f"{statistics.mean(scores):.3f}",
            "Range": f"{min(scores):.3f} to {max(scores):.3f}",
        }


def against_pykeen(_: Path) -> Iterator[Row]:
    """Kinships. Our time is the least limit, doubled from 0.05 s, with which a default fit has PyKEEN's test MRR."""
    from pykeen.datasets import Kinships
    from pykeen.pipeline import pipeline

    logging.getLogger("pykeen").setLevel(logging.ERROR)
    graph, quiet = tc.kg.load(Kinships()), {"use_tqdm": False}
    for name, options in PIPELINES.items():
        options = options | {"training_kwargs": quiet, "evaluation_kwargs": quiet}
        result = pipeline(dataset="kinships", model="ComplEx", epochs=100, random_seed=0, device="cpu", **options)
        theirs = result.get_metric("both.realistic.inverse_harmonic_mean_rank")
        for doublings in range(10):
            model, seconds = timed(tc.kg.fit, graph, time_limit=0.05 * 2**doublings)
            if (ours := tc.kg.evaluate(model, graph)["mrr"]) >= theirs:
                break
        yield {
            "PyKEEN's ComplEx": name,
            "Its MRR": f"{theirs:.3f}",
            "Its seconds of training": round(result.train_seconds, 1),
            "Our MRR": f"{ours:.3f}",
            "Our seconds": round(seconds, 2),
            "Ratio": round(result.train_seconds / seconds) if ours >= theirs else "not reached",
        }


def relations_among_500(folder: Path) -> Iterator[Row]:
    """Section 5.3: the 500 most frequent entities; the unfiltered test MRR of the relation. Each row has 20 s a solver.

    WN18RR's public split leaves next to no test triples among them, so its triples are also split anew, 5 times.
    """
    words, facts = (tc.kg.load(folder / name).most_frequent(500) for name in ("wn18rr", "fb15k-237"))
    pooled = torch.cat([words.train, words.valid, words.test]).tolist()
    cases = {
        "WN18RR": ([words], 0.523),
        "WN18RR, split anew": ([tc.kg.load(pooled, seed) for seed in range(5)], 0.523),
        "FB15k-237": ([facts], 0.677),
    }
    for name, (graphs, paper) in cases.items():
        row = {
            "Graph": name,
            "Relations": len(graphs[0].relations),
            "Test triples": sum(len(each.test) for each in graphs),
        }
        for solver in (tc.NORT(), tc.CoreNORT(), tc.GCG(), tc.kg.N3(rank=32, relation_weight=1)):
            fits = ((tc.kg.fit(graph, solver, time_limit=20 / len(graphs)), graph) for graph in graphs)
            scores = (tc.kg.evaluate(*fit, targets=["relation"], filtered=False)["mrr"] for fit in fits)
            row[type(solver).__name__] = f"{statistics.mean(scores):.3f}"
        yield row | {"By frequency": f"{statistics.mean(map(_by_frequency, graphs)):.3f}", "Paper": paper}


def _by_frequency(graph: tc.kg.Graph) -> float:
    counts = torch.bincount(graph.train[:, 1], minlength=len(graph.relations))
    true = counts[graph.test[:, 1], None]
    return float(((counts > true).sum(1) + ((counts == true).sum(1) + 1) / 2).reciprocal().mean())


def measure_graph(folder: Path, effort: float | None = None) -> Row:
    """Fit and evaluate a graph with no solver. At the usual effort, also compare the parts of the blend."""
    began = time.perf_counter()
    with resident_megabytes() as samples:
        graph = tc.kg.load(folder)
        model = tc.kg.fit(graph, effort=effort, progress=True)
        scores = tc.kg.evaluate(model, graph)
    row: Row = {name: f"{scores[name.lower()]:.3f}" for name in ("MRR", "Hits@1", "Hits@10")}
    row |= {"Seconds": round(time.perf_counter() - began), "Peak MB": round(max(samples))}
    row["The network's share"] = model.summary.settings.get("propagation_share", "")
    return row if effort else row | _compare_parts(model, graph)


@torch.no_grad()
def _compare_parts(model: tc.kg.Model, graph: tc.kg.Graph) -> Row:
    """Return the MRR of the blend and of some of its parts, on a sample of the test facts."""
    blend, cpu = get_scorer(model), torch.device("cpu")
    assert isinstance(blend, Blend)
    valid, test = (each[torch.randperm(len(each), generator=make_generator())] for each in (graph.valid, graph.test))
    setup = Setup.from_graph(graph, cpu, 0)._replace(graph=replace(graph, valid=valid[:FACTS_FOR_PARTS]))
    parts: dict[str, Scorer] = {"All": blend, "Embeddings": blend.embeddings}
    if blend.network is not None:
        parts["Network"] = blend.network
        parts["No network"] = fit_blend(blend.embeddings, blend.paths, None, setup, lambda: False)
        parts["No paths"] = fit_blend(blend.embeddings, None, blend.network, setup, lambda: False)
    judge = Setup.from_graph(replace(graph, valid=torch.cat([valid, test])), cpu, 0)._replace(
        valid=test[:FACTS_FOR_PARTS]
    )
    return {name: f"{judge.measure_mrr(scorer):.3f}" for name, scorer in parts.items()}
