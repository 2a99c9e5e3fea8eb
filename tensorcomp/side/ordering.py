"""Telling from the entries whether a mode's slices lie along a line, and whether detail on a grid is sheared."""

import itertools
import math

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.observations.entries import Observations, densify, get_axes, get_pattern, thin_entries

# A mode is sparse if its observed slices have fewer entries than this on average. A prior on neighbouring slices
# then has too little to go on, and the mode needs a coarser resolution than its own.
FEW_A_SLICE = 5
# The rows of a narrow table have few entries too, but more than this share of their cells.
SPARSE_DENSITY = 0.1
# Neighbours along a mode are alike if their values have this correlation, by so many standard errors.
LEAST_CORRELATION = 0.1
STANDARD_ERRORS = 5.0
# So many entries tell.
SAMPLED = 30_000
# Two modes of at least this size are searched for a shear, at these steps along the one and the other.
SHORTEST_SIDE = 20
DIAGONALS = ((1, 1), (1, 3), (3, 1))
# There is one if values differ this many times as much along a diagonal as along its mirror image.
SHEARED = 1.25
# And along the better one, by less than this share of what any two values do.
NEAR = 0.5
FEWEST_PAIRS = 500


def is_sparse_mode(data: Observations, mode: int) -> bool:
    """Return whether the mode's observed slices have only a few entries each."""
    if data.density >= SPARSE_DENSITY or data.count >= FEW_A_SLICE * data.shape[mode]:
        return False
    return data.count < FEW_A_SLICE * int(get_pattern(data).count_slice_entries(mode).count_nonzero())


def has_sparse_mode(data: Observations) -> bool:
    """Return whether any mode is sparse."""
    return any(is_sparse_mode(data, mode) for mode in range(data.order))


def are_neighbours_alike(data: Observations, mode: int, positions: Tensor) -> bool:
    """Return whether entries that follow each other along the mode, whose slices have these `positions`, are alike.

    They are compared among all the entries, within each slice of each other mode, and within each fibre.
    """
    data = thin_entries(data, SAMPLED)
    along = positions[data.indices[mode]].argsort(stable=True)
    indices, values = data.indices[:, along].long(), data.values[along].double()
    others = [indices[other] for other in range(data.order) if other != mode]
    groupings = [torch.zeros_like(along), *others, torch.stack(others).unique(dim=1, return_inverse=True)[1]]
    margins = [_measure_margin(groups, indices[mode], values) for groups in groupings]
    return bool(torch.stack(margins).max() > 0)


def find_sheared_modes(data: Observations) -> tuple[int, int] | None:
    """Return two modes in whose plane values are more alike along one diagonal than along the other, or None."""
    long = [mode for mode, size in enumerate(data.shape) if size >= SHORTEST_SIDE]
    long = [mode for mode in long if get_axes(data)[mode].kind != "variable"]
    if len(long) < 2 or data.density < SPARSE_DENSITY:
        return None
    dense, some = densify(data), thin_entries(data, SAMPLED)
    spread = (some.values - some.values.roll(some.count // 2 + 1)).abs().mean()
    pairs, verdicts = list(itertools.combinations(long, 2)), []
    for modes in pairs:
        rising, falling = (
            torch.stack([_measure_difference(dense, some, modes, (up, sign * across)) for up, across in DIAGONALS])
            for sign in (1, -1)
        )
        nearer = rising.minimum(falling)
        verdicts.append(((rising.maximum(falling) > SHEARED * nearer) & (nearer < NEAR * spread)).any())
    return next(itertools.compress(pairs, torch.stack(verdicts).tolist()), None)


def _measure_margin(groups: Tensor, slices: Tensor, values: Tensor) -> Tensor:
    """Return by how much the correlation of successive values within their groups exceeds what is needed."""
    groups, order = groups.sort(stable=True)
    slices, values, size = slices[order], values[order], int(groups[-1]) + 1
    counts = kernels.sum_groups(groups, torch.ones_like(values), size)
    centred = values - (kernels.sum_groups(groups, values, size) / counts)[groups]
    variances = (kernels.sum_groups(groups, centred.square(), size) / (counts - 1).clamp(min=1))[groups[1:]]
    is_pair = (groups.diff() == 0) & (slices.diff() != 0) & (counts[groups[1:]] > 2)
    variances = variances * is_pair
    correlation = 1 - (values.diff().square() * is_pair).sum() / (2 * variances.sum())
    error = variances.square().sum().sqrt() / variances.sum()
    return (correlation - (STANDARD_ERRORS * error).clamp(min=LEAST_CORRELATION)).nan_to_num(-1)


def _measure_difference(dense: Tensor, some: Observations, modes: tuple[int, int], steps: tuple[int, int]) -> Tensor:
    """Return the mean size of the difference between entries so many steps apart, or NaN if too few are."""
    moved = some.indices.clone()
    for mode, step in zip(modes, steps, strict=True):
        moved[mode] = (moved[mode] + step).clamp(0, dense.shape[mode] - 1)
    is_inside = (moved - some.indices).abs().sum(0) == sum(map(abs, steps))
    differences = (dense[tuple(moved)] - some.values).abs().masked_fill(~is_inside, math.nan)
    return differences.nanmean().masked_fill((~differences.isnan()).sum() < FEWEST_PAIRS, math.nan)
