"""Setting entries aside, to measure a fit on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.observations import (
    Observations,
    arrangement_of,
    gather_shards,
    get_pattern,
    is_sharded,
    mark_observed,
    select_entries,
    split_by_cells,
)
from tensorcomp.preprocessing import damage, outages
from tensorcomp.preprocessing.gaps import gap_sides
from tensorcomp.preprocessing.planes import from_planes, planes_of
from tensorcomp.preprocessing.series import as_tensor, series_of, timeline_of

# A tenth leaves the fit much as it will be on everything; beyond the cap, more entries sharpen no decision.
HELD_OUT_SHARE = 0.1
MOST_HELD_OUT = 100_000
# The entries of a slice err together, so it takes a larger share of slices to tell options apart.
HELD_OUT_SLICES = 0.2
# Blocks shrink until the entries fill this many, so that several are held out.
FEWEST_BLOCKS = 40
# From this many times as many entries as are wanted, they are drawn without shuffling them all.
FEW_OF_MANY = 20
# The pixels of a square of this side err together.
SQUARE = 16

Parts = tuple[Observations, Observations]


class HeldOut(NamedTuple):
    """Entries that were not fitted, and what was predicted for them."""

    predicted: Tensor
    entries: Observations


def split_at_random(data: Observations, count: int, generator: torch.Generator) -> Parts:
    """The remaining entries, and `count` entries chosen at random, which every process gets."""
    shard = get_pattern(data).shard
    first = 0 if shard is None else shard.first
    (chosen,) = _drawn(data.count, count, 1, generator)
    rest, held = _parts(data, _marks(chosen.long() - first, len(data.values), data.device))
    return rest, gather_shards(held)


def hold_out(data: Observations, generator: torch.Generator) -> Parts:
    """Scattered entries to validate on, after those to fit. `data` has two entries or more."""
    return split_at_random(data, _count_of(data.count, data.count), generator)


def hold_out_like_gaps(
    data: Observations, folds: int, generator: torch.Generator
) -> tuple[list[Parts], tuple[int, ...]]:
    """Disjoint sets of entries in blocks the shape of the data's own gaps, and the sides of those blocks."""
    if is_sharded(data):  # no process sees the gaps' shape
        return [hold_out(data, generator)], (1,) * data.order
    if arrangement_of(data).plane is not None:
        return _hold_out_damage(data, folds, generator)
    if arrangement_of(data).time is not None and (found := _hold_out_outages(data, folds, generator)):
        return found
    if arrangement_of(data).records:
        return _hold_out_cells(data, folds, generator)
    sides = list(gap_sides(data))
    while max(sides) > 1:
        blocks = block_numbers(data, sides)
        used = int(blocks.max()) + 1
        if used >= FEWEST_BLOCKS:
            marks = _chosen(used, _count_of(used, data.count), folds, generator, data.device)
            return [_parts(data, held[blocks]) for held in marks], tuple(sides)
        longest = sides.index(max(sides))
        sides[longest] = -(-sides[longest] // 2)
    marks = _chosen(data.count, _count_of(data.count, data.count), folds, generator, data.device)
    return [_parts(data, held) for held in marks], tuple(sides)


def block_numbers(data: Observations, sides: Sequence[int]) -> Tensor:
    """Each entry's block, counting only those that hold any."""
    blocks = torch.zeros(data.count, dtype=torch.int64, device=data.device)
    for index, side, size in zip(data.indices, sides, data.shape, strict=True):
        blocks = blocks * -(-size // side) + index // side
    return blocks.unique(return_inverse=True)[1]


def hold_out_slices(data: Observations, modes: list[int], generator: torch.Generator) -> Parts | None:
    """Whole slices of each of `modes`. None if that would leave nothing to fit."""
    held = torch.zeros(data.count, dtype=torch.bool, device=data.device)
    for mode in modes:
        seen = get_pattern(data).count_slice_entries(mode).nonzero()[:, 0]
        order = torch.randperm(len(seen), generator=generator, device="cpu").to(data.device)
        held |= torch.isin(data.indices[mode], seen[order[: math.ceil(HELD_OUT_SLICES / len(modes) * len(seen))]])
    if held.all():
        return None
    return _parts(data, held)


def _hold_out_damage(data: Observations, folds: int, generator: torch.Generator) -> tuple[list[Parts], tuple[int, ...]]:
    """The blocks are squares of a plane, with all their colours."""
    seen, plane = planes_of(mark_observed(data), data), arrangement_of(data).plane or ()
    share = _share(data.count)
    copies = (damage.copies_of_damage(seen, share, generator).expand_as(seen).contiguous() for _ in range(folds))
    sides = [SQUARE if mode in plane else size if size <= 4 else 1 for mode, size in enumerate(data.shape)]
    return [split_by_cells(data, from_planes(each, data)) for each in copies], tuple(sides)


def _hold_out_outages(
    data: Observations, folds: int, generator: torch.Generator
) -> tuple[list[Parts], tuple[int, ...]] | None:
    """The blocks are long enough to hold most gaps whole. None if too little is observed to hold any out."""
    seen = ~series_of(data).isnan()
    share = _share(data.count)
    copies = [outages.copies_of_gaps(seen, share, generator) for _ in range(folds)]
    if not all(each.any() for each in copies):
        return None
    sides = [1] * data.order
    time, steps = timeline_of(data), 4 * outages.mean_length(copies[0])
    if time.within is not None:
        sides[time.within] = data.shape[time.within]
    sides[time.mode] = math.ceil(steps / math.prod(sides))
    if arrangement_of(data).leaders is not None:
        sides[-1] = data.shape[-1]
    marks = (_by_category(as_tensor(each, data)[tuple(data.indices)], data) for each in copies)
    return [_parts(data, held) for held in marks], tuple(sides)


def _hold_out_cells(data: Observations, folds: int, generator: torch.Generator) -> tuple[list[Parts], tuple[int, ...]]:
    """Scattered cells of a table. A block is a row, so that a sample of them keeps each category whole."""
    marks = _chosen(data.count, _count_of(data.count, data.count), folds, generator, data.device)
    return [_parts(data, _by_category(held, data)) for held in marks], (1, data.shape[1])


def _by_category(held: Tensor, data: Observations) -> Tensor:
    """Each indicator goes the way of its category's first, which it follows among the entries."""
    leaders = arrangement_of(data).leaders
    if leaders is None or len(leaders) != data.shape[-1]:
        return held
    columns = data.indices[-1]
    together = held[torch.arange(data.count, device=data.device) - columns + columns.new_tensor(leaders)[columns]]
    return together if together.any() and not together.all() else held


def _share(entries: int) -> float:
    """The share of so many entries to hold out."""
    return min(HELD_OUT_SHARE, MOST_HELD_OUT / entries)


def _count_of(groups: int, entries: int) -> int:
    """How many of the groups to hold out, if they have so many entries in all."""
    return max(1, round(_share(entries) * groups))


def _chosen(total: int, count: int, folds: int, generator: torch.Generator, device: torch.device) -> list[Tensor]:
    return [_marks(part.long(), total, device) for part in _drawn(total, count, folds, generator)]


def _drawn(total: int, count: int, folds: int, generator: torch.Generator) -> tuple[Tensor, ...]:
    """Up to `folds` disjoint sets of `count` numbers below `total`."""
    wanted = count * min(folds, total // count)
    if total < FEW_OF_MANY * wanted:
        return torch.randperm(total, generator=generator, device="cpu", dtype=torch.int32)[:wanted].split(count)
    distinct = torch.randint(total, (2 * wanted + 20,), generator=generator, device="cpu").unique()
    return distinct[torch.randperm(len(distinct), generator=generator, device="cpu")[:wanted]].split(count)


def _marks(places: Tensor, size: int, device: torch.device) -> Tensor:
    inside = places[(places >= 0) & (places < size)].to(device)
    return torch.zeros(size, dtype=torch.bool, device=device).index_fill_(0, inside, True)


def _parts(data: Observations, held: Tensor) -> Parts:
    return select_entries(data, ~held), select_entries(data, held)
