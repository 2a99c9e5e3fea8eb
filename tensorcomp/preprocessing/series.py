"""Series as the rows of a dense matrix (series, steps), with NaN in their gaps."""

import torch
from torch import Tensor

from tensorcomp.kernels import running_sums
from tensorcomp.observations import Observations, Timeline, arrangement_of, densify


def timeline_of(data: Observations) -> Timeline:
    """For entries that are known to have one."""
    time = arrangement_of(data).time
    assert time is not None
    return time


def series_of(data: Observations) -> Tensor:
    """Each fibre along time; in a panel, each member's part of it."""
    time = timeline_of(data)
    return densify(data).movedim(time.modes, tuple(range(-len(time.modes), 0))).reshape(-1, time.length).contiguous()


def as_tensor(series: Tensor, data: Observations) -> Tensor:
    """The inverse of `series_of`, as a view."""
    modes = timeline_of(data).modes
    order = [*(mode for mode in range(data.order) if mode not in modes), *modes]
    return series.reshape([data.shape[mode] for mode in order]).movedim(tuple(range(data.order)), tuple(order))


def standardised(series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The scores, and each series' mean and deviation as columns. A constant series has a tiny deviation."""
    means = series.nanmean(1, keepdim=True)
    means = torch.where(means.isnan(), means.nanmean(), means)
    deviations = (series - means).square_().nanmean(1, keepdim=True).sqrt_().nan_to_num_(0)
    deviations = deviations.maximum(100 * torch.finfo(series.dtype).eps * means.abs()).clamp_(min=1e-15)
    return (series - means).div_(deviations), means, deviations


def neighbours(seen: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest seen step at or before each, or -1; and at or after it, or the length."""
    length = seen.shape[1]
    steps = torch.arange(length, device=seen.device)
    before = torch.where(seen, steps, -1).cummax(1).values
    after = torch.where(seen, steps, length).flip(1).cummin(1).values.flip(1)
    return before, after


def interpolated(series: Tensor) -> Tensor:
    """Straight across each gap, and level beyond the ends. A series with no value is zero."""
    length = series.shape[1]
    before, after = neighbours(~series.isnan())
    left = torch.where(before < 0, after, before).clamp_(0, length - 1)
    right = torch.where(after >= length, left, after)
    along = (torch.arange(length, device=series.device) - left) / (right - left).clamp_(min=1)
    return series.gather(1, left).lerp_(series.gather(1, right), along.clamp_(0, 1).to(series)).nan_to_num_(0)


def moving_mean(series: Tensor, width: int) -> Tensor:
    """Of series with no gaps, over a centred window that stays within them."""
    length = series.shape[1]
    width = min(width, length)
    totals = torch.nn.functional.pad(running_sums(series, 1), (1, 0))  # float32 would drift
    means = (totals[:, width:] - totals[:, :-width]).div_(width).to(series)
    return torch.nn.functional.pad(means[None], (width // 2, width - 1 - width // 2), "replicate")[0]


def autocorrelation(scores: Tensor, lag: int) -> Tensor:
    """Each series' own, from the differences of observed pairs; NaN if it has none."""
    differences = (scores[:, lag:] - scores[:, :-lag]).square_().nanmean(1)
    return 1 - differences / (2 * scores.square().nanmean(1))
