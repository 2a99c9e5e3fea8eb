"""Turning what a user passes into clean tensors, or saying what is wrong with it."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorcomp.observations import foreign
from tensorcomp.support.devices import allocate
from tensorcomp.support.errors import DataWarning, warn

# Indices and permutations are 32-bit, which halves the memory traffic of every kernel.
MAX_INDEX = 2**31 - 1


def as_tensor(array: Any, name: str) -> Tensor:
    """Return a real tensor with the contents of `array`. It may share memory, so it must not be written to."""
    if isinstance(array, Tensor):
        tensor = array.detach()
    elif isinstance(array, list | tuple) and array and all(isinstance(row, Tensor) for row in array):
        if len({row.shape for row in array}) > 1:
            raise ValueError(f"the rows of {name} must have one length, got {[tuple(row.shape) for row in array]}")
        tensor = torch.stack(array).detach()
    else:
        tensor = _convert_numpy(foreign.read_numbers(array) if foreign.is_labelled(array) else array, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}. tensorcomp.nn.Completion takes complex data.")
    if tensor.dtype in (torch.uint16, torch.uint32, torch.uint64):  # torch has few operators for these
        overflows = tensor.dtype == torch.uint64 and (tensor.long() < 0).any()
        return tensor.double() if overflows else tensor.long()
    return tensor


def warn_of_lost_gradient(array: Any) -> None:
    """Warn if autograd is following `array`, since nothing that is made of it here carries its gradient."""
    if isinstance(array, Tensor) and array.requires_grad and torch.is_grad_enabled():
        warn(
            "the data require a gradient, but none reaches them through a fit or a fill. Use the layer "
            "tensorcomp.nn.Completion for that, or pass data.detach().",
            DataWarning,
        )


def _convert_numpy(array: Any, name: str) -> Tensor:
    try:
        plain = np.asarray(array)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if plain.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, got {type(array).__name__} of {plain.dtype}")
    if np.ma.is_masked(array):
        plain = np.where(np.ma.getmaskarray(array), np.nan, plain)
    native = np.dtype(np.float64) if plain.dtype.itemsize > 8 else plain.dtype.newbyteorder("=")
    if any(stride < 0 for stride in plain.strides):  # even on an axis of size 1, where NumPy ignores it
        plain = plain.copy()
    return torch.from_numpy(np.require(plain, native, ["C", "W", "A"]))


def as_floats(values: Tensor) -> Tensor:
    """Return `values` in float32, or in float64 if that is needed to hold them exactly."""
    return values.to(torch.float64 if values.dtype in (torch.float64, torch.int64, torch.int32) else torch.float32)


def check_shape(shape: Any) -> tuple[int, ...]:
    """Return `shape` as a tuple, or raise unless it has two or more positive sizes that fit in 32 bits."""
    try:
        sizes = tuple(operator.index(size) for size in shape)
    except TypeError:
        raise TypeError(f"shape must be a sequence of integers, got {shape!r}") from None
    if len(sizes) < 2:
        raise ValueError(f"a matrix or tensor has at least 2 modes, got shape {sizes}")
    if not all(1 <= size <= MAX_INDEX for size in sizes):
        raise ValueError(f"each size must be between 1 and {MAX_INDEX}, got shape {sizes}")
    return sizes


def check_indices(indices: Any, shape: Sequence[int]) -> Tensor:
    """Return `indices` as contiguous int32 of shape (order, count), or raise unless all are within `shape`."""
    tensor = as_tensor(indices, "indices")
    if tensor.ndim != 2 or len(tensor) != len(shape):
        hint = " Transpose them." if tensor.ndim == 2 and tensor.shape[1] == len(shape) else ""
        raise ValueError(f"indices must have shape ({len(shape)}, count), got {tuple(tensor.shape)}.{hint}")
    if tensor.shape[1] == 0:
        return tensor.int()
    if tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise TypeError(f"indices must be integers, got {tensor.dtype}")
    if torch.compiler.is_compiling():  # a graph cannot branch on the indices, so the check becomes a part of it
        for mode, size in enumerate(shape):
            is_inside = (tensor[mode] >= 0) & (tensor[mode] < size)
            torch._assert_async(is_inside.all(), "an index lies outside the model's shape")
        return torch.stack([tensor[mode].clamp(0, size - 1) for mode, size in enumerate(shape)]).int()
    for mode, (row, size) in enumerate(zip(tensor, shape, strict=True)):
        lowest, highest = row.aminmax()
        if int(lowest) < 0 or int(highest) >= size:
            entry = find_first_true((row < 0) | (row.long() >= size))
            raise ValueError(
                f"entry {entry} has index {int(row[entry])} in mode {mode}; "
                f"indices start at 0 and must be below the mode's size, {size}"
            )
    if tensor.dtype == torch.int32:
        return tensor.contiguous()
    return allocate(tensor.shape, tensor, torch.int32).copy_(tensor)


def check_count(count: int) -> None:
    """Raise if there are too many entries to number in 32 bits."""
    if count > MAX_INDEX:
        raise ValueError(f"at most {MAX_INDEX} entries are supported, got {count}")


def check_per_entry(array: Any, name: str, indices: Tensor) -> Tensor:
    """Return `array` as floats, or raise unless it has one finite number for each column of `indices`."""
    tensor = as_floats(as_tensor(array, name))
    if tensor.shape != indices.shape[1:]:
        raise ValueError(f"{name} must have shape ({indices.shape[1]},), one an entry, got {tuple(tensor.shape)}")
    if not tensor.sum().isfinite():  # a quick look, which an overflow fails too
        require_all(tensor.isfinite(), f"{name} must be finite", tensor, indices)
    return tensor


def check_entries(
    indices: Any, values: Any, shape: Sequence[int], weights: Any
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the indices, values and weights as tensors on the device of `values`, without the entries of weight 0."""
    warn_of_lost_gradient(weights if getattr(weights, "requires_grad", False) else values)
    indices = check_indices(indices, shape)
    if values is None:
        values = torch.ones(indices.shape[1], device=indices.device)
    values = check_per_entry(values, "values", indices)
    indices = indices.to(values.device)
    if weights is not None:
        weights = check_per_entry(weights, "weights", indices).to(values.device)
        require_all(weights >= 0, "weights must not be negative", weights, indices)
        used = weights > 0
        indices, values, weights = indices[:, used], values[used], weights[used]
    return indices, values, weights


def require_all(holds: Tensor, rule: str, values: Tensor, indices: Tensor) -> None:
    """Raise a ValueError that states the `rule` and names the first entry for which it does not hold."""
    if not holds.all():
        entry = find_first_true(~holds)
        raise ValueError(f"{rule}, but entry {entry} at {tuple(indices[:, entry].tolist())} has {float(values[entry])}")


def find_first_true(flags: Tensor) -> int:
    """Return the place of the first flag that is set."""
    return int(flags.byte().argmax())


def mark_observed_cells(values: Tensor, mask: Any) -> Tensor:
    """Mark the cells of the dense `values` that are observed: those that are not NaN, and that `mask` marks."""
    observed = ~values.isnan()
    if mask is None:
        return observed
    marks = as_tensor(mask, "mask").to(values.device)
    if marks.shape != values.shape:
        raise ValueError(f"mask must have the array's shape {tuple(values.shape)}, got {tuple(marks.shape)}")
    if marks.dtype != torch.bool and not ((marks == 0) | (marks == 1)).all():
        raise ValueError("mask must hold only True or 1 (observed) and False or 0 (missing)")
    return observed & marks.bool()


def mark_positive_labels(labels: Tensor) -> Tensor:
    """Mark the binary `labels` that are the larger one, or raise if they are not binary."""
    signs = labels.float()
    negative = -1 if (signs == -1).any() else 0
    if (wrong := (labels != 1) & (signs != negative)).any():
        found = f"{float(labels[find_first_true(wrong)]):g}" + (" beside -1" if negative else "")
        raise ValueError(f"labels must be -1 and 1, 0 and 1, or False and True, but there is a {found}")
    return labels == 1
