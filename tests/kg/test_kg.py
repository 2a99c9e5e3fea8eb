"""Link prediction: the gradient against autograd, ranks against brute force and PyKEEN, and planted graphs."""

import copy
import gzip
import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, ring_triples
from tensorcomp.kg import search
from tensorcomp.kg.graph import mark_known
from tensorcomp.kg.labelling import draw_labelled_entries
from tensorcomp.kg.model import get_scorer
from tensorcomp.kg.n3 import Objective, draw_batch
from tensorcomp.kg.scorers import Embeddings

GRAPH = tc.kg.load(ring_triples())
QUICK = tc.kg.N3(rank=8, strength=0.01, relation_weight=1, max_epochs=12)


@pytest.fixture(scope="module")
def model():
    return tc.kg.fit(GRAPH, QUICK)


def labels(graph, split):
    return [(graph.entities[h], graph.relations[r], graph.entities[t]) for h, r, t in getattr(graph, split).tolist()]


def with_tables(model, change):
    changed = copy.deepcopy(model)
    for table in changed.parameters():
        table.data = change(table.data)
    return changed


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("complex", [True, False])
def test_the_gradient_is_that_of_the_papers_objective(complex, timed):
    shape, facts = (9, 2, 9, 4)[: 3 + timed], torch.tensor([[0, 1, 4, 3], [4, 0, 4, 0], [7, 1, 0, 3]])[:, : 3 + timed]
    start = tc.kg.N3(rank=3, complex=complex).start(shape, torch.zeros(0, dtype=torch.float64), generator())
    model = start.map_tables(lambda table: 700 * table)
    batch = draw_batch(model, facts, 100, generator())
    _, slopes = Objective(0.3, 0.7, 0.2).compute_gradient(replace(model, entities=model.entities[batch.rows]), batch)

    leaves = [table.requires_grad_() for table in model.tables.values()]
    entities, relations, *timing = (
        torch.view_as_complex(each.view(len(each), -1, 2)) if complex else each for each in leaves
    )
    subjects, objects = (entities, entities) if complex else entities.chunk(2)
    total = 0.2 * 6 / 4 * leaves[3].diff(dim=0).square().sum() if timed else 0
    for h, r, t, *time in [*facts.tolist(), *((t, r + 2, h, *time) for h, r, t, *time in facts.tolist())]:
        changing = timing[0] * timing[1][time[0]] if timed else 0 * relations
        scores = torch.einsum("k,rk,tk->rt", subjects[h], relations + changing, objects.conj()).real
        total -= scores[r].log_softmax(0)[t] + 0.7 * scores[:, t].log_softmax(0)[r]
        total += 0.3 * sum(row.abs().pow(3).sum() for row in (subjects[h], relations[r], changing[r], objects[t]))
    first, *others = torch.autograd.grad(total, leaves)
    torch.testing.assert_close(list(slopes.tables.values()), [first[batch.rows], *others])


def test_the_mean_of_embeddings_has_the_mean_of_their_scores():
    draws, facts = generator(), torch.tensor([[0, 1, 4, 3], [4, 0, 2, 0]])
    models = [tc.kg.N3(rank=rank).start((9, 2, 9, 4), torch.zeros(0), draws).map_tables(torch.sign) for rank in (2, 3)]
    for column in range(4):
        expected = sum(model.score(facts, column) for model in models) / 2
        torch.testing.assert_close(Embeddings.average(models).score(facts, column), expected)


def test_effort_sets_the_rank_and_the_steps(monkeypatch):
    monkeypatch.setattr(search, "LONG_STEPS", 20)
    monkeypatch.setattr(search, "LONG_EPOCHS", 0)
    low, high = (tc.kg.fit(GRAPH, replace(QUICK, max_epochs=None, effort=effort)) for effort in (0.25, 4))
    assert (get_scorer(low).entities.shape[1], get_scorer(high).entities.shape[1]) == (8, 32)
    assert high.summary.history[-1].epochs == 4 * low.summary.history[-1].epochs
    with pytest.raises(ValueError, match="effort"):
        tc.kg.fit(GRAPH, tc.kg.N3(effort=0))


def test_sampled_entities_give_the_softmaxs_sum_without_bias():
    model, draws = QUICK.start((300, 1, 300), torch.zeros(0), generator()), generator()
    terms = torch.rand(300, generator=draws).index_fill_(0, torch.tensor([3, 5]), 20)
    batches = [draw_batch(model, torch.tensor([[3, 0, 5]]), 20, draws) for _ in range(300)]
    assert np.mean([terms[each.rows] @ each.log_weights.exp() for each in batches]) == pytest.approx(
        float(terms.sum()), rel=0.02
    )


@pytest.mark.parametrize("options", [{}, {"complex": False, "max_epochs": 20}, {"samples": 10}], ids=str)
def test_a_planted_graph_is_learned(options):
    assert tc.kg.evaluate(tc.kg.fit(GRAPH, replace(QUICK, **options)), GRAPH)["mrr"] > 0.9


@pytest.mark.parametrize(
    "solver", [tc.CoreNORT(tol=1e-2), tc.VariationalCP(tol=1e-2)], ids=lambda each: type(each).__name__
)
def test_a_tensor_solver_predicts_links_and_is_saved(solver, tmp_path):
    model = tc.kg.fit(GRAPH, solver)
    model.save(tmp_path / "model")
    scores = tc.kg.evaluate(model, GRAPH)
    assert scores["mrr"] > 0.7
    assert tc.kg.evaluate(model.score, GRAPH) == pytest.approx(scores, rel=1e-3)
    assert tc.kg.evaluate(tc.kg.load_model(tmp_path / "model"), GRAPH) == scores


def test_negatives_are_distinct_and_blind_to_the_validation_facts():
    train, valid = draw_labelled_entries(GRAPH, 2, generator())
    false = torch.cat([part.indices.T[part.values == 0] for part in (train, valid)]).long()
    assert len(false.unique(dim=0)) == len(false) > 1.95 * (len(GRAPH.train) + int(valid.values.sum()))
    assert not mark_known(false, GRAPH.train).any()
    assert not mark_known(valid.indices.T.long(), train.indices.T.long()).any()
    swapped, _ = draw_labelled_entries(replace(GRAPH, valid=GRAPH.test, test=GRAPH.valid), 2, generator())
    assert torch.equal(swapped.indices, train.indices)


@pytest.mark.parametrize(("target", "column"), [("head", 0), ("relation", 1), ("tail", 2)])
@pytest.mark.parametrize("filtered", [True, False])
def test_ranks_equal_brute_force_with_ties(model, target, column, filtered, monkeypatch):
    monkeypatch.setattr("tensorcomp.kg.ranking.BATCH_SCORES", 500)
    coarse = with_tables(model, torch.round)
    known = set(map(tuple, torch.cat([GRAPH.train, GRAPH.valid, GRAPH.test]).tolist())) if filtered else set()
    ranks = []
    for triple, scores in zip(GRAPH.test.tolist(), get_scorer(coarse).score(GRAPH.test, column).tolist(), strict=True):
        true = scores[triple[column]]
        others = (at for at in range(len(scores)) if at != triple[column])
        rivals = [scores[at] for at in others if (*triple[:column], at, *triple[column + 1 :]) not in known]
        ranks.append(1 + sum(score > true for score in rivals) + rivals.count(true) / 2)
    ranks = np.array(ranks)
    expected = {"mrr": np.mean(1 / ranks), "mean_rank": ranks.mean()} | {
        f"hits@{k}": np.mean(ranks <= k) for k in (1, 3, 10)
    }
    assert (ranks % 1).any() or target == "relation"
    assert tc.kg.evaluate(coarse, GRAPH, targets=[target], filtered=filtered) == pytest.approx(expected)


def test_a_constant_model_is_at_chance_and_nan_is_an_error(model):
    assert tc.kg.evaluate(with_tables(model, torch.zeros_like), GRAPH, filtered=False)["mean_rank"] == 61 / 2
    with pytest.raises(ValueError, match="NaN"):
        tc.kg.evaluate(with_tables(model, lambda table: table * torch.nan), GRAPH)


def test_relations_figures_average_to_the_whole_and_numbering_does_not_matter(model):
    each, whole = tc.kg.evaluate(model, GRAPH, by_relation=True), tc.kg.evaluate(model, GRAPH)
    assert sum(row["mrr"] * row["triples"] for row in each.values()) / len(GRAPH.test) == pytest.approx(whole["mrr"])
    reordered = tc.kg.Graph.from_triples(*(labels(GRAPH, split)[::-1] for split in ("train", "valid", "test")))
    assert tc.kg.evaluate(model, reordered) == pytest.approx(whole)


def test_questions_are_answered_by_label(model):
    assert {label[0] for label, _ in model.top_tails("2-3", "next", k=5)} == {"3"}
    assert {label[0] for label, _ in model.top_heads("next", "2-3", k=5)} == {"1"}
    assert model.top_relations("2-3", "4-0", k=1)[0][0] == "second"
    fitted = {tail for head, relation, tail in labels(GRAPH, "train") if (head, relation) == ("2-3", "next")}
    assert set(GRAPH.entities) - {label for label, _ in model.top_tails("2-3", "next", 99, new=True)} == fitted
    with pytest.raises(ValueError, match=r"no relation 'nxet'\. Did you mean 'next'"):
        model.top_tails("2-3", "nxet")


def test_the_test_triples_change_nothing(model):
    other = tc.kg.fit(replace(GRAPH, test=GRAPH.test[:0]), QUICK)
    assert torch.equal(get_scorer(other).entities, get_scorer(model).entities)


def test_an_interrupted_search_goes_on_to_the_same_model(tmp_path):
    solver, calls = tc.kg.N3(rank=4, max_epochs=6), itertools.count()

    def interrupt(_):
        if next(calls) % 3 == 2:
            raise StopIteration

    whole = tc.kg.fit(GRAPH, solver)
    while (
        resumed := tc.kg.fit(GRAPH, solver, progress=interrupt, checkpoint=tmp_path / "state")
    ).summary.status == "stopped":
        continue
    assert len({check.strength for check in whole.summary.history}) > 1
    assert [check.valid_mrr for check in resumed.summary.history] == [
        check.valid_mrr for check in whole.summary.history
    ]
    assert torch.equal(get_scorer(resumed).entities, get_scorer(whole).entities)
    with pytest.raises(ValueError, match="another seed"):
        tc.kg.fit(GRAPH, solver, seed=1, checkpoint=tmp_path / "state")
    with pytest.raises(ValueError, match=r"Open it with tensorcomp\.kg\.fit"):
        tc.load(tmp_path / "state" / "search.safetensors")


def test_a_time_limit_leaves_time_for_the_long_run(monkeypatch):
    monkeypatch.setattr("tensorcomp.kg.watch.read_clock", itertools.count(step=0.01).__next__)
    summary = tc.kg.fit(GRAPH, tc.kg.N3(rank=8), time_limit=20).summary
    assert (summary.status, summary.history[-1].phase) == ("time_limit", "fit")
    assert summary.seconds < 20.1


def test_drawn_splits_are_disjoint_seeded_and_leave_everything_a_training_triple():
    triples = [*ring_triples(), *((f"leaf {number}", f"rare {number}", "0-0") for number in range(50))]
    graph = tc.kg.load(triples, seed=3)
    assert sorted(triple for split in ("train", "valid", "test") for triple in labels(graph, split)) == sorted(triples)
    assert len(graph.valid) == len(graph.test) == round(len(triples) / 10)
    assert (len(graph.train[:, ::2].unique()), len(graph.train[:, 1].unique())) == (110, 53)
    assert torch.equal(tc.kg.load(triples, seed=3).test, graph.test)
    assert not mark_known(tc.kg.load(triples, seed=4).test, graph.test).all()


def test_the_most_frequent_entities_keep_their_triples():
    train = [("a", "r", "b"), ("b", "s", "c"), ("c", "t", "b"), ("c", "r", "d")]
    graph = tc.kg.Graph.from_triples(train, [("b", "t", "c"), ("a", "r", "c")]).most_frequent(2)
    assert (labels(graph, "train"), labels(graph, "valid"), graph.relations) == (
        train[1:3],
        [("b", "t", "c")],
        ("s", "t"),
    )


def test_labels_are_kept_however_the_files_were_saved(tmp_path):
    (tmp_path / "train.txt.gz").write_bytes(gzip.compress(b"007\tlives in\tNew York\r\n7\tlives in\tNA\r\n\r\n"))
    (tmp_path / "dev.tsv").write_bytes("head\trelation\ttail\n7\tlives in\tK\u00f6ln".encode("utf-16"))
    (tmp_path / "test.txt").write_text('"7"\t"lives in"\t"NA"\n')
    with pytest.warns(tc.DataWarning, match="1 of the test triples are also in train"):
        graph = tc.kg.load(tmp_path)
    assert graph.entities == ("007", "New York", "7", "NA", "K\u00f6ln")
    assert labels(graph, "valid") == [("7", "lives in", "K\u00f6ln")]


def test_openke_files_have_the_tail_before_the_relation(tmp_path):
    files = {"entity": "3\nb b\t1\na\t0\nc\t2", "relation": "2\nr\t0\ns\t1", "train": "1\n0 2 1", "valid": "1\n2 1 0"}
    for name, text in files.items():
        (tmp_path / f"{name}2id.txt").write_text(text)
    graph = tc.kg.load(tmp_path)
    assert labels(graph, "train") + labels(graph, "valid") == [("a", "s", "c"), ("c", "r", "b b")]
    for text, message in (("2\n0 2 1", "first line must count"), ("1\n0 1 2", "line 2.*relation below 2")):
        (tmp_path / "train2id.txt").write_text(text)
        with pytest.raises(ValueError, match=message):
            tc.kg.load(tmp_path)


@pytest.mark.parametrize(("text", "message"), [("a\tr\tb\na r b\n", "line 2: expected head"), ("", "no triples")])
def test_a_bad_file_of_triples_is_refused(tmp_path, text, message):
    (tmp_path / "all.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        tc.kg.load(tmp_path / "all.txt")


@pytest.mark.parametrize("name", ["Nations", "UMLS", "Kinships"])
def test_pykeens_evaluator_agrees_with_ours(name):
    from pykeen import datasets, evaluation

    dataset = getattr(datasets, name)(create_inverse_triples=name == "Nations")
    graph = tc.kg.load(dataset)
    shuffled = tc.kg.Graph.from_triples(*(labels(graph, split)[::-1] for split in ("train", "valid", "test")))
    model, state = tc.kg.fit(shuffled, replace(QUICK, max_epochs=2)), torch.get_rng_state()
    adapter = tc.integrations.PyKEENModel(model, dataset.training)
    assert torch.equal(torch.get_rng_state(), state)
    known = [dataset.training.mapped_triples, dataset.validation.mapped_triples]
    theirs = evaluation.RankBasedEvaluator().evaluate(
        adapter, dataset.testing.mapped_triples, batch_size=256, additional_filter_triples=known, use_tqdm=False
    )
    for measure, value in tc.kg.evaluate(model, graph).items():
        assert theirs.get_metric(measure) == pytest.approx(value, rel=1e-6)
