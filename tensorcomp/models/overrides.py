"""Gaps of which more is known than the fit knows: that they lie beyond a limit, or obey an exact rule."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from tensorcomp.observations import Axis
from tensorcomp.observations.sorting import find_positions
from tensorcomp.support.packing import Saved

# The levels of the intervals whose ends are kept for each gap. Others lie between those.
LEVELS = (0.2, 0.5, 0.8, 0.9, 0.95, 0.99, 0.9999)
_REACHES = tuple(NormalDist().inv_cdf((1 + level) / 2) for level in LEVELS)
# The standard normal number at which each of the kept quantiles lies.
KNOTS = (*(-reach for reach in reversed(_REACHES)), *_REACHES)


class Rule(Saved, ABC, tag=None):
    """Something that holds exactly among the values of dense data.

    A `table` is the user's data in float64, with NaN in its gaps. A `structure` is that of the model.
    """

    @abstractmethod
    def describe(self, axes: tuple[Axis, ...]) -> str:
        """Return a sentence for the summary."""

    @abstractmethod
    def applies(self, mode: int, structure: Any) -> bool:
        """Return whether it holds for new slices along `mode` too."""

    @abstractmethod
    def mark_cells(self, table: Tensor) -> Tensor:
        """Mark the gaps that it governs."""

    @abstractmethod
    def find_limits(self, table: Tensor, structure: Any) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest value that it allows in each gap."""

    @abstractmethod
    def impose(self, table: Tensor, filled: Tensor, structure: Any) -> Tensor:
        """Return the `filled` table with its fills changed so that the rule holds."""


@dataclass(frozen=True)
class Distributions(Saved, tag="distributions"):
    """The mean and some quantiles of each of some gaps, in the user's units."""

    cells: Tensor  # (order, count)
    means: Tensor
    quantiles: Tensor  # (count, knots)

    def replace_means(self, values: Tensor, indices: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return the values at the positions `indices`, with its own means in its own cells."""
        places = find_positions(indices, self.cells, shape)
        return torch.where(places < 0, values, self.means[places].to(values))

    def replace_quantiles(self, values: Tensor, indices: Tensor, shape: tuple[int, ...], normal: float) -> Tensor:
        """Return the values at `indices`, with its own quantiles at this standard normal number in its own cells."""
        places = find_positions(indices, self.cells, shape)
        own = self.interpolate(torch.full_like(self.means, normal))
        own = own.minimum(self.means) if normal < 0 else own.maximum(self.means)
        return torch.where(places < 0, values, own[places].to(values))

    def interpolate(self, normal: Tensor) -> Tensor:
        """Return each cell's quantile at its standard normal number."""
        knots = normal.new_tensor(KNOTS)
        upper = torch.searchsorted(knots, normal).clamp_(1, len(knots) - 1)
        along = ((normal - knots[upper - 1]) / (knots[upper] - knots[upper - 1])).clamp_(0, 1)
        below, above = self.quantiles.gather(1, torch.stack([upper - 1, upper], 1)).T
        return below.lerp(above, along.to(below))


@dataclass(frozen=True)
class Overrides(Saved, tag="overrides"):
    """What takes the place of the fit in some gaps."""

    censored: Distributions | None = None
    rules: tuple[Rule, ...] = ()
    ruled: Distributions | None = None  # of the gaps that the rules govern

    @property
    def distributions(self) -> list[Distributions]:
        """Those that it has. A later one overrules an earlier one."""
        return [each for each in (self.ruled, self.censored) if each is not None]
