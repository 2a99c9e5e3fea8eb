"""Facts with a time: their order, their model, their ranks against brute force, and their queries."""

import csv
import datetime
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import tensorcomp as tc
from tensorcomp.kg import n3
from tensorcomp.kg.model import get_scorer

# Each of four groups meets the next in the first six months, and the one before it in the last six.
FACTS = [
    (f"{group}-{head}", "meets", f"{(group + (1 if month <= 6 else -1)) % 4}-{tail}", f"2020-{month:02}-01")
    for month in (7, 1, 12, 2, 8, 3, 9, 4, 10, 5, 11, 6)
    for group, head, tail in np.ndindex(4, 5, 5)
]
GRAPH = tc.kg.load(FACTS)
QUICK = tc.kg.N3(rank=8, strength=0.01, relation_weight=0, max_epochs=12)


@pytest.fixture(scope="module")
def model():
    return tc.kg.fit(GRAPH, QUICK)


def written(name, facts):
    Path(name).write_text("".join("\t".join(fact) + "\n" for fact in facts))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["10", "9", "-2", "9.0"], ("-2", "9", "10")),
        (["2020-03", "2019-12-31", datetime.date(2020, 3, 1)], ("2019-12-31", "2020-03-01")),
        (["2020-01-01T10:00+05:00", "2020-01-01T06:00Z"], ("2020-01-01T05:00:00", "2020-01-01T06:00:00")),
    ],
)
def test_times_are_put_in_order_and_equal_ones_merged(times, expected):
    graph = tc.kg.Graph.from_triples([("a", "r", number, time) for number, time in enumerate(times)], [])
    assert graph.times == expected
    assert graph.train[:, 3].max() == len(expected) - 1


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (("a", "r", "c", "spring"), 'line 2: the time "spring" cannot be ordered'),
        (("a", "r", "c", "nan"), "cannot be ordered"),
        (("a", "r", "c", "01/02/2020"), "cannot be ordered"),
        (("a", "r", "c", "2020-01-01"), "numbers or dates, not both"),
        (("a", "r", "c"), "line 2: expected head, relation, tail and time"),
    ],
)
def test_a_time_that_cannot_be_ordered_is_refused(tmp_path, second, message):
    written(tmp_path / "facts.tsv", [("a", "r", "b", "3"), second])
    with pytest.raises(ValueError, match=message):
        tc.kg.load(tmp_path / "facts.tsv")


def test_answers_depend_on_the_time(model):
    assert {label[0] for label, _ in model.top_tails("1-0", "meets", 5, time="2020-02-01")} == {"2"}
    assert {label[0] for label, _ in model.top_tails("1-0", "meets", 5, time=datetime.date(2020, 11, 1))} == {"0"}
    assert {label[0] for label, _ in model.top_heads("meets", "1-0", 5, time="2020-02")} == {"0"}
    assert max(label for label, _ in model.top_times("1-0", "meets", "2-3", 6)) == "2020-06-01"
    for time, message in ((None, "needs one"), ("2021-01-01", "run from 2020-01-01 to 2020-12-01")):
        with pytest.raises(ValueError, match=message):
            model.top_tails("1-0", "meets", time=time)


@pytest.mark.parametrize(("target", "column"), [("head", 0), ("tail", 2), ("time", 3)])
def test_ranks_are_filtered_by_the_facts_of_the_same_time(model, target, column):
    known, ranks = set(map(tuple, torch.cat([GRAPH.train, GRAPH.valid, GRAPH.test]).tolist())), []
    for fact, scores in zip(GRAPH.test.tolist(), get_scorer(model).score(GRAPH.test, column).tolist(), strict=True):
        rivals = (at for at in range(len(scores)) if (*fact[:column], at, *fact[column + 1 :]) not in known)
        ranks.append(1 + sum(scores[at] > scores[fact[column]] for at in rivals))
    assert tc.kg.evaluate(model, GRAPH, targets=[target])["mean_rank"] == pytest.approx(np.mean(ranks))


@pytest.mark.parametrize("solver", [replace(QUICK, paths=True), tc.VariationalCP(tol=1e-2)], ids=["N3", "tensor"])
def test_a_timed_model_is_learned_and_saved(solver, tmp_path):
    model = tc.kg.fit(GRAPH, solver, negatives=2)
    model.save(tmp_path / "model")
    scores = tc.kg.evaluate(model, GRAPH)
    assert scores["mrr"] > 0.8
    assert tc.kg.evaluate(tc.kg.load_model(tmp_path / "model"), GRAPH) == scores


def test_many_times_share_periods(monkeypatch):
    monkeypatch.setattr(n3, "MOST_PERIODS", 4)
    model = tc.kg.fit(GRAPH, QUICK)
    assert len(get_scorer(model).periods) == 4
    assert tc.kg.evaluate(model, GRAPH)["mrr"] > 0.9


def test_a_timed_fit_goes_on_from_its_checkpoint(model, tmp_path):
    def interrupt(_):
        raise StopIteration

    assert tc.kg.fit(GRAPH, QUICK, progress=interrupt, checkpoint=tmp_path).summary.status == "stopped"
    assert torch.equal(get_scorer(tc.kg.fit(GRAPH, QUICK, checkpoint=tmp_path)).periods, get_scorer(model).periods)


def test_the_command_answers_queries_from_a_fit_and_from_a_saved_model(run):
    written("facts.tsv", [fact for fact in FACTS if fact[:3] != ("1-0", "meets", "2-3")])
    written("wanted.tsv", [("1-0", "meets", "?", "2020-02-01"), ("1-0", "meets", "2-3", "?")])
    quick = "solver=n3", "solver.rank=8", "solver.max_epochs=12", "solver.strength=0.01", "solver.relation_weight=0"
    assert (
        "12 times" in run("dataset=kg", "dataset.path=facts.tsv", *quick, "queries=wanted.tsv", "top=3", "output=a").out
    )
    run("model=a/model.safetensors", "queries=wanted.tsv", "top=3", "output=b")
    rows = list(csv.DictReader(Path("b/predictions.csv").read_text().splitlines()))
    assert Path("a/predictions.csv").read_text() == Path("b/predictions.csv").read_text()
    assert "2-3" in [row["tail"] for row in rows if row["query"] == "1"]
    assert [row["time"] < "2020-07" for row in rows if row["query"] == "2"] == [True] * 3
    written("wanted.tsv", [("1-0", "meets", "?")])
    with pytest.raises(SystemExit, match=r"line 1: expected head, relation, tail, time"):
        run("model=a/model.safetensors", "queries=wanted.tsv", "output=c")
