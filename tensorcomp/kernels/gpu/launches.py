"""Tensors to the Triton programs and back, with no read by the host and no atomic sum."""

import itertools
from typing import Any

import torch
import triton
from torch import Tensor

from tensorcomp.kernels.designs import Design, Hadamard, Rows
from tensorcomp.kernels.gpu import programs
from tensorcomp.kernels.portable import joined, pieces_of

# Entries in registers at a time; the most in one program, so that skewed rows are shared out; columns in a tile.
BLOCK, PIECE, WIDEST = 64, 1024, 32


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


def _arguments(indices: Tensor, design: Design) -> tuple[tuple[Any, ...], dict[str, Any]]:
    factors = design.factors if isinstance(design, Hadamard) else design.inner
    offsets = itertools.accumulate((factor.numel() for factor in factors.values()), initial=0)
    layout = [number for pair in zip(factors, offsets, strict=False) for number in pair]
    flat = [factor.flatten() for factor in factors.values()]
    if isinstance(design, Hadamard):
        table, strides, depth = flat[0], [0], 0
    else:
        table, strides, depth = design.table.contiguous(), list(design.strides), design.table.shape[1]
    numbers = indices.new_tensor([*strides, *layout, 0], dtype=torch.int64)
    arguments = indices.contiguous(), indices.shape[1], design.rank, torch.cat(flat) if flat else table
    width = min(max(triton.next_power_of_2(design.rank), 16), WIDEST)
    constants = {"ORDER": len(indices), "FACTORS": len(factors), "LOOKUP": depth > 0, "BLOCK": BLOCK, "WIDTH": width}
    return (*arguments, numbers[len(strides) :], table, numbers, depth), constants


def _pieces(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Where each piece begins and ends, and each row's first piece."""
    cuts, firsts = pieces_of(rows, PIECE)
    return cuts[:-1], cuts[1:], firsts
