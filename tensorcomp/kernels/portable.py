"""The kernels in plain torch, for any device. Entries go through in chunks, so that no pass needs much memory."""

import functools
import warnings
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tensorcomp.kernels.designs import Design, Hadamard, Lookup, kronecker_size
from tensorcomp.memory import available_bytes
from tensorcomp.observations import Rows

# Numbers in a chunk's largest temporary: within the cache on a CPU, enough to hide the launches on a GPU.
CPU_CHUNK = 2**19
GPU_CHUNK = 2**26
TEMPORARIES = 8
# Rows are cut into pieces of at most this many entries and padded to one length, for a batched product.
LONGEST_PIECE = 256


def padded_rank(rank: int, dtype: torch.dtype) -> int:
    return rank


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    result = factor.new_empty(indices.shape[1])
    for chunk in _chunks(indices.shape[1], _footprint(design), factor):
        part = indices[:, chunk]
        result[chunk] = (_vectors(part, design) * factor.index_select(0, part[mode])).sum(1)
    return result


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    result = rows.values.new_zeros((len(rows.starts) - 1, design.rank))
    if len(design.factors) == 1:
        ((mode, factor),) = design.factors.items()
        return _bag(rows.indices[mode], factor, rows.starts, rows.values)
    chunks = list(_chunks(len(rows.values), design.rank, result))
    ends = rows.indices[rows.mode, [place for chunk in chunks for place in (chunk.start, chunk.stop - 1)]].tolist()
    for chunk, first, last in zip(chunks, ends[::2], ends[1::2], strict=True):
        vectors = _vectors(rows.indices[:, chunk], design)
        starts = (rows.starts[first : last + 2] - chunk.start).clamp(0, len(vectors))
        every = torch.arange(len(vectors), device=result.device)
        result[first : last + 1] += _bag(every, vectors, starts, rows.values[chunk])
    return result


def row_systems(rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
    counts = rows.starts.diff()
    grams = rows.values.new_zeros((len(counts), design.rank, design.rank))
    moments = rows.values.new_zeros((len(counts), design.rank))

    length = min(int(counts.sum()) // len(counts) + 1, LONGEST_PIECE)
    pieces = (counts + length - 1) // length
    owners = torch.repeat_interleave(pieces)
    earlier = torch.arange(len(owners), device=grams.device) - (pieces.cumsum(0) - pieces)[owners]
    begins, ends = rows.starts[owners] + earlier * length, rows.starts[owners + 1]
    steps = torch.arange(length, device=grams.device)

    for chunk in _chunks(len(owners), max(length * _footprint(design), design.rank**2), grams):
        places, end = begins[chunk, None] + steps, ends[chunk, None]
        weights = (places < end).to(grams.dtype)
        places = torch.minimum(places, end - 1).flatten()
        if rows.weights is not None:
            weights *= rows.weights.index_select(0, places).view_as(weights)
        indices = torch.stack([along.index_select(0, places) for along in rows.indices])
        vectors = _vectors(indices, design).view(-1, length, design.rank)
        weighted = vectors * weights[..., None]
        grams.index_add_(0, owners[chunk], weighted.mT @ vectors)
        targets = rows.values.index_select(0, places).view(-1, 1, length)
        moments.index_add_(0, owners[chunk], (targets @ weighted).squeeze(1))
    return grams, moments


def scatter(
    indices: Tensor,
    coefficients: Tensor,
    source: Lookup,
    size: int,
    strides: tuple[int, ...],
    inner: Mapping[int, Tensor],
) -> Tensor:
    result = coefficients.new_zeros((size, kronecker_size(inner), source.rank))
    for chunk in _chunks(len(coefficients), result[0].numel(), result):
        part = indices[:, chunk]
        terms = (_vectors(part, source) * coefficients[chunk, None])[:, None]
        if inner:
            terms = _kronecker(part, inner)[..., None] * terms
        result.index_add_(0, _table_rows(part, strides), terms)
    return result


def hollow_gram(rows: Tensor, starts: Tensor, entries: Tensor, block: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        transposed = torch.sparse_csr_tensor(
            starts.int(), rows, entries, (len(starts) - 1, len(block)), device=block.device, check_invariants=False
        )
    diagonal = block.new_zeros(len(block)).index_add_(0, rows, entries.square())
    return transposed.mT @ (transposed @ block) - diagonal[:, None] * block


def invert(matrices: Tensor, ridges: Tensor, targets: Tensor, guesses: Tensor, jitter: float) -> tuple[Tensor, ...]:
    rank = ridges.shape[1]
    lines, columns = torch.tril_indices(rank, rank, device=ridges.device)
    full = ridges.new_zeros((len(ridges), rank, rank), dtype=torch.float64)
    full[:, lines, columns] = full[:, columns, lines] = matrices.double()
    full.diagonal(dim1=1, dim2=2).add_(ridges)
    residuals = targets[..., None] - full @ guesses.double()[..., None]
    lower = _cholesky(full, jitter)
    inverses = torch.cholesky_inverse(lower)
    parts = inverses[:, lines, columns], guesses + (inverses @ residuals)[..., 0], lower.diagonal(dim1=1, dim2=2) ** 2
    return tuple(part.to(ridges.dtype).contiguous() for part in parts)


def solve(matrices: Tensor, ridges: Tensor, targets: Tensor, draws: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
    lower = _cholesky(matrices.double() + torch.diag_embed(ridges), jitter)
    forward = torch.linalg.solve_triangular(lower, targets.double()[..., None], upper=False)
    both = torch.linalg.solve_triangular(lower.mT, torch.cat([forward, draws[..., None]], 2), upper=True).to(targets)
    return both[..., 0], both[..., 1]


def add_outer(matrices: Tensor, vectors: Tensor) -> None:
    lines, columns = torch.tril_indices(vectors.shape[1], vectors.shape[1], device=vectors.device)
    matrices.addcmul_(vectors[:, lines], vectors[:, columns])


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


def _footprint(design: Design) -> int:
    """The numbers that one entry needs at a time."""
    return design.rank if isinstance(design, Hadamard) else design.table[0].numel()


def chunk_numbers(device: torch.device, itemsize: int) -> int:
    """On a GPU, a power of two that fits the free memory, so that a little more or less of it changes no sum."""
    if device.type == "cpu":
        return CPU_CHUNK
    return min(GPU_CHUNK, 2 ** max(available_bytes(device) // (TEMPORARIES * itemsize), 1).bit_length() // 2)


def _chunks(count: int, footprint: int, like: Tensor) -> Iterator[slice]:
    length = max(chunk_numbers(like.device, like.element_size()) // footprint, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))
