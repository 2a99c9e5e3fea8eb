"""Holding out cells of a table so that they are as hard to predict as its real gaps."""

import math

import torch
from torch import Tensor

from tensorcomp.observations import Observations, get_axes, mark_observed
from tensorcomp.observations.splits import (
    Splits,
    choose_held_out_share,
    keep_categories_whole,
    mark_at_random,
    split_by_marks,
)

# Gaps gather in rows if their number in a row varies this many times as much as for independent columns.
GATHERED = 1.3
# That ratio must also lie so many standard errors above 1.
CLEARLY = 3.0
# In the columns that no copy of a gap reaches, this share of the scattered cells is held out, to give them an error.
SCATTERED = 0.25


def hold_out_cells(data: Observations, folds: int, generator: torch.Generator) -> Splits:
    """Hold out scattered cells of a table. A block is a row, so that a sample of blocks keeps each category whole."""
    return _split(data, mark_at_random(data.count, data, folds, generator))


def hold_out_like_rows(data: Observations, folds: int, generator: torch.Generator) -> Splits:
    """Hold out scattered cells; or if the gaps gather in some rows, copies of those gaps in the fullest rows."""
    marks, seen = mark_at_random(data.count, data, folds, generator), mark_observed(data)
    first_columns = get_axes(data)[1].first_columns
    gaps = ~seen if first_columns is None else ~seen[:, sorted(set(first_columns.tolist()))]
    if not _are_gathered(gaps):
        return _split(data, marks)

    counts = gaps.sum(1)
    fullest = counts <= counts.kthvalue(math.ceil(len(counts) / 4)).values
    takers, givers = fullest.nonzero()[:, 0], counts.nonzero()[:, 0]
    takers = takers[torch.randperm(len(takers), generator=generator, device="cpu").to(data.device)]
    givers = givers[torch.randint(len(givers), (len(takers),), generator=generator, device="cpu").to(data.device)]
    copies = seen[takers] & ~seen[givers]
    copies &= (seen[takers] & seen[givers]).any(1, keepdim=True)  # empty rows have an error of their own
    sizes = copies.sum(1)
    budget = min(
        (1 - SCATTERED) * choose_held_out_share(data.count) * data.count, max(int(sizes.sum()) / len(marks), 1)
    )
    own_folds = ((sizes.cumsum(0) - sizes) / budget).long()

    mixed = []
    for fold, scattered in enumerate(marks):
        copied = torch.zeros_like(seen).index_copy_(0, takers, copies & (own_folds == fold)[:, None])
        held = copied[tuple(data.indices)]
        kept = torch.rand(data.count, generator=generator, device="cpu").to(data.device) < SCATTERED
        kept &= ~copied.any(0)[data.indices[1]]
        mixed.append(held | (scattered & kept) if held.any() else scattered)
    return _split(data, mixed)


def _are_gathered(gaps: Tensor) -> bool:
    """Return whether the gaps (rows, variables) share rows more than chance would have it."""
    shares = gaps.float().mean(0)
    by_chance = float((shares * (1 - shares)).sum())
    least_ratio = max(GATHERED, 1 + CLEARLY * math.sqrt(2 / len(gaps)))
    return float(gaps.sum(1).float().var(correction=0)) > least_ratio * by_chance


def _split(data: Observations, marks: list[Tensor]) -> Splits:
    return Splits([split_by_marks(data, keep_categories_whole(held, data)) for held in marks], (1, data.shape[1]))
