"""The folders of a graph: finding its splits' files, and reading those that other libraries write in numbers."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor

from tensorcomp.io.source import ReadOptions
from tensorcomp.io.text import read_text
from tensorcomp.kg.graph import SPLITS, Graph, complete_splits
from tensorcomp.kg.rows import list_lines

STEMS = {"train": "train(ing)?", "valid": "valid(ation)?|val|dev", "test": "test(ing)?"}
# The suffixes of a split's file. A folder may hold the same facts in several forms, and the first form is taken.
PLAIN = r"(\.(txt|tsv|csv))?"
NUMBERED = r"\.del"
FORMS = (PLAIN, r"\.parquet", r"\.n[tq]", r"\.xlsx", NUMBERED)
PYKEEN_FACTS = "numeric_triples.tsv.gz"


def find_splits(folder: Path, ending: str = "") -> dict[str, Path]:
    """Find the file of each split whose stem has this `ending`. Without a training file, return none of them."""
    for form in FORMS:
        if _find_file(folder, f"({STEMS['train']}){ending}", form):
            files = {name: _find_in_any_form(folder, f"({STEMS[name]}){ending}", form) for name in SPLITS}
            return {name: file for name, file in files.items() if file}
    return {}


def _find_in_any_form(folder: Path, stem: str, preferred: str) -> Path | None:
    """Find a split's file in the `preferred` form, or else in any other that holds labels as it does."""
    others = () if preferred == NUMBERED else (form for form in FORMS if form != NUMBERED)
    return next(filter(None, (_find_file(folder, stem, form) for form in (preferred, *others))), None)


def read_numbered_folder(folder: Path, seed: int, options: ReadOptions) -> Graph | None:
    """Read a folder of OpenKE's or of PyKEEN's, in its own numbering. Return None if it is neither."""
    if files := find_splits(folder, "2id"):
        entities, relations = (_read_openke_labels(folder, kind, options.encoding) for kind in ("entity", "relation"))
        splits = {name: _read_openke_triples(file, len(entities), len(relations)) for name, file in files.items()}
        return Graph(entities, relations, *complete_splits(splits, seed), notes=("OpenKE's numbers",))
    parts = {"train": ("training", "training_triples", "."), "valid": ("validation",), "test": ("testing",)}
    files = {name: file for name in SPLITS for part in parts[name] if (file := folder / part / PYKEEN_FACTS).is_file()}
    if "train" not in files:
        return None
    splits = {name: _parse_triples(file, _read_lines(file, None)[1:]) for name, file in files.items()}
    counts = torch.cat(list(splits.values())).amax(0).add(1).tolist()
    entities = _read_pykeen_labels(files["train"].with_name("entity_to_id.tsv.gz"), max(counts[::2]))
    relations = _read_pykeen_labels(files["train"].with_name("relation_to_id.tsv.gz"), counts[1])
    return Graph(entities, relations, *complete_splits(splits, seed), notes=("PyKEEN's numbers",))


def read_names(train: Path, width: int, kind: str, encoding: str | None) -> dict[str, str]:
    """Return the names of the numbers of one `kind`, "entity" or "relation", from beside a file of `width` columns.

    LibKGE lists a number and then its name. RE-Net, whose facts have five columns, lists a name and then its number.
    A name that several numbers share gets the number after it.
    """
    if train.suffix == ".del" and (path := train.with_name(f"{kind}_ids.del")).is_file():
        names = dict(line.partition("\t")[::2] for _, line in _read_lines(path, encoding))
    elif width == 5 and (path := train.with_name(f"{kind}2id.txt")).is_file():
        pairs = (line.split("\t") for _, line in _read_lines(path, encoding))
        names = {pair[1].strip(): pair[0] for pair in pairs if len(pair) > 1}
    else:
        return {}
    counts = Counter(names.values())
    return {number: name if counts[name] == 1 else f"{name} ({number})" for number, name in names.items() if name}


def _find_file(folder: Path, stem: str, form: str = PLAIN) -> Path | None:
    """Find the one file whose name matches the pattern `stem`, apart from a prefix and the suffixes of a `form`."""
    pattern = rf"(.*[-_.])?({stem}){form}(\.gz)?"
    found = sorted(file for file in folder.iterdir() if re.fullmatch(pattern, file.name.lower()) and file.is_file())
    found = [file for file in found if not file.name.startswith(".")]
    if len(found) > 1:
        raise ValueError(f"{folder} has both {found[0].name} and {found[1].name}. Keep one of them there.")
    return found[0] if found else None


def _read_lines(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    try:
        return list_lines(read_text(path, encoding).content)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_pykeen_labels(path: Path, count: int) -> tuple[str, ...]:
    """Read the labels that PyKEEN lists by number. Without the file, the `count` numbers stand for themselves."""
    from tensorcomp.io.tables.delimited import split_rows

    if not path.is_file():
        return tuple(map(str, range(count)))
    _, *rows = (cells for _, cells in split_rows(read_text(path, None).content, "\t"))
    labels = {cells[0]: cells[-1] for cells in rows}
    return tuple(labels.get(str(number), str(number)) for number in range(max(len(labels), count)))


def _parse_triples(path: Path, lines: Iterable[tuple[int, str]]) -> Tensor:
    """Return lines of three numbers as a tensor (count, 3)."""
    triples = []
    for number, line in lines:
        if not re.fullmatch(r"\s*\d+\s+\d+\s+\d+\s*", line):
            raise ValueError(f"{path}, line {number}: expected three numbers, got {line[:80]!r}")
        triples.append([int(cell) for cell in line.split()])
    return torch.tensor(triples, dtype=torch.int64, device="cpu").view(-1, 3)


def _read_openke_lines(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    """Return the lines of an OpenKE file after the first, which says how many they are."""
    lines = _read_lines(path, encoding)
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
