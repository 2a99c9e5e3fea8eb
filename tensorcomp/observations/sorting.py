"""Sorting and grouping positions without a flat index, which can overflow."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tensorcomp.support.memory import allocate, split_into_chunks

_KEY_LIMIT = 2**63


def sort_lexicographically(indices: Tensor, shape: Sequence[int], modes: Sequence[int]) -> Tensor:
    """The stable permutation that sorts `indices` (order, count) by `modes`, the first varying slowest."""
    count = indices.shape[1]
    pending = list(modes)
    order = None
    while pending:
        # Least significant modes first, as many a pass as fit in one key beside the entry's number.
        key, span = allocate((count,), indices, torch.int64).zero_(), 1
        while pending and (span == 1 or 2 * span * shape[pending[-1]] * count < _KEY_LIMIT):
            mode = pending.pop()
            for part in split_into_chunks(count, key):
                key[part].add_(indices[mode, part], alpha=span)
            span *= shape[mode]
        order = _stable_order(key) if order is None else order[_stable_order(key[order])]
    assert order is not None
    return order


def _stable_order(key: Tensor) -> Tensor:
    """The argsort of `key`, which is used up."""
    if key.device.type != "cpu":
        return key.argsort(stable=True)
    # NumPy's vectorised sort of (key, number) pairs is several times faster than any argsort.
    bits = max(len(key) - 1, 0).bit_length()
    pairs = key.numpy()
    pairs <<= bits
    for part in split_into_chunks(len(pairs), key):
        pairs[part] |= np.arange(part.start, part.stop)
    pairs.sort()
    pairs &= (1 << bits) - 1
    return key


def take_columns(indices: Tensor, positions: Tensor) -> Tensor:
    """`indices[:, positions]`, a mode at a time because that is faster."""
    taken = allocate((len(indices), len(positions)), indices)
    for source, target in zip(indices, taken, strict=True):
        torch.gather(source, 0, positions, out=target)  # unlike index_select, it uses every thread
    return taken


def mark_group_starts(indices: Tensor, modes: Sequence[int]) -> Tensor:
    """For sorted `indices`, whether each entry differs from the one before it in any of `modes`."""
    begins = torch.zeros(indices.shape[1], dtype=torch.bool, device=indices.device)
    begins[:1] = True
    for mode in modes:
        begins[1:] |= indices[mode, 1:] != indices[mode, :-1]
    return begins


def mark_known_positions(indices: Tensor, known: Tensor, shape: Sequence[int]) -> Tensor:
    """Which of the distinct positions `indices` are `known`. Both are (order, count)."""
    both, modes = torch.cat([known.to(indices), indices], 1), range(len(shape))
    order = sort_lexicographically(both, shape, modes)  # it is stable, so a known position comes before its twin
    repeats = torch.empty_like(order, dtype=torch.bool).index_put_(
        (order,), ~mark_group_starts(take_columns(both, order), modes)
    )
    return repeats[known.shape[1] :]
