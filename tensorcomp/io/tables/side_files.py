"""Reading a mode's features or coordinates from a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tensorcomp.io import prefix_errors
from tensorcomp.io.arrays.binary_files import load_array
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.columns import read_categories
from tensorcomp.io.tables.keys import read_column_keys, warn_of_similar_labels
from tensorcomp.io.tables.numbers import is_text, read_affixed_numbers
from tensorcomp.io.tables.reading import open_table
from tensorcomp.io.tables.table import Table
from tensorcomp.observations.axes import Axis
from tensorcomp.observations.frames import read_column
from tensorcomp.observations.kinds import Column
from tensorcomp.observations.tables.dates import parse_dates
from tensorcomp.side.tables import SideTable

# A column is of numbers if this share of its cells are. Then each of the others is an error, and not a category.
MOSTLY_NUMBERS = 0.9


def read_side_table(path: Path, axis: Axis, options: ReadOptions) -> Any:
    """Read a row for each slice from a table, a .npy array or a sparse .npz of SciPy.

    A table's rows are matched by the column that has the mode's name, or by a first column of its labels.
    """
    path.open("rb").close()
    with prefix_errors(path):
        if path.suffix == ".npz":
            from scipy import sparse

            return sparse.load_npz(path)
        if path.suffix == ".npy":
            with path.open("rb") as stream:
                return load_array(stream, path.stat().st_size)
        table = open_table(path, options)
        if table.header is None and axis.name in {column[0].as_py() for column in table.columns}:
            table = open_table(path, replace(options, header=True))
        place = _find_label_column(table, axis)
        columns = [_read_column(table, each, options) for each in range(len(table.columns)) if each != place]
        if place is None or not columns:
            return SideTable(len(table), columns or [_read_column(table, 0, options)])
        (key,) = read_column_keys(
            table, place, replace(axis, kind="text" if axis.kind == "day" else axis.kind), options
        )
        return SideTable(len(table), columns, labels=[str(key.axis.labels[index]) for index in key.indices])


def _find_label_column(table: Table, axis: Axis) -> int | None:
    """Return the column with the mode's name; or else the first, if it holds distinct labels of the mode."""
    names = [name.casefold() for name in table.header or ()]
    if axis.name.casefold() in names:
        return names.index(axis.name.casefold())
    cells = table.columns[0].to_pylist()
    if len(set(cells)) < len(cells):
        return None
    known = sum(place >= 0 for place in axis.find_labels(cells))
    return 0 if 2 * known > min(len(cells), len(axis)) else None


def _read_column(table: Table, place: int, options: ReadOptions) -> Column:
    """Return a column as numbers, dates or categories."""
    name, cells = table.get_label(place), table.columns[place]
    if not is_text(cells):
        return read_column(name, cells)
    values, wrong = read_affixed_numbers(cells, table.notation)
    if wrong.sum() <= (1 - MOSTLY_NUMBERS) * (wrong | ~np.isnan(values)).sum():
        return Column(name, "numbers", table.parse_column(place))
    column = read_categories(table, place)
    moments = parse_dates(column.levels, options.day_first)
    if moments is None:
        warn_of_similar_labels(pa.array(column.levels), f'column "{name}"')
        return column
    return Column(name, "dates", column.values * 0, moments=moments[np.nan_to_num(column.values).astype(int)])
