"""Series as the rows of a dense matrix (series, steps), with NaN in their gaps."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tensorcomp.kernels import compute_running_sums
from tensorcomp.observations import Observations, densify
from tensorcomp.support.packing import Saved


@dataclass(frozen=True)
class Timeline(Saved, tag="series.timeline"):
    """A mode whose slices are steps of time. It may hold several members of a panel, one after another."""

    mode: int
    length: int  # the steps of one member
    cycles: tuple[int, ...] = ()  # in steps, the shortest first
    within: int | None = None  # a mode of times of day, if `mode` is of days
    # The true time of each step (members or 1, length), in usual steps from the first. None if the steps are even.
    moments: Tensor | None = field(default=None, repr=False, compare=False)
    is_irregular: bool = False  # whether the readings keep to no schedule, so that a lag in steps means little

    @property
    def modes(self) -> tuple[int, ...]:
        """The mode of time, and then that of the times of day if there is one."""
        return (self.mode,) if self.within is None else (self.mode, self.within)

    def list_moments(self, series: Tensor) -> Tensor:
        """Return the true time of each cell of these series (series, steps), in float64."""
        if self.moments is None:
            return torch.arange(self.length, dtype=torch.float64, device=series.device).expand(series.shape)
        return self.moments.double().repeat(len(series) // len(self.moments), 1)

    def interpolate(self, series: Tensor) -> Tensor:
        """Fill each gap of the series (series, steps) with a straight line in true time."""
        return interpolate_series(series, None if self.moments is None else self.list_moments(series))

    def to_series(self, data: Observations) -> Tensor:
        """Return each fibre along time, or in a panel each member's part of it, as a row with NaN in its gaps."""
        return self.unfold(densify(data))

    def unfold(self, tensor: Tensor) -> Tensor:
        """Return a dense tensor as series (series, steps)."""
        return tensor.movedim(self.modes, tuple(range(-len(self.modes), 0))).reshape(-1, self.length).contiguous()

    def from_series(self, series: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return a view of series as a tensor of this shape. This is the inverse of `unfold`."""
        order = [*(mode for mode in range(len(shape)) if mode not in self.modes), *self.modes]
        return series.reshape([shape[mode] for mode in order]).movedim(tuple(range(len(shape))), tuple(order))


def standardise_series(series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the scores, and each series' mean and deviation as columns. A constant series has a tiny deviation."""
    means = series.nanmean(1, keepdim=True)
    means += (series - means).nanmean(1, keepdim=True)  # rounding would leave a constant series with scores beside 0
    means = torch.where(means.isnan(), means.nanmean(), means)
    deviations = (series - means).square_().nanmean(1, keepdim=True).sqrt_().nan_to_num_(0)
    deviations = deviations.maximum(100 * torch.finfo(series.dtype).eps * means.abs()).clamp_(min=1e-15)
    return (series - means).div_(deviations), means, deviations


def find_neighbours(seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nearest seen step at or before each step, or -1; and that at or after it, or the length."""
    length = seen.shape[1]
    steps = torch.arange(length, device=seen.device)
    before = torch.where(seen, steps, -1).cummax(1).values
    after = torch.where(seen, steps, length).flip(1).cummin(1).values.flip(1)
    return before, after


def interpolate_series(series: Tensor, moments: Tensor | None = None) -> Tensor:
    """Fill each gap with a straight line, and go on level beyond the ends. A series with no value is zero.

    The steps are even, unless `moments` has the time of each cell.
    """
    length = series.shape[1]
    before, after = find_neighbours(~series.isnan())
    left = torch.where(before < 0, after, before).clamp_(0, length - 1)
    right = torch.where(after >= length, left, after)
    if moments is None:
        along = (torch.arange(length, device=series.device) - left) / (right - left).clamp_(min=1)
    else:
        begins = moments.gather(1, left)
        along = ((moments - begins) / (moments.gather(1, right) - begins)).nan_to_num_(0.5)
    return series.gather(1, left).lerp_(series.gather(1, right), along.clamp_(0, 1).to(series)).nan_to_num_(0)


def compute_moving_mean(series: Tensor, width: int) -> Tensor:
    """Return the mean of series with no gaps over a centred window that stays within them."""
    length = series.shape[1]
    width = min(width, length)
    totals = torch.nn.functional.pad(compute_running_sums(series, 1), (1, 0))  # float32 would drift
    means = (totals[:, width:] - totals[:, :-width]).div_(width).to(series)
    return torch.nn.functional.pad(means[None], (width // 2, width - 1 - width // 2), "replicate")[0]


def measure_autocorrelation(scores: Tensor, lag: int) -> Tensor:
    """Return each series' autocorrelation, from the differences of observed pairs. It is NaN if there are none."""
    differences = (scores[:, lag:] - scores[:, :-lag]).square_().nanmean(1)
    return 1 - differences / (2 * scores.square().nanmean(1))


def count_steps_to_last(series: Tensor) -> int:
    """Return the number of steps up to the last reading of any series. Those after it are a forecast."""
    seen = ~series.isnan().all(0)
    return int((seen * torch.arange(1, len(seen) + 1, device=seen.device)).max())
