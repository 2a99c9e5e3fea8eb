"""Graphs from files of numbers."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray

from tensorcomp import graphs
from tensorcomp.io.arrays.numpy_files import load_array
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.reading import open_table

COORDINATES = (r"(^|[^a-z])lat", r"(^|[^a-z])l(on|ng)")


def read_graph(kind: str, name: str, size: int) -> graphs.Graph:
    """`kind` is affinity, edges, coordinates or features, and `size` the number of slices."""
    path = Path(name).expanduser()
    try:
        if kind == "affinity" and path.suffix == ".npz":
            from scipy import sparse

            return graphs.from_affinity(sparse.load_npz(path))
        table = _numbers(path, kind == "coordinates")
        if kind in ("affinity", "features"):
            return graphs.from_affinity(table) if kind == "affinity" else graphs.from_features(table)
        return _from_edges(table, size) if kind == "edges" else _from_coordinates(table)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _numbers(path: Path, coordinates: bool) -> ndarray:
    """Every column, or for `coordinates` those named latitude and longitude, if there are such."""
    if path.suffix == ".npy":
        with path.open("rb") as stream:
            return load_array(stream, path.stat().st_size)
    table = open_table(path, ReadOptions())
    table = replace(table, notation=table.notation._replace(takes_gaps=False))
    names = [name.lower() for name in table.header or ()]
    named = [place for word in COORDINATES for place, name in enumerate(names) if re.search(word, name)]
    columns = named if coordinates and len(named) == 2 else range(len(table.columns))
    return np.stack([table.numbers(column) for column in columns], 1)


def _from_edges(table: ndarray, size: int) -> graphs.Graph:
    if table.shape[1:] not in ((2,), (3,)) or (table[:, :2] % 1 != 0).any():
        raise ValueError("an edge list has two columns of whole numbers, and may have a third of weights")
    ends = table[:, :2].astype(np.int64)
    if ends.min() > 0 and ends.max() < size:
        raise ValueError(
            f"its nodes may count from 0 or from 1. Add the edge 0,0 or the edge {size},{size} to say which"
        )
    return graphs.from_edges(ends - (ends.min() > 0), size, table[:, 2] if table.shape[1] == 3 else None)


def _from_coordinates(table: ndarray) -> graphs.Graph:
    if table.shape[1:] != (2,):
        raise ValueError("coordinates are two columns, latitude and longitude, or columns with those names")
    return graphs.from_coordinates(*table.T)
