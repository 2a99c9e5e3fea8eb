"""A header in a file of facts says which column is which."""

import itertools

import pytest

import tensorcomp as tc
from tensorcomp.kg.queries import read_queries

NAMES = ("Subject", "predicate", "OBJECT", "year")
FACTS = [("Ann", "visits", "Rome", "2014"), ("Bob", "meets", "Ann", "2015"), ("Bob", "visits", "Rome", "2016")]


def written(folder, rows):
    path = folder / "facts.tsv"
    path.write_text("".join("\t".join(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("width", [3, 4])
def test_the_columns_may_stand_in_any_order(tmp_path, width):
    for order in itertools.permutations(range(width)):
        graph = tc.kg.load(written(tmp_path, [[row[column] for column in order] for row in (NAMES, *FACTS)]))
        labels = (graph.entities, graph.relations, graph.entities, graph.times)
        facts = [*graph.train.tolist(), *graph.valid.tolist(), *graph.test.tolist()]
        found = {tuple(labels[column][number] for column, number in enumerate(fact)) for fact in facts}
        assert found == {fact[:width] for fact in FACTS}


def test_queries_follow_their_header_too(tmp_path):
    (query,) = read_queries(written(tmp_path, [("tail", "head", "relation"), ("?", "Ann", "visits")]), timed=False)
    assert query.labels == ["Ann", "visits", "?"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("head", "relation", "time"), ("Ann", "visits", "2014")], "head, relation, time, but no tail"),
        ([("tail", "head", "relation"), ("Rome", "Ann", "visits", "2014")], "line 2: expected the header's 3 labels"),
    ],
)
def test_a_header_that_does_not_fit_is_an_error(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        tc.kg.load(written(tmp_path, rows))


def test_a_first_fact_of_such_words_is_no_header(tmp_path):
    assert tc.kg.load(written(tmp_path, [("head", "object", "tail")])).relations == ("object",)
