"""Copies of the real gaps of series, in which entries are held out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.structures.series.arrays import find_neighbours

# With few real gaps, up to so many shifts are laid over each other.
MOST_SHIFTS = 20
# A copy of an inner gap takes at most this share of the steps, so that enough is left to fit.
LONGEST_COPY = 0.2
# A copy of a gap at an end takes at most this share of its series, and later folds move it inwards by as much again.
LONGEST_END = 0.25
# Inner cells get at least this share of their usual number, since they show how an error grows with its distance.
LEAST_INNER = 0.25


class Copies(NamedTuple):
    """Marks of cells (series, steps) that one fold does not fit."""

    held: Tensor  # those that it is scored on
    beyond: Tensor  # those past a copy of a gap at an end, which would give that copy a second side


def copy_gaps(
    seen: Tensor, share: float, generator: torch.Generator, has_row: Tensor | None = None, inwards: float = 0.0
) -> Copies:
    """Mark about this `share` of the `seen` cells (series, steps), in copies of the gaps.

    Inner gaps are shifted in time. A gap at an end, such as a forecast, is copied to that end of the readings.

    Args:
        has_row: marks the cells that the user's data have. The others are no gaps, and are passed over.
        inwards: how far to move the copies at the ends inwards, from 0 to 1, so that folds try other origins.
    """
    if has_row is None:
        return _spare_thin_steps(_copy_among_rows(seen, torch.ones_like(seen), share, generator, inwards), seen)
    order = (~has_row).byte().argsort(dim=1, stable=True)[:, : int(has_row.sum(1).max())]
    copies = _copy_among_rows(seen.gather(1, order), has_row.gather(1, order), share, generator, inwards)
    return _spare_thin_steps(Copies(*(torch.zeros_like(seen).scatter_(1, order, marks) for marks in copies)), seen)


def measure_typical_length(gaps: Tensor) -> float:
    """Return the length of the gap that a typical cell among the `gaps` lies in, as a geometric mean."""
    before, after = find_neighbours(~gaps)
    return math.exp(float((after - before - 1)[gaps].float().log().mean().nan_to_num(0)))


def _spare_thin_steps(copies: Copies, seen: Tensor) -> Copies:
    """Give back the steps at which copies and real gaps together leave fewer series than any real step has.

    The few large errors there would decide the race, against the methods that fill a series from the others.
    """
    is_thin = (seen & ~copies.held & ~copies.beyond).sum(0) < seen.sum(0).min()
    spared = copies.held & ~is_thin
    if 2 * spared.sum() < copies.held.sum():  # then nearly every step is as thin as the thinnest
        return copies
    return copies._replace(held=spared)


def _copy_among_rows(seen: Tensor, has_row: Tensor, share: float, generator: torch.Generator, inwards: float) -> Copies:
    """Copy the gaps of series whose cells that have a row come first."""
    before, after = find_neighbours(seen)
    gaps = has_row & ~seen & seen.any(1, keepdim=True)
    leading, trailing = gaps & (before < 0), gaps & (after >= seen.shape[1])
    wanted, size = share * int(seen.sum()), max(int(gaps.sum()), 1)
    at_ends = int((leading | trailing).sum()) / size
    chance = max(wanted / size, at_ends)

    last = _copy_ends(seen, trailing.sum(1), chance, inwards, generator)
    first = _copy_ends(seen.flip(1), leading.sum(1), chance, inwards, generator)
    held, beyond = last.held | first.held.flip(1), last.beyond | first.beyond.flip(1)
    rest = seen & ~held & ~beyond
    held |= _copy_inner(rest, gaps & ~leading & ~trailing, wanted * max(1 - at_ends, LEAST_INNER), generator)
    is_left = (seen & ~held & ~beyond).any(1, keepdim=True)
    return Copies(held & ~beyond & is_left, beyond & is_left)


def _copy_ends(seen: Tensor, lengths: Tensor, chance: float, inwards: float, generator: torch.Generator) -> Copies:
    """Mark the last readings of series that end so many steps early. Those that end together are copied together."""
    steps = torch.arange(seen.shape[1], device=seen.device)
    ends = (seen * (steps + 1)).amax(1)
    longest = (LONGEST_END * (ends - seen.byte().argmax(1))).long()
    is_chosen = torch.rand(len(steps) + 1, generator=generator, device="cpu").to(seen.device) < chance
    lengths = lengths.minimum(longest) * is_chosen[ends]
    stops = (ends - (inwards * longest * (lengths > 0)).long())[:, None]
    return Copies(seen & (steps >= stops - lengths[:, None]) & (steps < stops), seen & (steps >= stops))


def _copy_inner(seen: Tensor, gaps: Tensor, wanted: float, generator: torch.Generator) -> Tensor:
    """Mark about so many `seen` cells in shifted copies of the `gaps`, or if those are too few, at random."""
    length, held = seen.shape[1], torch.zeros_like(seen)
    gaps, begins = _number_gaps(gaps, seen)
    expected = int(gaps.sum()) * float(seen.float().mean())
    for _ in range(MOST_SHIFTS if expected else 0):
        lacking = wanted - int(held.sum())
        if lacking < 0.2 * wanted:
            break
        chosen = torch.rand(2 * length, generator=generator, device="cpu").to(seen.device) < lacking / expected
        shift = int(torch.randint(1, length, (), generator=generator, device="cpu"))
        held |= (gaps & chosen[begins]).roll(shift, 1) & seen
    lacking = wanted - int(held.sum())
    if lacking > wanted / 2:
        draws = torch.rand(seen.shape, generator=generator, device="cpu").to(seen.device)
        held |= seen & (draws * seen.sum() < lacking)
    return held


def _number_gaps(gaps: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cells to copy, and for each a number that its gap shares with those that begin with it.

    An outage of all the series is one gap, whatever other gaps it touches.
    """
    length = gaps.shape[1]
    steps = torch.arange(length, device=gaps.device)
    outage = ~seen.any(0, keepdim=True)
    begins = torch.where(outage, find_neighbours(~outage)[0], find_neighbours(~gaps | outage)[0]) + 1
    return gaps & (steps - begins < max(LONGEST_COPY * length, 1)), (begins + length * outage).clamp_(0, 2 * length - 1)
