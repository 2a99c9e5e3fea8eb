"""Copies of a picture's damage, shifted across it, to hold pixels out in."""

import math

import torch
from torch import Tensor

# Damage is scattered if a pixel's being missing says less than this of its neighbours'.
CLUSTERED = 0.3
# Other damage is copied a square of this side at a time, in up to so many shifts.
SIDE, MOST_SHIFTS = 48, 30
# The copies are as large as the damage itself, since the work follows them; but have at least so many pixels.
FEWEST_PIXELS = 5000


def copies_of_damage(seen: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """At most about this `share` of the `seen` cells (planes, rows, columns)."""
    count, together = int(seen.count_nonzero()), bool((seen == seen[:1]).all())
    if together:  # as a pixel's colours are
        gaps, seen, count = ~seen[:1], seen[:1], count // len(seen)
    else:
        gaps = ~seen & (seen.any(0) | (len(seen) <= 4))  # land in a map of the sea is no damage
    size = int(gaps.count_nonzero())
    wanted, held = min(share * count, max(size, FEWEST_PIXELS)), torch.zeros_like(seen)
    for _ in range(MOST_SHIFTS if is_clustered(gaps) else 0):
        lacking = wanted - int(held.count_nonzero())
        if lacking < 0.2 * wanted:
            break
        squares = [math.ceil(side / SIDE) for side in seen.shape[1:]]
        chosen = torch.rand((len(seen) if len(seen) > 4 else 1, *squares), generator=generator, device="cpu").to(
            seen.device
        )
        chosen = (
            (chosen < lacking * seen.numel() / (size * count)).repeat_interleave(SIDE, 1).repeat_interleave(SIDE, 2)
        )
        shifts = [int(torch.randint(side, (), generator=generator, device="cpu")) for side in seen.shape]
        held |= (gaps & chosen[:, : seen.shape[1], : seen.shape[2]]).roll(shifts, (0, 1, 2)) & seen
    if not 0 < int(held.count_nonzero()) < count / 2:
        held = seen & (torch.rand(seen.shape, generator=generator, device="cpu").to(seen.device) < wanted / count)
    return held


def is_clustered(gaps: Tensor) -> bool:
    """Whether the gaps (planes, rows, columns) are holes or scratches, and not single pixels."""
    share = int(gaps.count_nonzero()) / gaps.numel()
    pairs = (gaps[:, 1:] & gaps[:, :-1]), (gaps[..., 1:] & gaps[..., :-1])
    both = max(int(each.count_nonzero()) / each.numel() for each in pairs)
    return both - share**2 > CLUSTERED * share * (1 - share)
