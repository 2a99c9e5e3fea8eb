"""Making a `Source` of a dense array or of a list of entries, whatever file it came from."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.io.guards import require_sizes
from tensorcomp.io.marks import find_array_marks, orient_mask
from tensorcomp.io.source import Extras, ReadOptions, Source, format_option
from tensorcomp.models import Model, filling
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, checks, with_axes
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.support.errors import DataWarning, warn

# Names of a companion array that marks cells, and whether True in it means observed.
MASKS = {"mask": True, "observed": True, "missing": False}
# An array is plainly the one that is meant if it has this many times the cells of any other, and no fewer modes.
DOMINANT = 10
# A completed list may always gain this many rows, which is still a small file.
ALWAYS_ADDED = 1_000_000
# Beyond that, it may gain this many for each row that it has, so that the output stays in proportion to the input.
ADDED_EACH = 20
# It never gains more than this, since all the rows are held in memory.
MOST_ADDED_ROWS = 10_000_000
UNLISTED = "unlisted cells are missing, not zero"

# Saves indices (order, count) from 0, and their values.
Save = Callable[[Path, ndarray, ndarray], None]


def make_array_source(
    array: ndarray,
    options: ReadOptions,
    suffix: str,
    save: Callable[[Path, ndarray], None],
    notes: tuple[str, ...] = (),
    companions: Mapping[str, Any] | None = None,
) -> Source:
    """Return the source for a dense array, whose filled copy goes to `save`.

    The `companions` are the file's other arrays, by name. Those named in `MASKS` say which cells are observed.
    """
    observed = _mark_observed(array, options)
    for name, marks in (companions or {}).items():
        if name in MASKS and marks is not array:
            kept, note = _read_companion(array, name, marks, options)
            observed &= kept
            notes += (note,)
    found, remarks = find_array_marks(array, observed, "the array", options)
    for number in found:
        observed &= array != number
    notes += tuple(remarks)
    data = collect_entries(array, observed)

    def write(model: Model, path: Path, _: Extras) -> None:
        filled = filling.fill_array(model, array, observed)
        unobserved = get_parts(model).structure.mark_outside_cells()
        if unobserved is not None and not options.fill_unobserved:
            filled = np.where(unobserved.cpu().numpy(), array, filled).astype(filled.dtype)
            warn(f"{int(unobserved.sum()):,} places are never observed, and stay empty. {advice}", DataWarning)
        save(path, filled)

    advice = f"To fill them, pass {format_option('fill_unobserved', True)}"
    return Source(data, suffix, write, notes)


def collect_entries(array: ndarray, observed: ndarray) -> Observations:
    """Return the `observed` cells of a file's array."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the reader has judged the mask already
        return Observations.from_dense(array, observed)


def _read_companion(array: ndarray, name: str, marks: Any, options: ReadOptions) -> tuple[ndarray, str]:
    """Return the cells that one of the `MASKS` calls observed, and a note. Only the name "mask" leaves a doubt."""
    blank = checks.as_tensor(np.zeros(array.shape, bool), "the array")
    marked = checks.mark_observed_cells(blank, marks).numpy()
    if name == "mask":
        return orient_mask(array, marked, 'True in "mask"', options)
    if MASKS[name]:
        return marked, f'True in "{name}" means observed'
    return ~marked, f'True in "{name}" means missing'


def _mark_observed(array: ndarray, options: ReadOptions) -> ndarray:
    """Return a mask of the cells that are neither NaN nor a number that means missing."""
    observed = checks.mark_observed_cells(checks.as_tensor(array, "the array"), None).numpy()
    for number in options.missing_numbers:
        observed &= array != number
    return observed


def choose_variable(shapes: Mapping[str, Sequence[int]], wanted: str | None) -> str:
    """Return the name of the array to read: the `wanted` one, or else the one that dominates the others.

    The `shapes` are those of the file's arrays of numbers, by name.
    """
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f'there is no array "{wanted}"; variable must be one of {", ".join(shapes)}')
        return wanted
    orders = {name: sum(size > 1 for size in shape) for name, shape in shapes.items() if name not in MASKS}
    cells = {name: math.prod(shapes[name]) for name in orders}
    names = [name for name in orders if orders[name] >= 2] or [name for name in orders if orders[name]]
    names.sort(key=lambda name: -cells[name])
    if not names:
        raise ValueError("it holds no array of numbers")
    first, *others = names
    if any(orders[name] > orders[first] or DOMINANT * cells[name] > cells[first] for name in others):
        advice = " or ".join(format_option("variable", name) for name in names)
        raise ValueError(f"it holds several arrays. Choose one with {advice}")
    return first


def make_list_source(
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
    """Return the source for a list of entries, with `indices` (order, count) from 0 and `values` (count,).

    Writing it fills the list's missing values. If it has none, the cells that it leaves out are added. The file's own
    indices count from `base`.
    """
    shape = checks.check_shape(shape)
    require_sizes(shape)
    checks.check_indices(indices, shape)
    known = _mark_observed(values, options)
    data = Observations(indices[:, known], values[known], shape, None if weights is None else weights[known])

    def write(model: Model, path: Path, _: Extras) -> None:
        every = np.concatenate([indices, find_absent_cells(indices, shape)], 1) if known.all() else indices
        predicted = model.predict(every).cpu().numpy()
        predicted[: len(values)][known] = values[known]
        listed = ~np.isnan(predicted)  # a cell that is left empty is not added
        listed[: len(values)] = True
        save(path, every[:, listed], predicted[listed])

    fits = not known.all() or can_list(shape, data.count)
    axes = make_counting_axes(shape, base=base) if base else None
    return Source(with_axes(data, axes), suffix, write if fits else None, notes)


def can_list(shape: Sequence[int], rows: int) -> bool:
    """Return whether the cells that a file of so many `rows` lacks are few enough to be added to it."""
    return math.prod(shape) - rows <= min(max(ALWAYS_ADDED, ADDED_EACH * rows), MOST_ADDED_ROWS)


def find_absent_cells(indices: ndarray, shape: Sequence[int]) -> ndarray:
    """Return the indices (order, count) of the cells that are not among `indices`, in lexicographic order."""
    absent = np.ones(shape, bool)
    absent[tuple(indices)] = False
    return np.stack(absent.nonzero())
