"""Passes over slices that need no tuned loop."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from tensorcomp.kernels.segments import add_by_group
from tensorcomp.observations import Pattern
from tensorcomp.observations.shards import gather_from_processes, sum_over_processes
from tensorcomp.observations.sorting import mark_group_starts

POWER_STEPS = 6


def slice_sums(pattern: Pattern, values: Tensor, mode: int) -> Tensor:
    """The sum of the values in each slice of `mode`."""
    return sum_over_processes(group_sums(pattern.indices[mode], values, pattern.shape[mode]), pattern.shard)


def group_sums(groups: Tensor, values: Tensor, size: int) -> Tensor:
    """The sum of the values in each of `size` groups. It is made in float64, since a group may be long."""
    return add_by_group(values.new_zeros(size, dtype=torch.float64), groups, values).to(values.dtype)


def slice_products(indices: Tensor, numbers: Sequence[Tensor]) -> Tensor:
    """For each entry, the product of one number for each of its slices."""
    chosen = (each.index_select(0, index) for each, index in zip(numbers, indices, strict=True))
    return functools.reduce(Tensor.mul_, chosen)


def best_slice(pattern: Pattern, values: Tensor, limit: int | None, generator: torch.Generator) -> list[Tensor]:
    """The matrix slice of largest spectral norm, as a rank-one tensor: one (size, 1) vector a mode.

    A slice fixes all modes but the last two. Only the `limit` slices of largest Frobenius norm are tried, all in
    one power iteration over their non-empty rows and columns.
    """
    indices, fixed = pattern.indices, len(pattern.shape) - 2
    if pattern.shard is not None:  # no slice is split among processes
        indices, values = (
            gather_from_processes(each, pattern.shard) for each in _largest_slices(indices, values, limit)
        )
    indices, values = _largest_slices(indices, values, limit)
    slices = mark_group_starts(indices, range(fixed)).cumsum(0) - 1
    rows = mark_group_starts(indices, range(fixed + 1)).cumsum(0) - 1
    keys, columns = (slices * pattern.shape[-1] + indices[-1]).unique(return_inverse=True)
    owners = keys // pattern.shape[-1]

    right = torch.randn(len(keys), generator=generator, device="cpu", dtype=torch.float32).to(values)
    for _ in range(POWER_STEPS):
        left = _sums(rows, values * right[columns])
        right = _sums(columns, values * left[rows])
        norms = _sums(owners, right.square()).sqrt()  # tend to the squared spectral norms
        right /= norms.clamp(min=torch.finfo(values.dtype).tiny)[owners]

    best = slices == norms.argmax()
    elements = [torch.ones_like(values[best])] * fixed + [left[rows[best]], right[columns[best]]]
    return [
        values.new_zeros(size).index_put_((index[best],), element)[:, None]
        for size, index, element in zip(pattern.shape, indices, elements, strict=True)
    ]


def _largest_slices(indices: Tensor, values: Tensor, limit: int | None) -> tuple[Tensor, Tensor]:
    if limit is None or len(values) == 0:
        return indices, values
    slices = mark_group_starts(indices, range(len(indices) - 2)).cumsum(0) - 1
    energies = _sums(slices, values.square())
    best = energies.argsort(descending=True, stable=True)[:limit]
    tried = torch.zeros_like(energies, dtype=torch.bool).index_fill_(0, best, True)[slices]
    return indices[:, tried], values[tried]


def _sums(groups: Tensor, values: Tensor) -> Tensor:
    return group_sums(groups, values, int(groups.max()) + 1)
