"""Setting entries aside to measure a fit on: at random, in blocks shaped like the real gaps, or in whole slices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.observations.entries import (
    Observations,
    gather_shards,
    get_axes,
    get_pattern,
    is_listed,
    is_sharded,
    select_entries,
)
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns

# A tenth leaves the fit much as it will be on everything.
HELD_OUT_SHARE = 0.1
# More entries than this sharpen no decision.
MOST_HELD_OUT = 100_000
# The entries of a slice err together, so it takes a larger share of slices to tell options apart.
HELD_OUT_SLICES = 0.2
# Small data get more folds, so that about this many entries take part in all of them together, at an effort of 1.
FOLDED_ENTRIES = 7_000
MOST_FOLDS = 2
# Fewer held-out entries than this tell neither the methods apart nor the error, so tiny data get more folds still.
FEWEST_HELD_OUT = 100
# Blocks shrink until the entries fill this many, so that several are held out.
FEWEST_BLOCKS = 40
# From this many times as many entries as are wanted, they are drawn without shuffling them all.
FEW_OF_MANY = 20
# Gaps are long if they are this many times as long as scattered ones would be.
LONG = 2.5
# Entries come in runs if the next cell is observed this often. Skewed sparse data have long gaps but no runs.
RUNS = 0.5
# A list that is sparser than this, such as of ratings, is asked for cells like its entries, and not for all the others.
FULL_LIST = 0.3
# Below this density, the positions that users ask for are seldom typical of the gaps.
SPARSEST = 0.01
# So many entries tell whether there are runs.
SAMPLED = 20_000

# The entries to fit, and those that are held out.
Split = tuple[Observations, Observations]


class Splits(NamedTuple):
    """The folds of a race, as a structure's `hold_out` returns them.

    Attributes:
        folds: for each fold, the entries to fit and those to score on.
        block: the sides of the blocks of cells that were held out together, one for each mode.
        note: a sentence for the summary on how the entries were chosen, if that is of interest.
    """

    folds: Sequence[Split]
    block: tuple[int, ...]
    note: str = ""


class HeldOut(NamedTuple):
    """Entries that were not fitted, and what was predicted for them."""

    predicted: Tensor
    entries: Observations
    block: tuple[int, ...] | None = None  # as in `Splits`
    sizes: Tensor | None = None  # the errors' expected sizes, if those depended on the other entries of the fold


def split_at_random(data: Observations, count: int, generator: torch.Generator) -> Split:
    """Hold out `count` entries chosen at random. Of sharded data, every process gets all the held-out ones."""
    shard = get_pattern(data).shard
    first = 0 if shard is None else shard.first
    (chosen,) = _draw_disjoint_sets(data.count, count, 1, generator)
    rest, held = split_by_marks(data, _mark_places(chosen.long() - first, len(data.values), data.device))
    return rest, gather_shards(held)


def split_by_marks(data: Observations, held: Tensor) -> Split:
    """Hold out the entries that the boolean `held` marks."""
    return select_entries(data, ~held), select_entries(data, held)


def hold_out_scattered(data: Observations, generator: torch.Generator) -> Split:
    """Hold out the usual share of the entries, at random. `data` has two entries or more."""
    return split_at_random(data, _count_held_out(data.count, data.count), generator)


def hold_out_like_gaps(data: Observations, folds: int, generator: torch.Generator) -> Splits:
    """Hold out disjoint sets of entries, in blocks that have the shape of the data's own gaps."""
    if is_sharded(data):  # no process sees the shape of the gaps
        return Splits([hold_out_scattered(data, generator)], (1,) * data.order)
    sides = list(measure_gap_sides(data))
    while max(sides) > 1:
        blocks = number_blocks(data, sides)
        block_count = int(blocks.max()) + 1
        if block_count >= FEWEST_BLOCKS:
            marks = mark_at_random(block_count, data, folds, generator)
            note = f"Entries were held out in blocks of {' x '.join(map(str, sides))}, like the gaps."
            return Splits([split_by_marks(data, held[blocks]) for held in marks], tuple(sides), note)
        longest = sides.index(max(sides))
        sides[longest] = math.ceil(sides[longest] / 2)
    marks = mark_at_random(data.count, data, folds, generator)
    return Splits([split_by_marks(data, held) for held in marks], tuple(sides))


def hold_out_slices(data: Observations, modes: list[int], generator: torch.Generator) -> Split | None:
    """Hold out whole slices of each of the modes. Return None if that would leave nothing to fit."""
    held = torch.zeros(data.count, dtype=torch.bool, device=data.device)
    for mode in modes:
        seen = get_pattern(data).count_slice_entries(mode).nonzero()[:, 0]
        order = torch.randperm(len(seen), generator=generator, device="cpu").to(data.device)
        held |= torch.isin(data.indices[mode], seen[order[: math.ceil(HELD_OUT_SLICES / len(modes) * len(seen))]])
    if held.all():
        return None
    return split_by_marks(data, held)


def is_sparse_list(data: Observations) -> bool:
    """Return whether the entries are a list that will be asked for cells like its own, and not for all its gaps."""
    return is_listed(data) and data.density < FULL_LIST


def count_folds(data: Observations, effort: float) -> int:
    """Return how many folds a race on these entries should have."""
    usual = min(FOLDED_ENTRIES / data.count, MOST_FOLDS)
    needed = min(FEWEST_HELD_OUT / data.count, 1) / HELD_OUT_SHARE
    return max(int(effort * usual), int(min(effort, 1) * needed), 1)


def choose_held_out_share(entries: int) -> float:
    """Return the share of so many entries to hold out."""
    return min(HELD_OUT_SHARE, MOST_HELD_OUT / entries)


def mark_at_random(groups: int, data: Observations, folds: int, generator: torch.Generator) -> list[Tensor]:
    """For each fold, mark the usual share of so many groups of the entries. No group is marked twice."""
    chosen = _draw_disjoint_sets(groups, _count_held_out(groups, data.count), folds, generator)
    return [_mark_places(places.long(), groups, data.device) for places in chosen]


def keep_categories_whole(held: Tensor, data: Observations) -> Tensor:
    """Change the marks of held-out entries so that all the indicators of a category go the way of its first."""
    first_columns = get_axes(data)[-1].first_columns
    if first_columns is None:
        return held
    columns = data.indices[-1]
    # A category's indicators are observed together, so they follow each other among the entries.
    firsts = torch.arange(data.count, device=data.device) - columns + columns.new_tensor(first_columns)[columns]
    together = held[firsts]
    if together.any() and not together.all():
        return together
    return held


def number_blocks(data: Observations, sides: Sequence[int]) -> Tensor:
    """Return the number of each entry's block, counting only the blocks that hold any."""
    blocks = torch.zeros(data.count, dtype=torch.int64, device=data.device)
    for index, side, size in zip(data.indices, sides, data.shape, strict=True):
        blocks = blocks * math.ceil(size / side) + index // side
    return blocks.unique(return_inverse=True)[1]


def measure_gap_sides(data: Observations) -> tuple[int, ...]:
    """Return, along each mode, the length of the gap that the median missing cell lies in; 1 if chance explains it."""
    if not SPARSEST <= data.density < 1:
        return (1,) * data.order
    return tuple(_measure_gap_side(data, mode) for mode in range(data.order))


def _measure_gap_side(data: Observations, mode: int) -> int:
    if _measure_share_followed(data, mode) < RUNS:
        return 1
    size = data.shape[mode]
    others = [other for other in range(data.order) if other != mode]
    indices = take_columns(data.indices, sort_lexicographically(data.indices, data.shape, others))
    begins, places = mark_group_starts(indices, others), indices[mode]
    before = torch.where(begins, places, places - places.roll(1) - 1)
    gaps = torch.bincount(torch.cat([before, size - 1 - places[begins.roll(-1)]]), minlength=size + 1)
    gaps[size] = math.prod(data.shape) // size - begins.sum()
    if is_sparse_list(data) and 2 * gaps[1] > gaps[1:size].sum():  # single holes in its runs are the cells like them
        return 1
    cells = (gaps * torch.arange(size + 1, device=data.device)).cumsum(0)
    median = int((2 * cells < cells[-1]).sum())

    by_chance = min(1 / data.density + (1 - data.density) / data.density, size)  # the mean for scattered gaps
    empty = float(gaps[size]) * size / math.prod(data.shape)
    empty_by_chance = (1 - data.density) ** size
    whole_fibres = median == size and empty / (1 - empty) > LONG * empty_by_chance / (1 - empty_by_chance)
    if whole_fibres or median >= LONG * by_chance:
        return median
    return 1


def _measure_share_followed(data: Observations, mode: int) -> float:
    """Return how often the next cell along `mode` is observed too, for a sample of the entries."""
    cells = ravel_indices(data.indices, data.shape)
    stride = math.ceil(data.count / SAMPLED) | 1
    inside = data.indices[mode, ::stride] < data.shape[mode] - 1
    following = cells[::stride][inside] + math.prod(data.shape[mode + 1 :])
    found = cells[torch.searchsorted(cells, following).clamp(max=data.count - 1)]
    return float((found == following).sum()) / max(len(following), 1)


def _count_held_out(groups: int, entries: int) -> int:
    """Return how many of the groups to hold out, if they have so many entries in all."""
    return max(1, round(choose_held_out_share(entries) * groups))


def _draw_disjoint_sets(total: int, count: int, folds: int, generator: torch.Generator) -> tuple[Tensor, ...]:
    """Draw up to `folds` disjoint sets of `count` numbers below `total`."""
    wanted = count * min(folds, total // count)
    if total < FEW_OF_MANY * wanted:
        return torch.randperm(total, generator=generator, device="cpu", dtype=torch.int32)[:wanted].split(count)
    distinct = torch.randint(total, (2 * wanted + 20,), generator=generator, device="cpu").unique()
    return distinct[torch.randperm(len(distinct), generator=generator, device="cpu")[:wanted]].split(count)


def _mark_places(places: Tensor, size: int, device: torch.device) -> Tensor:
    inside = places[(places >= 0) & (places < size)].to(device)
    return torch.zeros(size, dtype=torch.bool, device=device).index_fill_(0, inside, True)
