"""The cells that a list of entries leaves out."""

import math

import numpy as np
from numpy import ndarray

from tensorcomp.observations import Observations

# A completed list gains at most this many rows, some hundred megabytes of text.
MOST_ADDED_ROWS = 10_000_000


def count_gaps(data: Observations) -> int | None:
    """The number of unobserved cells, or None if they are too many to list."""
    gaps = math.prod(data.shape) - data.count
    return gaps if gaps <= MOST_ADDED_ROWS else None


def gaps_of(data: Observations) -> ndarray:
    """The unobserved cells in lexicographic order: (order, count)."""
    absent = np.ones(data.shape, bool)
    absent[tuple(data.indices.cpu().numpy())] = False
    return np.stack(absent.nonzero())
