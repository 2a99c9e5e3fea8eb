"""Message passing: its frontier and its loss against brute force, its gradient, and rules that embeddings miss."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import family_graph, generator
from tensorcomp import kernels
from tensorcomp.kg import search
from tensorcomp.kg.propagation import solver
from tensorcomp.kg.propagation.frontier import Frontier, Neighbours
from tensorcomp.kg.propagation.network import Layout, Network, draw_weights
from tensorcomp.kg.propagation.objective import TrainingQueries, compute_losses
from tensorcomp.kg.runs import Setup

GRAPH = family_graph()
QUICK = tc.kg.Propagation(layers=3, senders=8, width=16, max_epochs=4, learning_rate=0.02)


@pytest.fixture(scope="module")
def model():
    return tc.kg.fit(GRAPH, QUICK)


@pytest.fixture
def quick_blend(monkeypatch):
    for name, value in {"SHORT_STEPS": 10, "LONG_STEPS": 40, "LONG_EPOCHS": 0, "SHORT_EPOCHS": 0}.items():
        monkeypatch.setattr(search, name, value)
    monkeypatch.setattr(solver, "QUERIES", 200)
    monkeypatch.setattr(solver, "MOST_LAYERS", 3)


def random_graph(seed, entities=25, facts=60):
    rows = np.random.default_rng(seed).integers((entities, 2, entities), size=(facts, 3))
    train = torch.tensor(rows[rows[:, 0] != rows[:, 2]]).unique(dim=0)
    return tc.kg.Graph(tuple(map(str, range(entities))), ("r", "s"), train, train[:0], train[:0])


def random_network(graph, senders=100, edges=1000):
    layout, draws = Layout(4, 2, 8, senders, edges), generator()
    weights = {
        name: (each + 0.2 * torch.randn(each.shape, generator=draws)).double()
        for name, each in draw_weights(layout, draws).items()
    }
    return Network(layout, weights, Neighbours.from_facts(graph.train, len(graph.entities), 2))


def draw_queries(network, graph, count):
    return TrainingQueries(network.graph, Setup.from_graph(graph, torch.device("cpu"), 0)).draw_batch(0, count)


@pytest.mark.parametrize("backend", ["llvm", "torch"])
@pytest.mark.parametrize(("width", "dtype"), [(32, torch.float32), (16, torch.float64), (5, torch.float32)])
def test_products_are_added_as_by_index_add(backend, width, dtype, monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", backend)
    tables = torch.randn(3, 7, width, generator=generator(), dtype=dtype)
    rows = torch.randint(7, (3, 50), generator=generator())
    expected = tables[0].index_add(0, rows[0], tables[1][rows[1]] * tables[2][rows[2]])
    kernels.add_products(*map(kernels.Picked, tables, rows))
    torch.testing.assert_close(tables[0], expected)


@pytest.mark.parametrize("seed", range(4))
def test_an_unpruned_frontier_is_a_breadth_first_search(seed):
    graph = random_graph(seed, 60)
    neighbours, heads = Neighbours.from_facts(graph.train, 60, 2), torch.tensor([0, 7, 7])
    frontier = Frontier(neighbours, heads, neighbours.profiles[:3], None)
    expected = set(enumerate(heads.tolist()))
    steps = [pair for head, _, tail in graph.train.tolist() for pair in ((head, tail), (tail, head))]
    for _ in range(3):
        routes, _ = frontier.expand(*frontier.choose_best(torch.zeros(len(frontier)), 99), 99, 999)
        sent = [(query, end) for query, node in expected for start, end in steps if start == node]
        assert sorted(zip(routes.queries.tolist(), frontier.entities[routes.nodes].tolist(), strict=True)) == sorted(
            sent
        )
        expected |= set(sent)
        assert sorted(zip(frontier.queries.tolist(), frontier.entities.tolist(), strict=True)) == sorted(expected)


@pytest.mark.parametrize("pair_share", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_training_loss_is_the_dense_one_on_the_graph_without_its_fact(seed, pair_share, monkeypatch):
    monkeypatch.setattr("tensorcomp.kg.propagation.objective._estimate_pair_share", lambda *_: pair_share)
    graph = random_graph(seed, 14, 22)
    network = random_network(graph)
    batch = draw_queries(network, graph, 12)
    edges = network.graph.edges.T.tolist()
    for (head, relation, tail), loss in zip(batch.queries.tolist(), compute_losses(network, batch), strict=True):
        own = [head, relation, tail] if relation < 2 else [tail, relation - 2, head]
        between = [fact for fact in graph.train.tolist() if {fact[0], fact[2]} == {head, tail}]
        left = [fact for fact in graph.train.tolist() if fact not in (between if pair_share else [own])]
        without = replace(network, graph=Neighbours.from_facts(torch.tensor(left), 14, 2))
        scores = without.score_tails(torch.tensor([[head, relation, tail]]))[0]
        scores[[end for start, kind, end in edges if (start, kind) == (head, relation) and end != tail]] = -torch.inf
        if [tail, relation, head] not in edges or not pair_share:  # else the head's own count keeps that fact
            assert float(loss) == pytest.approx(-float(scores.log_softmax(0)[tail]), rel=1e-6)


def test_the_gradient_agrees_with_finite_differences(monkeypatch):
    # A sum's size is a feature with no gradient.
    monkeypatch.setattr("tensorcomp.kg.propagation.network._measure_sizes", lambda sums: sums.new_ones(sums.shape[:2]))
    graph = random_graph(0)
    network = random_network(graph, senders=5, edges=20)
    batch, names = draw_queries(network, graph, 6), list(network.weights)

    def compute_loss(*weights):
        return compute_losses(replace(network, weights=dict(zip(names, weights, strict=True))), batch).sum()

    assert torch.autograd.gradcheck(
        compute_loss, [each.requires_grad_() for each in network.weights.values()], fast_mode=True
    )


def test_pairs_are_hidden_if_validation_never_has_a_linked_pair():
    both = [(number, relation, number + 1) for number in range(40) for relation in "rs"]

    def estimate(train, valid):
        return tc.kg.fit(tc.kg.Graph.from_triples(train, valid), replace(QUICK, max_epochs=0.1)).summary.settings

    assert estimate(both, [(0, "r", 5)])["hidden_pairs"] == 1
    assert estimate(both[1:], both[:1])["hidden_pairs"] == 0


def test_a_rule_is_learned_and_its_path_is_shown(model):
    assert tc.kg.evaluate(model, GRAPH)["mrr"] > 0.95
    for child, _, grandparent in GRAPH.test[:10].tolist():
        child, grandparent = GRAPH.entities[child], GRAPH.entities[grandparent]
        (first, second), _ = model.explain(child, "grandparent", grandparent, k=1)[0]
        assert (first[:2], first[2], second[1:]) == ((child, "parent"), second[0], ("parent", grandparent))
        assert model.top_relations(child, grandparent, k=1)[0][0] == "grandparent"


def test_new_entities_are_answered_from_their_facts(model):
    grown = model.with_facts([("Ann", "parent", "Bob"), ("Bob", "parent", "Cy"), ("Cy", "parent", "7")])
    assert grown.top_tails("Ann", "grandparent", k=1)[0][0] == "Cy"
    assert grown.entities[:-3] == model.entities
    other = family_graph(seed=1)
    strangers = replace(other, entities=tuple(f"new {label}" for label in other.entities))
    assert tc.kg.evaluate(model, strangers)["mrr"] > 0.95
    with pytest.raises(ValueError, match="no relation 'uncle'"):
        model.with_facts([("Ann", "uncle", "Bob")])


def test_a_network_is_saved_whole_and_never_reads_the_test_facts(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = tc.kg.load_model(tmp_path / "model")
    assert loaded.summary == model.summary
    with torch.inference_mode():
        blind = tc.kg.fit(replace(GRAPH, test=GRAPH.test[:0]), QUICK)
    for other in (loaded, blind, copy.deepcopy(model)):
        assert torch.equal(other.score(GRAPH.test), model.score(GRAPH.test))
    assert not torch.equal(tc.kg.fit(GRAPH, QUICK, seed=1).score(GRAPH.test), model.score(GRAPH.test))


@pytest.mark.slow
def test_the_fit_with_no_options_blends_and_goes_on_from_any_check(quick_blend, tmp_path):
    def interrupt(_):
        raise StopIteration

    whole = tc.kg.fit(GRAPH)
    assert (whole.summary.solver, whole.summary.settings["propagation_share"]) == ("N3 and Propagation", 0.75)
    assert tc.kg.evaluate(whole, GRAPH)["mrr"] > 0.95
    for _ in range(100):
        resumed = tc.kg.fit(GRAPH, progress=interrupt, checkpoint=tmp_path)
        if resumed.summary.status != "stopped":
            break
    assert [check.loss for check in resumed.summary.history] == [check.loss for check in whole.summary.history]
    resumed.save(tmp_path / "model")
    assert torch.equal(tc.kg.load_model(tmp_path / "model").score(GRAPH.test), whole.score(GRAPH.test))
    assert not whole.score(GRAPH.test).requires_grad
    whole.requires_grad_().score(GRAPH.test).sum().backward()
    assert whole.get_parameter("_fitted.network_links").grad.abs().sum() > 0
    assert whole.with_facts([("Ann", "parent", "7")]).summary.solver == "Propagation"


def test_a_checkpoint_of_embeddings_alone_goes_on_as_that(quick_blend, tmp_path):
    first = tc.kg.fit(GRAPH, tc.kg.N3(), checkpoint=tmp_path)
    assert tc.kg.fit(GRAPH, checkpoint=tmp_path).summary.history == first.summary.history


@pytest.mark.parametrize("chosen", [None, replace(QUICK, max_epochs=1000)], ids=["blend", "alone"])
def test_a_time_limit_is_shared_out(chosen, monkeypatch):
    monkeypatch.setattr("tensorcomp.kg.watch.read_clock", itertools.count(step=0.01).__next__)
    summary = tc.kg.fit(GRAPH, chosen, time_limit=1.5).summary
    assert (summary.status, summary.history[-1].method, summary.history[-1].phase) == (
        "time_limit",
        "Propagation",
        "fit",
    )
    assert summary.seconds < 1.6


@pytest.mark.parametrize(
    "facts",
    [[("a", "r", "a")], [("a", "r", "b")] * 3, [("hub", "r", number) for number in range(3000)]],
    ids=["loop", "repeats", "star"],
)
def test_odd_graphs_get_finite_scores(facts):
    graph = tc.kg.Graph.from_triples(facts, [])
    assert tc.kg.fit(graph, replace(QUICK, max_epochs=0.05, width=5)).score(graph.train[:9]).isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.kg.fit(GRAPH, tc.kg.Propagation(layers=0)), "layers"),
        (lambda: tc.kg.fit(GRAPH, QUICK, effort=2), "Give it to the solver"),
        (lambda: tc.kg.fit(GRAPH, effort=0), "effort"),
        (lambda: tc.kg.fit(tc.kg.Graph.from_triples([("a", "r", "b", 1)], []), QUICK), "no facts with times"),
        (lambda: tc.kg.fit(GRAPH, QUICK, time_limit=0.01).entity_embeddings, "no embeddings"),
        (lambda: tc.kg.fit(GRAPH, tc.kg.N3(), time_limit=0.01).explain(1, "parent", 2), "fitted with Propagation"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
