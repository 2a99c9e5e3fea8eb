"""Copies of the gaps in series, shifted in time, to hold entries out in."""

import math

import torch
from torch import Tensor

from tensorcomp.preprocessing.series import neighbours

# With few real gaps, up to so many shifts are laid over each other.
MOST_SHIFTS = 20
# A copy of a gap takes at most this share of the steps, so that enough is left to fit.
LONGEST_COPY = 0.1


def copies_of_gaps(seen: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """About this `share` of the `seen` cells (series, steps). Gaps that begin together are copied together."""
    length, wanted = seen.shape[1], share * int(seen.sum())
    gaps, begins = _gaps(seen)
    held = _forecast(seen, share / 2)
    size = int(gaps.sum())
    for _ in range(MOST_SHIFTS if size else 0):
        lacking = wanted - int(held.sum())
        if lacking < 0.2 * wanted:
            break
        chance = lacking / (size * float(seen.float().mean()))
        chosen = torch.rand(2 * length, generator=generator, device="cpu").to(seen.device) < chance
        shift = int(torch.randint(1, length, (), generator=generator, device="cpu"))
        held |= (gaps & chosen[begins]).roll(shift, 1) & seen
    lacking = wanted - int(held.sum())
    if lacking > wanted / 2:
        draws = torch.rand(seen.shape, generator=generator, device="cpu").to(seen.device)
        held |= seen & (draws < lacking / int(seen.sum()))
    emptied = ~(seen & ~held).any(1, keepdim=True)
    return held & ~emptied


def mean_length(gaps: Tensor) -> float:
    """Of the gap that a typical cell among the `gaps` lies in, as a geometric mean."""
    before, after = neighbours(~gaps)
    return math.exp(float((after - before - 1)[gaps].float().log().mean().nan_to_num(0)))


def _gaps(seen: Tensor) -> tuple[Tensor, Tensor]:
    """The cells to copy, and for each a number that its gap shares with those that begin with it.

    An outage of all the series is one gap, whatever other gaps it touches.
    """
    length = seen.shape[1]
    steps = torch.arange(length, device=seen.device)
    outage = ~seen.any(0, keepdim=True)
    begins = torch.where(outage, neighbours(~outage)[0], neighbours(seen | outage)[0]) + 1
    gaps = ~seen & seen.any(1, keepdim=True) & (steps - begins < max(LONGEST_COPY * length, 1))
    return gaps, (begins + length * outage).clamp_(max=2 * length - 1)


def _forecast(seen: Tensor, share: float) -> Tensor:
    """As many of the last observed steps as there are empty ones after them, up to a `share` of all."""
    length = seen.shape[1]
    horizon = int(seen.any(0).flip(0).byte().argmax())
    end = length - horizon
    return seen & (torch.arange(length, device=seen.device) >= end - min(horizon, int(share * end)))
