"""Loading a graph, from files or from what other libraries hold."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from tensorcomp.io.source import ReadOptions
from tensorcomp.kg import folders, ogb
from tensorcomp.kg.columns import ROLES, Columns, check_roles, drop_titles, infer_columns, read_header
from tensorcomp.kg.graph import SPLITS, Graph, make_graph
from tensorcomp.kg.rows import Sheet, read_sheet


class Reading(NamedTuple):
    """How the user says that tables of facts are to be read. None is inferred."""

    options: ReadOptions
    roles: tuple[str, ...] | None


def load(
    source: Any,
    seed: int = 0,
    *,
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
) -> Graph:
    """Load a knowledge graph. Its `notes` say how it was read.

    Args:
        source: a folder of train, valid and test files, or one of OpenKE, LibKGE, PyKEEN or RE-Net; one file; a
            frame; a list of triples; a PyKEEN dataset; or a dictionary of splits, such as OGB's.
        seed: decides the splits that are not given, as in `Graph.from_triples`.
        encoding: that of the files. None detects it.
        columns: what each column of a file or a frame is: "head", "relation", "tail", "time" or "skip". None takes
            that from a header, and otherwise checks the order head, relation, tail, time against the labels.
        header: whether a file's first row names its columns. None infers it.
        delimiter: the character between a file's cells. None infers it.

    Returns:
        The `Graph`.

    Raises:
        ValueError: if a folder has no file of training triples, or a line is not a fact.

    Example:
        >>> tc.kg.load([(number, "precedes", number + step) for number in range(20) for step in (1, 2, 3)])
        Graph(23 entities, 1 relations; triples: 48 train, 6 valid, 6 test)
    """
    reading = parse_reading(encoding, columns, header, delimiter)
    if isinstance(source, str | os.PathLike):
        return load_files(Path(source).expanduser(), {}, seed, reading)
    splits = _name_splits(source) if isinstance(source, Mapping) else {"train": source}
    if all(hasattr(each, "itertuples") for each in splits.values()):
        return _read_sheets({name: Sheet.from_frame(each, name) for name, each in splits.items()}, seed, reading)
    if columns is not None:
        raise ValueError("columns is for files and frames. Give other facts as head, relation, tail and any time.")
    if hasattr(source, "training"):
        return Graph.from_pykeen(source, seed)
    if all(isinstance(each, Mapping) for each in splits.values()):
        return ogb.convert_splits(splits, seed)
    return Graph.from_triples(**splits, seed=seed)


def parse_reading(
    encoding: str | None, columns: Sequence[str] | None, header: bool | None, delimiter: str | None
) -> Reading:
    """Check the options of `load` for tables, and return them together."""
    options = ReadOptions(encoding=encoding, header=header, delimiter=delimiter)
    return Reading(options, None if columns is None else check_roles(columns))


def load_files(path: Path, given: dict[str, Path], seed: int, reading: Reading) -> Graph:
    """Load a file or a folder, with any `given` files for its "valid" or its "test" facts."""
    if not path.is_dir() and re.match(r"\w+2id\.", path.name):
        raise ValueError(f"{path} is one of OpenKE's files, whose order is head, tail, relation. Give its folder.")
    files = folders.find_splits(path) if path.is_dir() else {"train": path}
    if files:
        sheets = {name: drop_titles(read_sheet(file, reading.options)) for name, file in (files | given).items()}
        return _read_sheets(sheets, seed, reading, files["train"])
    graph = folders.read_numbered_folder(path, seed, reading.options)
    if graph is None:
        raise ValueError(f"{path} has no file of training triples, such as train.txt, train.tsv.gz or train2id.txt")
    if given or reading.roles is not None:
        raise ValueError(f"{path} holds {graph.notes[0]}, so it takes no columns and no other files for its splits")
    return graph


def _name_splits(source: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a dictionary's splits under our names. One split's own dictionary of arrays is the training facts."""
    if "head" in source:
        return {"train": source}
    names = {key: name for key in source for name in SPLITS if re.fullmatch(folders.STEMS[name], str(key))}
    if len(set(names.values())) < len(source) or "train" not in names.values():
        raise ValueError(f'a dictionary of splits has "train", and may have "valid" and "test"; got {list(source)}')
    return {name: source[key] for key, name in names.items()}


def _read_sheets(sheets: dict[str, Sheet], seed: int, reading: Reading, train: Path | None = None) -> Graph:
    """Return the graph of each split's rows. The training facts decide the columns, unless another names its own."""
    import pyarrow as pa

    from tensorcomp.io.tables.keys import warn_of_similar_labels

    columns = infer_columns(sheets["train"], reading.roles, reading.options.header)
    entities: dict[str, str] = {}
    relations: dict[str, str] = {}
    if train is not None:
        entities = folders.read_names(train, len(columns.roles), "entity", reading.options.encoding)
        relations = folders.read_names(train, len(columns.roles), "relation", reading.options.encoding)

    def list_facts(sheet: Sheet) -> Iterator[list[str]]:
        own = columns if sheet is sheets["train"] else _adapt_columns(columns, sheet, reading)
        for head, relation, tail, *time in own.list_facts(sheet):
            yield [entities.get(head, head), relations.get(relation, relation), entities.get(tail, tail), *time]

    notes = [*sheets["train"].notes, f"columns: {', '.join(columns.roles)}"]
    if first := next(list_facts(sheets["train"]), None):
        notes.append(
            "the first fact: " + ", ".join(f'{role} "{each}"' for role, each in zip(ROLES, first, strict=False))
        )
    graph = make_graph({name: list_facts(sheet) for name, sheet in sheets.items()}, seed, tuple(notes))
    warn_of_similar_labels(pa.array(graph.entities), "the entities")
    warn_of_similar_labels(pa.array(graph.relations), "the relations")
    return graph


def _adapt_columns(columns: Columns, sheet: Sheet, reading: Reading) -> Columns:
    """Return the columns of another split: those that its own header names, and otherwise the training facts'."""
    has_header = reading.options.header
    if has_header is not False and read_header(sheet) is not None:
        return infer_columns(sheet, reading.roles, has_header)
    if has_header and sheet.names is None and sheet.rows:
        return replace(columns, header=sheet.rows[0].cells)
    return columns
