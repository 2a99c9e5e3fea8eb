"""Gross outliers that show with no model: a cell far from the rest of its column."""

import torch
from torch import Tensor

from tensorcomp.observations import Observations, densify

# The bulk of a column is all but this share at each end, which bounds the share of outliers that can be found.
TAIL = 0.03
FEWEST_VALUES = 50
# So many values tell a column's quantiles.
SAMPLED = 20_000
# A cell this share of the bulk's width beyond it is unusual.
WIDTHS = 0.5
# Where peaks are real, lesser ones are more common. So outliers must be this share of all that are half as large.
APART = 0.6
# Slips hit rows at random, so those rows' mean in another column is rarely this many standard errors from the usual.
BORNE_OUT = 4.0


def find_strays(data: Observations) -> Tensor:
    """Return the indices of cells further from their column's bulk than it is wide, in otherwise ordinary rows."""
    columns = densify(data).T.contiguous()
    low, high = find_row_quantiles(columns, TAIL, 1 - TAIL)
    bulk = columns.clamp(low, high)
    beyond = ((columns - bulk) / (high - low)).nan_to_num_(0, 0, 0)
    marks = mark_standing_apart(beyond.abs())
    marks &= ~_mark_borne_out(marks, bulk)
    marks |= _mark_beyond_a_gap(beyond) | _mark_beyond_a_gap(-beyond)
    unusual = beyond.abs() > WIDTHS
    marks &= (unusual & ~marks).sum(0) == 0
    return marks.T.nonzero().T


def mark_standing_apart(sizes: Tensor) -> Tensor:
    """Mark the sizes above 1, in the rows where those are not just the end of a heavy tail."""
    large = sizes > 1
    return large & (large.sum(1, keepdim=True) >= APART * (sizes > 0.5).sum(1, keepdim=True))


def _mark_borne_out(marks: Tensor, bulk: Tensor) -> Tensor:
    """Mark each column (columns, 1) whose marked records differ from the rest in another column, by a z-test."""
    others = bulk.masked_fill(marks, torch.nan)
    deviations = others - others.nanmean(1, keepdim=True)
    scores = deviations / deviations.square().nanmean(1, keepdim=True).sqrt()
    suspected = marks.any(1)
    records = marks[suspected].to(scores.dtype)
    counts = records @ scores.isfinite().to(scores.dtype).T
    z_scores = (records @ scores.nan_to_num(0, 0, 0).T) / counts.clamp(min=1).sqrt()
    borne_out = torch.zeros_like(suspected)
    borne_out[suspected] = (z_scores.abs() > BORNE_OUT).any(1)
    return borne_out[:, None]


def _mark_beyond_a_gap(distances: Tensor) -> Tensor:
    """Mark what lies beyond an empty stretch, for each row's distances above its bulk.

    The stretch must be longer than 1 and than the tail before it, since a heavy tail thins out towards its end.
    """
    count = int(TAIL * distances.shape[1]) + 2
    largest = distances.topk(min(count, distances.shape[1])).values.clamp_(min=0)
    further, nearer = largest[:, :-1], largest[:, 1:]
    after_a_gap = torch.where(further - nearer > nearer.clamp(min=1), further, torch.inf)
    return distances >= after_a_gap.amin(1, keepdim=True)


def find_row_quantiles(rows: Tensor, *levels: float) -> Tensor:
    """Return each row's quantiles (levels, rows, 1). They are NaN for a row with too few values."""
    ordered = rows[:, :: -(-rows.shape[1] // SAMPLED)].sort(1).values  # NaN goes last
    counts = (~ordered.isnan()).sum(1, keepdim=True)
    found = torch.stack([ordered.gather(1, (level * (counts - 1).clamp(min=0)).round().long()) for level in levels])
    return found.masked_fill_(counts < FEWEST_VALUES, torch.nan)
