"""The GPU back end: fused Triton programs where there are any, each trusted once it has agreed with torch.

The functions of `backends.Backend` that have no program are imported from `portable`.
"""

import importlib
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from tensorcomp.kernels import portable
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Design, Hadamard, Rows, Systems
from tensorcomp.kernels.portable import (  # noqa: F401
    add_products,
    make_hollow_gram,
    make_sorter,
    round_up_rank,
    scatter,
    sum_row_terms,
)
from tensorcomp.support.errors import warn

# The two sum in different orders. Differences are judged against the largest result.
TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-9}
# A larger system would not fit in a program's registers.
LARGEST_SYSTEM = 32
# What a warning calls each kernel, where that is not the function's name.
LABELS = {
    "evaluate_entries": "values",
    "sum_rows": "row_sums",
    "build_row_systems": "row_systems",
    "fit_chains": "best_chains",
    "draw_chains": "drawn_chains",
}
# Whether each variant of a program has agreed with torch.
verdicts: dict[Hashable, bool] = {}


def evaluate_entries(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    """Return the dot product of each entry's vector with its row of `factor`."""
    return _run_over_entries("evaluate_entries", indices, factor, design, (indices, design, mode, factor))


def sum_rows(rows: Rows, design: Hadamard) -> Tensor:
    """Return each row's sum of value * vector."""
    return _run_over_entries("sum_rows", rows.indices, rows.values, design, (rows, design))


def build_row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    """Return each row's Gram matrix and moment."""
    if rows.values.dtype != torch.float32:  # not every Triton has a matrix product in float64
        return portable.build_row_systems(rows, design)
    return _run_over_entries(
        "build_row_systems", rows.indices, rows.values, design, (rows, design), rows.weights is None
    )


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the systems' solutions, packed inverses and pivots."""
    return _run_over_rows("invert", systems, (guesses, jitter))


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    """Return the systems' solutions plus the whitened `draws`, and the solutions themselves."""
    return _run_over_rows("solve", systems, (rows, draws, jitter), draws is None)


def fit_chains(means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
    """Return the best AR(1) prior for each column of independent rows with these moments."""
    if means.numel() == 0:
        return portable.fit_chains(means, variances, table)
    return _run_checked("fit_chains", means, (means, variances, table), (len(table.correlations),))


def draw_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    """Draw each column's level, variance and correlation from their posterior."""
    if rows.numel() == 0:
        return portable.draw_chains(rows, typical, draws, table)
    return _run_checked("draw_chains", rows, (rows, typical, draws, table), (len(table.correlations),))


def _run_over_entries(
    name: str, indices: Tensor, like: Tensor, design: Design, arguments: tuple[Any, ...], *more: Hashable
) -> Any:
    """Run a pass over the entries: fused, unless there are none or the design has several inner factors."""
    lookup = not isinstance(design, Hadamard)
    factors = len(design.factors if isinstance(design, Hadamard) else design.inner)
    if indices.shape[1] == 0 or (lookup and factors > 1):
        return getattr(portable, name)(*arguments)
    return _run_checked(name, like, arguments, (len(indices), lookup, factors, min((design.rank - 1) // 16, 2), *more))


def _run_over_rows(name: str, systems: Systems, others: tuple[Any, ...], *more: Hashable) -> Any:
    """Run a sweep over the rows' systems: fused, if they are small and in float32.

    Two right answers to a nearly singular system may differ widely, so the check is on better conditioned ones.
    """
    like, rank = systems.moments, systems.moments.shape[1]
    if like.dtype != torch.float32 or rank > LARGEST_SYSTEM or like.numel() == 0:
        return getattr(portable, name)(systems, *others)

    def make_probe() -> tuple[Any, ...]:
        traces = systems.grams.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        identity = torch.eye(rank, dtype=like.dtype, device=like.device)
        return systems._replace(grams=systems.grams + (traces + 1) * identity), *others

    kind = (rank > 16, *(part is None for part in systems), *more)
    return _run_checked(name, like, (systems, *others), kind, make_probe)


def _run_checked(
    name: str,
    like: Tensor,
    arguments: tuple[Any, ...],
    kind: tuple[Hashable, ...],
    probe: Callable[[], Any] | None = None,
) -> Any:
    """Run the fused kernel `name`, or torch's if that has failed.

    The first use of each `kind` is checked against torch, on the `probe`'s arguments if there is one.
    """
    variant = (name, like.device, like.dtype, *kind)
    plain = getattr(portable, name)
    if not verdicts.get(variant, True):
        return plain(*arguments)
    try:
        with torch.cuda.device_of(like):
            fused = getattr(importlib.import_module(f"{__name__}.launches"), name)
            if variant not in verdicts:
                checked = arguments if probe is None else probe()
                _check_agreement(fused(*checked), plain(*checked), variant, TOLERANCE[like.dtype])
            return fused(*arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # whatever a compiler or a driver may raise
        verdicts[variant] = False
        reason = str(error).strip()[-200:]
        warn(f"the fused kernel {LABELS.get(name, name)} is not used, and torch's is: {reason}", RuntimeWarning)
        return plain(*arguments)


def _check_agreement(found: Any, expected: Any, variant: Hashable, tolerance: float) -> None:
    """Raise if the results differ, or else trust the variant. Zeros or NaN prove nothing, so they settle nothing."""
    pairs = list(zip(found, expected, strict=True)) if isinstance(found, tuple) else [(found, expected)]
    sizes = [float(theirs.abs().max()) for _, theirs in pairs]
    for (ours, theirs), size in zip(pairs, sizes, strict=True):
        if size < torch.inf and not (difference := float((ours - theirs).abs().max())) <= tolerance * size:
            raise ArithmeticError(f"it differs from torch's by {difference:.3g} in {size:.3g}")
    if all(0 < size < torch.inf for size in sizes):
        verdicts[variant] = True
