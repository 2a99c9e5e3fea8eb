"""The tuned CPU back end: pads and packs tensors for the compiled loops, and divides the entries among threads."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.kernels.cpu import loops
from tensorcomp.kernels.cpu.compiling import launch, task_count
from tensorcomp.kernels.cpu.loops import BLOCK, TILE, Packed, Scratch
from tensorcomp.kernels.cpu.vectors import VECTOR_BYTES
from tensorcomp.kernels.designs import Design, Hadamard, Lookup, kronecker_size
from tensorcomp.observations import Rows


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    packed, result = _pack(design), factor.new_empty(indices.shape[1])
    tasks = task_count(len(result) * packed.table.shape[1])
    bounds, scratch = _even_bounds(0, len(result), tasks), _scratch(tasks, packed)
    launch(loops.values, tasks, _array(indices), packed, mode, _padded(factor).numpy(), bounds, scratch, result.numpy())
    return result


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    packed, starts = _pack(design), _array(rows.starts)
    bounds, first_rows = _divide_rows(starts, work=1)
    tasks = len(first_rows)
    sums = rows.values.new_zeros((len(starts) - 1 + tasks, packed.table.shape[2]))
    entries = _array(rows.indices), starts, _array(rows.values)
    launch(loops.row_sums, tasks, *entries, packed, bounds, first_rows, _scratch(tasks, packed), sums.numpy())
    return _join_rows(sums, first_rows)[:, : design.rank]


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    packed, starts, rank = _pack(design), _array(rows.starts), design.rank
    bounds, first_rows = _divide_rows(starts, work=rank + packed.table.shape[1])
    tasks, width = len(first_rows), packed.table.shape[2]
    grams = rows.values.new_zeros((len(starts) - 1 + tasks, _round_up(rank, TILE), width))
    moments = rows.values.new_zeros((len(grams), width))
    weights = rows.values[:0] if rows.weights is None else rows.weights
    entries = _array(rows.indices), starts, _array(rows.values), _array(weights)
    scratch = _scratch(tasks, packed)
    launch(loops.row_systems, tasks, *entries, packed, bounds, first_rows, scratch, grams.numpy(), moments.numpy())
    return _join_rows(grams, first_rows)[:, :rank, :rank], _join_rows(moments, first_rows)[:, :rank]


def scatter(
    indices: Tensor,
    coefficients: Tensor,
    source: Lookup,
    size: int,
    strides: tuple[int, ...],
    inner: Mapping[int, Tensor],
) -> Tensor:
    count, depth = len(coefficients), kronecker_size(inner)
    packed, target = _pack(source), _pack(Lookup(source.table.new_empty((0, depth, source.rank)), strides, inner))
    tasks = task_count(count * depth)
    if strides[0]:
        # The entries are sorted by mode 0, so tasks that do not share a slice write to different rows.
        leading = _array(indices[0])
        bounds = np.append(np.searchsorted(leading, leading[_even_bounds(0, count, tasks)[:-1]]), count)
        copies = 1
    else:
        # Each task needs its own copy of the result, which is worth clearing only if it has as many entries as rows.
        copies = tasks = max(1, min(tasks, count // size))
        bounds = _even_bounds(0, count, tasks)
    sums = coefficients.new_zeros((copies, size, depth, packed.table.shape[2]))
    entries = _array(indices), _array(coefficients)
    launch(loops.scatter, tasks, *entries, packed, target, bounds, _scratch(tasks, target), sums.numpy())
    return _sum_copies(sums)[..., : source.rank]


def hollow_gram(rows: Tensor, starts: Tensor, entries: Tensor, block: Tensor) -> Tensor:
    padded, tasks = _padded(block), task_count(len(entries))
    cuts = np.searchsorted(_array(starts), _even_bounds(0, len(entries), tasks))
    sums = block.new_zeros((tasks, *padded.shape))
    launch(loops.hollow_gram, tasks, _array(rows), _array(starts), _array(entries), padded.numpy(), cuts, sums.numpy())
    return _sum_copies(sums)[:, : block.shape[1]]


def _pack(design: Design) -> Packed:
    if isinstance(design, Hadamard):
        factors = {mode: _padded(factor) for mode, factor in design.factors.items()}
        some = next(iter(factors.values()))
        table, strides = some.new_empty((0, 1, some.shape[1])), np.zeros(0, np.int64)
    else:
        factors, table = dict(design.inner), _padded(design.table)
        strides = np.array(design.strides, np.int64) * table.shape[1] * table.shape[2]
    offsets = np.cumsum([0, *(factor.numel() for factor in factors.values())])
    layout = [(mode, offset, factor.shape[1]) for (mode, factor), offset in zip(factors.items(), offsets, strict=False)]
    flat = torch.cat([table.new_empty(0), *(factor.flatten() for factor in factors.values())])
    return Packed(table.numpy(), strides, _array(flat), np.array(layout, np.int64).reshape(-1, 3))


def _padded(rows: Tensor) -> Tensor:
    """`rows`, contiguous, with zeros appended up to a whole number of vectors and of tiles."""
    extra = _round_up(rows.shape[-1], max(VECTOR_BYTES // rows.element_size(), TILE)) - rows.shape[-1]
    return (torch.nn.functional.pad(rows, (0, extra)) if extra else rows).detach().contiguous()


def _scratch(tasks: int, design: Packed) -> Scratch:
    _, depth, width = design.table.shape
    like = torch.from_numpy(design.table)  # torch aligns its memory to cache lines, and NumPy does not
    return Scratch(
        np.empty((tasks, 3, BLOCK), np.int64),
        like.new_empty((tasks, BLOCK * depth if len(design.layout) > 1 else 0)).numpy(),
        like.new_empty((tasks, 2, BLOCK * width)).numpy(),
    )


def _even_bounds(begin: int, end: int, tasks: int) -> ndarray:
    return begin + (end - begin) * np.arange(tasks + 1, dtype=np.int64) // tasks


def _divide_rows(starts: ndarray, work: int) -> tuple[ndarray, ndarray]:
    """Equal ranges of entries, however skewed the rows are, and the row in which each range begins."""
    bounds = _even_bounds(starts[0], starts[-1], task_count(int(starts[-1] - starts[0]) * work))
    return bounds, np.minimum(np.searchsorted(starts, bounds[:-1], side="right"), len(starts) - 1) - 1


def _join_rows(sums: Tensor, first_rows: ndarray) -> Tensor:
    """Add each task's spare row to the row that it took over from the task before."""
    size = len(sums) - len(first_rows)
    return sums[:size].index_add_(0, torch.from_numpy(first_rows), sums[size:].clone())


def _sum_copies(copies: Tensor) -> Tensor:
    for copy in copies[1:]:
        copies[0] += copy
    return copies[0]


def _array(tensor: Tensor) -> ndarray:
    return tensor.detach().contiguous().numpy()


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple
