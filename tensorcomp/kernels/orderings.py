"""The entries sorted by each mode, made once and kept with their pattern.

The orderings are cyclic. That of mode n is a stable sort of that of mode n + 1, and mode 0 has the pattern's own.
So each takes one counting sort, and the fibres along mode n lie together in the ordering of mode n + 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.backends import backend_for
from tensorcomp.kernels.designs import Rows
from tensorcomp.memory import allocate
from tensorcomp.observations import Observations, Pattern, assemble, cache_of, pattern_of
from tensorcomp.observations.shards import Route, scrambled
from tensorcomp.observations.sorting import begins_group, lexicographic_order, take


class Ordering(NamedTuple):
    """See `Rows`."""

    indices: Tensor
    starts: Tensor
    move: Callable[[Tensor, Tensor], None] | None  # copies an array from the next mode's order into this one


class Fibres(NamedTuple):
    """The entries, with those of each column of one unfolding together."""

    rows: Tensor  # (count,): each entry's index along the mode
    begins: Tensor  # (count,): whether it is the first of its column
    values: Tensor


def rows_of(data: Observations, mode: int) -> Rows:
    """The entries sorted by `mode`."""
    indices, starts, move = _ordering(pattern_of(data), mode)
    if move is None:
        return Rows(indices, starts, data.values, data.weights)
    cache = cache_of(data)
    if mode not in cache:
        source = rows_of(data, (mode + 1) % data.order)
        weights = None if source.weights is None else _moved(source.weights, move)
        cache[mode] = _moved(source.values, move), weights
    return Rows(indices, starts, *cache[mode])


def own_indices(starts: Tensor, count: int) -> Tensor:
    """Each sorted entry's row."""
    return torch.repeat_interleave(starts.diff().int(), output_size=count)


def with_mode_first(data: Observations, mode: int) -> Observations:
    """The tensor with `mode` moved to the front. It is sorted by that alone, so only passes along it are valid."""
    if mode == 0:
        return data
    rows, cache = rows_of(data, mode), pattern_of(data).cache
    if ("first", mode) not in cache:
        indices = torch.cat([own_indices(rows.starts, len(rows.values))[None], rows.indices])
        cache["first", mode] = Pattern(indices, (data.shape[mode], *data.shape[:mode], *data.shape[mode + 1 :]))
    return assemble(cache["first", mode], rows.values, rows.weights)


def fibres_of(data: Observations, mode: int) -> Fibres:
    """With sharded entries, each fibre is brought to one process."""
    if pattern_of(data).shard is not None:
        return _routed_fibres(data, mode)
    following = (mode + 1) % data.order
    rows, place = rows_of(data, following), mode - (mode > following)
    begins = begins_group(rows.indices, [other for other in range(data.order - 1) if other != place])
    begins.index_fill_(0, rows.starts[:-1].remainder(data.count), True)  # empty rows at the end wrap round to 0
    return Fibres(rows.indices[place], begins, rows.values)


def _routed_fibres(data: Observations, mode: int) -> Fibres:
    cache, others = pattern_of(data).cache, [other for other in range(data.order) if other != mode]
    if ("fibres", mode) not in cache:
        route = Route.to(scrambled(data.indices[others]) % torch.distributed.get_world_size())
        indices = route(data.indices)
        permutation = lexicographic_order(indices, data.shape, others).int()
        indices = take(indices, permutation)
        cache["fibres", mode] = indices[mode].clone(), begins_group(indices, others), route, permutation
    rows, begins, route, permutation = cache["fibres", mode]
    return Fibres(rows, begins, route(data.values).index_select(0, permutation))


def _ordering(pattern: Pattern, mode: int) -> Ordering:
    if mode not in pattern.cache:
        pattern.cache[mode] = _sorted(pattern, mode)
    return pattern.cache[mode]


def _sorted(pattern: Pattern, mode: int) -> Ordering:
    indices, size = pattern.indices, pattern.shape[mode]
    if mode == 0:
        slices = torch.arange(size + 1, dtype=torch.int32, device=indices.device)
        return Ordering(indices[1:], torch.searchsorted(indices[0], slices), None)
    following = (mode + 1) % len(indices)
    source = _ordering(pattern, following)
    columns = list(source.indices)
    columns.insert(following, own_indices(source.starts, indices.shape[1]) if following else indices[0])
    starts, move = backend_for(indices).sorter(columns.pop(mode), size)
    moved = allocate(source.indices.shape, indices)
    for column, target in zip(columns, moved, strict=True):
        move(column, target)
    return Ordering(moved, starts, move)


def _moved(source: Tensor, move: Callable[[Tensor, Tensor], None]) -> Tensor:
    target = allocate(source.shape, source)
    move(source, target)
    return target
