"""The published models as a baseline: a torch module, and the protocol for any scoring function."""

import copy
import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, ring_triples

GRAPH = tc.kg.load(ring_triples())
PLAIN = tc.kg.N3(rank=8, strength=0.01, relation_weight=0, max_epochs=6, paths=False, average=False)
ENTITIES, RELATIONS = len(GRAPH.entities), len(GRAPH.relations)


@pytest.fixture(scope="module")
def model():
    return tc.kg.fit(GRAPH, PLAIN)


@pytest.mark.parametrize("complex", [True, False])
def test_one_run_has_exactly_its_rank_and_the_published_score(complex):
    model = tc.kg.fit(GRAPH, replace(PLAIN, rank=70, strength=None, complex=complex, max_epochs=1, samples=None))
    entities, relations = model.entity_embeddings, model.relation_embeddings
    heads, tails = (entities, entities.conj()) if complex else entities.chunk(2, 1)
    head, relation, tail = GRAPH.test.T
    torch.testing.assert_close(model.score(GRAPH.test), (heads[head] * relations[relation] * tails[tail]).sum(1).real)
    assert relations.shape == (RELATIONS, 70)
    assert model.summary.parameters == 2 * 70 * ENTITIES + 2 * RELATIONS * (140 if complex else 70)


def test_the_model_is_a_module(model):
    twin = copy.deepcopy(model).double()
    assert twin(GRAPH.test.numpy()).dtype == torch.float64
    twin(GRAPH.test).sum().backward()
    assert all(each.grad.abs().sum() > 0 for each in twin.parameters())
    assert all(each.grad is None for each in model.parameters())
    torch.testing.assert_close(twin.half().score(GRAPH.test), model.score(GRAPH.test), atol=0.02, rtol=0.01)
    assert model.score(GRAPH.test[:0]).shape == (0,)


def test_a_state_loads_into_its_like_and_into_no_other(model):
    other = tc.kg.fit(GRAPH, PLAIN, seed=1)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other.score(GRAPH.test), model.score(GRAPH.test))
    renamed = tc.kg.fit(replace(GRAPH, entities=GRAPH.entities[::-1]), replace(PLAIN, max_epochs=0.1))
    with pytest.raises(ValueError, match="other labels"):
        renamed.load_state_dict(model.state_dict())


@pytest.mark.parametrize(
    ("triples", "error"),
    [([[0, 0, -1]], ValueError), ([[0, 9, 0]], ValueError), ([0, 0, 1], ValueError), ([["a"]], TypeError)],
)
def test_wrong_triples_are_refused(model, triples, error):
    with pytest.raises(error, match="triple"):
        model.score(triples)


def test_a_function_gets_the_models_protocol(model, monkeypatch):
    monkeypatch.setattr("tensorcomp.kg.evaluation.MOST_TRIPLES", 777)
    ours = tc.kg.evaluate(model, GRAPH, targets="tail", by_relation=True)
    assert tc.kg.evaluate(model.score, GRAPH, targets="tail", by_relation=True) == ours
    assert tc.kg.evaluate(lambda triples: np.zeros(len(triples)), GRAPH, filtered=False)["mean_rank"] == 61 / 2
    with pytest.raises(ValueError, match="a score for each"):
        tc.kg.evaluate(lambda triples: triples, GRAPH)


@pytest.mark.parametrize("solver", [PLAIN, tc.kg.Propagation(layers=2, senders=4, max_epochs=0.1), None])
def test_ranks_among_given_negatives_are_ogbs(solver):
    model = tc.kg.fit(GRAPH, solver) if solver else lambda triples: triples[:, 2] % 5
    negatives = torch.randint(ENTITIES, (len(GRAPH.test), 7), generator=generator())
    negatives = (GRAPH.test[:, 2:] + 1 + negatives % (ENTITIES - 1)) % ENTITIES
    true = model(GRAPH.test)[:, None]
    false = torch.stack([model(torch.column_stack([GRAPH.test[:, :2], each])) for each in negatives.T], 1)
    ranks = ((false > true).sum(1) + (false >= true).sum(1)) / 2 + 1
    for given in (negatives.numpy(), {"tail": negatives}, {"tail_neg": negatives}):
        found = tc.kg.evaluate(model, GRAPH, targets="tail", negatives=given)
        assert found["mrr"] == pytest.approx(float(ranks.reciprocal().mean()))
    for wrong, message in ((negatives[1:], "shape"), (negatives - 99, "numbers from 0"), ({"tail": negatives}, "head")):
        with pytest.raises(ValueError, match=message):
            tc.kg.evaluate(model, GRAPH, negatives=wrong)


@pytest.mark.slow
def test_a_sweep_of_graph_models_ends_in_a_table(run):
    Path("facts.csv").write_text("".join(f"{head},{tail},{relation}\n" for head, relation, tail in ring_triples()))
    graph = "dataset=kg", "dataset.path=facts.csv", "dataset.columns=[head,tail,relation]"
    printed = run(*graph, "inspect=true").out
    assert "columns: head, tail, relation" in printed
    assert "Relation next: " in printed
    run("--multirun", *graph, "solver=complex,cp,propagation", "solver.max_epochs=0.2", "brief=true", "output=sweep")
    rows = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))
    assert [int(row["parameters"]) for row in rows[:2]] == [
        400 * (ENTITIES + 2 * RELATIONS),
        400 * (ENTITIES + RELATIONS),
    ]
    model = tc.kg.load_model("sweep/2/model.safetensors")
    expected = tc.kg.evaluate(model, tc.kg.load("facts.csv", columns=["head", "tail", "relation"]))
    assert float(rows[2]["test_mrr"]) == pytest.approx(expected["mrr"])
    assert json.loads(Path("sweep/2/metrics.json").read_text())["solver"] == "Propagation"


def test_a_terminals_bar_shows_a_graphs_progress(model):
    from tensorcomp.cli.display import _describe_step

    assert "epoch" in _describe_step(model.summary.history[0])
