"""Passing tensors to the Triton programs and back, with no read by the host and no atomic sum."""

import functools
import itertools
from typing import Any

import torch
import triton
from torch import Tensor

from tensorcomp.kernels.chunking import cut_into_pieces, join_pieces
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Design, Hadamard, Rows, Systems
from tensorcomp.kernels.gpu import programs
from tensorcomp.kernels.portable import LEAST_VARIANCE, TINY

# The entries that a program holds in registers at a time.
BLOCK = 64
# The most entries that one program takes, so that skewed rows are shared out.
PIECE = 1024
# The most columns in a tile, which must fit in the registers.
WIDEST = 32
# The rows of a column that a program for AR(1) priors loads at a time.
CHAIN_BLOCK = 512
OPTIONAL_TERMS = ("SCALED", "RIDGED", "PULLED", "COUPLED")


def evaluate_entries(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    """Launch a program for each block of entries, and return their values."""
    arguments, constants = _lay_out_design(indices, design)
    out = factor.new_empty(indices.shape[1])
    programs.evaluate_entries[triton.cdiv(len(out), BLOCK),](
        *arguments, arguments[0][mode], factor.contiguous(), out, **constants
    )
    return out


def sum_rows(rows: Rows, design: Hadamard) -> Tensor:
    """Launch programs for each piece of a row, and return the rows' sums."""
    arguments, constants = _lay_out_design(rows.indices, design)
    begins, ends, firsts = _cut_rows(rows)
    out = rows.values.new_empty((len(begins), design.rank))
    grid = len(begins), triton.cdiv(design.rank, constants["WIDTH"])
    programs.sum_rows[grid](*arguments, begins, ends, rows.values.contiguous(), out, **constants)
    return join_pieces(out, firsts)


def build_row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    """Launch a program for each tile of each piece of a row, and return the rows' Gram matrices and moments."""
    arguments, constants = _lay_out_design(rows.indices, design)
    begins, ends, firsts = _cut_rows(rows)
    rank, tiles = design.rank, triton.cdiv(design.rank, constants["WIDTH"])
    grams, moments = rows.values.new_empty((len(begins), rank * rank)), rows.values.new_empty((len(begins), rank))
    weights = rows.values if rows.weights is None else rows.weights  # the program ignores them unless WEIGHTED
    entries = rows.values.contiguous(), weights.contiguous()
    launch = programs.build_row_systems[len(begins), tiles, tiles]
    launch(*arguments, begins, ends, *entries, grams, moments, **constants, WEIGHTED=rows.weights is not None)
    return join_pieces(grams, firsts).view(-1, rank, rank), join_pieces(moments, firsts)


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    """Launch a program for each row, and return the solutions, packed inverses and pivots."""
    count, rank = guesses.shape
    inverses, pivots = guesses.new_empty((count, rank * (rank + 1) // 2)), guesses.new_empty((count, rank))
    return _sweep_rows(programs.invert, systems, guesses, jitter, (inverses, pivots), {}), inverses, pivots


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    """Launch a program for each row, and return the new rows and the solutions."""
    means = rows.new_empty(rows.shape)
    more = (means if draws is None else draws.contiguous()), means
    return _sweep_rows(programs.solve, systems, rows, jitter, more, {"DRAWN": draws is not None}), means


def fit_chains(means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
    """Launch a program for each column, and return the best AR(1) priors."""
    rank = means.shape[1]
    chains = Chains(means.new_empty((3, rank)), means.new_empty(rank, dtype=torch.float64))
    _launch_over_columns(programs.fit_chains, means, table, (variances, *chains), {"LEAST": LEAST_VARIANCE})
    return chains


def draw_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    """Launch a program for each column, and return the drawn AR(1) priors (3, rank)."""
    parameters = rows.new_empty((3, rows.shape[1]))
    _launch_over_columns(programs.draw_chains, rows, table, (typical, *draws, parameters), {})
    return parameters


def _launch_over_columns(
    program: Any, rows: Tensor, table: ChainTable, more: tuple[Tensor, ...], constants: dict[str, Any]
) -> None:
    size, rank = rows.shape
    candidates = len(table.correlations)
    tensors = (each.contiguous() for each in (rows, *table[:-1], *more))
    constants = constants | {"BLOCK": CHAIN_BLOCK, "CANDIDATES": triton.next_power_of_2(candidates)}
    program[rank,](size, rank, candidates, *tensors, **constants)


def _sweep_rows(
    program: Any, systems: Systems, rows: Tensor, jitter: float, more: tuple[Tensor, ...], constants: dict[str, Any]
) -> Tensor:
    """Return the new rows. Coupled ones take two launches. Rows of zeros stand for the ends' missing neighbours."""
    count, rank = rows.shape
    padded = torch.nn.functional.pad(rows, (0, 0, 1, 1)).contiguous()
    grams, moments = (part if part.stride(-1) == 1 else part.contiguous() for part in systems[:2])
    optional = (padded if part is None else part.contiguous() for part in systems[2:])
    arguments = grams, moments, *optional, padded, grams.stride(0), grams.stride(1), moments.stride(0), rank, jitter
    flags = {name: part is not None for name, part in zip(OPTIONAL_TERMS, systems[2:], strict=True)}
    constants = constants | flags | {"WIDTH": max(triton.next_power_of_2(rank), 16), "TINY": TINY}
    step = 1 if systems.couplings is None else 2
    for first in range(min(step, count)):
        program[len(range(first, count, step)),](*arguments, first, step, *more, **constants)
    return padded[1:-1]


@functools.lru_cache(1024)
def _upload_once(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    """Return the numbers on the device. They are kept there, since an upload would make each launch wait."""
    return torch.tensor(numbers, dtype=torch.int64, device=device)


def _lay_out_design(indices: Tensor, design: Design) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments and the constants by which a program reads the design at `indices`."""
    factors = design.factors if isinstance(design, Hadamard) else design.inner
    offsets = itertools.accumulate((factor.numel() for factor in factors.values()), initial=0)
    layout = [number for pair in zip(factors, offsets, strict=False) for number in pair]
    flat = [factor.flatten() for factor in factors.values()]
    if isinstance(design, Hadamard):
        table, strides, depth = flat[0], [0], 0
    else:
        table, strides, depth = design.table.contiguous(), list(design.strides), design.table.shape[1]
    numbers = _upload_once((*strides, *layout, 0), indices.device)
    arguments = indices.contiguous(), indices.shape[1], design.rank, torch.cat(flat) if flat else table
    width = min(max(triton.next_power_of_2(design.rank), 16), WIDEST)
    constants = {"ORDER": len(indices), "FACTORS": len(factors), "LOOKUP": depth > 0, "BLOCK": BLOCK, "WIDTH": width}
    return (*arguments, numbers[len(strides) :], table, numbers, depth), constants


def _cut_rows(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Return where each piece begins and ends, and each row's first piece."""
    cuts, firsts = cut_into_pieces(rows.starts, len(rows.values) if rows.within is None else rows.within, PIECE)
    return cuts[:-1], cuts[1:], firsts
