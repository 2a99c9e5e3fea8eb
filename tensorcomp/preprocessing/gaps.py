"""The shape of a typical gap: a cell, a block, a whole fibre or a whole slice."""

import math

import torch

from tensorcomp.observations import Observations
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns

# Gaps are long if they are this many times as long as scattered ones would be.
LONG = 2.5
# Entries come in runs if the next cell is observed this often. Skewed sparse data have long gaps but no runs.
RUNS = 0.5
# Below this density, the positions that users ask for are seldom typical of the gaps.
SPARSEST = 0.01
# So many entries tell whether there are runs.
SAMPLED = 20_000


def gap_sides(data: Observations) -> tuple[int, ...]:
    """Along each mode, the length of the gap that the median missing cell lies in; 1 if chance explains that."""
    return tuple(_side(data, mode) if SPARSEST <= data.density < 1 else 1 for mode in range(data.order))


def _share_followed(data: Observations, mode: int) -> float:
    """How often the next cell along `mode` is observed too, for a sample of the entries."""
    cells = ravel_indices(data.indices, data.shape)
    stride = math.ceil(data.count / SAMPLED) | 1
    inside = data.indices[mode, ::stride] < data.shape[mode] - 1
    following = cells[::stride][inside] + math.prod(data.shape[mode + 1 :])
    found = cells[torch.searchsorted(cells, following).clamp(max=data.count - 1)]
    return float((found == following).sum()) / max(len(following), 1)


def _side(data: Observations, mode: int) -> int:
    if _share_followed(data, mode) < RUNS:
        return 1
    size, others = data.shape[mode], [other for other in range(data.order) if other != mode]
    indices = take_columns(data.indices, sort_lexicographically(data.indices, data.shape, others))
    begins, places = mark_group_starts(indices, others), indices[mode]
    before = torch.where(begins, places, places - places.roll(1) - 1)
    gaps = torch.bincount(torch.cat([before, size - 1 - places[begins.roll(-1)]]), minlength=size + 1)
    gaps[size] = math.prod(data.shape) // size - begins.sum()
    cells = (gaps * torch.arange(size + 1, device=data.device)).cumsum(0)
    median = int((2 * cells < cells[-1]).sum())
    by_chance = min(1 / data.density + (1 - data.density) / data.density, size)  # the mean for scattered gaps
    empty, empty_by_chance = float(gaps[size]) * size / math.prod(data.shape), (1 - data.density) ** size
    whole = median == size and empty / (1 - empty) > LONG * empty_by_chance / (1 - empty_by_chance)
    return median if whole or median >= LONG * by_chance else 1
