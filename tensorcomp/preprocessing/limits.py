"""The user's bounds on the predictions: one pair, or a pair for each of some columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from tensorcomp.models.coding import Coding
from tensorcomp.models.scaling import Bounds
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.variables import NUMERIC, Variable
from tensorcomp.support.errors import DataWarning, require_number, warn

GivenBounds = Bounds | Mapping[Any, Bounds]


class Limits(NamedTuple):
    """Columns are the slices of the last mode."""

    overall: Bounds | None
    by_column: dict[int, Bounds]

    @classmethod
    def of(cls, bounds: GivenBounds | None, data: Observations) -> "Limits":
        """Warns of observed values that lie outside."""
        if bounds is None:
            return cls(None, {})
        axis = (data.axes or make_counting_axes(data.shape))[-1]
        numbers: Sequence[int] = range(len(axis))
        if axis.variables is not None:
            numbers = [place for place, variable in enumerate(axis.variables) if _takes_bounds(variable)]
        if not isinstance(bounds, Mapping):
            pairs = dict.fromkeys(numbers, bounds) if axis.variables else {}
            _warn_of_outside(data, bounds, None if len(numbers) == len(axis) else numbers, "")
            return cls(bounds, pairs)
        pairs = dict(zip(axis.require_labels(list(bounds)), bounds.values(), strict=True))
        for place, pair in pairs.items():
            if place not in numbers:
                raise ValueError(f'column "{axis.labels[place]}" does not hold numbers to fill, so it takes no bounds')
            _warn_of_outside(data, pair, [place], f' of "{axis.labels[place]}"')
        return cls(None, pairs)

    def imposed(self, contents: FittedParts) -> FittedParts:
        """The model with these bounds."""
        coding = contents.coding
        if coding is None and self.overall is None and self.by_column:
            coding = Coding.plain(len(contents.form.shape) - 1, contents.form.shape[-1], contents.form.like.device)
        if coding is None:
            return contents._replace(scaling=contents.scaling.bounded(self.overall))
        return contents._replace(coding=coding.bounded(self.by_column))


def check_bounds(bounds: GivenBounds) -> None:
    """Raises unless each pair is of numbers or None, the lower first."""
    for pair in bounds.values() if isinstance(bounds, Mapping) else [bounds]:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"bounds must be (low, high), such as (1, 5) or (0, None), got {pair!r}")
        ends = [end for end, free in zip(pair, (-math.inf, math.inf), strict=True) if end is not None and end != free]
        for end in ends:
            require_number("each of bounds", end)
        if len(ends) == 2 and ends[0] > ends[1]:
            raise ValueError(f"bounds must be (low, high) with the lower first, got {pair!r}")


def _takes_bounds(variable: Variable) -> bool:
    return variable.kind in (*NUMERIC, "boolean", "constant", "empty") and not variable.levels


def _warn_of_outside(data: Observations, bounds: Bounds, columns: Sequence[int] | None, whose: str) -> None:
    values, (low, high) = data.values, bounds
    if columns is not None:
        values = values[torch.isin(data.indices[-1], data.indices.new_tensor(columns))]
    outside = 0
    if low is not None:
        outside += int((values < low).sum())
    if high is not None:
        outside += int((values > high).sum())
    if outside:
        warn(f"{outside} observed values{whose} lie outside bounds={bounds}; predictions will not", DataWarning)
