"""Paths between entities: the walks and their confidences against brute force, and a rule that embeddings miss."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import family_graph
from tensorcomp.kg import path_fitting, paths
from tensorcomp.kg.model import get_scorer

QUICK = tc.kg.N3(rank=2, strength=0.05, relation_weight=0, max_epochs=2)


def simple_paths(facts, relations, start, length):
    """Each as its relations and its end."""
    edges = [*facts, *((t, r + relations, h) for h, r, t in facts)]
    paths = [((), (start,))]
    for _ in range(length):
        paths = [
            ((*kind, r), (*trail, t)) for kind, trail in paths for h, r, t in edges if h == trail[-1] and t not in trail
        ]
    return [(kind, trail[-1]) for kind, trail in paths]


def number_of(kind, relations):
    return int(np.ravel_multi_index(kind, (2 * relations,) * len(kind)))


@pytest.fixture(scope="module")
def model():
    return tc.kg.fit(family_graph(), QUICK)


@pytest.mark.parametrize("seed", range(5))
def test_the_walks_are_the_simple_paths(seed):
    facts = torch.tensor(np.random.default_rng(seed).integers((9, 3, 9), size=(20, 3))).unique(dim=0)
    for length, found in enumerate(paths.Edges.from_facts(facts, 3).walk_from(facts[:4], 3), 1):
        expected = [
            (query, end, number_of(kind, 3))
            for query, start in enumerate(facts[:4, 0].tolist())
            for kind, end in simple_paths(facts.tolist(), 3, start, length)
        ]
        assert sorted(zip(*(each.tolist() for each in found), strict=True)) == sorted(expected)


def test_no_path_fans_out_through_a_hub():
    star = torch.tensor([[leaf, 0, 0] for leaf in range(1, paths.MOST_BRANCHES + 2)])
    edges = paths.Edges.from_facts(star, 1)
    assert [len(each.ends) for each in edges.walk_from(star[:1], 2)] == [1, 0]
    assert [len(each.ends) for each in edges.walk_from(star[:1].flip(1), 2)] == [len(star), 0]


def test_a_confidence_is_the_share_of_paths_that_lead_to_a_fact():
    rng = np.random.default_rng(0)
    graph = tc.kg.load(rng.integers((12, 2, 12), size=(90, 3)).tolist())
    facts, found = graph.train.tolist(), get_scorer(tc.kg.fit(graph, replace(QUICK, paths=True))).paths.confidences[1]
    tried, hits = Counter(), Counter()
    for head, relation in {(h, r) for h, r, _ in facts}:
        for kind, end in simple_paths(facts, 2, head, 2):
            key = relation * 16 + number_of(kind, 2)
            tried[key] += 1
            hits[key] += [head, relation, end] in facts
    expected = [hits[key] / (tried[key] + path_fitting.PRIOR_PATHS) for key in range(32)]
    np.testing.assert_allclose(found.look_up(torch.arange(32)), expected, rtol=1e-6)


def test_paths_find_a_rule_that_the_embeddings_miss(model):
    assert "N3 with paths" in str(model.summary)
    assert tc.kg.evaluate(model, family_graph())["mrr"] > 0.95
    assert tc.kg.evaluate(tc.kg.fit(family_graph(), replace(QUICK, paths=False)), family_graph())["mrr"] < 0.3


def test_a_model_with_paths_is_saved_whole(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = tc.kg.load_model(tmp_path / "model")
    assert loaded.top_heads("grandparent", 7) == model.top_heads("grandparent", 7)
    assert loaded.summary == model.summary


def test_paths_never_read_the_test_facts(model):
    graph = family_graph()
    blind = tc.kg.fit(replace(graph, test=graph.test[:0]), QUICK)
    assert torch.equal(get_scorer(blind).weights, get_scorer(model).weights)


def test_paths_are_left_out_when_time_runs_out(monkeypatch):
    monkeypatch.setattr("tensorcomp.kg.watch.read_clock", itertools.count(step=0.01).__next__)
    summary = tc.kg.fit(family_graph(), QUICK, time_limit=0.05).summary
    assert (summary.status, summary.settings["paths"]) == ("time_limit", False)


def test_paths_need_facts_to_validate_on():
    graph = family_graph()
    with pytest.raises(ValueError, match="needs validation triples"):
        tc.kg.fit(replace(graph, valid=graph.valid[:0]), replace(QUICK, paths=True))
