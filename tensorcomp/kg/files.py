"""Reading files of facts, as labels between tabs or as OpenKE's numbers, and answering files of queries."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.io.text import read_text
from tensorcomp.kg.graph import SPLITS, Graph, complete_splits, parse_time
from tensorcomp.kg.model import Model
from tensorcomp.kg.scorers import COLUMNS, TIME
from tensorcomp.support.files import replace_atomically

STEMS = {"train": "train(ing)?", "valid": "valid(ation)?|val|dev", "test": "test(ing)?"}
# What a header may call each column of a fact, in the facts' own order.
COLUMN_NAMES = (
    ("head", "subject", "source"),
    ("relation", "predicate"),
    ("tail", "object", "target"),
    ("time", "timestamp", "date", "day", "year"),
)
COLUMN_NAMED = {name: column for column, names in enumerate(COLUMN_NAMES) for name in names}
# Deleted from the ends of a label. Spaces within it are kept.
PADDING = " \u00a0"
# Stands for the label that a query asks for.
OPEN = "?"


def load(source: Any, seed: int = 0, *, encoding: str | None = None) -> Graph:
    """Load a knowledge graph.

    Args:
        source: a folder of train, valid and test files, one file, label triples, or a PyKEEN dataset. A fourth
            column is the time.
        seed: decides the splits that are not given, as in `Graph.from_triples`.
        encoding: that of the files. None detects it.

    Returns:
        The `Graph`.

    Raises:
        ValueError: if a folder has no file of training triples, or a line is not a fact.

    Example:
        >>> tc.kg.load([(number, "precedes", number + step) for number in range(20) for step in (1, 2, 3)])
        Graph(23 entities, 1 relations; triples: 48 train, 6 valid, 6 test)
    """
    if hasattr(source, "training"):
        return Graph.from_pykeen(source, seed)
    if not isinstance(source, str | os.PathLike):
        return Graph.from_triples(source, seed=seed)
    path = Path(source).expanduser()
    if not path.is_dir():
        if re.match(r"\w+2id\.", path.name):
            raise ValueError(f"{path} is one of OpenKE's files, whose order is head, tail, relation. Give its folder.")
        return Graph.from_triples(_read_facts(path, encoding), seed=seed)
    if files := _find_splits(path, ""):
        return Graph.from_triples(**{name: _read_facts(file, encoding) for name, file in files.items()}, seed=seed)
    if files := _find_splits(path, "2id"):
        entities, relations = (_read_openke_labels(path, kind, encoding) for kind in ("entity", "relation"))
        splits = {name: _read_openke_triples(file, len(entities), len(relations)) for name, file in files.items()}
        return Graph(entities, relations, *complete_splits(splits, seed))
    raise ValueError(f"{path} has no file of training triples, such as train.txt, train.tsv.gz or train2id.txt")


def load_splits(path: Path, given: dict[str, Path], seed: int, encoding: str | None) -> Graph:
    """Load a graph as `load` does, but with these files for its "valid" or its "test" facts."""
    if not given:
        return load(path, seed, encoding=encoding)
    files = _find_splits(path, "") if path.is_dir() else {"train": path}
    if not files:
        raise ValueError(f"{path} has no file of training triples, such as train.txt")
    facts = {name: _read_facts(file, encoding) for name, file in (files | given).items()}
    return Graph.from_triples(**facts, seed=seed)


def _find_file(folder: Path, stem: str) -> Path | None:
    """Find the one file whose name matches the pattern `stem`, apart from a prefix and its suffixes."""
    pattern = rf"(.*[-_.])?({stem})(\.(txt|tsv|csv))?(\.gz)?"
    found = sorted(file for file in folder.iterdir() if re.fullmatch(pattern, file.name.lower()) and file.is_file())
    found = [file for file in found if not file.name.startswith(".")]
    if len(found) > 1:
        raise ValueError(f"{folder} has both {found[0].name} and {found[1].name}. Keep one of them there.")
    return found[0] if found else None


def _find_splits(folder: Path, ending: str) -> dict[str, Path]:
    """Find the file of each split whose stem has this `ending`. Without a training file, return none of them."""
    files = {name: file for name in SPLITS if (file := _find_file(folder, f"({STEMS[name]}){ending}"))}
    return files if "train" in files else {}


def _read_lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Return the number and the text of each line that is not blank."""
    try:
        text = read_text(path, encoding).content.decode()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def read_labels(path: Path, encoding: str | None) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the labels of each line but a header, in the order of head, relation, tail and time."""
    order = None
    for place, (number, line) in enumerate(_read_lines(path, encoding)):
        labels = _split_line(line)
        if place == 0 and _is_header(labels):
            order = _find_column_order(labels, path)
        elif order is not None and len(labels) == len(order):
            yield number, [labels[column] for column in order]
        elif order is None or order == sorted(order):
            yield number, labels
        else:
            raise ValueError(f"{path}, line {number}: expected the header's {len(order)} labels, got {line[:80]!r}")


def _split_line(line: str) -> list[str]:
    """Split a line into its labels, without their padding or quotes."""
    labels = [label.strip(PADDING) for label in line.rstrip("\t" + PADDING).split("\t")]
    if all(len(label) > 1 and label[0] == label[-1] == '"' for label in labels):  # as spreadsheets may save them
        return [label[1:-1].replace('""', '"') for label in labels]
    return labels


def _is_header(labels: list[str]) -> bool:
    """Return whether each label names a different column, and one of them the relation."""
    columns = {COLUMN_NAMED.get(label.lower()) for label in labels}
    return None not in columns and len(columns) == len(labels) and COLUMN_NAMED["relation"] in columns


def _find_column_order(header: list[str], path: Path) -> list[int]:
    """Return where the head, the relation, the tail and any time stand in a line."""
    columns = [COLUMN_NAMED[name.lower()] for name in header]
    for needed in ("head", "tail"):
        if COLUMN_NAMED[needed] not in columns:
            raise ValueError(f"{path}: the header names {', '.join(header)}, but no {needed}")
    return [columns.index(column) for column in sorted(columns)]


def _read_facts(path: Path, encoding: str | None) -> Iterator[list[str]]:
    """Yield the labels of each fact in a file. The first fact decides whether all have a time."""
    timed = None
    for number, labels in read_labels(path, encoding):
        if timed is None:
            timed = len(labels) == 4
        try:
            _check_fact(labels, timed)
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        yield labels


def _check_fact(labels: list[str], timed: bool) -> None:
    if len(labels) != (4 if timed else 3) or not all(labels):
        expected = "head, relation, tail and time" if timed else "head, relation and tail"
        line = "\t".join(labels)
        raise ValueError(f"expected {expected} between tabs, got {line[:80]!r}")
    if timed:
        parse_time(labels[3])


def _read_openke_lines(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    """Return the lines of an OpenKE file after the first, which says how many they are."""
    lines = list(_read_lines(path, encoding))
    if not lines or lines[0][1].strip() != str(len(lines) - 1):
        raise ValueError(f"{path}: the first line must count the {max(len(lines) - 1, 0)} others. Is the file whole?")
    return lines[1:]


def _read_openke_labels(folder: Path, kind: str, encoding: str | None) -> tuple[str, ...]:
    """Read the labels of OpenKE's entities or relations, in the order of their numbers."""
    if (path := _find_file(folder, f"{kind}2id")) is None:
        raise ValueError(f"{folder} has OpenKE's triples, but no {kind}2id.txt")
    lines = _read_openke_lines(path, encoding)
    labels: dict[int, str] = {}
    for number, line in lines:
        pair = re.fullmatch(r"(.*\S)\s+(\d+)", line.strip())
        if not pair or int(pair[2]) in labels or int(pair[2]) >= len(lines):
            raise ValueError(
                f"{path}, line {number}: expected a label and a new number below {len(lines)}, got {line!r}"
            )
        labels[int(pair[2])] = pair[1]
    return tuple(label for _, label in sorted(labels.items()))


def _read_openke_triples(path: Path, entities: int, relations: int) -> Tensor:
    """Read OpenKE's lines of head, tail and relation, and return them as (count, 3) in our order of columns."""
    triples = []
    for number, line in _read_openke_lines(path, None):
        cells = [int(cell) if cell.isdecimal() else entities + relations for cell in line.split()]
        if len(cells) != 3 or max(cells[:2]) >= entities or cells[2] >= relations:
            rule = f"head and tail below {entities}, then relation below {relations}"
            raise ValueError(f"{path}, line {number}: expected {rule}, got {line[:80]!r}")
        triples.append(cells)
    return torch.tensor(triples, dtype=torch.int64, device="cpu").view(-1, 3)[:, [0, 2, 1]]


class Query(NamedTuple):
    """One line of a file of queries: a fact with one label left open."""

    place: str  # for messages
    labels: list[str]


def read_queries(path: Path, timed: bool, encoding: str | None = None) -> list[Query]:
    """Read a file whose lines are as in a file of facts, each with one question mark."""
    names = list(COLUMNS) if timed else list(COLUMNS)[:TIME]
    queries = []
    for number, labels in read_labels(path, encoding):
        place = f"{path}, line {number}"
        if len(labels) != len(names) or labels.count(OPEN) != 1:
            raise ValueError(f"{place}: expected {', '.join(names)} between tabs, one of them {OPEN}, got {labels}")
        queries.append(Query(place, labels))
    if not queries:
        raise ValueError(f"{path} holds no queries")
    return queries


def write_answers(model: Model, queries: list[Query], k: int, target: Path) -> None:
    """Write a table of the `k` likeliest answers to each query, leaving out the facts that the model was fitted to."""
    import pyarrow as pa

    from tensorcomp.io.tables.text_tables import write_rows

    rows = []
    for count, (place, labels) in enumerate(queries, 1):
        column = labels.index(OPEN)
        try:
            answers = model._find_likeliest([*labels, None][: TIME + 1], column, k, new=True)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        for rank, (answer, score) in enumerate(answers, 1):
            rows.append([str(count), *labels[:column], answer, *labels[column + 1 :], str(rank), f"{score:.6g}"])
    header = ["query", *list(COLUMNS)[: len(queries[0].labels)], "rank", "score"]
    columns = [pa.array([row[place] for row in rows], pa.string()) for place in range(len(header))]
    with replace_atomically(target) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, header, columns)
