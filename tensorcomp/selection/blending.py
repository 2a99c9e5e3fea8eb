"""Choosing each method's share of the prediction, by their predictions for held-out entries."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from tensorcomp.metrics import is_clearly_lower

# Greedy choices with replacement (Caruana et al. 2004), averaged over resamples so that a few entries cannot decide.
CHOICES = 6
RESAMPLES = 12
# More held-out entries than this sharpen no share.
MOST_ENTRIES = 30_000
# A smaller share is not worth a refit.
LEAST_SHARE = 0.07
# The evidence, in nats, that counts as structure.
STRUCTURE = 3.0

# predictions (..., entries) -> errors (..., entries)
PointwiseError = Callable[[Tensor], Tensor]


def choose_blend(
    predictions: Mapping[str, Tensor],
    errors_of: PointwiseError,
    mean: Tensor,
    evidence: float,
    generator: torch.Generator,
    blocks: Tensor | None = None,
) -> dict[str, float]:
    """Each method's share. It is empty if nothing predicts better than the `mean`.

    Args:
        predictions: by method, the fallback first.
        evidence: the log of the fallback's Bayes factor over the mean.
        blocks: the number of the block that each entry errs with, if entries do not err alone.
    """
    table = torch.stack(list(predictions.values()))
    shares = ensemble_selection(table, errors_of, generator, blocks)
    blended = errors_of(shares @ table)
    if evidence < STRUCTURE and not is_clearly_lower(blended, errors_of(mean.expand(table.shape[1]))):
        return {}
    rounded = {name: round(share, 3) for name, share in zip(predictions, shares.tolist(), strict=True) if share}
    return normalised(rounded)


def ensemble_selection(
    predictions: Tensor, errors_of: PointwiseError, generator: torch.Generator, blocks: Tensor | None = None
) -> Tensor:
    """A share for each row of `predictions` (methods, entries)."""
    methods, count = predictions.shape
    resamples = torch.empty((RESAMPLES, count), device="cpu").exponential_(generator=generator).to(predictions)
    chosen = []
    for weights in resamples if blocks is None else resamples[:, blocks]:
        total = torch.zeros_like(predictions[:1])
        for made in range(1, CHOICES + 1):
            chosen.append((errors_of((total + predictions) / made) @ weights).nan_to_num(math.inf).argmin(0, True))
            total = total + predictions.index_select(0, chosen[-1])
    votes = (torch.stack(chosen) == torch.arange(methods, device=predictions.device)).sum(0).to(predictions)
    votes *= votes >= LEAST_SHARE * votes.sum()
    return votes / votes.sum()


def normalised(shares: Mapping[str, float]) -> dict[str, float]:
    """Scaled to add up to 1."""
    total = math.fsum(shares.values())
    return {name: share / total for name, share in shares.items()}
