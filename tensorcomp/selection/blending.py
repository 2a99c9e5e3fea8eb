"""Choosing each method's share of the prediction, by their predictions for held-out entries."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from tensorcomp.metrics import clearly_lower

# Greedy choices with replacement (Caruana et al. 2004), averaged over resamples so that a few entries cannot decide.
CHOICES = 6
RESAMPLES = 12
# More held-out entries than this sharpen no share.
MOST_ENTRIES = 30_000
# A smaller share is not worth a refit.
LEAST_SHARE = 0.07
# The entries of a held-out block err together, and the worst blocks are too rare to be among those held out. So methods
# within this multiple of the best error count as tied there, and this much of the blend is spread evenly over them.
BLOCK_TIE = 1.2
BLOCK_HEDGE = 0.5
# A blend replaces the first method alone if it gains the first share of the mean error and a standard error, or the
# second share.
LEAST_GAIN = 2e-3
SURE_GAIN = 0.02
# The evidence, in nats, that counts as structure.
STRUCTURE = 3.0

# predictions (..., entries) -> errors (..., entries)
PointwiseError = Callable[[Tensor], Tensor]


def choose_blend(
    predictions: Mapping[str, Tensor],
    errors_of: PointwiseError,
    mean: Tensor,
    evidence: float,
    blocks: bool,
    generator: torch.Generator,
) -> dict[str, float]:
    """Each method's share. It is empty if nothing predicts better than the `mean`.

    Args:
        predictions: by method, the fallback first.
        evidence: the log of the fallback's Bayes factor over the mean.
        blocks: whether the entries were held out in blocks.
    """
    table = torch.stack(list(predictions.values()))
    shares = ensemble_selection(table, errors_of, generator)
    blended = errors_of(shares @ table)
    if evidence < STRUCTURE and not clearly_lower(blended, errors_of(mean.expand(table.shape[1]))):
        return {}
    if blocks:
        shares = _hedged(shares, errors_of(table))
    elif not _is_worthwhile(blended, errors_of(table[0])):
        return {next(iter(predictions)): 1.0}
    rounded = {name: round(share, 3) for name, share in zip(predictions, shares.tolist(), strict=True) if share}
    return normalised(rounded)


def ensemble_selection(predictions: Tensor, errors_of: PointwiseError, generator: torch.Generator) -> Tensor:
    """A share for each row of `predictions` (methods, entries)."""
    methods, count = predictions.shape
    votes = predictions.new_zeros(methods)
    for _ in range(RESAMPLES):
        weights = torch.empty(count, device="cpu").exponential_(generator=generator).to(predictions)
        total = torch.zeros_like(predictions[0])
        for made in range(1, CHOICES + 1):
            best = (errors_of((total + predictions) / made) @ weights).nan_to_num(math.inf).argmin()
            total = total + predictions[best]
            votes[best] += 1
    votes *= votes >= LEAST_SHARE * votes.sum()
    return votes / votes.sum()


def normalised(shares: Mapping[str, float]) -> dict[str, float]:
    """Scaled to add up to 1."""
    total = math.fsum(shares.values())
    return {name: share / total for name, share in shares.items()}


def _is_worthwhile(blended: Tensor, alone: Tensor) -> bool:
    gain = 1 - float(blended.mean() / alone.mean())
    return gain > SURE_GAIN or (gain > LEAST_GAIN and clearly_lower(blended, alone, standard_errors=1.0))


def _hedged(shares: Tensor, errors: Tensor) -> Tensor:
    """For `shares` that were chosen on blocks. `errors` has a row for each method."""
    means = errors.mean(1).nan_to_num(math.inf)
    tied = (means <= BLOCK_TIE**2 * means.min()).to(shares)
    return shares.lerp(tied / tied.sum(), BLOCK_HEDGE)
