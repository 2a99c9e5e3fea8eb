"""Copies of a picture's damage, shifted across it, to hold pixels out in."""

import math

import torch
from torch import Tensor

# Damage is scattered if a pixel's being missing says less than this of its neighbours'.
CLUSTERED = 0.3
# Other damage is copied a square of this side at a time, in up to so many shifts.
SIDE, MOST_SHIFTS = 48, 30
# The copies are as large as the damage itself, within these numbers of pixels, since the work follows them.
FEWEST_PIXELS, MOST_PIXELS = 5000, 12_000


def copies_of_damage(seen: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """At most about this `share` of the `seen` cells (planes, rows, columns)."""
    count, together = int(seen.count_nonzero()), bool((seen == seen[:1]).all())
    if together:  # as a pixel's colours are
        gaps, seen, count = ~seen[:1], seen[:1], count // len(seen)
    else:
        gaps = ~seen & (seen.any(0) | (len(seen) <= 4))  # land in a map of the sea is no damage
    size = int(gaps.count_nonzero())
    most = MOST_PIXELS if together else math.inf
    wanted, held = min(share * count, max(size, FEWEST_PIXELS), most), torch.zeros_like(seen)
    for _ in range(MOST_SHIFTS if is_clustered(gaps) else 0):
        lacking = wanted - int(held.count_nonzero())
        if lacking < 0.2 * wanted:
            break
        chosen = _squares(seen, lacking * seen.numel() / (size * count), generator)
        shifts = [int(torch.randint(side, (), generator=generator, device="cpu")) for side in seen.shape]
        held |= (gaps & chosen).roll(shifts, (0, 1, 2)) & seen
    if not 0 < int(held.count_nonzero()) < count / 2:
        held = seen & (torch.rand(seen.shape, generator=generator, device="cpu").to(seen.device) < share)
        fewer = held & _squares(seen, FEWEST_PIXELS / (share * count) if together else 1, generator)
        held = fewer if fewer.any() else held
    return held


def _squares(like: Tensor, chance: float, generator: torch.Generator) -> Tensor:
    """Marks squares at random: the same in each colour, and others in each frame."""
    planes, height, width = like.shape
    shape = planes if planes > 4 else 1, math.ceil(height / SIDE), math.ceil(width / SIDE)
    chosen = torch.rand(shape, generator=generator, device="cpu").to(like.device) < chance
    return chosen.repeat_interleave(SIDE, 1).repeat_interleave(SIDE, 2)[:, :height, :width]


def is_clustered(gaps: Tensor) -> bool:
    """Whether the gaps (planes, rows, columns) are holes or scratches, and not single pixels."""
    share = int(gaps.count_nonzero()) / gaps.numel()
    pairs = (gaps[:, 1:] & gaps[:, :-1]), (gaps[..., 1:] & gaps[..., :-1])
    both = max(int(each.count_nonzero()) / each.numel() for each in pairs)
    return both - share**2 > CLUSTERED * share * (1 - share)
