"""Comparing and blending methods by their predictions for held-out entries."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Greedy choices with replacement (Caruana et al. 2004), averaged over resamples so that a few entries cannot decide.
CHOICES, RESAMPLES = 6, 12
# More held-out entries than this sharpen no share.
MOST_ENTRIES = 30_000
# A smaller share is not worth a refit.
LEAST_SHARE = 0.07

# The entries of a held-out block err together, and the worst blocks are too rare to be among those held out. So methods
# within this multiple of the best error count as tied there, and this much of the blend is spread evenly over them.
BLOCK_TIE, BLOCK_HEDGE = 1.2, 0.5

# predictions (..., entries) -> misfits (..., entries)
Misfits = Callable[[Tensor], Tensor]


def clearly_lower(misfits: Tensor, rivals: Tensor, errors: float = 2.0) -> bool:
    """Whether the mean of `misfits` is below that of `rivals` by so many standard errors."""
    gains = (rivals - misfits).double()
    return len(gains) > 2 and float(gains.mean()) > errors * float(gains.std()) / math.sqrt(len(gains))


def blend_shares(predictions: Tensor, misfits: Misfits, generator: torch.Generator) -> Tensor:
    """A share for each row of `predictions` (methods, entries)."""
    methods, count = predictions.shape
    votes = predictions.new_zeros(methods)
    for _ in range(RESAMPLES):
        weights = torch.empty(count, device="cpu").exponential_(generator=generator).to(predictions)
        total = torch.zeros_like(predictions[0])
        for made in range(1, CHOICES + 1):
            best = (misfits((total + predictions) / made) @ weights).nan_to_num(math.inf).argmin()
            total, votes[best] = total + predictions[best], votes[best] + 1
    votes *= votes >= LEAST_SHARE * votes.sum()
    return votes / votes.sum()


def hedged(shares: Tensor, misfits: Tensor) -> Tensor:
    """For `shares` that were chosen on blocks. `misfits` has a row for each method."""
    means = misfits.mean(1).nan_to_num(math.inf)
    tied = (means <= BLOCK_TIE**2 * means.min()).to(shares)
    return shares.lerp(tied / tied.sum(), BLOCK_HEDGE)
