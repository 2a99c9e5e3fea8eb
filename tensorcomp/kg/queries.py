"""Reading a file of queries, and writing their answers."""

from pathlib import Path
from typing import NamedTuple

from tensorcomp.io.source import ReadOptions
from tensorcomp.kg.columns import read_header
from tensorcomp.kg.model import Model
from tensorcomp.kg.rows import read_sheet
from tensorcomp.kg.scorers import COLUMNS, TIME
from tensorcomp.support.files import replace_atomically

# Stands for the label that a query asks for.
OPEN = "?"


class Query(NamedTuple):
    """One line of a file of queries: a fact with one label left open."""

    place: str  # for messages
    labels: list[str]


def read_queries(path: Path, timed: bool, encoding: str | None = None) -> list[Query]:
    """Read a file of facts that each have one question mark. Unless a header says otherwise, the relation is second."""
    names = list(COLUMNS) if timed else list(COLUMNS)[:TIME]
    sheet = read_sheet(path, ReadOptions(encoding=encoding))
    columns = read_header(sheet)
    queries = []
    for row, labels in columns.arrange_rows(sheet) if columns else ((row, row.cells) for row in sheet.rows):
        if len(labels) != len(names) or labels.count(OPEN) != 1:
            raise ValueError(f"{sheet.locate(row)}: expected {', '.join(names)}, one of them {OPEN}, got {labels}")
        queries.append(Query(sheet.locate(row), labels))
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
