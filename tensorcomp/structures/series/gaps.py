"""The gaps of series: shifted copies to hold entries out in, their features, and spikes that should be gaps too."""

import math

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

# With few real gaps, up to so many shifts are laid over each other.
MOST_SHIFTS = 20
# A copy of a gap takes at most this share of the steps, so that enough is left to fit.
LONGEST_COPY = 0.1
# A spike stands out from its neighbours by this many times the jump that `2 * TAIL` of the steps exceed.
JUMPS = 6.0
# It also stands out by this share of the width of the series' bulk.
SPIKE_WIDTHS = 0.5
# The steps over which a series' local activity is measured.
ACTIVITY_STEPS = 25


def copy_gaps(seen: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Mark about this `share` of the `seen` cells (series, steps). Gaps that begin together are copied together."""
    length, wanted = seen.shape[1], share * int(seen.sum())
    gaps, begins = _number_gaps(seen)
    held = _mark_forecast(seen, share / 2)
    size = int(gaps.sum())
    for _ in range(MOST_SHIFTS if size else 0):
        lacking = wanted - int(held.sum())
        if lacking < 0.2 * wanted:
            break
        chance = lacking / (size * float(seen.float().mean()))
        chosen = torch.rand(2 * length, generator=generator, device="cpu").to(seen.device) < chance
        shift = int(torch.randint(1, length, (), generator=generator, device="cpu"))
        held |= (gaps & chosen[begins]).roll(shift, 1) & seen
    lacking = wanted - int(held.sum())
    if lacking > wanted / 2:
        draws = torch.rand(seen.shape, generator=generator, device="cpu").to(seen.device)
        held |= seen & (draws < lacking / int(seen.sum()))
    emptied = ~(seen & ~held).any(1, keepdim=True)
    return held & ~emptied


def measure_typical_length(gaps: Tensor) -> float:
    """Return the length of the gap that a typical cell among the `gaps` lies in, as a geometric mean."""
    before, after = find_neighbours(~gaps)
    return math.exp(float((after - before - 1)[gaps].float().log().mean().nan_to_num(0)))


def _number_gaps(seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cells to copy, and for each a number that its gap shares with those that begin with it.

    An outage of all the series is one gap, whatever other gaps it touches.
    """
    length = seen.shape[1]
    steps = torch.arange(length, device=seen.device)
    outage = ~seen.any(0, keepdim=True)
    begins = torch.where(outage, find_neighbours(~outage)[0], find_neighbours(seen | outage)[0]) + 1
    gaps = ~seen & seen.any(1, keepdim=True) & (steps - begins < max(LONGEST_COPY * length, 1))
    return gaps, (begins + length * outage).clamp_(max=2 * length - 1)


def _mark_forecast(seen: Tensor, share: float) -> Tensor:
    """Mark as many of the last observed steps as there are empty ones after them, up to a `share` of all."""
    length = seen.shape[1]
    horizon = int(seen.any(0).flip(0).byte().argmax())
    end = length - horizon
    return seen & (torch.arange(length, device=seen.device) >= end - min(horizon, int(share * end)))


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
    steps = torch.arange(length, device=data.device)
    before, after = find_neighbours(seen)
    # A random walk's variance in a gap is in proportion to this distance.
    closeness = (before >= 0) / (steps - before).clamp(min=1) + (after < length) / (after - steps).clamp(min=1)
    distances = closeness.clamp_(min=1 / length).reciprocal_().to(scores)
    one_sided = (before < 0) | (after >= length)
    others_missing = 1 - seen.to(scores).mean(0).expand_as(scores)
    outage = ~seen.any(0).expand_as(seen) & (len(seen) > 1)
    variogram = _measure_variogram(scores, distances).log_() / 2
    fields = distances.log(), variogram, _measure_activity(scores), one_sided, others_missing, outage
    tensors = [time.from_series(field.to(scores), data.shape) for field in fields]
    tensors.append(_centre_by_variable(time.from_series(deviations.log().expand_as(scores), data.shape), variable_mode))
    return GapFeatures(
        lambda indices: torch.stack([tensor[tuple(indices)] for tensor in tensors], 1),
        slopes=(0.1, 0.6, 0.5, 0.0, 0.3, 0.3, 1.0),
        least_slopes=(0.03, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    )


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
