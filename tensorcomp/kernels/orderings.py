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

from tensorcomp.kernels.backends import choose_backend
from tensorcomp.kernels.designs import Rows
from tensorcomp.observations import Observations, Pattern, assemble, get_pattern, get_sorted_values, is_sharded
from tensorcomp.observations.shards import Ranges, Route, assign_rows, gather_from_processes, hash_positions
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns
from tensorcomp.support.devices import allocate


class Ordering(NamedTuple):
    """The positions sorted by one mode. `indices` and `starts` are as in `Rows`."""

    indices: Tensor
    starts: Tensor
    move: Callable[[Tensor], Tensor] | None  # takes an array from the next mode's order to this one


class Fibres(NamedTuple):
    """The entries, with those of each column of one unfolding together."""

    rows: Tensor  # (count,): each entry's index along the mode
    begins: Tensor  # (count,): whether it is the first of its column
    values: Tensor


def sort_by_mode(data: Observations, mode: int) -> Rows:
    """Return the entries sorted by `mode`. They are sorted once, and kept with the data."""
    indices, starts, move = _get_ordering(get_pattern(data), mode)
    if move is None:
        return Rows(indices, starts, data.values, data.weights)
    cache = get_sorted_values(data)
    if mode not in cache:
        source = sort_by_mode(data, (mode + 1) % data.order)
        weights = None if source.weights is None else move(source.weights)
        cache[mode] = move(source.values), weights
    return Rows(indices, starts, *cache[mode])


def iterate_row_batches(data: Observations, mode: int, size: int) -> Iterator[Rows]:
    """Yield the entries sorted by `mode`, `size` rows at a time."""
    rows, cache = sort_by_mode(data, mode), get_pattern(data).cache
    if data.shape[mode] <= size:
        yield rows
        return
    if ("batches", mode, size) not in cache:
        cache["batches", mode, size] = torch.cat([rows.starts[:-1:size], rows.starts[-1:]]).diff().tolist()
    for first, count in zip(range(0, data.shape[mode], size), cache["batches", mode, size], strict=True):
        yield rows._replace(starts=rows.starts[first : first + size + 1], within=count)


def find_held_rows(pattern: Pattern, mode: int) -> list[slice]:
    """Return for each process the range of the rows in which `sort_by_mode` gives it entries."""
    if ("held", mode) not in pattern.cache:
        filled = _get_ordering(pattern, mode).starts.diff().nonzero()[:, 0]
        ends = torch.stack([filled[:1], filled[-1:] + 1]) if len(filled) else filled.new_zeros((2, 1))
        pattern.cache["held", mode] = [slice(*pair) for pair in gather_from_processes(ends, pattern.shard).T.tolist()]
    return pattern.cache["held", mode]


def expand_row_indices(starts: Tensor, count: int) -> Tensor:
    """Return the row of each of `count` sorted entries, from where each row `starts`."""
    return torch.repeat_interleave(starts.diff().int(), output_size=count)


def with_mode_first(data: Observations, mode: int) -> Observations:
    """Return the tensor with `mode` moved to the front.

    It is sorted by that alone, so only passes along it are valid.
    """
    if mode == 0:
        return data
    rows, cache = sort_by_mode(data, mode), get_pattern(data).cache
    if ("first", mode) not in cache:
        indices = torch.cat([expand_row_indices(rows.starts, len(rows.values))[None], rows.indices])
        cache["first", mode] = Pattern(indices, (data.shape[mode], *data.shape[:mode], *data.shape[mode + 1 :]))
    return assemble(cache["first", mode], rows.values, rows.weights)


def group_fibres(data: Observations, mode: int) -> Fibres:
    """Return the entries grouped into fibres along `mode`.

    With sharded entries, each fibre is brought to one process.
    """
    if is_sharded(data):
        return _route_fibres(data, mode)
    following = (mode + 1) % data.order
    rows = sort_by_mode(data, following)
    place = mode - (mode > following)  # among the rows' indices, which leave out the following mode
    begins = mark_group_starts(rows.indices, [other for other in range(data.order - 1) if other != place])
    begins.index_fill_(0, rows.starts[:-1].remainder(data.count), True)  # empty rows at the end wrap round to 0
    return Fibres(rows.indices[place], begins, rows.values)


def _route_fibres(data: Observations, mode: int) -> Fibres:
    """Send each fibre of sharded entries to the process that its hash names. Return this process's fibres."""
    cache = get_pattern(data).cache
    others = [other for other in range(data.order) if other != mode]
    if ("fibres", mode) not in cache:
        route = Route.from_owners(hash_positions(data.indices[others]) % torch.distributed.get_world_size())
        indices = route(data.indices)
        permutation = sort_lexicographically(indices, data.shape, others).int()
        indices = take_columns(indices, permutation)
        cache["fibres", mode] = indices[mode].clone(), mark_group_starts(indices, others), route, permutation
    rows, begins, route, permutation = cache["fibres", mode]
    return Fibres(rows, begins, route(data.values).index_select(0, permutation))


def _get_ordering(pattern: Pattern, mode: int) -> Ordering:
    if mode not in pattern.cache:
        pattern.cache[mode] = _build_ordering(pattern, mode)
    return pattern.cache[mode]


def _build_ordering(pattern: Pattern, mode: int) -> Ordering:
    """Make the ordering of `mode`, by a stable sort of that of the next mode."""
    indices, size = pattern.indices, pattern.shape[mode]
    if mode == 0:
        slices = torch.arange(size + 1, dtype=torch.int32, device=indices.device)
        return Ordering(indices[1:], torch.searchsorted(indices[0], slices), None)
    following = (mode + 1) % len(indices)
    source = _get_ordering(pattern, following)
    columns = list(source.indices)
    columns.insert(following, expand_row_indices(source.starts, source.indices.shape[1]) if following else indices[0])
    route = None
    if isinstance(assign_rows(pattern, mode), Ranges):
        route = Route.from_slices(columns[mode], pattern.count_slice_entries(mode))
        columns = [route(column) for column in columns]
    starts, move = choose_backend(indices).make_sorter(columns.pop(mode), size)
    moved = allocate((len(columns), len(columns[0])), indices)
    for column, target in zip(columns, moved, strict=True):
        move(column, target)
    return Ordering(moved, starts, partial(_reorder, move, route))


def _reorder(move: Callable[[Tensor, Tensor], None], route: Route | None, source: Tensor) -> Tensor:
    """Return a copy of `source`, sent along the `route` if there is one, and sorted by `move`."""
    if route is not None:
        source = route(source)
    target = allocate(source.shape, source)
    move(source, target)
    return target
