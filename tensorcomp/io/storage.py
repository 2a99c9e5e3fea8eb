"""Turning filled values into the numbers that a file's type can hold, without any that the file reads as a gap."""

from collections.abc import Collection

import numpy as np
from numpy import ndarray

# GDAL takes a float for its nodata value if it is within a few roundings of it. A fill keeps this many away.
ROUNDINGS = 8


def round_to_storage(
    values: ndarray, dtype: np.dtype, reserved: Collection[float], valid: tuple[float, float] = (-np.inf, np.inf)
) -> ndarray:
    """Return the numbers of type `dtype` that are nearest to the `values`, within `valid`, and not `reserved`."""
    if dtype.kind == "f":
        limits = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        # The largest integer of 64 bits would round up as a float, and then overflow.
        limits = float(np.iinfo(dtype).min), np.floor(np.nextafter(np.iinfo(dtype).max + 1.0, 0))
    low, high = max(valid[0], limits[0]), min(valid[1], limits[1])
    wanted = values.astype(np.float64).clip(low, high)
    stored = (wanted if dtype.kind == "f" else wanted.round()).astype(dtype)
    for mark in filter(np.isfinite, reserved):
        below, above = (_find_free_number(mark, direction, dtype, reserved) for direction in (-1, 1))
        taken = (stored > below) & (stored < above)
        goes_up = wanted[taken] >= (below + above) / 2
        if above > high:
            stored[taken] = below
        elif below < low:
            stored[taken] = above
        else:
            stored[taken] = np.where(goes_up, above, below)
    return stored


def _find_free_number(mark: float, direction: int, dtype: np.dtype, reserved: Collection[float]) -> np.float64:
    """Return the number of this type that is next to the `mark` in one direction, and is not reserved itself."""
    step = 1.0
    if dtype.kind == "f":
        step = max(ROUNDINGS * float(np.finfo(dtype).eps) * abs(mark), float(np.finfo(dtype).tiny))
    elif not float(mark).is_integer():
        return np.float64(np.ceil(mark) if direction > 0 else np.floor(mark))
    number = float(mark) + direction * step
    while number in reserved and number != mark:
        number += direction * step
    return np.float64(number)
