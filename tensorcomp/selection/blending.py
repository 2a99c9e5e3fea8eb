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
