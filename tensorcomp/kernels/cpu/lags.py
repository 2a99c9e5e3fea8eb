"""Subtracting shifted copies of series, a stretch at a time so that each stays in the cache for all the lags."""

import functools

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Task, count_threads, split_evenly
from tensorcomp.kernels.cpu.language import Array, Value, greatest, least, span

STRETCH = 2048


def subtract_lagged(target: Tensor, source: Tensor, coefficients: Tensor, lags: tuple[int, ...]) -> None:
    """Do what `lags.subtract_lagged` describes."""
    count, length = source.shape
    stretches = -(-length // STRETCH)
    threads = count_threads(count * length * len(lags) // 8)
    arguments = source.contiguous(), coefficients.contiguous(), _wrap_lags(lags), len(lags), length, stretches
    _subtract(split_evenly(count * stretches, threads), threads, target, *arguments)


@functools.lru_cache(64)
def _wrap_lags(lags: tuple[int, ...]) -> Tensor:
    return torch.tensor(lags, dtype=torch.int64, device="cpu")


@Kernel
def _subtract(
    task: Task,
    target: Array,
    source: Array,
    coefficients: Array,
    lags: Array,
    count: Value,
    length: Value,
    stretches: Value,
) -> None:
    lanes = target.lanes
    for number in span(task.begin, task.end):
        series = number // stretches
        first, own = (number - series * stretches) * STRETCH, target.after(series * length)
        for place in span(0, count):
            lag, coefficient = lags[place], coefficients[series * count + place]
            shifted = source.after(series * length - lag)
            begin, end = greatest(first, lag), least(least(first + STRETCH, length), length + lag)
            whole = begin + greatest(end - begin, 0) // lanes * lanes
            for step in span(begin, whole, lanes):
                own[step] = own.vector(step) - shifted.vector(step) * coefficient
            for step in span(whole, end):
                own[step] = own[step] - shifted[step] * coefficient
