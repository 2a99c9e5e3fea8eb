"""Tensors to the Triton programs and back, with no read by the host and no atomic sum."""

import functools
import itertools
from typing import Any

import torch
import triton
from torch import Tensor

from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Design, Hadamard, Rows, Systems
from tensorcomp.kernels.gpu import chain_programs, programs, row_programs
from tensorcomp.kernels.portable_rows import LEAST_VARIANCE, TINY
from tensorcomp.kernels.segments import joined, pieces_of

# Entries in registers at a time; the most in one program, so that skewed rows are shared out; columns in a tile.
BLOCK, PIECE, WIDEST = 64, 1024, 32
CHAIN_BLOCK = 512
OPTIONAL_TERMS = ("SCALED", "RIDGED", "PULLED", "COUPLED")


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    arguments, constants = _arguments(indices, design)
    out = factor.new_empty(indices.shape[1])
    programs.values[triton.cdiv(len(out), BLOCK),](
        *arguments, arguments[0][mode], factor.contiguous(), out, **constants
    )
    return out


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    (arguments, constants), (begins, ends, firsts) = _arguments(rows.indices, design), _pieces(rows)
    out = rows.values.new_empty((len(begins), design.rank))
    grid = len(begins), triton.cdiv(design.rank, constants["WIDTH"])
    programs.row_sums[grid](*arguments, begins, ends, rows.values.contiguous(), out, **constants)
    return joined(out, firsts)


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    (arguments, constants), (begins, ends, firsts) = _arguments(rows.indices, design), _pieces(rows)
    rank, tiles = design.rank, triton.cdiv(design.rank, constants["WIDTH"])
    grams, moments = rows.values.new_empty((len(begins), rank * rank)), rows.values.new_empty((len(begins), rank))
    entries = rows.values.contiguous(), (rows.values if rows.weights is None else rows.weights).contiguous()
    launch = programs.row_systems[len(begins), tiles, tiles]
    launch(*arguments, begins, ends, *entries, grams, moments, **constants, WEIGHTED=rows.weights is not None)
    return joined(grams, firsts).view(-1, rank, rank), joined(moments, firsts)


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    count, rank = guesses.shape
    inverses, pivots = guesses.new_empty((count, rank * (rank + 1) // 2)), guesses.new_empty((count, rank))
    return _sweep(row_programs.invert, systems, guesses, jitter, (inverses, pivots), {}), inverses, pivots


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    means = rows.new_empty(rows.shape)
    more = (means if draws is None else draws.contiguous()), means
    return _sweep(row_programs.solve, systems, rows, jitter, more, {"DRAWN": draws is not None}), means


def best_chains(means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
    rank = means.shape[1]
    chains = Chains(means.new_empty((3, rank)), means.new_empty(rank, dtype=torch.float64))
    _over_columns(chain_programs.best_chains, means, table, (variances, *chains), {"LEAST": LEAST_VARIANCE})
    return chains


def drawn_chains(rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
    parameters = rows.new_empty((3, rows.shape[1]))
    _over_columns(chain_programs.drawn_chains, rows, table, (typical, *draws, parameters), {})
    return parameters


def _over_columns(
    program: Any, rows: Tensor, table: ChainTable, more: tuple[Tensor, ...], constants: dict[str, Any]
) -> None:
    (size, rank), candidates = rows.shape, len(table.correlations)
    tensors = (each.contiguous() for each in (rows, *table[:-1], *more))
    constants = constants | {"BLOCK": CHAIN_BLOCK, "CANDIDATES": triton.next_power_of_2(candidates)}
    program[rank,](size, rank, candidates, *tensors, **constants)


def _sweep(
    program: Any, systems: Systems, rows: Tensor, jitter: float, more: tuple[Tensor, ...], constants: dict[str, Any]
) -> Tensor:
    """The new rows. Coupled ones take two launches. Rows of zeros stand for the ends' missing neighbours."""
    (count, rank), padded = rows.shape, torch.nn.functional.pad(rows, (0, 0, 1, 1)).contiguous()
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
def _on_device(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    """An upload would make each launch wait."""
    return torch.tensor(numbers, dtype=torch.int64, device=device)


def _arguments(indices: Tensor, design: Design) -> tuple[tuple[Any, ...], dict[str, Any]]:
    factors = design.factors if isinstance(design, Hadamard) else design.inner
    offsets = itertools.accumulate((factor.numel() for factor in factors.values()), initial=0)
    layout = [number for pair in zip(factors, offsets, strict=False) for number in pair]
    flat = [factor.flatten() for factor in factors.values()]
    if isinstance(design, Hadamard):
        table, strides, depth = flat[0], [0], 0
    else:
        table, strides, depth = design.table.contiguous(), list(design.strides), design.table.shape[1]
    numbers = _on_device((*strides, *layout, 0), indices.device)
    arguments = indices.contiguous(), indices.shape[1], design.rank, torch.cat(flat) if flat else table
    width = min(max(triton.next_power_of_2(design.rank), 16), WIDEST)
    constants = {"ORDER": len(indices), "FACTORS": len(factors), "LOOKUP": depth > 0, "BLOCK": BLOCK, "WIDTH": width}
    return (*arguments, numbers[len(strides) :], table, numbers, depth), constants


def _pieces(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Where each piece begins and ends, and each row's first piece."""
    cuts, firsts = pieces_of(rows.starts, len(rows.values) if rows.within is None else rows.within, PIECE)
    return cuts[:-1], cuts[1:], firsts
