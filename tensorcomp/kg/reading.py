"""Files of triples: labels between tabs, or OpenKE's numbers."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tensorcomp.io.text import read_text
from tensorcomp.kg.graph import SPLITS, Graph, with_all_splits
from tensorcomp.kg.numbering import moment_of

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


def load(source: Any, seed: int = 0, *, encoding: str | None = None) -> Graph:
    """A graph from a folder of train, valid and test files, from one file, from label triples or from a PyKEEN dataset.

    A fourth column is time. Splits that are not given are drawn by `seed`, as in `Graph.from_triples`.
    """
    if hasattr(source, "training"):
        return Graph.from_pykeen(source, seed)
    if not isinstance(source, str | os.PathLike):
        return Graph.from_triples(source, seed=seed)
    path = Path(source).expanduser()
    if not path.is_dir():
        if re.match(r"\w+2id\.", path.name):
            raise ValueError(f"{path} is one of OpenKE's files, whose order is head, tail, relation. Give its folder.")
        return Graph.from_triples(_labelled(path, encoding), seed=seed)
    if files := _splits_in(path, ""):
        return Graph.from_triples(**{name: _labelled(file, encoding) for name, file in files.items()}, seed=seed)
    if files := _splits_in(path, "2id"):
        entities, relations = (_labels(path, kind, encoding) for kind in ("entity", "relation"))
        splits = {name: _numbered(file, len(entities), len(relations)) for name, file in files.items()}
        return Graph(entities, relations, *with_all_splits(splits, seed))
    raise ValueError(f"{path} has no file of training triples, such as train.txt, train.tsv.gz or train2id.txt")


def _find(folder: Path, stem: str) -> Path | None:
    pattern = rf"(.*[-_.])?({stem})(\.(txt|tsv|csv))?(\.gz)?"
    found = sorted(file for file in folder.iterdir() if re.fullmatch(pattern, file.name.lower()) and file.is_file())
    found = [file for file in found if not file.name.startswith(".")]
    if len(found) > 1:
        raise ValueError(f"{folder} has both {found[0].name} and {found[1].name}. Keep one of them there.")
    return found[0] if found else None


def _splits_in(folder: Path, ending: str) -> dict[str, Path]:
    files = {name: file for name in SPLITS if (file := _find(folder, f"({STEMS[name]}){ending}"))}
    return files if "train" in files else {}


def _lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    try:
        text = read_text(path, encoding).content.decode()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def cells_in(path: Path, encoding: str | None) -> Iterator[tuple[int, list[str]]]:
    """The number and the labels of each line but a header, in the order of head, relation, tail and time."""
    order = None
    for place, (number, line) in enumerate(_lines(path, encoding)):
        labels = _cells(line)
        if place == 0 and _is_header(labels):
            order = _column_order(labels, path)
        elif order is not None and len(labels) == len(order):
            yield number, [labels[column] for column in order]
        elif order is None or order == sorted(order):
            yield number, labels
        else:
            raise ValueError(f"{path}, line {number}: expected the header's {len(order)} labels, got {line[:80]!r}")


def _cells(line: str) -> list[str]:
    labels = [label.strip(PADDING) for label in line.rstrip("\t" + PADDING).split("\t")]
    if all(len(label) > 1 and label[0] == label[-1] == '"' for label in labels):  # as spreadsheets may save them
        return [label[1:-1].replace('""', '"') for label in labels]
    return labels


def _is_header(labels: list[str]) -> bool:
    """Whether each label names a different column, and one of them the relation."""
    columns = {COLUMN_NAMED.get(label.lower()) for label in labels}
    return None not in columns and len(columns) == len(labels) and COLUMN_NAMED["relation"] in columns


def _column_order(header: list[str], path: Path) -> list[int]:
    """Where the head, the relation, the tail and any time stand in a line."""
    columns = [COLUMN_NAMED[name.lower()] for name in header]
    for needed in ("head", "tail"):
        if COLUMN_NAMED[needed] not in columns:
            raise ValueError(f"{path}: the header names {', '.join(header)}, but no {needed}")
    return [columns.index(column) for column in sorted(columns)]


def _labelled(path: Path, encoding: str | None) -> Iterator[list[str]]:
    timed = None
    for number, labels in cells_in(path, encoding):
        if timed is None:
            timed = len(labels) == 4
        try:
            _check_fact(labels, timed)
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        yield labels


def _check_fact(labels: list[str], timed: bool) -> None:
    if len(labels) != (4 if timed else 3) or not all(labels):
        expected, line = "head, relation, tail and time" if timed else "head, relation and tail", "\t".join(labels)
        raise ValueError(f"expected {expected} between tabs, got {line[:80]!r}")
    if timed:
        moment_of(labels[3])


def _counted(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    """The lines of an OpenKE file after the first, which says how many they are."""
    lines = list(_lines(path, encoding))
    if not lines or lines[0][1].strip() != str(len(lines) - 1):
        raise ValueError(f"{path}: the first line must count the {max(len(lines) - 1, 0)} others. Is the file whole?")
    return lines[1:]


def _labels(folder: Path, kind: str, encoding: str | None) -> tuple[str, ...]:
    if (path := _find(folder, f"{kind}2id")) is None:
        raise ValueError(f"{folder} has OpenKE's triples, but no {kind}2id.txt")
    lines, labels = _counted(path, encoding), dict[int, str]()
    for number, line in lines:
        pair = re.fullmatch(r"(.*\S)\s+(\d+)", line.strip())
        if not pair or int(pair[2]) in labels or int(pair[2]) >= len(lines):
            raise ValueError(
                f"{path}, line {number}: expected a label and a new number below {len(lines)}, got {line!r}"
            )
        labels[int(pair[2])] = pair[1]
    return tuple(label for _, label in sorted(labels.items()))


def _numbered(path: Path, entities: int, relations: int) -> Tensor:
    triples = []
    for number, line in _counted(path, None):
        cells = [int(cell) if cell.isdecimal() else entities + relations for cell in line.split()]
        if len(cells) != 3 or max(cells[:2]) >= entities or cells[2] >= relations:
            rule = f"head and tail below {entities}, then relation below {relations}"
            raise ValueError(f"{path}, line {number}: expected {rule}, got {line[:80]!r}")
        triples.append(cells)
    return torch.tensor(triples, dtype=torch.int64, device="cpu").view(-1, 3)[:, [0, 2, 1]]
