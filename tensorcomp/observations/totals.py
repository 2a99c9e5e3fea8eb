"""Sums and other work on one number an entry: a chunk at a time, and over all the processes."""

from collections.abc import Callable

import torch
from torch import Tensor

from tensorcomp.observations.entries import Observations, assemble, get_pattern, is_sharded
from tensorcomp.observations.pattern import MaskPattern, Pattern
from tensorcomp.observations.shards import max_over_processes, sum_over_processes
from tensorcomp.support.devices import allocate, split_into_chunks

# Widening numbers to float64 is slow on a CPU, so a sum of this many terms is shortened first.
LONG_SUM = 50_000
# The terms of such a sum are first added this many at a time in float32, which rounds little.
SUMMED_FIRST = 16


def weigh(terms: Tensor, data: Observations) -> Tensor:
    """Multiply one number an entry by the entry's weight."""
    if data.weights is None:
        return terms
    return terms * data.weights


def normalise_weights(data: Observations) -> Observations:
    """Return the entries with their weights scaled to a mean of 1."""
    if data.weights is None:
        return data
    weights = data.weights.double() / find_extremes(data.weights, data)[1]
    weights = weights / (sum_entries(weights, data) / data.count)
    return assemble(get_pattern(data), data.values, weights.to(data.dtype))


def measure_mean(function: Callable[[Tensor], Tensor], data: Observations) -> float:
    """Return the weighted mean of an elementwise function of the values, for weights of mean 1."""
    return float(sum_in_chunks(lambda values, part: weigh(function(values), part), data.values, data)) / data.count


def sum_entries(terms: Tensor, data: Observations) -> Tensor:
    """Return the sum of one number an entry, over all the processes, in float64."""
    if terms.is_cpu and terms.dtype == torch.float32 and len(terms) >= LONG_SUM:
        even = len(terms) - len(terms) % SUMMED_FIRST
        terms = torch.cat([terms[:even].reshape(SUMMED_FIRST, -1).sum(0), terms[even:]])
    return sum_over_processes(terms.sum(dtype=torch.float64), get_pattern(data).shard)


def average_entries(terms: Tensor, data: Observations) -> Tensor:
    """Return the mean of one number an entry, over all the processes."""
    if not is_sharded(data):
        return terms.mean()
    return (sum_entries(terms, data) / data.count).to(terms.dtype)


def sum_in_chunks(terms: Callable[[Tensor, Observations], Tensor], predicted: Tensor, data: Observations) -> Tensor:
    """Return the `sum_entries` of `terms(predicted, data)`, worked out for a chunk of the entries at a time."""
    parts = split_into_chunks(len(predicted), predicted)
    if len(parts) == 1:
        return sum_entries(terms(predicted, data), data)
    sums = []
    for part in parts:
        weights = None if data.weights is None else data.weights[part]
        chunk = assemble(_slice_pattern(get_pattern(data), part), data.values[part], weights)
        sums.append(sum_entries(terms(predicted[part], chunk), chunk))
    return sum_over_processes(torch.stack(sums).sum(), get_pattern(data).shard)


def map_in_chunks(function: Callable[[Tensor], Tensor], values: Tensor, dtype: torch.dtype) -> Tensor:
    """Apply an elementwise function to the values, a chunk at a time. Return the results in `dtype`."""
    parts = split_into_chunks(len(values), values)
    if values.ndim != 1 or len(parts) == 1:
        return function(values).to(dtype)
    results = allocate(values.shape, values, dtype)
    for part in parts:
        results[part] = function(values[part])
    return results


def find_extremes(terms: Tensor, data: Observations) -> tuple[float, float]:
    """Return the least and the largest of one number an entry, over all the processes."""
    least, most = terms.aminmax() if len(terms) else terms.new_tensor([torch.inf, -torch.inf])
    lowest, highest = max_over_processes(torch.stack([-least, most]), get_pattern(data).shard).tolist()
    return -lowest, highest


def _slice_pattern(pattern: Pattern, part: slice) -> Pattern:
    """Return the pattern of a chunk. A sum's terms do not depend on the positions, so none are made from a mask."""
    if isinstance(pattern, MaskPattern):
        zero = pattern.mask.new_zeros((), dtype=torch.int32)
        return Pattern(zero.expand(len(pattern.shape), part.stop - part.start), pattern.shape)
    return Pattern(pattern.indices[:, part], pattern.shape)


def has_labels(data: Observations) -> bool:
    """Return whether the values are 0 and 1, or -1 and 1."""
    least, most = find_extremes(data.values, data)
    if least not in (0, -1) or most != 1:
        return False
    others = ((data.values != least) & (data.values != most)).count_nonzero()
    return bool(sum_over_processes(others, get_pattern(data).shard) == 0)
