"""Sorting and grouping positions without a flat index, which can overflow."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tensorcomp.observations.checks import find_first_true
from tensorcomp.support.devices import allocate, split_into_chunks
from tensorcomp.support.errors import DataWarning, warn

# A sort key and the entry's number must fit in an int64 together.
_KEY_LIMIT = 2**63


def sort_lexicographically(indices: Tensor, shape: Sequence[int], modes: Sequence[int]) -> Tensor:
    """Return the stable permutation that sorts `indices` (order, count) by `modes`, the first varying slowest."""
    count = indices.shape[1]
    pending = list(modes)
    order = None
    while pending:
        # Least significant modes first, as many a pass as fit in one key beside the entry's number.
        key = allocate((count,), indices, torch.int64).zero_()
        span = 1
        while pending and (span == 1 or 2 * span * shape[pending[-1]] * count < _KEY_LIMIT):
            mode = pending.pop()
            for part in split_into_chunks(count, key):
                key[part].add_(indices[mode, part], alpha=span)
            span *= shape[mode]
        order = _argsort_stably(key) if order is None else order[_argsort_stably(key[order])]
    assert order is not None
    return order


def _argsort_stably(key: Tensor) -> Tensor:
    """Return the stable argsort of `key`, which is used up."""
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
    """Return `indices[:, positions]`. It is taken a mode at a time, because that is faster."""
    taken = allocate((len(indices), len(positions)), indices)
    for source, target in zip(indices, taken, strict=True):
        torch.gather(source, 0, positions, out=target)  # unlike index_select, it uses every thread
    return taken


def mark_group_starts(indices: Tensor, modes: Sequence[int]) -> Tensor:
    """Mark each entry of the sorted `indices` that differs from the one before it in any of `modes`."""
    begins = torch.zeros(indices.shape[1], dtype=torch.bool, device=indices.device)
    begins[:1] = True
    for mode in modes:
        begins[1:] |= indices[mode, 1:] != indices[mode, :-1]
    return begins


def mark_known_positions(indices: Tensor, known: Tensor, shape: Sequence[int]) -> Tensor:
    """Mark the positions `indices` that are among the `known`. Both are (order, count)."""
    return find_positions(indices, known, shape) >= 0


def find_positions(indices: Tensor, known: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the place of each of the positions `indices` among the `known` ones, or -1."""
    both = torch.cat([known.to(indices), indices], 1)
    modes = range(len(shape))
    order = sort_lexicographically(both, shape, modes).long()  # it is stable, so a known position comes first
    begins = mark_group_starts(take_columns(both, order), modes)
    firsts = order[begins][begins.cumsum(0) - 1]
    places = torch.empty_like(firsts).index_put_((order,), firsts)[known.shape[1] :]
    return places.where(places < known.shape[1], -1)


def swap_modes(indices: Tensor, modes: tuple[int, int]) -> Tensor:
    """Return the mirror images of positions (order, count) across two modes."""
    order = list(range(len(indices)))
    order[modes[0]], order[modes[1]] = modes[1], modes[0]
    return torch.stack([indices[mode] for mode in order])


def merge_repeats(indices: Tensor, values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """Merge sorted entries that share a position, and warn. Return the indices, mean values and summed weights."""
    begins = mark_group_starts(indices, range(len(indices)))
    if begins.all():
        return indices, values, weights
    example = tuple(indices[:, find_first_true(~begins)].tolist())
    distinct = indices[:, begins].contiguous()
    warn(
        f"{len(values) - distinct.shape[1]} entries repeat an earlier position, such as {example}; "
        "each position takes the weighted mean of its values",
        DataWarning,
    )
    starts = torch.nn.functional.pad(begins.nonzero()[:, 0], (0, 1), value=len(values))
    each = torch.ones_like(values, dtype=torch.float64) if weights is None else weights.double()
    total, weighted = (
        torch.segment_reduce(terms, "sum", offsets=starts, unsafe=True) for terms in (each, each * values)
    )
    means = weighted / total
    return distinct, means.to(values.dtype), total.to(values.dtype if weights is None else weights.dtype)
