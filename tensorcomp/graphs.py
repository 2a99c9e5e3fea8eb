"""Which slices of a mode are alike, for `tensorcomp.losses.Laplacian`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations import as_observations, checks
from tensorcomp.observations.foreign import is_sparse
from tensorcomp.support.errors import require_integer, require_number

__all__ = ["chain", "from_affinity", "from_coordinates", "from_edges", "from_features"]

EARTH_RADIUS_KM = 6371.0
# Weights that differ from their mirror image by more than rounding make a matrix asymmetric.
SYMMETRY_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Graph:
    """Undirected edges, each given once. An edge's affinity is weight * exp(-length / bandwidth)."""

    size: int
    ends: ndarray  # (2, edges)
    weights: ndarray
    lengths: ndarray | None = None
    bandwidth: float | None = None  # None with lengths: to be chosen
    points: ndarray | None = None  # (size, dimensions), in the units of the lengths

    def select_nodes(self, kept: ndarray) -> "Graph":
        """Return the graph of the nodes that `kept` marks, and of the edges between them."""
        inside = kept[self.ends].all(0)
        ends = (kept.cumsum() - 1)[self.ends[:, inside]]
        lengths = None if self.lengths is None else self.lengths[inside]
        points = None if self.points is None else self.points[kept]
        return Graph(int(kept.sum()), ends, self.weights[inside], lengths, self.bandwidth, points)

    @property
    def spacing(self) -> float:
        """The typical distance to the nearest neighbour."""
        assert self.lengths is not None
        nearest = np.full(self.size, np.inf)
        for end in self.ends:
            np.minimum.at(nearest, end, np.where(self.lengths > 0, self.lengths, np.inf))
        nearest = nearest[np.isfinite(nearest)]
        return float(np.median(nearest)) if len(nearest) else 1.0

    @property
    def first_bandwidth(self) -> float | None:
        """The bandwidth that was given, or else a guess. It is None for a graph with no distances."""
        if self.lengths is None:
            return None
        return self.bandwidth or self.spacing

    def build_laplacian(self, bandwidth: float | None) -> Any:
        """Build the Laplacian, degrees less affinities, scaled to a mean degree of 1. Return a SciPy sparse array."""
        from scipy import sparse

        affinities = self.weights
        if self.lengths is not None and len(self.lengths):
            affinities = affinities * np.exp((self.lengths.min() - self.lengths) / bandwidth)
        half = sparse.coo_array((affinities, tuple(self.ends)), (self.size,) * 2).tocsr()
        degrees = half.sum(0) + half.sum(1)
        return (sparse.diags_array(degrees) - half - half.T) / (degrees.mean() or 1.0)

    def __repr__(self) -> str:
        return f"Graph({self.size} nodes, {len(self.weights)} edges)"


def from_affinity(matrix: Any) -> Graph:
    """Make a graph from a matrix of affinities.

    Args:
        matrix: symmetric and non-negative; dense, or a torch or SciPy sparse one. Its diagonal is ignored.

    Returns:
        A graph for `losses.Laplacian`.

    Raises:
        ValueError: if the matrix is not square, symmetric, finite and non-negative.

    Example:
        >>> tc.graphs.from_affinity([[0, 1, 0], [1, 0, 2], [0, 2, 0]])
        Graph(3 nodes, 2 edges)
    """
    from scipy import sparse

    if is_sparse(matrix):
        stored = as_observations(matrix).to("cpu")
        shape, ends, weights = stored.shape, stored.indices.numpy(), stored.values.double().numpy()
    else:
        dense = _as_finite_array(matrix, "affinities")
        shape, ends, weights = dense.shape, np.stack(np.atleast_1d(dense).nonzero()), dense[dense != 0]
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"an affinity matrix must be square, got shape {tuple(shape)}")
    _require_non_negative(ends, weights)
    square = sparse.coo_array((weights, tuple(ends)), shape).tocsr()
    excess = (abs(square - square.T) - SYMMETRY_TOLERANCE * (square + square.T)).tocoo()
    if (excess.data > 0).any():
        row, column = (int(end[excess.data.argmax()]) for end in excess.coords)
        raise ValueError(
            f"an affinity matrix must be symmetric, but ({row}, {column}) is {square[row, column]:g} "
            f"and ({column}, {row}) is {square[column, row]:g}. Add its transpose to it."
        )
    upper = ends[0] < ends[1]
    return Graph(shape[0], ends[:, upper], weights[upper])


def from_edges(edges: Any, size: int, weights: Any = None) -> Graph:
    """Make a graph from pairs of nodes.

    Args:
        edges: integers from 0, of shape (edges, 2) or (2, edges). An edge may be listed one way or both ways.
        size: the number of nodes.
        weights: one for each edge. None gives each a weight of 1.

    Returns:
        A graph for `losses.Laplacian`.

    Raises:
        ValueError: if a node is out of range, a weight is negative, or an edge is listed with two weights.

    Example:
        >>> tc.graphs.from_edges([(0, 1), (1, 0), (1, 2)], size=4)
        Graph(4 nodes, 2 edges)
    """
    require_integer("size", size, at_least=1)
    pairs = checks.as_tensor(edges, "edges").cpu()
    if pairs.shape[1:] == (2,):
        pairs = pairs.T
    ends = checks.check_indices(pairs, (size, size)).long().numpy()
    given = np.ones(ends.shape[1]) if weights is None else _as_finite_array(weights, "weights")
    if given.shape != ends.shape[1:]:
        raise ValueError(f"weights must have shape ({ends.shape[1]},), one an edge, got {given.shape}")
    _require_non_negative(ends, given)
    distinct, first, group = np.unique(np.sort(ends, 0), axis=1, return_index=True, return_inverse=True)
    if (differs := ~np.isclose(given, given[first][group.ravel()], SYMMETRY_TOLERANCE, 0)).any():
        edge = tuple(ends[:, differs.argmax()].tolist())
        raise ValueError(f"a graph must be symmetric, but edge {edge} is listed again with another weight")
    proper = distinct[0] != distinct[1]
    return Graph(size, distinct[:, proper], given[first][proper])


def from_coordinates(latitudes: Any, longitudes: Any, bandwidth: float | None = None, neighbours: int = 30) -> Graph:
    """Make a graph of places, each joined to its nearest by exp(-great-circle distance / bandwidth).

    Args:
        latitudes, longitudes: in degrees, one of each for each place.
        bandwidth: in km. None chooses it.
        neighbours: how many places each is joined to.

    Returns:
        A graph for `losses.Laplacian`.

    Raises:
        ValueError: if the lists differ in length, or a latitude is not between -90 and 90.

    Example:
        >>> tc.graphs.from_coordinates([51.5, 48.9, 52.5], [-0.1, 2.4, 13.4])
        Graph(3 nodes, 3 edges)
    """
    north = np.radians(_as_finite_array(latitudes, "latitudes"))
    east = np.radians(_as_finite_array(longitudes, "longitudes"))
    if north.ndim != 1 or north.shape != east.shape:
        raise ValueError(f"latitudes and longitudes must be lists of one length, got {north.shape} and {east.shape}")
    if np.abs(north).max(initial=0) > math.pi / 2:
        raise ValueError("latitudes must be between -90 and 90 degrees. Are they swapped with the longitudes?")
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    ends, chords = _join_neighbours(points, neighbours, bandwidth)
    arcs = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
    return Graph(len(points), ends, np.ones_like(arcs), arcs, bandwidth, EARTH_RADIUS_KM * points)


def from_features(features: Any, bandwidth: float | None = None, neighbours: int = 10) -> Graph:
    """Make a graph of points, each joined to its nearest by exp(-Euclidean distance / bandwidth).

    Args:
        features: (nodes, features), or one number for each node.
        bandwidth: in the features' units. None chooses it.
        neighbours: how many points each is joined to.

    Returns:
        A graph for `losses.Laplacian`.

    Raises:
        ValueError: if the features have more than two axes, or are not finite.

    Example:
        >>> tc.graphs.from_features([0.0, 1.0, 3.0, 7.0], neighbours=1)
        Graph(4 nodes, 3 edges)
    """
    points = _as_finite_array(features, "features")
    if points.ndim not in (1, 2):
        raise ValueError(f"features must have shape (nodes, features), got {points.shape}")
    points = points.reshape(len(points), -1)
    ends, lengths = _join_neighbours(points, neighbours, bandwidth)
    return Graph(len(points), ends, np.ones_like(lengths), lengths, bandwidth, points)


def chain(size: int, closed: bool = False) -> Graph:
    """Make a graph in which each slice is joined to the next, as for time or pixels.

    Args:
        size: the number of slices.
        closed: whether the last is joined to the first.

    Returns:
        A graph for `losses.Laplacian`.

    Raises:
        ValueError: if the size is below 1.

    Example:
        >>> tc.graphs.chain(24, closed=True)
        Graph(24 nodes, 24 edges)
    """
    require_integer("size", size, at_least=1)
    nodes = np.arange(size)
    edges = np.stack([nodes, np.roll(nodes, -1)], 1)
    return from_edges(edges if closed else edges[:-1], size)


def _join_neighbours(points: ndarray, neighbours: int, bandwidth: float | None) -> tuple[ndarray, ndarray]:
    """Check the options, and join each point to its nearest. Return the edges (2, edges) and their lengths."""
    from scipy.spatial import KDTree

    require_integer("neighbours", neighbours, at_least=1)
    if bandwidth is not None:
        require_number("bandwidth", bandwidth, above=0)
    found = KDTree(points).query(points, range(1, min(neighbours + 1, len(points)) + 1))[1]
    pairs = np.stack([np.repeat(np.arange(len(points)), found.shape[1]), found.ravel()])
    ends = np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], 0), axis=1)
    return ends, np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1)


def _as_finite_array(values: Any, name: str) -> ndarray:
    array = checks.as_tensor(values, name).cpu().double().numpy()
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but {np.argwhere(~np.isfinite(array))[0].tolist()} is not")
    return array


def _require_non_negative(ends: ndarray, weights: ndarray) -> None:
    if (weights < 0).any():
        edge = weights.argmin()
        raise ValueError(f"a graph's weights must not be negative, but {ends[:, edge].tolist()} has {weights[edge]:g}")
