"""How the kernels in plain torch cut up their work: into chunks of bounded memory, and into pieces of short sums.

The sums by group come out the same every time. On a GPU, `index_add_` adds in whatever order its threads run.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tensorcomp.support.devices import count_free_bytes

# The numbers in a chunk's largest temporary on a CPU, which stay within the cache.
CPU_CHUNK = 2**19
# The most on a GPU, which are enough to hide the launches.
GPU_CHUNK = 2**26
# A GPU's free memory must hold this many temporaries of a chunk.
TEMPORARIES = 8
# Segments are cut into pieces of this many terms, which round little, and which a GPU shares out evenly.
LONGEST_SUM = 1024
# Up to so many pairs of a group and a term, a sum over them all takes less than the launches of a sort.
MOST_INDICATORS = 2**24


def count_chunk_numbers(device: torch.device, itemsize: int) -> int:
    """Return how many numbers a chunk's largest temporary may have.

    On a GPU it is a power of two that fits the free memory, so that a little more or less of that changes no sum.
    """
    if device.type == "cpu":
        return CPU_CHUNK
    room = max(count_free_bytes(device) // (TEMPORARIES * itemsize), 1)
    return min(GPU_CHUNK, 2 ** (room.bit_length() - 1))


def iterate_chunks(count: int, footprint: int, like: Tensor) -> Iterator[slice]:
    """Return the chunks of `count` items, of which each takes `footprint` numbers."""
    if count * footprint <= CPU_CHUNK:  # asking a GPU for its free memory takes longer than so small a job
        return iter([slice(0, count)] if count else [])
    length = max(count_chunk_numbers(like.device, like.element_size()) // footprint, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def compute_running_sums(terms: Tensor, dim: int) -> Tensor:
    """Return the cumulative sums along `dim`, in float64.

    A GPU scans a single vector in no fixed order, so such a vector is scanned beside a copy of itself.
    """
    if terms.is_cpu or terms.numel() != terms.shape[dim]:
        return terms.cumsum(dim, dtype=torch.float64)
    return terms.reshape(1, -1).expand(2, -1).cumsum(1, dtype=torch.float64)[0].view(terms.shape)


def add_by_group(totals: Tensor, groups: Tensor, terms: Tensor, *, are_sorted: bool = False) -> Tensor:
    """Add each of the `terms` to its group's row of `totals`, in place, and return the totals.

    This is `totals.index_add_(0, groups, terms)` in a fixed order. The totals may be in a higher precision.
    """
    if totals.is_cpu or terms.numel() == 0:
        return totals.index_add_(0, groups, terms.to(totals.dtype))
    if len(totals) * len(groups) <= MOST_INDICATORS and terms.numel() * len(totals) <= GPU_CHUNK:
        marks = torch.arange(len(totals), device=groups.device)[:, None] == groups
        marked = terms.reshape(len(terms), -1).where(marks[..., None], 0)
        return totals.add_(marked.sum(1, dtype=totals.dtype).view_as(totals))
    if are_sorted:
        order = torch.arange(len(groups), device=groups.device)
    else:
        groups, order = groups.sort(stable=True)
    starts = torch.searchsorted(groups, torch.arange(len(totals) + 1, dtype=groups.dtype, device=groups.device))
    table = terms.reshape(len(terms), -1)
    if len(terms) <= LONGEST_SUM:
        return totals.add_(embedding_bag(order, table, starts[:-1], mode="sum").view_as(totals))
    cuts, firsts = cut_into_pieces(starts, len(terms), LONGEST_SUM)
    pieces = embedding_bag(order, table, cuts[:-1], mode="sum")
    return totals.add_(join_pieces(pieces.to(totals.dtype), firsts).view_as(totals))


def cut_into_pieces(starts: Tensor, count: int, longest: int) -> tuple[Tensor, Tensor]:
    """Cut the segments that begin at `starts` into pieces of at most `longest` terms.

    Return where each piece begins and the last ends, and each segment's first piece. The segments have at most `count`
    terms in all. The last few pieces are empty, so that no size is read back.
    """
    size = len(starts) - 1
    firsts = torch.nn.functional.pad((starts.diff() // longest + 1).cumsum(0), (1, 0))
    pieces = torch.arange(size + count // longest + 1, device=starts.device)
    owners = (torch.searchsorted(firsts, pieces, right=True) - 1).clamp(max=size - 1)
    return torch.minimum(starts[owners] + (pieces - firsts[owners]) * longest, starts[owners + 1]), firsts


def join_pieces(sums: Tensor, firsts: Tensor) -> Tensor:
    """Return each segment's total, from the `sums` of its pieces. The empty pieces go to the last segment."""
    return embedding_bag(torch.arange(len(sums), device=sums.device), sums, firsts[:-1], mode="sum")
