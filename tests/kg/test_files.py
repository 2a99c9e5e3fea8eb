"""Facts in the forms that people and other libraries keep them in. Each form must give the same graph."""

import itertools
import unicodedata

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc

TOWNS = [f"town{number}" for number in range(39)] + ["Total"]
FACTS = [
    (TOWNS[a], ("near", "serves")[(a + b) % 2], TOWNS[b])
    for a in range(40)
    for b in range(40)
    if (a // 8 + 1) % 5 == b // 8
]
ROLES = ["head", "relation", "tail"]


def list_facts(graph):
    labels = (graph.entities, graph.relations, graph.entities, graph.times)
    facts = torch.cat([graph.train, graph.valid, graph.test]).tolist()
    return {tuple(labels[column][number] for column, number in enumerate(fact)) for fact in facts}


def write(path, rows, delimiter="\t"):
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return path


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "|", " ", "   ", ", "])
@pytest.mark.parametrize(
    "header",
    [[], [["head_id", "relation_id", "tail_id"]], [["# my facts"], ["s", "p", "o"]], [["All", "my", "facts"], ROLES]],
)
def test_any_delimiter_and_header_gives_the_same_facts(tmp_path, delimiter, header):
    assert list_facts(tc.kg.load(write(tmp_path / "facts.txt", header + FACTS, delimiter))) == set(FACTS)


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "frame"])
def test_named_columns_may_have_any_order_and_company(tmp_path, form):
    facts = [
        *((head.replace("town", "town "), relation, tail.replace("town", "town ")) for head, relation, tail in FACTS),
        ('Springfield, "East"', "near", "007"),
    ]
    frame = pd.DataFrame(facts, columns=["Source", "Edge type", "Target"]).assign(weight=0.5).iloc[:, [3, 2, 0, 1]]
    path = tmp_path / f"facts.{form}"
    if form != "frame":
        getattr(frame, f"to_{form}".replace("xlsx", "excel"))(path, index=False)
    assert list_facts(tc.kg.load(frame if form == "frame" else path)) == set(facts)


@pytest.mark.parametrize("order", [(0, 2, 1), (1, 0, 2)])
@pytest.mark.parametrize("numbered", [False, True])
def test_the_relations_column_is_found_and_can_be_overruled(tmp_path, order, numbered):
    facts = [(str(TOWNS.index(h)), str(len(r) % 3), str(TOWNS.index(t))) for h, r, t in FACTS] if numbered else FACTS
    rows = [tuple(fact[column] for column in order) for fact in facts]
    path = write(tmp_path / "facts.txt", rows)
    with pytest.warns(tc.DataWarning, match=f"read as {', '.join(ROLES[column] for column in order)}"):
        assert list_facts(tc.kg.load(path)) == set(facts)
    assert list_facts(tc.kg.load(path, columns=ROLES)) == set(rows)


def test_two_kinds_of_entity_leave_only_a_doubt_of_the_order(tmp_path):
    rows = [(f"drug{a}", f"protein{b}", ("binds", "blocks")[b % 2]) for a in range(9) for b in range(50)]
    with pytest.warns(tc.DataWarning, match=r'50 relations, and only 2 tails.*"head", "tail", "relation"'):
        tc.kg.load(write(tmp_path / "facts.txt", rows))


def test_more_relations_than_entities_are_no_fault(tmp_path):
    facts = [(f"n{a}", f"r{r}", f"n{b}") for a, r, b in itertools.product(range(5), range(30), range(5))]
    assert list_facts(tc.kg.load(write(tmp_path / "facts.txt", facts))) == set(facts)


def test_a_header_of_unknown_words_is_noticed_in_every_split(tmp_path):
    for name, part in (("train", FACTS[20:]), ("valid", FACTS[:10]), ("test", FACTS[10:20])):
        write(tmp_path / f"{name}.csv", [("Ort", "Bezug", "Ziel"), *part], ",")
    with pytest.warns(tc.DataWarning, match="Ort, Bezug, Ziel, is taken for a header"):
        assert list_facts(tc.kg.load(tmp_path)) == set(FACTS)
    assert "Bezug" in tc.kg.load(tmp_path / "train.csv", header=False).relations


def test_a_confidence_is_no_time(tmp_path):
    path = write(tmp_path / "facts.tsv", [(*fact, (place + 1) / 999) for place, fact in enumerate(FACTS)])
    with pytest.warns(tc.DataWarning, match="confidence"):
        assert list_facts(tc.kg.load(path)) == set(FACTS)
    assert len(tc.kg.load(path, columns=[*ROLES, "time"]).times) == len(FACTS)
    with pytest.warns(tc.DataWarning, match="Every row counts as true"):
        tc.kg.load(write(path, [(*fact, (-1) ** place) for place, fact in enumerate(FACTS)]))


@pytest.mark.parametrize(("name", "times"), [("when", ("2000", "2001")), ("combined_score", ())])
def test_a_fourth_column_of_an_unknown_name_is_the_time_unless_that_name_denies_it(name, times):
    frame = pd.DataFrame(FACTS, columns=ROLES).assign(**{name: 2000 + np.arange(len(FACTS)) % 2})
    assert tc.kg.load(frame).times == times


def test_n_triples_keep_their_literals_and_blank_nodes(tmp_path):
    lines = ["# a dump", *(" ".join(f"<x:{label}>" for label in fact) + " ." for fact in FACTS)]
    lines += ['_:b1\t<x:name>\t"A \\"b\\" . c"@en-GB\t. # so']
    graph = tc.kg.load(write(tmp_path / "facts.nt", zip(lines)))
    expected = {tuple(f"x:{label}" for label in fact) for fact in FACTS}
    assert list_facts(graph) == expected | {("_:b1", "x:name", '"A \\"b\\" . c"@en-GB')}
    with pytest.raises(ValueError, match="line 3: expected three terms"):
        tc.kg.load(write(tmp_path / "facts.nt", zip([*lines[:2], "<x:a> <x:b> ."])))


def test_labels_that_differ_only_in_spelling_get_a_warning(tmp_path):
    rows = [("Zo\u00eb", "likes", "Bob"), (unicodedata.normalize("NFD", "Zo\u00eb"), "likes", "Cy")]
    with pytest.warns(tc.DataWarning, match="in the entities"):
        tc.kg.load(write(tmp_path / "facts.tsv", rows))


@pytest.mark.parametrize("library", ["LibKGE", "RE-Net"])
def test_a_folder_of_numbers_gets_its_names(tmp_path, library):
    kinds = {"entity": TOWNS, "relation": ["near", "serves"]}
    numbered = [(TOWNS.index(h), kinds["relation"].index(r), TOWNS.index(t)) for h, r, t in FACTS]
    for name, part in (("train", numbered[20:]), ("valid", numbered[:10]), ("test", numbered[10:20])):
        if library == "LibKGE":
            write(tmp_path / f"{name}.del", part)
        else:
            write(tmp_path / f"{name}.txt", [(*fact, 24, 0) for fact in part])
    for kind, labels in kinds.items():
        if library == "LibKGE":
            write(tmp_path / f"{kind}_ids.del", enumerate(labels))
        else:
            write(tmp_path / f"{kind}2id.txt", zip(labels, itertools.count()))
    assert list_facts(tc.kg.load(tmp_path)) == {fact + ("24",) * (library == "RE-Net") for fact in FACTS}


def test_a_folder_that_pykeen_wrote_is_its_data_set(tmp_path):
    from pykeen.datasets import Nations

    Nations().to_directory_binary(tmp_path)
    ours, theirs = tc.kg.load(tmp_path), tc.kg.load(Nations())
    assert (ours.entities, ours.relations) == (theirs.entities, theirs.relations)
    assert all(torch.equal(getattr(ours, name), getattr(theirs, name)) for name in ("train", "valid", "test"))


def test_ogbs_splits_keep_their_numbers_within_each_type():
    train = {"head": np.array([0, 2]), "relation": np.array([1, 0]), "tail": np.array([1, 0])}
    test = {"head": [1], "relation": [1], "tail": [0], "tail_neg": np.array([[3, 1]])}
    assert tc.kg.load({"train": train, "valid": test}).train.tolist() == [[0, 1, 1], [2, 0, 0]]
    train |= {"head_type": ["gene", "drug"], "tail_type": ["gene", "gene"]}
    test |= {"head_type": ["drug"], "tail_type": ["gene"]}
    graph = tc.kg.load({"train": train, "valid": test})
    assert list_facts(graph) == {("gene:0", "1", "gene:1"), ("drug:2", "0", "gene:0"), ("drug:1", "1", "gene:0")}
    best = graph.entities.index("gene:3")
    found = tc.kg.evaluate(lambda triples: triples[:, 2] == best, graph, "valid", targets="tail", negatives=test)
    assert found["mean_rank"] == 2.5


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (FACTS, {"columns": ["head", "tail"]}, "columns must list"),
        (FACTS, {"columns": [*ROLES, "time"]}, "line 1: expected head, relation, tail and time"),
        ([(*fact, place, place) for place, fact in enumerate(FACTS)], {}, "5 columns. Say which is which"),
        ([*FACTS[:5], ("a", "", "b")], {}, "line 6: expected head"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, rows, options, message):
    with pytest.raises(ValueError, match=message):
        tc.kg.load(write(tmp_path / "facts.tsv", rows), **options)
