"""The best columns of some rows of a model, found in batches of bounded memory."""

import math
from typing import Any

import torch
from torch import Tensor

from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, checks
from tensorcomp.observations.sorting import find_positions, mark_group_starts

# So many cells are scored at once: on a CPU few enough for its cache, and on a GPU enough to keep it busy.
CPU_CELLS = 2**20
GPU_CELLS = 2**26
# Columns are first compared in groups of this many, since a maximum is far cheaper than a selection.
GROUP = 16
# The column of a place that a row has no cell left for.
NO_COLUMN = -1


def check_rows(rows: Any, shape: tuple[int, ...]) -> Tensor:
    """Return the user's rows as indices (order - 1, count) along all the modes but the last."""
    given = checks.as_tensor(rows, "rows")
    width = len(shape) - 1
    if given.ndim == 1 and (width == 1 or len(given) == 0):
        given = given.reshape(-1, width)
    if given.ndim != 2 or given.shape[1] != width:
        wanted = "(count,)" if width == 1 else f"(count, {width}), an index for each mode but the last"
        hint = " Transpose them." if given.ndim == 2 and len(given) == width else ""
        raise ValueError(f"rows must have shape {wanted}, got {tuple(given.shape)}.{hint}")
    return checks.check_indices(given.T, shape[:-1])


def find_top_columns(parts: FittedParts, rows: Tensor, k: int, seen: Observations | None) -> tuple[Tensor, Tensor]:
    """Return the predictions and the columns, each (count, k), of the best cells of the rows (order - 1, count).

    Cells are ranked before any bounds on all the predictions, which would tie the best.
    """
    width = parts.form.shape[-1]
    step = max((CPU_CELLS if rows.is_cpu else GPU_CELLS) // width, 1)
    ranges = None if seen is None else _find_entry_ranges(seen, rows)
    found = []
    for first in range(0, max(rows.shape[1], 1), step):
        scores = _score_rows(parts, rows[:, first : first + step])
        if seen is not None and ranges is not None:
            _hide_entries(scores, seen, ranges[:, first : first + step])
        found.append(_select_largest(scores, k))
    scores, columns = (torch.cat(each) for each in zip(*found, strict=True))
    is_empty = scores == -math.inf
    if parts.coding is None:
        scores = parts.link.mean(scores)
    return scores.masked_fill(is_empty, -math.inf), columns.masked_fill(is_empty, NO_COLUMN)


def _score_rows(parts: FittedParts, rows: Tensor) -> Tensor:
    """Return numbers (count, columns) that rise with the predictions. Only a coding treats columns differently."""
    scores = parts.form.evaluate_rows(rows)
    if parts.coding is None:
        return scores
    columns = torch.arange(scores.shape[1], device=scores.device)
    values = parts.coding.decode_within_limits(parts.link.mean(scores), columns)
    return values.masked_fill(
        ~parts.coding.is_number | parts.coding.is_angle | values.isnan(), -math.inf
    )  # a category has no size


def _find_entry_ranges(seen: Observations, rows: Tensor) -> Tensor:
    """Return where the entries of each row begin and end (2, count), among the sorted entries."""
    if seen.order == 2:
        return torch.stack([torch.searchsorted(seen.indices[0], rows[0], side=side) for side in ("left", "right")])
    begins = mark_group_starts(seen.indices, range(seen.order - 1)).nonzero()[:, 0]
    ends = torch.nn.functional.pad(begins[1:], (0, 1), value=seen.count)
    places = find_positions(rows, seen.indices[:-1, begins], seen.shape[:-1])
    return torch.stack([begins[places], ends[places]]) * (places >= 0)


def _hide_entries(scores: Tensor, seen: Observations, ranges: Tensor) -> None:
    """Set the scores of the entries in these ranges, one for each row, to minus infinity."""
    counts = ranges[1] - ranges[0]
    rows = torch.repeat_interleave(counts)
    shifts = ranges[1] - counts.cumsum(0)
    entries = torch.arange(len(rows), device=rows.device) + shifts.index_select(0, rows)
    cells = rows * scores.shape[1] + seen.indices[-1].index_select(0, entries)
    scores.view(-1).index_fill_(0, cells, -math.inf)


def _select_largest(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return what `scores.topk(k)` does. The k best cells lie in the k groups of columns with the largest maxima."""
    count, width = scores.shape
    groups = width // GROUP
    if groups < 4 * k:
        return scores.topk(k)
    maxima = scores[:, : groups * GROUP].unflatten(1, (GROUP, groups)).amax(1)
    best = maxima.topk(k, sorted=False).indices
    members = best[:, None] + groups * torch.arange(GROUP, device=scores.device)[:, None]
    remainder = torch.arange(groups * GROUP, width, device=scores.device).expand(count, -1)
    candidates = torch.cat([members.flatten(1), remainder], 1)
    largest, places = scores.gather(1, candidates).topk(k)
    return largest, candidates.gather(1, places)
