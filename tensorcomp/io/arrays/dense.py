"""Files that hold dense arrays, alone or among others."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.io.advice import option
from tensorcomp.io.marks import found_marks
from tensorcomp.io.source import Extras, ReadOptions, Source
from tensorcomp.models import Model, filling
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, checks
from tensorcomp.support.errors import DataWarning, warn

# Names of a companion array that marks cells, and whether True in it means observed.
MASKS = {"mask": True, "observed": True, "missing": False}
# An array is plainly the one that is meant if it has this many times the cells of any other, and no fewer modes.
DOMINANT = 10


def array_source(
    array: ndarray,
    options: ReadOptions,
    suffix: str,
    save: Callable[[Path, ndarray], None],
    notes: tuple[str, ...] = (),
    companions: Mapping[str, Any] | None = None,
) -> Source:
    observed = observed_in(array, options)
    found, remarks = found_marks([array[observed].astype(float)], ["the array"], options)
    for number in found:
        observed &= array != number
    notes += tuple(remarks)
    for name, marks in (companions or {}).items():
        if name in MASKS and marks is not array:
            marked = checks.mark_observed_cells(
                checks.as_tensor(np.zeros(array.shape, bool), "the array"), marks
            ).numpy()
            observed &= marked if MASKS[name] else ~marked
            notes += (f'True in "{name}" means {"observed" if MASKS[name] else "missing"}',)
    data = Observations.from_dense(array, observed)

    def write(model: Model, path: Path, _: Extras) -> None:
        filled, unobserved = filling.fill_array(model, array, observed), get_parts(model).structure.mark_outside_cells()
        if unobserved is not None and not options.fill_unobserved:
            filled = np.where(unobserved.cpu().numpy(), array, filled).astype(filled.dtype)
            warn(f"{int(unobserved.sum()):,} places are never observed, and stay empty. {advice}", DataWarning)
        save(path, filled)

    advice = f"To fill them, pass {option('fill_unobserved', True)}"
    return Source(data, suffix, write, notes)


def observed_in(array: ndarray, options: ReadOptions) -> ndarray:
    """Marks the cells that are neither NaN nor a number that means missing."""
    observed = checks.mark_observed_cells(checks.as_tensor(array, "the array"), None).numpy()
    for number in options.missing_numbers:
        observed &= array != number
    return observed


def choose_variable(shapes: Mapping[str, Sequence[int]], wanted: str | None) -> str:
    """From the shapes of a file's arrays of numbers."""
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f'there is no array "{wanted}"; variable must be one of {", ".join(shapes)}')
        return wanted
    orders = {name: sum(size > 1 for size in shape) for name, shape in shapes.items() if name not in MASKS}
    names = sorted((name for name in orders if orders[name] >= 2), key=lambda name: -math.prod(shapes[name]))
    if not names:
        names = sorted((name for name in orders if orders[name]), key=lambda name: -math.prod(shapes[name]))
    if not names:
        raise ValueError("it holds no array of numbers")
    first, *others = names
    if any(
        orders[name] > orders[first] or DOMINANT * math.prod(shapes[name]) > math.prod(shapes[first]) for name in others
    ):
        raise ValueError(
            f"it holds several arrays. Choose one with {' or '.join(option('variable', name) for name in names)}"
        )
    return first
