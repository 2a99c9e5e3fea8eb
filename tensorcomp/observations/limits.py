"""Limits of detection: the gaps whose values are known to lie below or above some number."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorcomp.observations import checks, foreign, frames
from tensorcomp.observations.entries import Observations, get_axes, mark_observed
from tensorcomp.observations.kinds import Angle, Empty
from tensorcomp.observations.sorting import mark_known_positions
from tensorcomp.support.devices import require_memory
from tensorcomp.support.errors import DataWarning, require_number, warn

# The bytes for each cell while the limits are laid over the data.
BYTES_A_CELL = 60


class Censored(NamedTuple):
    """Gaps that lie beyond limits. One with both limits lies either below the first or above the second."""

    cells: Tensor  # (order, count)
    below: Tensor  # (count,), in float64, with NaN where there is no such limit
    above: Tensor

    def select(self, marks: Tensor) -> "Censored":
        """Return the gaps that are marked."""
        return Censored(self.cells[:, marks], self.below[marks], self.above[marks])

    def to(self, device: torch.device) -> "Censored":
        """Return the same on a device."""
        return Censored(*(each.to(device) for each in self))


def find_censored(data: Observations, below: Any, above: Any) -> Censored | None:
    """Return the gaps that the user's limits, or those that a file gave, apply to. None if there are none."""
    own = data._censored and data._censored.to(data.device)
    if below is None and above is None:
        return own
    advice = "below and above apply to every cell that is not listed, so the data must be dense."
    require_memory(BYTES_A_CELL * math.prod(data.shape), data.device, "Censoring these data", advice)
    lows, highs = _lay_limits(data, below, "below"), _lay_limits(data, above, "above")
    if own is not None:  # a cell's own limit overrules the general one
        lows[tuple(own.cells)], highs[tuple(own.cells)] = own.below, own.above
    marks = ~mark_observed(data) & ~(lows.isnan() & highs.isnan())
    cells = marks.nonzero().T.int()
    rule = "a gap with both limits lies under below or over above, so below must not be the greater"
    checks.require_all(~(lows[marks] > highs[marks]), rule, lows[marks], cells)
    return Censored(cells, lows[marks], highs[marks]) if cells.shape[1] else None


def attach_limits(data: Observations, rows: Sequence[np.ndarray], below: np.ndarray, above: np.ndarray) -> None:
    """Give a table's entries the limits (rows, columns) of its cells. `rows` has each key's index for each row.

    A limit counts only in a cell that has no measurement, and only once.
    """
    lines, slots = (~(np.isnan(below) & np.isnan(above))).nonzero()
    cells, firsts = np.unique(np.stack([*(each[lines] for each in rows), slots][: data.order]), True, axis=1)
    limits = (torch.from_numpy(each[lines, slots][firsts]) for each in (below, above))
    data._censored = select_gaps(Censored(torch.from_numpy(cells).int(), *limits), data)


def select_gaps(censored: Censored, data: Observations) -> Censored | None:
    """Return those of the censored cells that the data have no entry in, or None."""
    is_gap = ~mark_known_positions(censored.cells, data.indices, data.shape)
    return censored.select(is_gap) if is_gap.any() else None


def _lay_limits(data: Observations, given: Any, name: str) -> Tensor:
    """Return the limit of each cell, or NaN."""
    limits = data.values.new_full(data.shape, torch.nan, dtype=torch.float64)
    if given is None:
        return limits
    axis = get_axes(data)[-1]
    takes_limit = [
        kind.takes_bounds and not isinstance(kind, Angle) for kind in axis.variables or [Empty()] * len(axis)
    ]
    if foreign.is_instance_of(given, "pandas", "Series") and data.shape[1:] != (1,):
        given = given.dropna().to_dict()
    if isinstance(given, Mapping):
        for place, (label, limit) in zip(_locate_columns(data, list(given)), given.items(), strict=True):
            require_number(f'{name} for "{label}"', limit)
            if place is not None and not takes_limit[place]:
                raise ValueError(f'column "{label}" does not hold measured numbers, so it takes no limit')
            limits[..., slice(None) if place is None else place] = float(limit)
    elif isinstance(given, Real | str):
        require_number(name, given)
        limits.fill_(float(given))
    else:
        return _convert_array(given, data, name).expand_as(limits).where(limits.new_tensor(takes_limit) > 0, torch.nan)
    limits[..., ~limits.new_tensor(takes_limit, dtype=torch.bool)] = torch.nan
    _warn_of_values_beyond(data, limits[tuple(data.indices)].to(data.dtype), name)
    return limits


def _locate_columns(data: Observations, names: list[Any]) -> list[int | None]:
    """Return the place of each name along the last mode. None stands for the one column of values of a long frame."""
    axes = get_axes(data)
    layout = axes[0].long_frame
    if layout is not None and len(layout.values) == 1 and list(map(str, names)) == list(layout.values):
        return [None]
    return list(axes[-1].require_labels(names))


def _convert_array(given: Any, data: Observations, name: str) -> Tensor:
    """Return an array of limits, which has the data's shape or a size of 1 in some of its modes."""
    if data.shape[1:] == (1,):
        given = foreign.as_column(given)
    if frames.is_frame(given):
        if data.axes and frames.read_axes(given)[1].labels != data.axes[-1].labels:
            raise ValueError(f"a table of limits in {name} must have the data's columns, in the same order")
        given = np.stack([column.values for column in frames.read_columns(given)], 1)
    limits = checks.as_tensor(given, name).to(data.device, torch.float64)
    fits = limits.ndim == data.order and all(
        own in (1, size) for own, size in zip(limits.shape, data.shape, strict=False)
    )
    if limits.ndim and not fits:
        raise ValueError(
            f"{name} must be a number, a mapping by column, or an array of the data's shape {data.shape}, "
            f"got shape {tuple(limits.shape)}"
        )
    if limits.isinf().any():
        raise ValueError(f"{name} must be finite. Write NaN for a gap that has no limit.")
    return limits


def _warn_of_values_beyond(data: Observations, limits: Tensor, name: str) -> None:
    count = int((data.values < limits if name == "below" else data.values > limits).sum())
    if count:
        warn(f"{count:,} observed values lie {name} the limit too. They are fitted as they stand.", DataWarning)
