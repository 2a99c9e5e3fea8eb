"""The tuned CPU back end: pads and packs tensors for the compiled loops, and divides the entries among threads."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.kernels.cpu import loops, products, sums, systems, triangles
from tensorcomp.kernels.cpu.compiling import launch, task_count
from tensorcomp.kernels.cpu.loops import BLOCK, CACHE_LINE, Packed, Scratch
from tensorcomp.kernels.cpu.systems import TILE
from tensorcomp.kernels.cpu.vectors import VECTOR_BYTES
from tensorcomp.kernels.designs import Design, Hadamard, Lookup, kronecker_size
from tensorcomp.observations import Rows

# Unused room after each thread's scratch. Without it, one core's prefetcher takes cache lines from the next core.
GUARD_BYTES = 4096


def padded_rank(rank: int, dtype: torch.dtype | np.dtype) -> int:
    """A whole number of vectors and of tiles."""
    return _round_up(rank, max(VECTOR_BYTES // dtype.itemsize, TILE))


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    if isinstance(design, Hadamard) and len(design.factors) < 3 and indices.shape[1] >= 4:
        return _products(indices, Hadamard({**design.factors, mode: factor}))
    packed = _pack(design)
    result = np.empty(indices.shape[1], packed.table.dtype)
    tasks = task_count(len(result) * packed.table.shape[1])
    bounds, scratch = _even_bounds(0, len(result), tasks), _scratch(tasks, packed)
    launch(loops.values, tasks, _array(indices), packed, mode, _padded(factor), bounds, scratch, result)
    return torch.from_numpy(result)


def _products(indices: Tensor, model: Hadamard) -> Tensor:
    packed = _pack(model)
    result = np.empty(indices.shape[1], packed.table.dtype)
    tasks = min(task_count(len(result) * packed.table.shape[2] // 8), len(result) // 4)
    launch(products.values, tasks, _array(indices), packed, _even_bounds(0, len(result), tasks), result)
    return torch.from_numpy(result)


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    packed, starts = _pack(design), _array(rows.starts)
    bounds, first_rows = _divide_rows(starts, work=-(-design.rank // 16))
    tasks = len(first_rows)
    totals = _zeros((len(starts) - 1 + tasks, packed.table.shape[2]), packed.table)
    launch(sums.row_sums, tasks, _array(rows.indices), starts, _array(rows.values), packed, bounds, first_rows, totals)
    return torch.from_numpy(_join_rows(totals, first_rows)[:, : design.rank])


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    packed, starts, rank = _pack(design), _array(rows.starts), design.rank
    bounds, first_rows = _divide_rows(starts, work=rank + packed.table.shape[1])
    tasks, width = len(first_rows), packed.table.shape[2]
    grams = _zeros((len(starts) - 1 + tasks, _round_up(rank, TILE), width), packed.table)
    moments, targets = _zeros((len(grams), width), packed.table), _array(rows.values)
    entries = _array(rows.indices), starts, targets, targets[:0] if rows.weights is None else _array(rows.weights)
    launch(systems.row_systems, tasks, *entries, packed, bounds, first_rows, _scratch(tasks, packed), grams, moments)
    grams, moments = _join_rows(grams, first_rows), _join_rows(moments, first_rows)
    return torch.from_numpy(grams[:, :rank, :rank]), torch.from_numpy(moments[:, :rank])


def scatter(
    indices: Tensor,
    coefficients: Tensor,
    source: Lookup,
    size: int,
    strides: tuple[int, ...],
    inner: Mapping[int, Tensor],
) -> Tensor:
    positions, depth, packed = _array(indices), kronecker_size(inner), _pack(source)
    count, width = positions.shape[1], packed.table.shape[2]
    target = _packed(np.empty((0, depth, width), packed.table.dtype), strides, {m: _array(f) for m, f in inner.items()})
    tasks = task_count(count * depth)
    if strides[0] and count:
        # The entries are sorted by mode 0, so tasks that do not share a slice write to different rows.
        leading = positions[0]
        bounds = np.append(np.searchsorted(leading, leading[_even_bounds(0, count, tasks)[:-1]]), count)
        copies = 1
    else:
        # Each task needs its own copy of the result, which is worth clearing only if it has as many entries as rows.
        copies = tasks = max(1, min(tasks, count // size))
        bounds = _even_bounds(0, count, tasks)
    out = _zeros((copies, size, depth, width), packed.table)
    launch(loops.scatter, tasks, positions, _array(coefficients), packed, target, bounds, _scratch(tasks, target), out)
    return torch.from_numpy(_sum_copies(out)[..., : source.rank])


def hollow_gram(rows: Tensor, starts: Tensor, entries: Tensor, block: Tensor) -> Tensor:
    padded, tasks = _padded(block), task_count(entries.shape[0])
    cuts = np.searchsorted(_array(starts), _even_bounds(0, entries.shape[0], tasks))
    out = _zeros((tasks, *padded.shape), padded)
    launch(loops.hollow_gram, tasks, _array(rows), _array(starts), _array(entries), padded, cuts, out)
    return torch.from_numpy(_sum_copies(out)[:, : block.shape[1]])


def invert(matrices: Tensor, ridges: Tensor, targets: Tensor, guesses: Tensor, jitter: float) -> tuple[Tensor, ...]:
    flat, vectors = _spanned(matrices), torch.stack([ridges, targets, guesses])
    (bounds, rooms), inverses = _rooms(ridges.shape, flat), _empty(matrices.shape, flat)
    launch(triangles.invert, len(rooms), flat, matrices.stride(0), vectors.numpy(), jitter, bounds, rooms, inverses)
    return torch.from_numpy(inverses), vectors[2], vectors[0]


def solve(matrices: Tensor, ridges: Tensor, targets: Tensor, draws: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
    flat, vectors = _spanned(matrices), torch.stack([ridges, targets, draws])
    bounds, rooms = _rooms(ridges.shape, flat)
    launch(triangles.solve, len(rooms), flat, np.array(matrices.stride()), vectors.numpy(), jitter, bounds, rooms)
    return vectors[1], vectors[2]


def add_outer(matrices: Tensor, vectors: Tensor) -> None:
    tasks = task_count(matrices.numel() // 4)
    launch(triangles.add_outer, tasks, _array(vectors), _even_bounds(0, len(vectors), tasks), matrices.numpy())


# The rest is in NumPy, whose calls cost a tenth of torch's. That decides the speed on small problems.


def _pack(design: Design) -> Packed:
    if isinstance(design, Lookup):
        inner = {mode: _array(factor) for mode, factor in design.inner.items()}
        return _packed(_padded(design.table if design.padded is None else design.padded), design.strides, inner)
    factors = {mode: factor.numpy(force=True) for mode, factor in design.factors.items()}
    some = next(iter(factors.values()))
    width = padded_rank(design.rank, some.dtype)
    return _packed(np.empty((0, 1, width), some.dtype), (), factors, width)


def _packed(table: ndarray, strides: tuple[int, ...], factors: Mapping[int, ndarray], width: int = 0) -> Packed:
    """With the factors' rows padded to `width`, if it is given."""
    flat = _empty((sum(len(factor) * (width or factor.shape[1]) for factor in factors.values()),), table)
    layout, offset = np.empty((len(factors), 3), np.int64), 0
    for place, (mode, factor) in enumerate(factors.items()):
        (size, rank), length = factor.shape, width or factor.shape[1]
        layout[place] = mode, offset, length
        rows = flat[offset : offset + size * length].reshape(size, length)
        rows[:, :rank], rows[:, rank:] = factor, 0
        offset += rows.size
    return Packed(table, np.array(strides, np.int64) * (table.shape[1] * table.shape[2]), flat, layout)


def _padded(rows: Tensor) -> ndarray:
    """`rows`, contiguous, with zeros appended up to their width."""
    rank = rows.shape[-1]
    width = padded_rank(rank, rows.dtype)
    if width == rank:
        return _array(rows)
    given = rows.numpy(force=True)
    padded = _zeros((*given.shape[:-1], width), given)
    padded[..., :rank] = given
    return padded


def _empty(shape: tuple[int, ...], like: ndarray) -> ndarray:
    """Aligned to a cache line, which NumPy's own arrays are not."""
    size = math.prod(shape)
    room = np.empty(size + CACHE_LINE, like.dtype)
    skipped = -room.__array_interface__["data"][0] % CACHE_LINE // like.itemsize
    return room[skipped : skipped + size].reshape(shape)


def _zeros(shape: tuple[int, ...], like: ndarray) -> ndarray:
    array = _empty(shape, like)
    array.fill(0)
    return array


def _scratch(tasks: int, design: Packed) -> Scratch:
    _, depth, width = design.table.shape
    guard = GUARD_BYTES // design.table.itemsize
    inner = _empty((tasks, BLOCK * depth + guard if len(design.layout) > 1 else 0), design.table)
    offsets = np.empty((tasks, 3 + math.ceil(GUARD_BYTES / (8 * BLOCK)), BLOCK), np.int64)
    return Scratch(offsets, inner, _empty((tasks, 2 + math.ceil(guard / (BLOCK * width)), BLOCK * width), design.table))


def _spanned(tensor: Tensor) -> ndarray:
    """The memory from the first element to the last. The last axis must be contiguous."""
    length = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.as_strided((length,), (1,)).numpy(force=True)


def _rooms(shape: tuple[int, ...], like: ndarray) -> tuple[ndarray, ndarray]:
    """Each task's range of small systems, and its room for one system a lane."""
    count, rank = shape
    tasks, room = task_count(count * rank**2 * (rank + 16) // 32), (rank + 1) * (rank + 6) // 2 * VECTOR_BYTES
    return _even_bounds(0, count, tasks), _zeros((tasks, (room + GUARD_BYTES) // like.itemsize), like)


def _even_bounds(begin: int, end: int, tasks: int) -> ndarray:
    return np.array([begin + (end - begin) * task // tasks for task in range(tasks + 1)], np.int64)


def _divide_rows(starts: ndarray, work: int) -> tuple[ndarray, ndarray]:
    """Equal ranges of entries, however skewed the rows are, and the row in which each range begins."""
    begin, end = int(starts[0]), int(starts[-1])
    bounds = _even_bounds(begin, end, task_count((end - begin) * work))
    return bounds, np.minimum(starts.searchsorted(bounds[:-1], side="right"), len(starts) - 1) - 1


def _join_rows(totals: ndarray, first_rows: ndarray) -> ndarray:
    """Add each task's spare row to the row that it took over from the task before."""
    size = len(totals) - len(first_rows)
    for task in range(1, len(first_rows)):
        totals[first_rows[task]] += totals[size + task]
    return totals[:size]


def _sum_copies(copies: ndarray) -> ndarray:
    for copy in copies[1:]:
        copies[0] += copy
    return copies[0]


def _array(tensor: Tensor) -> ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple
