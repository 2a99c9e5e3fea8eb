"""Tensors to the Triton programs and back, with no read by the host and no atomic sum."""

import itertools
from typing import Any

import torch
import triton
from torch import Tensor
from torch.nn.functional import embedding_bag

from tensorcomp.kernels.designs import Design, Hadamard
from tensorcomp.kernels.gpu import programs
from tensorcomp.observations import Rows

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
    return _joined(out, firsts)


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    (arguments, constants), (begins, ends, firsts) = _arguments(rows.indices, design), _pieces(rows)
    rank, tiles = design.rank, triton.cdiv(design.rank, constants["WIDTH"])
    grams, moments = rows.values.new_empty((len(begins), rank * rank)), rows.values.new_empty((len(begins), rank))
    entries = rows.values.contiguous(), (rows.values if rows.weights is None else rows.weights).contiguous()
    launch = programs.row_systems[len(begins), tiles, tiles]
    launch(*arguments, begins, ends, *entries, grams, moments, **constants, WEIGHTED=rows.weights is not None)
    return _joined(grams, firsts).view(-1, rank, rank), _joined(moments, firsts)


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
    """Where each piece begins and ends, and each row's first piece. Their number is a bound, so the last are empty."""
    starts, size = rows.starts, len(rows.starts) - 1
    firsts = torch.nn.functional.pad((starts.diff() // PIECE + 1).cumsum(0), (1, 0))
    pieces = torch.arange(size + len(rows.values) // PIECE, device=starts.device)
    owners = (torch.searchsorted(firsts, pieces, right=True) - 1).clamp(max=size - 1)
    begins = starts[owners] + (pieces - firsts[owners]) * PIECE
    return begins, torch.minimum(begins + PIECE, starts[owners + 1]), firsts


def _joined(pieces: Tensor, firsts: Tensor) -> Tensor:
    """The spare pieces are zero, and go to the last row."""
    return embedding_bag(torch.arange(len(pieces), device=pieces.device), pieces, firsts[:-1], mode="sum")
