"""The GPU back end: fused Triton programs where there are any, each trusted once it has agreed with torch."""

import importlib
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from tensorcomp.kernels import portable
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Design, Hadamard, Rows, Systems
from tensorcomp.kernels.portable import hollow_gram, padded_rank, row_totals, scatter, sorter
from tensorcomp.support.errors import warn

__all__ = [
    "best_chains",
    "drawn_chains",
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
# A larger system would not fit in a program's registers.
LARGEST_SYSTEM = 32
# Whether each variant of a program has agreed with torch.
verdicts: dict[Hashable, bool] = {}


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    return _over_entries("values", indices, factor, design, (indices, design, mode, factor))


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    return _over_entries("row_sums", rows.indices, rows.values, design, (rows, design))


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    if rows.values.dtype != torch.float32:  # not every Triton has a matrix product in float64
        return portable.row_systems(rows, design)
    return _over_entries("row_systems", rows.indices, rows.values, design, (rows, design), rows.weights is None)


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    return _over_rows("invert", systems, (guesses, jitter))


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    return _over_rows("solve", systems, (rows, draws, jitter), draws is None)


def best_chains(means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
    if means.numel() == 0:
        return portable.best_chains(means, variances, table)
    return _run("best_chains", means, (means, variances, table), (len(table.correlations),))


def drawn_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    if rows.numel() == 0:
        return portable.drawn_chains(rows, typical, draws, table)
    return _run("drawn_chains", rows, (rows, typical, draws, table), (len(table.correlations),))


def _over_entries(
    name: str, indices: Tensor, like: Tensor, design: Design, arguments: tuple[Any, ...], *more: Hashable
) -> Any:
    lookup = not isinstance(design, Hadamard)
    factors = len(design.factors if isinstance(design, Hadamard) else design.inner)
    if indices.shape[1] == 0 or (lookup and factors > 1):
        return getattr(portable, name)(*arguments)
    return _run(name, like, arguments, (len(indices), lookup, factors, min((design.rank - 1) // 16, 2), *more))


def _over_rows(name: str, systems: Systems, others: tuple[Any, ...], *more: Hashable) -> Any:
    """Two right answers to a nearly singular system may differ widely, so the check is on better conditioned ones."""
    like, rank = systems.moments, systems.moments.shape[1]
    if like.dtype != torch.float32 or rank > LARGEST_SYSTEM or like.numel() == 0:
        return getattr(portable, name)(systems, *others)

    def conditioned() -> tuple[Any, ...]:
        traces = systems.grams.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        return systems._replace(
            grams=systems.grams + (traces + 1) * torch.eye(rank, dtype=like.dtype, device=like.device)
        ), *others

    kind = (rank > 16, *(part is None for part in systems), *more)
    return _run(name, like, (systems, *others), kind, conditioned)


def _run(
    name: str,
    like: Tensor,
    arguments: tuple[Any, ...],
    kind: tuple[Hashable, ...],
    probe: Callable[[], Any] | None = None,
) -> Any:
    """The first use of each `kind` is checked, on the `probe`'s arguments if there is one."""
    variant, plain = (name, like.device, like.dtype, *kind), getattr(portable, name)
    if not verdicts.get(variant, True):
        return plain(*arguments)
    try:
        with torch.cuda.device_of(like):
            fused = getattr(importlib.import_module(f"{__name__}.launches"), name)
            if variant not in verdicts:
                checked = arguments if probe is None else probe()
                _compare(fused(*checked), plain(*checked), variant, TOLERANCE[like.dtype])
            return fused(*arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # whatever a compiler or a driver may raise
        verdicts[variant] = False
        warn(f"the fused kernel {name} is not used, and torch's is: {str(error).strip()[-200:]}", RuntimeWarning)
        return plain(*arguments)


def _compare(found: Any, expected: Any, variant: Hashable, tolerance: float) -> None:
    """A result of zeros or NaN proves nothing, so the next is checked too."""
    pairs = list(zip(found, expected, strict=True)) if isinstance(found, tuple) else [(found, expected)]
    sizes = [float(theirs.abs().max()) for _, theirs in pairs]
    for (ours, theirs), size in zip(pairs, sizes, strict=True):
        if size < torch.inf and not (difference := float((ours - theirs).abs().max())) <= tolerance * size:
            raise ArithmeticError(f"it differs from torch's by {difference:.3g} in {size:.3g}")
    if all(0 < size < torch.inf for size in sizes):
        verdicts[variant] = True
