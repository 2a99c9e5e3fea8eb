"""What is observed around a gap, as a few numbers. The blend and the intervals depend on them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.observations import Observations, arrangement_of, densify, get_pattern, mark_observed
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.preprocessing.pyramids import Pyramid
from tensorcomp.preprocessing.series import (
    as_tensor,
    autocorrelation,
    interpolated,
    moving_mean,
    neighbours,
    series_of,
    standardised,
    timeline_of,
)

# The steps over which a series' local activity is measured.
ACTIVITY_STEPS = 25


class Surroundings(NamedTuple):
    """The features do not depend on the units. The first is the log of the distance to an observation, if any is."""

    at: Callable[[Tensor], Tensor]  # indices -> (count, features)
    slopes: tuple[float, ...]  # what the log of an error's size is expected to gain from each
    least_slopes: tuple[float, ...]


def surroundings_of(data: Observations) -> Surroundings:
    """For entries that have an arrangement."""
    if arrangement_of(data).plane is not None:
        return _in_planes(data)
    if arrangement_of(data).time is not None:
        return _in_series(data)
    return _in_rows(data)


def _in_rows(data: Observations) -> Surroundings:
    """Only the share of the row that is missing. Every gap counts as one of a single cell."""
    missing = 1 - get_pattern(data).count_slice_entries(0).to(data.dtype) / data.shape[1]
    features = torch.stack([torch.full_like(missing, math.log(0.5)), missing], 1)
    return Surroundings(lambda indices: features.index_select(0, indices[0]), (0.0, 0.5), (0.0, 0.0))


def _in_planes(data: Observations) -> Surroundings:
    modes = arrangement_of(data).plane
    assert modes is not None
    others = [mode for mode in range(data.order) if mode not in modes]
    pyramid = Pyramid.of(densify(data).movedim(modes, (-2, -1)))
    seen = mark_observed(data).movedim(modes, (-2, -1))

    def at(indices: Tensor) -> Tensor:
        rows, columns = indices[modes[0]], indices[modes[1]]
        planes = ravel_indices(indices[others], tuple(data.shape[mode] for mode in others)) if others else 0 * rows
        missing = 1 - seen[..., rows, columns].reshape(seen.shape[:-2].numel(), -1).sum(0) / seen.shape[:-2].numel()
        return torch.stack([*pyramid.around(planes, rows, columns), missing.to(data.dtype)], 1)

    return Surroundings(at, slopes=(0.3, 0.7, 0.0), least_slopes=(0.05, 0.0, 0.0))


def _in_series(data: Observations) -> Surroundings:
    scores, _, deviations = standardised(series_of(data))
    seen, length = ~scores.isnan(), timeline_of(data).length
    steps = torch.arange(length, device=data.device)
    before, after = neighbours(seen)
    # A random walk's variance in a gap is in proportion to this distance.
    closeness = (before >= 0) / (steps - before).clamp(min=1) + (after < length) / (after - steps).clamp(min=1)
    distances = closeness.clamp_(min=1 / length).reciprocal_().to(scores)
    one_sided = (before < 0) | (after >= length)
    others_missing = 1 - seen.to(scores).mean(0).expand_as(scores)
    outage = ~seen.any(0).expand_as(seen) & (len(seen) > 1)
    variogram = _variogram(scores, distances).log_() / 2
    fields = distances.log(), variogram, _activity(scores), one_sided, others_missing, outage
    tensors = [as_tensor(field.to(scores), data) for field in fields]
    tensors.append(_relative(as_tensor(deviations.log().expand_as(scores), data), data))
    return Surroundings(
        lambda indices: torch.stack([tensor[tuple(indices)] for tensor in tensors], 1),
        slopes=(0.1, 0.6, 0.5, 0.0, 0.3, 0.3, 1.0),
        least_slopes=(0.03, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    )


def _variogram(scores: Tensor, distances: Tensor) -> Tensor:
    """Half of each series' mean squared change over each distance, or over any shorter one if that is more."""
    lags = [2**power for power in range(max((scores.shape[1] // 2).bit_length(), 2))]
    table = 1 - torch.stack([autocorrelation(scores, lag) for lag in lags], 1)
    table = torch.where(table.isnan(), table.nanmean(0), table).nan_to_num_(0).cummax(1).values.clamp_(min=1e-6)
    places = distances.log2().clamp_(0, len(lags) - 1)
    lower = places.long().clamp_(max=len(lags) - 2)
    return table.gather(1, lower).lerp_(table.gather(1, lower + 1), places - lower)


def _activity(scores: Tensor) -> Tensor:
    """The log of the typical change in a step nearby, over that in the whole series."""
    changes = scores.diff(dim=1, prepend=scores[:, :1]).abs_()
    changes = changes / changes.nanmean(1, keepdim=True)
    nearby = moving_mean(changes.nan_to_num(0), ACTIVITY_STEPS) / moving_mean(
        (~changes.isnan()).to(scores), ACTIVITY_STEPS
    )
    return interpolated(nearby.mul_(0.9).add_(0.1).log_().masked_fill_(scores.isnan() | nearby.isinf(), torch.nan))


def _relative(logs: Tensor, data: Observations) -> Tensor:
    """Less the mean of each variable. A constant series counts as a small one."""
    variable_mode = arrangement_of(data).variable_mode
    others = [mode for mode in range(data.order) if mode != variable_mode]
    logs = logs.maximum(logs.amax(others, keepdim=True) - 8)
    return logs - logs.mean(others, keepdim=True)
