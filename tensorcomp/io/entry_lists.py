"""Files that list entries by their indices."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from tensorcomp.io.arrays.dense import observed_in
from tensorcomp.io.guards import require_sizes
from tensorcomp.io.source import Extras, ReadOptions, Source
from tensorcomp.models import Model
from tensorcomp.observations import Observations, checks, with_axes
from tensorcomp.observations.axes import make_counting_axes

# A completed list may always gain the first number of rows, and never over the second; between them, this many a row.
ALWAYS_ADDED, MOST_ADDED_ROWS, ADDED_EACH = 1_000_000, 10_000_000, 20
UNLISTED = "unlisted cells are missing, not zero"

# Saves indices (order, count) from 0, and their values.
Save = Callable[[Path, ndarray, ndarray], None]


def list_source(
    indices: ndarray,
    values: ndarray,
    shape: Sequence[int],
    options: ReadOptions,
    suffix: str,
    save: Save,
    notes: tuple[str, ...] = (),
    base: int = 0,
    weights: ndarray | None = None,
) -> Source:
    """The list's missing values are filled. If it has none, the cells that it leaves out are added."""
    require_sizes(shape := checks.check_shape(shape))
    checks.check_indices(indices, shape)
    known = observed_in(values, options)
    data = Observations(indices[:, known], values[known], shape, None if weights is None else weights[known])

    def write(model: Model, path: Path, _: Extras) -> None:
        every = np.concatenate([indices, absent_cells(indices, shape)], 1) if known.all() else indices
        predicted = model.predict(every).cpu().numpy()
        predicted[: len(values)][known] = values[known]
        save(path, every, predicted)

    fits = not known.all() or can_list(shape, data.count)
    return Source(
        with_axes(data, make_counting_axes(shape, base=base) if base else None), suffix, write if fits else None, notes
    )


def can_list(shape: Sequence[int], rows: int) -> bool:
    """Whether the cells that a file of so many rows lacks are few enough to be added to it."""
    return math.prod(shape) - rows <= min(max(ALWAYS_ADDED, ADDED_EACH * rows), MOST_ADDED_ROWS)


def absent_cells(indices: ndarray, shape: Sequence[int]) -> ndarray:
    """In lexicographic order: (order, count)."""
    absent = np.ones(shape, bool)
    absent[tuple(indices)] = False
    return np.stack(absent.nonzero())
