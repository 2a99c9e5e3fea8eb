"""A stable counting sort, which moves an array in one pass and keeps no permutation."""

from collections.abc import Callable

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import Kernel, Task, even_bounds
from tensorcomp.kernels.cpu.language import Array, span
from tensorcomp.kernels.cpu.threads import thread_count


def sorter(keys: Tensor, size: int) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
    threads = min(thread_count(len(keys)), max(len(keys) // size, 1))
    bounds = even_bounds(len(keys), threads)
    counts = keys.new_zeros((threads, size), dtype=torch.int64)
    _count(bounds, threads, keys, size, counts)
    starts = torch.nn.functional.pad(counts.sum(0).cumsum(0), (1, 0))
    places = starts[:-1] + counts.cumsum(0) - counts  # where each task's first entry of each key goes

    def move(source: Tensor, target: Tensor) -> None:
        bits = torch.int32 if source.itemsize == 4 else torch.int64
        _move(bounds, threads, keys, size, places.clone(), source.contiguous().view(bits), target.view(bits))

    return starts, move


@Kernel
def _count(task: Task, keys: Array, size: int, counts: Array) -> None:
    counts = counts.after(task.number * size)
    for entry in span(task.begin, task.end):
        counts[keys[entry]] += 1


@Kernel
def _move(task: Task, keys: Array, size: int, places: Array, source: Array, target: Array) -> None:
    places = places.after(task.number * size)
    for entry in span(task.begin, task.end):
        key = keys[entry]
        place = places[key]
        target[place] = source[entry]
        places[key] = place + 1
