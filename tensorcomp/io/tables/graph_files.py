"""Reading graphs from files of numbers."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray

from tensorcomp import graphs
from tensorcomp.io.arrays.binary_files import load_array
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.reading import open_table

COORDINATES = (r"(^|[^a-z])lat", r"(^|[^a-z])l(on|ng)")


def read_graph(kind: str, name: str, size: int) -> graphs.Graph:
    """Read a graph over `size` slices from the file `name`. `kind` is affinity, edges, coordinates or features."""
    path = Path(name).expanduser()
    try:
        if kind == "affinity" and path.suffix == ".npz":
            from scipy import sparse

            return graphs.from_affinity(sparse.load_npz(path))
        table = _read_matrix(path, kind == "coordinates")
        if kind == "affinity":
            return graphs.from_affinity(table)
        if kind == "features":
            return graphs.from_features(table)
        return _build_edge_graph(table, size) if kind == "edges" else _build_coordinate_graph(table)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _read_matrix(path: Path, coordinates: bool) -> ndarray:
    """Return every column of a file, or for `coordinates` those named latitude and longitude, if there are such."""
    if path.suffix == ".npy":
        with path.open("rb") as stream:
            return load_array(stream, path.stat().st_size)
    table = open_table(path, ReadOptions())
    table = replace(table, notation=table.notation._replace(takes_gaps=False))
    names = [name.lower() for name in table.header or ()]
    named = [place for word in COORDINATES for place, name in enumerate(names) if re.search(word, name)]
    columns = named if coordinates and len(named) == 2 else range(len(table.columns))
    return np.stack([table.parse_column(column) for column in columns], 1)


def _build_edge_graph(table: ndarray, size: int) -> graphs.Graph:
    """Return the graph of an edge list, whose nodes count from 1 unless one of them is 0."""
    if table.shape[1:] not in ((2,), (3,)) or (table[:, :2] % 1 != 0).any():
        raise ValueError("an edge list has two columns of whole numbers, and may have a third of weights")
    ends = table[:, :2].astype(np.int64)
    if ends.min() > 0 and ends.max() < size:
        raise ValueError(
            f"its nodes may count from 0 or from 1. Add the edge 0,0 or the edge {size},{size} to say which"
        )
    if ends.min() > 0:
        ends -= 1
    return graphs.from_edges(ends, size, table[:, 2] if table.shape[1] == 3 else None)


def _build_coordinate_graph(table: ndarray) -> graphs.Graph:
    if table.shape[1:] != (2,):
        raise ValueError("coordinates are two columns, latitude and longitude, or columns with those names")
    return graphs.from_coordinates(*table.T)
