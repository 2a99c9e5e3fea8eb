"""Passes over slices that need no tuned loop."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from tensorcomp.kernels.chunking import add_by_group
from tensorcomp.observations import Pattern
from tensorcomp.observations.shards import gather_from_processes, sum_over_processes
from tensorcomp.observations.sorting import mark_group_starts

# The best slice is only a starting point, so a few steps of power iteration are enough.
POWER_STEPS = 6


def sum_slices(pattern: Pattern, values: Tensor, mode: int) -> Tensor:
    """Return the sum of the values in each slice of `mode`."""
    return sum_over_processes(sum_groups(pattern.indices[mode], values, pattern.shape[mode]), pattern.shard)


def sum_groups(groups: Tensor, values: Tensor, size: int) -> Tensor:
    """Return the sum of the values in each of `size` groups. It is made in float64, since a group may be long."""
    return add_by_group(values.new_zeros(size, dtype=torch.float64), groups, values).to(values.dtype)


def multiply_slice_numbers(indices: Tensor, numbers: Sequence[Tensor]) -> Tensor:
    """Return for each entry the product of its slices' `numbers`, which are one vector a mode."""
    chosen = (each.index_select(0, index) for each, index in zip(numbers, indices, strict=True))
    return functools.reduce(Tensor.mul_, chosen)


def find_best_slice(pattern: Pattern, values: Tensor, limit: int | None, generator: torch.Generator) -> list[Tensor]:
    """Find the matrix slice of largest spectral norm. Return it as a rank-one tensor: one (size, 1) vector a mode.

    A slice fixes all modes but the last two. Only the `limit` slices of largest Frobenius norm are tried, all in one
    power iteration over their non-empty rows and columns.
    """
    indices = pattern.indices
    fixed = len(pattern.shape) - 2
    if pattern.shard is not None:  # no slice is split among processes
        indices, values = (
            gather_from_processes(each, pattern.shard) for each in _keep_largest_slices(indices, values, limit)
        )
    indices, values = _keep_largest_slices(indices, values, limit)
    slices = mark_group_starts(indices, range(fixed)).cumsum(0) - 1
    rows = mark_group_starts(indices, range(fixed + 1)).cumsum(0) - 1
    keys, columns = (slices * pattern.shape[-1] + indices[-1]).unique(return_inverse=True)
    owners = keys // pattern.shape[-1]

    right = torch.randn(len(keys), generator=generator, device="cpu", dtype=torch.float32).to(values)
    for _ in range(POWER_STEPS):
        left = _sum_all_groups(rows, values * right[columns])
        right = _sum_all_groups(columns, values * left[rows])
        norms = _sum_all_groups(owners, right.square()).sqrt()  # tend to the squared spectral norms
        right /= norms.clamp(min=torch.finfo(values.dtype).tiny)[owners]

    best = slices == norms.argmax()
    elements = [torch.ones_like(values[best])] * fixed + [left[rows[best]], right[columns[best]]]
    return [
        values.new_zeros(size).index_put_((index[best],), element)[:, None]
        for size, index, element in zip(pattern.shape, indices, elements, strict=True)
    ]


def _keep_largest_slices(indices: Tensor, values: Tensor, limit: int | None) -> tuple[Tensor, Tensor]:
    """Return the entries of the `limit` matrix slices of largest Frobenius norm."""
    if limit is None or len(values) == 0:
        return indices, values
    slices = mark_group_starts(indices, range(len(indices) - 2)).cumsum(0) - 1
    energies = _sum_all_groups(slices, values.square())
    best = energies.argsort(descending=True, stable=True)[:limit]
    tried = torch.zeros_like(energies, dtype=torch.bool).index_fill_(0, best, True)[slices]
    return indices[:, tried], values[tried]


def _sum_all_groups(groups: Tensor, values: Tensor) -> Tensor:
    return sum_groups(groups, values, int(groups.max()) + 1)
