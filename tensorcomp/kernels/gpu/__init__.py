"""The GPU back end: fused Triton programs where there are any, each trusted once it has agreed with torch."""

import importlib
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from tensorcomp.errors import warn
from tensorcomp.kernels import portable
from tensorcomp.kernels.designs import Design, Hadamard, Rows
from tensorcomp.kernels.portable import (
    hollow_gram,
    invert,
    padded_rank,
    row_totals,
    scatter,
    solve,
    sorter,
)

__all__ = [
    "hollow_gram",
    "invert",
    "padded_rank",
    "row_sums",
    "row_systems",
    "row_totals",
    "scatter",
    "solve",
    "sorter",
    "values",
]

# The two sum in different orders. Differences are judged against the largest result.
TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-9}
# Whether each variant of a program has agreed with torch.
verdicts: dict[Hashable, bool] = {}


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    return _run("values", indices, factor, design, (indices, design, mode, factor))


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    return _run("row_sums", rows.indices, rows.values, design, (rows, design))


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    if rows.values.dtype != torch.float32:  # not every Triton has a matrix product in float64
        return portable.row_systems(rows, design)
    return _run("row_systems", rows.indices, rows.values, design, (rows, design), rows.weights is None)


def _run(name: str, indices: Tensor, like: Tensor, design: Design, arguments: tuple[Any, ...], *more: Hashable) -> Any:
    lookup = not isinstance(design, Hadamard)
    factors = len(design.factors if isinstance(design, Hadamard) else design.inner)
    variant = name, like.device, like.dtype, len(indices), lookup, factors, min((design.rank - 1) // 16, 2), *more
    if indices.shape[1] == 0 or (lookup and factors > 1) or not verdicts.get(variant, True):
        return getattr(portable, name)(*arguments)
    try:
        with torch.cuda.device_of(like):
            result = getattr(importlib.import_module(f"{__name__}.launches"), name)(*arguments)
        if variant not in verdicts:
            _compare(result, getattr(portable, name)(*arguments), variant, TOLERANCE[like.dtype])
        return result
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # whatever a compiler or a driver may raise
        verdicts[variant] = False
        warn(f"the fused kernel {name} is not used, and torch's is: {str(error).strip()[-200:]}", RuntimeWarning)
        return getattr(portable, name)(*arguments)


def _compare(found: Any, expected: Any, variant: Hashable, tolerance: float) -> None:
    """A result of zeros or NaN proves nothing, so the next is checked too."""
    pairs = list(zip(found, expected, strict=True)) if isinstance(found, tuple) else [(found, expected)]
    sizes = [float(theirs.abs().max()) for _, theirs in pairs]
    for (ours, theirs), size in zip(pairs, sizes, strict=True):
        if size < torch.inf and not (difference := float((ours - theirs).abs().max())) <= tolerance * size:
            raise ArithmeticError(f"it differs from torch's by {difference:.3g} in {size:.3g}")
    if all(0 < size < torch.inf for size in sizes):
        verdicts[variant] = True
