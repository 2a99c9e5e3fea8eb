"""Running totals: series that never fall, so that their fills must not either."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from tensorcomp.kernels import compute_running_sums
from tensorcomp.models.overrides import Rule
from tensorcomp.observations import Axis, Observations, densify, get_axes
from tensorcomp.observations.kinds import Real, RunningTotal
from tensorcomp.structures.series.arrays import find_neighbours

if TYPE_CHECKING:
    from tensorcomp.structures.series.structure import Series

# A series that rises so many times, and never falls, does not do that by chance.
FEWEST_RISES = 15


@dataclass(frozen=True)
class RunningTotals(Rule, tag="rule.running_totals"):
    """The fills of a gap rise from the reading before it to the one after it, unless that is lower, as at a reset."""

    marks: Tensor  # of the series that are totals; it broadcasts to the data's shape

    @classmethod
    def detect(cls, data: Observations, series: "Series") -> Self | None:
        """Return the rule for the series that are declared to be totals or plainly are, or None if there are none."""
        table, modes = densify(data), list(series.time.modes)
        changes = series.apply_in_time(_measure_changes, table)
        marks = ((changes > 0).sum(modes, keepdim=True) >= FEWEST_RISES) & ~(changes < 0).any(modes, keepdim=True)
        kinds = get_axes(data)[-1].variables
        if kinds is not None and data.order - 1 not in modes:
            marks &= marks.new_tensor([kind.is_quantity and not kind.levels and kind != Real() for kind in kinds])
            marks |= marks.new_tensor([kind == RunningTotal() for kind in kinds])
        elif kinds is not None and kinds[0] in (Real(), RunningTotal()):
            marks = torch.full_like(marks, kinds[0] == RunningTotal())
        return cls(marks) if marks.any() else None

    def describe(self, axes: tuple[Axis, ...]) -> str:
        whose = f"{int(self.marks.sum()):,} series"
        if self.marks.shape[-1] == self.marks.numel() and axes[-1].variables is not None:
            whose = ", ".join(str(axes[-1].labels[place]) for place in self.marks.flatten().nonzero()[:8, 0].tolist())
        return f'These were taken for running totals, whose fills do not fall: {whose}. The kind "real" overrules that.'

    def applies(self, mode: int, structure: Any) -> bool:
        return hasattr(structure, "apply_in_time") and self.marks.shape[mode] == 1

    def find_limits(self, table: Tensor, structure: Any) -> tuple[Tensor, Tensor]:
        lows = structure.apply_in_time(lambda series: _read_neighbours(series)[0], table)
        highs = structure.apply_in_time(lambda series: _read_neighbours(series)[1], table)
        holds = self.marks & (lows <= highs)
        return lows.where(holds, -math.inf), highs.where(holds, math.inf)

    def impose(self, table: Tensor, filled: Tensor, structure: Any) -> Tensor:
        lows, highs = self.find_limits(table, structure)
        is_free = lows.isinf() & highs.isinf()
        # The series with a reset fall there. A shift by the falls so far makes each of them one rising series.
        shifts = structure.apply_in_time(_sum_falls, table)
        held = (filled.clamp(lows, highs) + shifts).masked_fill(is_free, torch.nan)
        rising = (structure.apply_in_time(_make_rising, held) - shifts).clamp(lows, highs)
        return torch.where(is_free, filled, rising)

    def mark_cells(self, table: Tensor) -> Tensor:
        return table.isnan() & self.marks


def _read_neighbours(series: Tensor) -> tuple[Tensor, Tensor]:
    """Return the last reading up to each step, or minus infinity; and the next from it on, or infinity."""
    before, after = find_neighbours(~series.isnan())
    earlier = series.gather(1, before.clamp(min=0)).nan_to_num(-math.inf, math.inf, -math.inf)
    later = series.gather(1, after.clamp(max=series.shape[1] - 1)).nan_to_num(math.inf, math.inf, -math.inf)
    return earlier, later


def _measure_changes(series: Tensor) -> Tensor:
    """Return each reading less the one before it. That is zero for the first, and in the gaps."""
    earlier = _read_neighbours(series)[0]
    return earlier.diff(dim=1, prepend=earlier[:, :1]).nan_to_num_(0, 0, 0)


def _sum_falls(series: Tensor) -> Tensor:
    return -compute_running_sums(_measure_changes(series).clamp_(max=0), 1).to(series)


def _make_rising(series: Tensor) -> Tensor:
    """Return the mean of the least rising series above these, and the greatest below. NaN is passed over."""
    above = series.nan_to_num(-math.inf).cummax(1).values
    below = series.nan_to_num(math.inf).flip(1).cummin(1).values.flip(1)
    return (above + below) / 2
