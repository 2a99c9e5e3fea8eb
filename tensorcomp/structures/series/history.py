"""What a model of series keeps so that new steps can go on from it: its last readings, and its process."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorcomp.linalg.multilinear import broadcast_along
from tensorcomp.observations import Axis, Observations, densify
from tensorcomp.observations.times import read_coordinates
from tensorcomp.structures.new_slices import NewTable
from tensorcomp.structures.series.arrays import Timeline
from tensorcomp.structures.series.process import Dynamics
from tensorcomp.support.packing import Saved

# The readings that are kept span twice the longest lag, and at least so many steps.
FEWEST_KEPT = 48
# New steps follow the last readings if the pause between them is at most this many times the longest among those.
# A longer one would be taken for a gap to fill, and the fills would be tested on copies of it.
LONGEST_PAUSE = 3


@dataclass(frozen=True)
class History(Saved, tag="series.history"):
    """The process of some series, and their last readings. Both are of the coded table, in its own units."""

    time: Timeline
    shape: tuple[int, ...]  # of the entries on the grid
    dynamics: Dynamics | None
    recent: Tensor | None  # the last slices of the grid, with NaN in their gaps; None for a panel

    @classmethod
    def record(cls, data: Observations, time: Timeline, dynamics: Dynamics | None) -> Self:
        """Return the history of entries on a grid. `dynamics` that are of fewer series are not kept."""
        if dynamics is not None and len(dynamics.means) * time.length != math.prod(data.shape):
            dynamics = None
        if math.prod(data.shape[mode] for mode in time.modes) != time.length:
            return cls(time, data.shape, dynamics, None)
        steps = FEWEST_KEPT if dynamics is None else max(2 * dynamics.lags.own_lags[-1], FEWEST_KEPT)
        size = data.shape[time.mode]
        kept = min(math.ceil(steps * size / time.length), size)
        return cls(time, data.shape, dynamics, densify(data).narrow(time.mode, size - kept, kept).clone())

    def rescale(self, gains: Tensor | float, shifts: Tensor | float, mode: int | None) -> Self | None:
        """Return the history of the values times `gains` plus `shifts`. There is none if those change with time."""
        if mode in self.time.modes:
            return None
        like = self.recent if self.dynamics is None else self.dynamics.means
        if like is None:
            return self
        gain, shift = (torch.as_tensor(each, dtype=torch.float64, device=like.device) for each in (gains, shifts))
        if mode is not None:
            gain, shift = broadcast_along(gain, mode, len(self.shape)), broadcast_along(shift, mode, len(self.shape))
        recent = None if self.recent is None else self.recent.double() * gain + shift
        dynamics = self.dynamics and self.dynamics.rescale(self._list_by_series(gain), self._list_by_series(shift))
        return replace(self, dynamics=dynamics, recent=recent)

    def lead_up_to(self, table: NewTable, steps: Tensor) -> tuple[NewTable, int | None]:
        """Put the last readings before new steps whose times follow soon after them.

        Args:
            steps: the place on the grid of each of the model's slices.

        Returns:
            The longer table, and the model's step at which it begins; or the table as it was, and None.
        """
        mode, axes = self.time.mode, table.parts.axes
        if self.recent is None or axes is None or table.new.axes is None or table.axes[mode].members is not None:
            return table, None
        old, new = read_coordinates(axes[mode]), read_coordinates(table.axes[mode])
        if old is None or new is None or (old.dtype.kind == "M") != (new.dtype.kind == "M"):
            return table, None
        places = steps - (self.shape[mode] - self.recent.shape[mode])
        kept = (places >= 0).nonzero()[:, 0]
        old = old[kept.cpu().numpy()]
        if len(old) < 2 or not old.max() < new.min() <= old.max() + LONGEST_PAUSE * np.diff(np.sort(old)).max():
            return table, None

        times = np.concatenate([old, new])
        axis = Axis(axes[mode].name, range(len(times)), axes[mode].kind, coordinates=times)
        values = torch.cat([self.recent.index_select(mode, places[kept]).to(table.values), table.values], mode)
        longer = replace(
            table, values=values, axes=(*table.axes[:mode], axis, *table.axes[mode + 1 :]), first=len(kept)
        )
        return longer, int(steps[kept].min()) * (self.time.length // self.shape[mode])

    def _list_by_series(self, numbers: Tensor) -> Tensor:
        """Return numbers that broadcast over the entries, and do not change with time, as a column (series, 1)."""
        sizes = list(self.shape)
        members = math.prod(sizes[mode] for mode in self.time.modes) // self.time.length
        for mode in self.time.modes:
            sizes[mode] = 1
        sizes[self.time.mode] = members
        return replace(self.time, length=1).unfold(numbers.expand(sizes))
