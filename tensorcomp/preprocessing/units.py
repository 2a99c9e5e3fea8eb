"""Bringing data to a size of 1, so that no result depends on their units."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp.losses import Loss, Square, estimate_robust_scale, weigh
from tensorcomp.models.scaling import Scaling
from tensorcomp.observations import (
    Observations,
    assemble,
    find_extremes,
    get_pattern,
    is_listed,
    is_sharded,
    sum_entries,
    sum_in_chunks,
)
from tensorcomp.observations.shards import sum_over_processes

# For a robust loss, the scale is measured with values pulled in to this many robust deviations from the median.
WINSORISED = 5.0
# Equal values in more of the cells than this are a constant with gaps.
DENSEST_LIST = 0.4


def choose_scaling(data: Observations, loss: Loss, centres_beyond: float) -> Scaling:
    """The offset and scale that give `data` a root mean square of 1.

    The offset is the mean if that exceeds `centres_beyond` standard deviations, and otherwise 0.
    """
    if loss.labels:
        return Scaling(loss.intercept_for(data), 1.0, data.dtype, labels=True)
    if loss.positive_only:
        return Scaling(0.0, 1.0, data.dtype)
    if loss.robust:
        data = _winsorised(data)
    least, most = find_extremes(data.values, data)
    if least == most:
        return Scaling(least, abs(least) or 1.0, data.dtype)
    peak = max(-least, most)  # dividing by it keeps squares within range
    data = normalise_weights(data)
    mean = _mean_of(lambda values: values.double() / peak, data)
    spread = math.sqrt(_mean_of(lambda values: (values.double() / peak - mean).square_(), data))
    if abs(mean) > centres_beyond * spread:
        return Scaling(mean * peak, spread * peak, data.dtype)
    return Scaling(0.0, math.hypot(mean, spread) * peak, data.dtype)


def root_scaling(data: Observations, centres_beyond: float) -> Scaling:
    """As `choose_scaling`, for the square roots of values that are not negative."""
    roots = assemble(get_pattern(data), data.values.sqrt(), data.weights)
    return replace(choose_scaling(roots, Square(), centres_beyond), root=True)


def has_labels(data: Observations) -> bool:
    """Whether the values are 0 and 1, or -1 and 1."""
    least, most = find_extremes(data.values, data)
    if least not in (0, -1) or most != 1:
        return False
    others = ((data.values != least) & (data.values != most)).count_nonzero()
    return bool(sum_over_processes(others, get_pattern(data).shard) == 0)


def lists_only_positives(data: Observations) -> bool:
    """Whether the entries only mark cells. An array that is constant but for its gaps does not, unless it has ones."""
    if data.density >= DENSEST_LIST or is_sharded(data) or sorted(data.shape)[-2] < 2:
        return False
    least, most = find_extremes(data.values, data)
    return least == most and (least == 1 or (least > 0 and is_listed(data)))


def scale_entries(data: Observations, scaling: Scaling, dtype: torch.dtype) -> Observations:
    """`data` in the solver's units and precision, with weights of mean 1."""
    return normalise_weights(assemble(get_pattern(data), scaling.apply(data.values, dtype), data.weights))


def normalise_weights(data: Observations) -> Observations:
    """With the weights scaled to a mean of 1."""
    if data.weights is None:
        return data
    weights = data.weights.double() / find_extremes(data.weights, data)[1]
    return assemble(
        get_pattern(data), data.values, (weights / (sum_entries(weights, data) / data.count)).to(data.dtype)
    )


def weighted_mean(terms: Tensor, data: Observations) -> float:
    """For weights of mean 1."""
    return float(sum_entries(weigh(terms, data), data)) / data.count


def root_mean_square(values: Tensor) -> float:
    """Safe from overflow."""
    peak = float(values.abs().max())
    if peak == 0:
        return 0.0
    return peak * float((values.double() / peak).square().mean().sqrt())


def score_mean_fill(data: Observations, test: Observations) -> float:
    """The error on `test` of filling with the mean of `data`."""
    return root_mean_square(test.values - data.values.mean(dtype=torch.float64))


def _mean_of(function: Callable[[Tensor], Tensor], data: Observations) -> float:
    """The weighted mean of a function of the values."""
    return float(sum_in_chunks(lambda values, part: weigh(function(values), part), data.values, data)) / data.count


def _winsorised(data: Observations) -> Observations:
    median = float(data.values.median())
    reach = WINSORISED * estimate_robust_scale(data.values - median)
    if reach == 0:
        return data
    return assemble(get_pattern(data), data.values.clamp(median - reach, median + reach), data.weights)
