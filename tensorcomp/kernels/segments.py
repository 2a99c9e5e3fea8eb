"""Sums by group that come out the same every time. On a GPU, `index_add_` adds in whatever order its threads run."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

# Segments are cut into pieces of this many terms, which round little, and which a GPU shares out evenly.
LONGEST_SUM = 1024


def running_sums(terms: Tensor, dim: int) -> Tensor:
    """As `cumsum`, in float64. A GPU scans a single vector in no fixed order, so that one is given a twin."""
    if terms.is_cpu or terms.numel() != terms.shape[dim]:
        return terms.cumsum(dim, dtype=torch.float64)
    return terms.reshape(1, -1).expand(2, -1).cumsum(1, dtype=torch.float64)[0].view(terms.shape)


def add_by_group(totals: Tensor, groups: Tensor, terms: Tensor, *, are_sorted: bool = False) -> Tensor:
    """As `totals.index_add_(0, groups, terms)`. The totals may be in a higher precision."""
    if totals.is_cpu or terms.numel() == 0:
        return totals.index_add_(0, groups, terms.to(totals.dtype))
    if are_sorted:
        order = torch.arange(len(groups), device=groups.device)
    else:
        groups, order = groups.sort(stable=True)
    starts = torch.searchsorted(groups, torch.arange(len(totals) + 1, dtype=groups.dtype, device=groups.device))
    table = terms.reshape(len(terms), -1)
    if len(terms) <= LONGEST_SUM:
        return totals.add_(embedding_bag(order, table, starts[:-1], mode="sum").view_as(totals))
    cuts, firsts = pieces_of(starts, len(terms), LONGEST_SUM)
    pieces = embedding_bag(order, table, cuts[:-1], mode="sum")
    return totals.add_(joined(pieces.to(totals.dtype), firsts).view_as(totals))


def pieces_of(starts: Tensor, count: int, longest: int) -> tuple[Tensor, Tensor]:
    """Where each piece begins and the last ends, and each segment's first piece.

    The segments have at most `count` terms in all. The last few pieces are empty, so that no size is read back.
    """
    size = len(starts) - 1
    firsts = torch.nn.functional.pad((starts.diff() // longest + 1).cumsum(0), (1, 0))
    pieces = torch.arange(size + count // longest + 1, device=starts.device)
    owners = (torch.searchsorted(firsts, pieces, right=True) - 1).clamp(max=size - 1)
    return torch.minimum(starts[owners] + (pieces - firsts[owners]) * longest, starts[owners + 1]), firsts


def joined(sums: Tensor, firsts: Tensor) -> Tensor:
    """Each segment's total, from the sums of its pieces. The empty pieces go to the last."""
    return embedding_bag(torch.arange(len(sums), device=sums.device), sums, firsts[:-1], mode="sum")
