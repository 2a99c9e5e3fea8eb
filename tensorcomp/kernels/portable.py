"""The kernels in plain torch, for any device. Entries go through in chunks, so that no pass needs much memory."""

import functools
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tensorcomp.kernels.designs import Design, Hadamard, Lookup, Rows, Systems, footprint, kronecker_size
from tensorcomp.memory import available_bytes

# Numbers in a chunk's largest temporary: within the cache on a CPU, enough to hide the launches on a GPU.
CPU_CHUNK = 2**19
GPU_CHUNK = 2**26
TEMPORARIES = 8
# Rows are cut into pieces of at most this many entries and padded to one length, for a batched product.
LONGEST_PIECE = 256
# For plain sums, they are cut into pieces of this many, which round little.
LONGEST_SUM = 1024


def padded_rank(rank: int, dtype: torch.dtype) -> int:
    return rank


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    result = factor.new_empty(indices.shape[1])
    for chunk in _chunks(indices.shape[1], footprint(design), factor):
        part = indices[:, chunk]
        result[chunk] = (_vectors(part, design) * factor.index_select(0, part[mode])).sum(1)
    return result


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    cuts, firsts = pieces_of(rows, LONGEST_SUM)
    if len(design.factors) == 1:
        ((mode, factor),) = design.factors.items()
        return joined(_bag(rows.indices[mode], factor, cuts, rows.values), firsts)
    sums = rows.values.new_zeros((len(cuts) - 1, design.rank))
    chunks = list(_chunks(len(rows.values), design.rank, sums))
    places = cuts.new_tensor([place for chunk in chunks for place in (chunk.start, chunk.stop - 1)])
    ends = (torch.searchsorted(cuts, places, right=True) - 1).tolist()
    for chunk, first, last in zip(chunks, ends[::2], ends[1::2], strict=True):
        vectors = _vectors(rows.indices[:, chunk], design)
        starts = (cuts[first : last + 2] - chunk.start).clamp(0, len(vectors))
        every = torch.arange(len(vectors), device=sums.device)
        sums[first : last + 1] += _bag(every, vectors, starts, rows.values[chunk])
    return joined(sums, firsts)


def row_totals(starts: Tensor, terms: Tensor) -> Tensor:
    return torch.segment_reduce(terms.double(), "sum", offsets=starts, unsafe=True)


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    counts = rows.starts.diff()
    entries, longest = torch.stack([counts.sum(), counts.max()]).tolist()
    length = min(entries // len(counts) + 1, LONGEST_PIECE)
    dtype = torch.float64 if longest > LONGEST_SUM * length else rows.values.dtype
    grams = rows.values.new_zeros((len(counts), design.rank, design.rank), dtype=dtype)
    moments = rows.values.new_zeros((len(counts), design.rank), dtype=dtype)

    pieces = (counts + length - 1) // length
    owners = torch.repeat_interleave(pieces)
    earlier = torch.arange(len(owners), device=grams.device) - (pieces.cumsum(0) - pieces)[owners]
    begins, ends = rows.starts[owners] + earlier * length, rows.starts[owners + 1]
    steps = torch.arange(length, device=grams.device)

    for chunk in _chunks(len(owners), max(length * footprint(design), design.rank**2), grams):
        places, end = begins[chunk, None] + steps, ends[chunk, None]
        weights = (places < end).to(rows.values.dtype)
        places = torch.minimum(places, end - 1).flatten()
        if rows.weights is not None:
            weights *= rows.weights.index_select(0, places).view_as(weights)
        indices = torch.stack([along.index_select(0, places) for along in rows.indices])
        vectors = _vectors(indices, design).view(-1, length, design.rank)
        weighted = vectors * weights[..., None]
        grams.index_add_(0, owners[chunk], (weighted.mT @ vectors).to(dtype))
        targets = rows.values.index_select(0, places).view(-1, 1, length)
        moments.index_add_(0, owners[chunk], (targets @ weighted).squeeze(1).to(dtype))
    return grams.to(rows.values.dtype), moments.to(rows.values.dtype)


def scatter(
    indices: Tensor,
    coefficients: Tensor,
    source: Lookup,
    size: int,
    strides: tuple[int, ...],
    inner: Mapping[int, Tensor],
    dtype: torch.dtype,
) -> Tensor:
    result = coefficients.new_zeros((size, kronecker_size(inner), source.rank), dtype=dtype)
    for chunk in _chunks(len(coefficients), result[0].numel(), result):
        part = indices[:, chunk]
        terms = (_vectors(part, source) * coefficients[chunk, None])[:, None]
        if inner:
            terms = _kronecker(part, inner)[..., None] * terms
        result.index_add_(0, _table_rows(part, strides), terms.to(dtype))
    return result.to(coefficients.dtype)


def hollow_gram(rows: Tensor, begins: Tensor, entries: Tensor, size: int) -> Callable[[Tensor], Tensor]:
    by_column = torch.nn.functional.pad(begins.nonzero()[:, 0], (0, 1), value=len(rows))
    by_row, move = sorter(rows, size)
    columns, values = torch.empty_like(rows), torch.empty_like(entries)
    move(begins.cumsum(0, dtype=rows.dtype) - 1, columns)
    move(entries, values)
    diagonal = torch.segment_reduce(values.square(), "sum", offsets=by_row, unsafe=True)

    def times(block: Tensor) -> Tensor:
        return _bag(columns, _bag(rows, block, by_column, entries), by_row, values) - diagonal[:, None] * block

    return times


def invert(systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    matrices, targets = _assembled(systems)
    lines, columns = torch.tril_indices(*matrices.shape[1:], device=guesses.device)
    residuals = targets - (matrices @ guesses.double()[..., None])[..., 0]
    lower = _cholesky(matrices, jitter)
    inverses, solutions = torch.cholesky_inverse(lower), guesses.clone()
    for rows, pulls in _coupled(systems, solutions):
        solutions[rows] += (inverses[rows] @ (residuals[rows] + pulls)[..., None])[..., 0]
    return solutions, inverses[:, lines, columns].to(guesses.dtype), lower.diagonal(dim1=1, dim2=2).square().to(guesses)


def solve(systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
    matrices, targets = _assembled(systems)
    lower, drawn = _cholesky(matrices, jitter), rows.clone()
    deviations = torch.zeros_like(rows)
    if draws is not None:
        deviations = torch.linalg.solve_triangular(lower.mT, draws.double()[..., None], upper=True)[..., 0].to(rows)
    for part, pulls in _coupled(systems, drawn):
        drawn[part] = torch.cholesky_solve((targets[part] + pulls)[..., None], lower[part])[..., 0] + deviations[part]
    return drawn, drawn - deviations


def sorter(keys: Tensor, size: int) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
    ordered, permutation = keys.sort(stable=True)
    permutation = permutation.int()

    def move(source: Tensor, target: Tensor) -> None:
        torch.index_select(source, 0, permutation, out=target)

    return torch.searchsorted(ordered, torch.arange(size + 1, dtype=keys.dtype, device=keys.device)), move


def pieces_of(rows: Rows, longest: int) -> tuple[Tensor, Tensor]:
    """Where each piece begins and the last ends, and each row's first piece. The last few pieces are empty."""
    starts, size = rows.starts, len(rows.starts) - 1
    firsts = torch.nn.functional.pad((starts.diff() // longest + 1).cumsum(0), (1, 0))
    pieces = torch.arange(size + len(rows.values) // longest + 1, device=starts.device)
    owners = (torch.searchsorted(firsts, pieces, right=True) - 1).clamp(max=size - 1)
    return torch.minimum(starts[owners] + (pieces - firsts[owners]) * longest, starts[owners + 1]), firsts


def joined(sums: Tensor, firsts: Tensor) -> Tensor:
    """Each row's total, from the sums of its pieces. The empty pieces go to the last row."""
    every = torch.arange(len(sums), device=sums.device)
    return embedding_bag(every, sums.double(), firsts[:-1], mode="sum").to(sums.dtype)


def _assembled(systems: Systems) -> tuple[Tensor, Tensor]:
    """The matrices, and the right sides without the neighbours, in float64."""
    matrices, targets = (part.to(torch.float64, copy=True) for part in (systems.grams, systems.moments))
    if systems.scales is not None:
        matrices *= systems.scales[:, None, None]
        targets *= systems.scales[:, None]
    if systems.ridges is not None:
        matrices.diagonal(dim1=1, dim2=2).add_(systems.ridges)
    if systems.pulls is not None:
        targets += systems.pulls
    return matrices, targets


def _coupled(systems: Systems, rows: Tensor) -> Iterator[tuple[slice, Tensor | float]]:
    """The rows that can be solved at once, and their neighbours' pull. The caller updates `rows` in between."""
    if systems.couplings is None:
        yield slice(None), 0.0
        return
    for part in (slice(0, None, 2), slice(1, None, 2)):
        padded = torch.nn.functional.pad(rows, (0, 0, 1, 1))
        yield part, (padded[:-2][part] + padded[2:][part]) * systems.couplings


def _cholesky(matrices: Tensor, jitter: float) -> Tensor:
    """Where rounding has made a matrix indefinite, that of a diagonal bound on it."""
    diagonal = matrices.diagonal(dim1=1, dim2=2).mul_(1 + jitter).add_(1e-30)
    lower, failures = torch.linalg.cholesky_ex(matrices)
    return torch.where(failures[:, None, None] > 0, torch.diag_embed((diagonal.shape[1] * diagonal).sqrt()), lower)


def _vectors(indices: Tensor, design: Design) -> Tensor:
    """The design's vector at each entry: (count, rank)."""
    if isinstance(design, Hadamard):
        gathered = (factor.index_select(0, indices[mode]) for mode, factor in design.factors.items())
        return functools.reduce(Tensor.mul_, gathered)
    matrices = design.table.index_select(0, _table_rows(indices, design.strides))
    if not design.inner:
        return matrices.squeeze(1)
    return (_kronecker(indices, design.inner)[..., None] * matrices).sum(1)


def _kronecker(indices: Tensor, factors: Mapping[int, Tensor]) -> Tensor:
    gathered = (factor.index_select(0, indices[mode]) for mode, factor in factors.items())
    return functools.reduce(lambda slow, fast: (slow[:, :, None] * fast[:, None]).flatten(1), gathered)


def _table_rows(indices: Tensor, strides: tuple[int, ...]) -> Tensor:
    rows = torch.zeros_like(indices[0], dtype=torch.int64)
    for along, stride in zip(indices, strides, strict=True):
        if stride:
            rows.add_(along, alpha=stride)
    return rows


def _bag(members: Tensor, table: Tensor, starts: Tensor, coefficients: Tensor) -> Tensor:
    offsets = starts.to(members.dtype)
    return embedding_bag(members, table, offsets, mode="sum", per_sample_weights=coefficients, include_last_offset=True)


def chunk_numbers(device: torch.device, itemsize: int) -> int:
    """On a GPU, a power of two that fits the free memory, so that a little more or less of it changes no sum."""
    if device.type == "cpu":
        return CPU_CHUNK
    return min(GPU_CHUNK, 2 ** max(available_bytes(device) // (TEMPORARIES * itemsize), 1).bit_length() // 2)


def _chunks(count: int, footprint: int, like: Tensor) -> Iterator[slice]:
    length = max(chunk_numbers(like.device, like.element_size()) // footprint, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))
