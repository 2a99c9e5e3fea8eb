"""The gaps of series: their features, and spikes that should be gaps too."""

import torch
from torch import Tensor

from tensorcomp.models.structure import GapFeatures
from tensorcomp.observations import Observations
from tensorcomp.structures.records.outliers import TAIL, find_row_quantiles, mark_standing_apart
from tensorcomp.structures.series.arrays import (
    Timeline,
    compute_moving_mean,
    find_neighbours,
    interpolate_series,
    measure_autocorrelation,
    standardise_series,
)

# A spike stands out from its neighbours by this many times the jump that `2 * TAIL` of the steps exceed.
JUMPS = 6.0
# It also stands out by this share of the width of the series' bulk.
SPIKE_WIDTHS = 0.5
# The steps over which a series' local activity is measured.
ACTIVITY_STEPS = 25
# No reading counts as nearer than this share of a step, since its own noise remains.
NEAREST = 0.5


def find_spikes(data: Observations, time: Timeline) -> Tensor:
    """Return the indices of readings far outside the middle two of their four neighbours, as in Hampel's filter."""
    series = time.to_series(data)
    around = _gather_neighbours(series).sort(0).values
    jumps = (series - series.clamp(around[1], around[2])).abs_()
    low, high = find_row_quantiles(series, TAIL, 1 - TAIL)
    (usual,) = find_row_quantiles(jumps, 1 - 2 * TAIL)
    sizes = jumps / torch.maximum(JUMPS * usual, SPIKE_WIDTHS * (high - low))
    sizes = torch.where(high > low, sizes, 0).nan_to_num_(0)
    return time.from_series(mark_standing_apart(sizes), data.shape).nonzero().T


def _gather_neighbours(series: Tensor) -> Tensor:
    """Return the two nearest readings on each side (4, series, steps). At an end, those of the other side stand in."""
    length = series.shape[1]
    at_or_before, at_or_after = find_neighbours(~series.isnan())
    before = torch.nn.functional.pad(at_or_before[:, :-1], (1, 0), value=-1)
    after = torch.nn.functional.pad(at_or_after[:, 1:], (0, 1), value=length)
    earlier, later = before.gather(1, before.clamp(min=0)), after.gather(1, after.clamp(max=length - 1))
    found = []
    for steps, otherwise in ((before, after), (earlier, later), (after, before), (later, earlier)):
        inside = (steps >= 0) & (steps < length)
        found.append(series.gather(1, torch.where(inside, steps, otherwise).clamp_(0, length - 1)))
    return torch.stack(found)


def measure_series_gaps(data: Observations, time: Timeline, variable_mode: int | None) -> GapFeatures:
    """Return the features of each cell: how far the next reading is, how its series moves, and what the others show."""
    scores, _, deviations = standardise_series(time.to_series(data))
    seen, length = ~scores.isnan(), time.length
    steps = torch.arange(length, dtype=torch.float64, device=data.device)
    before, after = find_neighbours(seen)
    lags = _measure_distances(steps.expand_as(before), before, after).to(scores)
    distances = lags
    if time.moments is not None:
        distances = _measure_distances(time.list_moments(scores), before, after).to(scores)
    one_sided = (before < 0) | (after >= length)
    others_missing = 1 - seen.to(scores).mean(0).expand_as(scores)
    outage = ~seen.any(0).expand_as(seen) & (len(seen) > 1)
    variogram = (_measure_variogram(scores, lags) * distances / lags).log_() / 2
    fields = distances.log(), variogram, _measure_activity(scores), one_sided, others_missing, outage
    tensors = [time.from_series(field.to(scores), data.shape) for field in fields]
    tensors.append(_centre_by_variable(time.from_series(deviations.log().expand_as(scores), data.shape), variable_mode))
    return GapFeatures(
        lambda indices: torch.stack([tensor[tuple(indices)] for tensor in tensors], 1),
        slopes=(0.1, 0.6, 0.5, 0.0, 0.3, 0.3, 1.0),
        least_slopes=(0.03, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
        extent=_measure_extent(seen, time.list_moments(scores) if time.moments is not None else steps[None]),
    )


def _measure_extent(seen: Tensor, moments: Tensor) -> float:
    """Return the mean time from a series' first reading to its last."""
    firsts, lasts = moments.where(seen, torch.inf).amin(1), moments.where(seen, -torch.inf).amax(1)
    return float((lasts - firsts + 1).where(seen.any(1), torch.nan).nanmean())


def _measure_distances(moments: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Return each cell's distance in time from the readings around it. A random walk's variance is in proportion."""
    length = moments.shape[1]
    since = moments - moments.gather(1, before.clamp(min=0))
    until = moments.gather(1, after.clamp(max=length - 1)) - moments
    closeness = (before >= 0) / since.clamp_(min=NEAREST) + (after < length) / until.clamp_(min=NEAREST)
    closeness.masked_fill_(before == after, 1 / NEAREST)
    return closeness.maximum(1 / (moments[:, -1:] + 1)).reciprocal_()


def _measure_variogram(scores: Tensor, distances: Tensor) -> Tensor:
    """Return half of each series' mean squared change over each distance, or over any shorter one if that is more."""
    lags = [2**power for power in range(max((scores.shape[1] // 2).bit_length(), 2))]
    table = 1 - torch.stack([measure_autocorrelation(scores, lag) for lag in lags], 1)
    table = torch.where(table.isnan(), table.nanmean(0), table).nan_to_num_(0).cummax(1).values.clamp_(min=1e-6)
    places = distances.log2().clamp_(0, len(lags) - 1)
    lower = places.long().clamp_(max=len(lags) - 2)
    return table.gather(1, lower).lerp_(table.gather(1, lower + 1), places - lower)


def _measure_activity(scores: Tensor) -> Tensor:
    """Return the log of the typical change in a step nearby, over that in the whole series."""
    changes = scores.diff(dim=1, prepend=scores[:, :1]).abs_()
    changes = changes / changes.nanmean(1, keepdim=True)
    nearby = compute_moving_mean(changes.nan_to_num(0), ACTIVITY_STEPS) / compute_moving_mean(
        (~changes.isnan()).to(scores), ACTIVITY_STEPS
    )
    return interpolate_series(
        nearby.mul_(0.9).add_(0.1).log_().masked_fill_(scores.isnan() | nearby.isinf(), torch.nan)
    )


def _centre_by_variable(logs: Tensor, variable_mode: int | None) -> Tensor:
    """Subtract each variable's mean from the logs of deviations. A constant series counts as a small one."""
    others = [mode for mode in range(logs.ndim) if mode != variable_mode]
    logs = logs.maximum(logs.amax(others, keepdim=True) - 8)
    return logs - logs.mean(others, keepdim=True)
