"""The kernels in plain torch, for any device. Entries go through in chunks, so that no pass needs much memory."""

import functools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tensorcomp.kernels.chunking import chunks_of
from tensorcomp.kernels.designs import Design, Hadamard, Lookup, Rows, footprint, kronecker_size
from tensorcomp.kernels.portable_rows import best_chains as best_chains
from tensorcomp.kernels.portable_rows import drawn_chains as drawn_chains
from tensorcomp.kernels.portable_rows import invert as invert
from tensorcomp.kernels.portable_rows import solve as solve
from tensorcomp.kernels.segments import LONGEST_SUM, add_by_group, joined, pieces_of

# Rows are cut into pieces of at most this many entries and padded to one length, for a batched product.
LONGEST_PIECE = 256


def padded_rank(rank: int, dtype: torch.dtype) -> int:
    return rank


def values(indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
    result = factor.new_empty(indices.shape[1])
    for chunk in chunks_of(indices.shape[1], footprint(design), factor):
        part = indices[:, chunk]
        result[chunk] = (_vectors(part, design) * factor.index_select(0, part[mode])).sum(1)
    return result


def row_sums(rows: Rows, design: Hadamard) -> Tensor:
    cuts, firsts = pieces_of(rows.starts, len(rows.values), LONGEST_SUM)
    if len(design.factors) == 1:
        ((mode, factor),) = design.factors.items()
        return joined(_bag(rows.indices[mode], factor, cuts, rows.values), firsts)
    sums = rows.values.new_zeros((len(cuts) - 1, design.rank))
    chunks = list(chunks_of(len(rows.values), design.rank, sums))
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

    for chunk in chunks_of(len(owners), max(length * footprint(design), design.rank**2), grams):
        places, end = begins[chunk, None] + steps, ends[chunk, None]
        weights = (places < end).to(rows.values.dtype)
        places = torch.minimum(places, end - 1).flatten()
        if rows.weights is not None:
            weights *= rows.weights.index_select(0, places).view_as(weights)
        indices = torch.stack([along.index_select(0, places) for along in rows.indices])
        vectors = _vectors(indices, design).view(-1, length, design.rank)
        weighted = vectors * weights[..., None]
        add_by_group(grams, owners[chunk], weighted.mT @ vectors, are_sorted=True)
        targets = rows.values.index_select(0, places).view(-1, 1, length)
        add_by_group(moments, owners[chunk], (targets @ weighted).squeeze(1), are_sorted=True)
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
    for chunk in chunks_of(len(coefficients), result[0].numel(), result):
        part = indices[:, chunk]
        terms = (_vectors(part, source) * coefficients[chunk, None])[:, None]
        if inner:
            terms = _kronecker(part, inner)[..., None] * terms
        add_by_group(result, _table_rows(part, strides), terms)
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


def sorter(keys: Tensor, size: int) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
    ordered, permutation = keys.sort(stable=True)
    permutation = permutation.int()

    def move(source: Tensor, target: Tensor) -> None:
        torch.index_select(source, 0, permutation, out=target)

    return torch.searchsorted(ordered, torch.arange(size + 1, dtype=keys.dtype, device=keys.device)), move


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
