"""The user's bounds on the predictions: one pair, or a pair for each of some columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from tensorcomp.losses.links import Bounds
from tensorcomp.models.coding import Coding
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes
from tensorcomp.support.errors import DataWarning, require_number, warn

GivenBounds = Bounds | Mapping[Any, Bounds]


class Limits(NamedTuple):
    """Bounds for all the cells, and for the slices of the last mode by their numbers."""

    overall: Bounds | None
    by_column: dict[int, Bounds]


def check_bounds(bounds: GivenBounds) -> None:
    """Raise unless each pair is of numbers or None, the lower first."""
    for pair in bounds.values() if isinstance(bounds, Mapping) else [bounds]:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"bounds must be (low, high), such as (1, 5) or (0, None), got {pair!r}")
        ends = [end for end, free in zip(pair, (-math.inf, math.inf), strict=True) if end is not None and end != free]
        for end in ends:
            require_number("each of bounds", end)
        if len(ends) == 2 and ends[0] > ends[1]:
            raise ValueError(f"bounds must be (low, high) with the lower first, got {pair!r}")


def resolve_bounds(bounds: GivenBounds | None, data: Observations) -> Limits:
    """Match the bounds with the columns of the data, and warn of observed values that lie outside."""
    if bounds is None:
        return Limits(None, {})
    axis = get_axes(data)[-1]
    columns: Sequence[int] = range(len(axis))
    if axis.variables is not None:
        columns = [place for place, kind in enumerate(axis.variables) if kind.takes_bounds]
    if not isinstance(bounds, Mapping):
        _warn_of_outside(data, bounds, None if len(columns) == len(axis) else columns, "")
        return Limits(bounds, dict.fromkeys(columns, bounds) if axis.variables else {})
    pairs = dict(zip(axis.require_labels(list(bounds)), bounds.values(), strict=True))
    for place, pair in pairs.items():
        if place not in columns:
            raise ValueError(f'column "{axis.labels[place]}" does not hold numbers to fill, so it takes no bounds')
        _warn_of_outside(data, pair, [place], f' of "{axis.labels[place]}"')
    return Limits(None, pairs)


def impose_bounds(parts: FittedParts, limits: Limits) -> FittedParts:
    """Return the model with its predictions held within the limits."""
    coding, form = parts.coding, parts.form
    if coding is None and limits.overall is None and limits.by_column:
        coding = Coding.identity(len(form.shape) - 1, form.shape[-1], form.like.device)
    if coding is None:
        return parts._replace(link=parts.link.with_bounds(limits.overall))
    return parts._replace(coding=coding.with_bounds(limits.by_column))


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
