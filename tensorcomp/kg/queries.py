"""A file of facts with one label left open, and a table of their likeliest answers."""

from pathlib import Path
from typing import NamedTuple

from tensorcomp.kg.model import Model
from tensorcomp.kg.reading import cells_in
from tensorcomp.kg.scorers import COLUMNS, TIME
from tensorcomp.support.files import replace_atomically

OPEN = "?"


class Query(NamedTuple):
    """One line."""

    place: str  # for messages
    labels: list[str]


def read_queries(path: Path, timed: bool, encoding: str | None = None) -> list[Query]:
    """Lines as in a file of facts, each with one question mark."""
    queries, names = [], list(COLUMNS)[: TIME + timed]
    for number, labels in cells_in(path, encoding):
        place = f"{path}, line {number}"
        if len(labels) != len(names) or labels.count(OPEN) != 1:
            raise ValueError(f"{place}: expected {', '.join(names)} between tabs, one of them {OPEN}, got {labels}")
        queries.append(Query(place, labels))
    if not queries:
        raise ValueError(f"{path} holds no queries")
    return queries


def write_answers(model: Model, queries: list[Query], k: int, target: Path) -> None:
    """For each query, the `k` likeliest facts that the model was not fitted to."""
    import pyarrow as pa

    from tensorcomp.io.tables.text_tables import write_rows

    rows = []
    for count, (place, labels) in enumerate(queries, 1):
        column = labels.index(OPEN)
        try:
            answers = model._top([*labels, None][: TIME + 1], column, k, new=True)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        for rank, (answer, score) in enumerate(answers, 1):
            rows.append([str(count), *labels[:column], answer, *labels[column + 1 :], str(rank), f"{score:.6g}"])
    header = ["query", *list(COLUMNS)[: len(queries[0].labels)], "rank", "score"]
    with replace_atomically(target) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        write_rows(
            stream, header, [pa.array([row[place] for row in rows], pa.string()) for place in range(len(header))]
        )
