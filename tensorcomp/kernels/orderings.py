"""The entries sorted by each mode, made once and kept with their pattern.

The orderings are cyclic. That of mode n is a stable sort of that of mode n + 1, and mode 0 has the pattern's own.
So each takes one counting sort, and the fibres along mode n lie together in the ordering of mode n + 1.
With sharded entries, a long mode's ordering brings each slice to one process.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.backends import backend_for
from tensorcomp.kernels.designs import Rows
from tensorcomp.observations import Observations, Pattern, assemble, get_pattern, get_sorted_values, is_sharded
from tensorcomp.observations.ownership import Ranges, assign_rows
from tensorcomp.observations.shards import Route, gather_from_processes, hash_positions
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns
from tensorcomp.support.memory import allocate


class Ordering(NamedTuple):
    """See `Rows`."""

    indices: Tensor
    starts: Tensor
    move: Callable[[Tensor], Tensor] | None  # an array in the next mode's order, in this one


class Fibres(NamedTuple):
    """The entries, with those of each column of one unfolding together."""

    rows: Tensor  # (count,): each entry's index along the mode
    begins: Tensor  # (count,): whether it is the first of its column
    values: Tensor


def rows_of(data: Observations, mode: int) -> Rows:
    """The entries sorted by `mode`."""
    indices, starts, move = _ordering(get_pattern(data), mode)
    if move is None:
        return Rows(indices, starts, data.values, data.weights)
    cache = get_sorted_values(data)
    if mode not in cache:
        source = rows_of(data, (mode + 1) % data.order)
        weights = None if source.weights is None else move(source.weights)
        cache[mode] = move(source.values), weights
    return Rows(indices, starts, *cache[mode])


def row_batches(data: Observations, mode: int, size: int) -> Iterator[Rows]:
    """`rows_of`, so many rows at a time."""
    rows, cache = rows_of(data, mode), get_pattern(data).cache
    if data.shape[mode] <= size:
        yield rows
        return
    if ("batches", mode, size) not in cache:
        cache["batches", mode, size] = torch.cat([rows.starts[:-1:size], rows.starts[-1:]]).diff().tolist()
    for first, count in zip(range(0, data.shape[mode], size), cache["batches", mode, size], strict=True):
        yield rows._replace(starts=rows.starts[first : first + size + 1], within=count)


def held_rows(pattern: Pattern, mode: int) -> list[slice]:
    """For each process, the range of the rows in which `rows_of` gives it entries."""
    if ("held", mode) not in pattern.cache:
        filled = _ordering(pattern, mode).starts.diff().nonzero()[:, 0]
        ends = torch.stack([filled[:1], filled[-1:] + 1]) if len(filled) else filled.new_zeros((2, 1))
        pattern.cache["held", mode] = [slice(*pair) for pair in gather_from_processes(ends, pattern.shard).T.tolist()]
    return pattern.cache["held", mode]


def own_indices(starts: Tensor, count: int) -> Tensor:
    """Each sorted entry's row."""
    return torch.repeat_interleave(starts.diff().int(), output_size=count)


def with_mode_first(data: Observations, mode: int) -> Observations:
    """The tensor with `mode` moved to the front. It is sorted by that alone, so only passes along it are valid."""
    if mode == 0:
        return data
    rows, cache = rows_of(data, mode), get_pattern(data).cache
    if ("first", mode) not in cache:
        indices = torch.cat([own_indices(rows.starts, len(rows.values))[None], rows.indices])
        cache["first", mode] = Pattern(indices, (data.shape[mode], *data.shape[:mode], *data.shape[mode + 1 :]))
    return assemble(cache["first", mode], rows.values, rows.weights)


def fibres_of(data: Observations, mode: int) -> Fibres:
    """With sharded entries, each fibre is brought to one process."""
    if is_sharded(data):
        return _routed_fibres(data, mode)
    following = (mode + 1) % data.order
    rows, place = rows_of(data, following), mode - (mode > following)
    begins = mark_group_starts(rows.indices, [other for other in range(data.order - 1) if other != place])
    begins.index_fill_(0, rows.starts[:-1].remainder(data.count), True)  # empty rows at the end wrap round to 0
    return Fibres(rows.indices[place], begins, rows.values)


def _routed_fibres(data: Observations, mode: int) -> Fibres:
    cache, others = get_pattern(data).cache, [other for other in range(data.order) if other != mode]
    if ("fibres", mode) not in cache:
        route = Route.to(hash_positions(data.indices[others]) % torch.distributed.get_world_size())
        indices = route(data.indices)
        permutation = sort_lexicographically(indices, data.shape, others).int()
        indices = take_columns(indices, permutation)
        cache["fibres", mode] = indices[mode].clone(), mark_group_starts(indices, others), route, permutation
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
    columns.insert(following, own_indices(source.starts, source.indices.shape[1]) if following else indices[0])
    route = None
    if isinstance(assign_rows(pattern, mode), Ranges):
        route = Route.by_slices(columns[mode], pattern.count_slice_entries(mode))
        columns = [route(column) for column in columns]
    starts, move = backend_for(indices).sorter(columns.pop(mode), size)
    moved = allocate((len(columns), len(columns[0])), indices)
    for column, target in zip(columns, moved, strict=True):
        move(column, target)
    return Ordering(moved, starts, partial(_moved, move, route))


def _moved(move: Callable[[Tensor, Tensor], None], route: Route | None, source: Tensor) -> Tensor:
    if route is not None:
        source = route(source)
    target = allocate(source.shape, source)
    move(source, target)
    return target
