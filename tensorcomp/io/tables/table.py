"""A table's cells, whatever file they came from, and the changes that complete it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy import ndarray

from tensorcomp.io.tables.numbers import Notation, parse_numbers

# What columns hold is judged from a sample of at most so many rows and cells.
SAMPLE_ROWS, SAMPLE_CELLS = 50_000, 1_000_000


class Changes(NamedTuple):
    """The arrays of `values` and `extra` cover the table's rows and then the added ones."""

    added: int
    keys: Mapping[int, pa.Array]  # the cells of the added rows
    values: Mapping[int, ndarray]  # NaN where a cell stays as it is
    extra: Mapping[str, ndarray]  # new columns, of booleans or of floats with NaN for empty
    levels: Mapping[int, tuple[str, ...]] = {}  # for the columns whose `values` are the numbers of levels
    places: ndarray | None = None  # how many of the table's rows go before each added one, rising. None is all.


@dataclass(frozen=True)
class Table:
    """Without titles, comments and empty rows. Text cells are trimmed."""

    header: list[str] | None
    columns: list[pa.ChunkedArray]
    notation: Notation
    row_name: Callable[[int], str]  # for messages, such as "line 7"
    save: Callable[[Path, Changes], None]
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.columns[0])

    def label(self, column: int) -> str:
        return (self.header and self.header[column]) or f"column {column}"

    def name(self, column: int) -> str:
        return f'column "{self.header[column]}"' if self.header and self.header[column] else f"column {column}"

    def place(self, column: int, row: int) -> str:
        return f"{self.row_name(row)}, {self.name(column)}"

    def numbers(self, column: int) -> ndarray:
        return parse_numbers(self.columns[column], self.notation, partial(self.place, column))

    def find(self, name: str | int) -> int:
        if self.header and self.header.count(str(name)) == 1:
            return self.header.index(str(name))
        if isinstance(name, int) and 0 <= name < len(self.columns):
            return name
        names = f"one of {', '.join(self.header[:30])}, or " if self.header else ""
        raise ValueError(f"no single column is {name!r}; give {names}a number from 0 to {len(self.columns) - 1}")


def sampled(columns: list[pa.ChunkedArray]) -> list[pa.Array]:
    """The same random rows of each column, in their order."""
    count, size = len(columns[0]), min(SAMPLE_ROWS, max(SAMPLE_CELLS // len(columns), 100))
    if count <= size:
        return [column.combine_chunks() for column in columns]
    rows = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    return [_taken(column, rows) for column in columns]


def _taken(column: pa.ChunkedArray, rows: ndarray) -> pa.Array:
    """Chunk by chunk, since `take` would first copy them all into one."""
    ends = np.cumsum([len(chunk) for chunk in column.chunks])
    parts = zip(column.chunks, np.split(rows, np.searchsorted(rows, ends[:-1])), ends, strict=True)
    return pa.concat_arrays([chunk.take(part - end + len(chunk)) for chunk, part, end in parts])
