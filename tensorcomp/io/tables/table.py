"""A table's cells, whatever file they came from, and the changes that complete it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy import ndarray

from tensorcomp.io.source import format_option
from tensorcomp.io.tables.numbers import Notation, is_text, nullify_marks, parse_numbers, split_limits
from tensorcomp.observations.tables.layout import choose_sample, find_column


class Changes(NamedTuple):
    """What completes a table. The arrays of `values` and `extra` cover its rows and then the added ones."""

    added: int
    keys: Mapping[int, pa.Array]  # the cells of the added rows
    values: Mapping[int, ndarray]  # NaN where a cell stays as it is
    extra: Mapping[str, ndarray]  # new columns, of booleans or of floats with NaN for empty
    levels: Mapping[int, tuple[str, ...]] = {}  # for the columns whose `values` are the numbers of levels
    places: ndarray | None = None  # how many of the table's rows go before each added one, rising. None is all.


@dataclass(frozen=True)
class Table:
    """A table's cells, without titles, comments and empty rows. Text cells are trimmed."""

    header: list[str] | None
    columns: list[pa.ChunkedArray]
    notation: Notation
    describe_row: Callable[[int], str]  # for messages, such as "line 7"
    save: Callable[[Path, Changes], None]
    notes: tuple[str, ...] = ()
    is_header_commented: bool = False

    def __len__(self) -> int:
        return len(self.columns[0])

    def get_label(self, column: int) -> str:
        """Return the column's name in the header, or "column 3" if it has none."""
        return (self.header and self.header[column]) or f"column {column}"

    def describe_column(self, column: int) -> str:
        """Return how a message refers to the column, such as 'column "speed"'."""
        return f'column "{self.header[column]}"' if self.header and self.header[column] else f"column {column}"

    def describe_cell(self, column: int, row: int) -> str:
        """Return how a message refers to a cell, such as 'line 7, column "speed"'."""
        return f"{self.describe_row(row)}, {self.describe_column(column)}"

    def parse_column(self, column: int) -> ndarray:
        """Return the column's numbers (rows,), with NaN in its gaps. Raise at a cell that is no number."""
        return parse_numbers(self.columns[column], self.notation, partial(self.describe_cell, column))

    def parse_values(self, column: int) -> tuple[ndarray, ndarray]:
        """Return the column's numbers as `parse_column` does, and the sides of those that are limits, such as <0.5."""
        cells = self.columns[column]
        if is_text(cells) and self.notation.missing:
            cells = nullify_marks(cells, self.notation.missing)
        cells, sides = split_limits(cells)
        advice = f" (to leave the column as it is, name the others in {format_option('value_columns', ['a', 'b'])})"
        return parse_numbers(cells, self.notation, partial(self.describe_cell, column), advice), sides

    def find_column(self, name: str | int) -> int:
        """Return the place of the column that has this name, or else this number."""
        return find_column(name, self.header, len(self.columns))


def sample_rows(columns: list[pa.ChunkedArray]) -> list[pa.Array]:
    """Return the same random rows of each column, in their order. A small table is returned whole."""
    rows = choose_sample(len(columns[0]), len(columns))
    if len(rows) == len(columns[0]):
        return [column.combine_chunks() for column in columns]
    return [_take_by_chunk(column, rows) for column in columns]


def _take_by_chunk(column: pa.ChunkedArray, rows: ndarray) -> pa.Array:
    """Return the sorted `rows` of a column, chunk by chunk, since `take` would first copy all the chunks into one."""
    ends = np.cumsum([len(chunk) for chunk in column.chunks])
    parts = zip(column.chunks, np.split(rows, np.searchsorted(rows, ends[:-1])), ends, strict=True)
    return pa.concat_arrays([chunk.take(part - end + len(chunk)) for chunk, part, end in parts])
