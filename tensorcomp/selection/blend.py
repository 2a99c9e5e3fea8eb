"""Choosing each method's share of the prediction, by their predictions for held-out entries."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.metrics import is_clearly_lower
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Form
from tensorcomp.models.structure import Predictor

# Methods are chosen greedily, with replacement, so many times (Caruana et al. 2004).
CHOICES = 6
# The choices are averaged over so many resamples, so that a few entries cannot decide.
RESAMPLES = 12
# More held-out entries than this sharpen no share.
MOST_ENTRIES = 30_000
# A smaller share is not worth a refit.
LEAST_SHARE = 0.07
# The evidence, in nats, that counts as structure.
STRUCTURE = 3.0

# A function from predictions (..., entries) to their errors (..., entries).
ErrorFunction = Callable[[Tensor], Tensor]


class Blended(NamedTuple):
    """A blend of fits to all the entries, and what it predicted for those that were held out."""

    form: Form
    predicted: Tensor
    # These are known only if the shares depend on the gap.
    errors: Calibration | None = None
    held_sizes: Tensor | None = None
    predictors: Mapping[str, Predictor] = MappingProxyType({})


def choose_shares(
    predictions: Mapping[str, Tensor],
    measure_errors: ErrorFunction,
    mean: Tensor,
    evidence: float,
    generator: torch.Generator,
    blocks: Tensor | None = None,
    usual: Mapping[str, float] = MappingProxyType({}),
) -> dict[str, float]:
    """Return the share of each method that has one. None has if nothing predicts better than the `mean`.

    Args:
        predictions: each method's, for the held-out entries.
        evidence: the log of the first method's Bayes factor over the mean.
        blocks: the number of the block that each entry errs with, if entries do not err alone.
    """
    table = torch.stack(list(predictions.values()))
    shares = select_ensemble(table, measure_errors, generator, blocks)
    errors = measure_errors(shares @ table)
    if evidence < STRUCTURE and not is_clearly_lower(errors, measure_errors(mean.expand(table.shape[1]))):
        return {}
    rounded = {name: round(share, 3) for name, share in zip(predictions, shares.tolist(), strict=True) if share}
    return normalise_shares(rounded)


def select_ensemble(
    predictions: Tensor, measure_errors: ErrorFunction, generator: torch.Generator, blocks: Tensor | None = None
) -> Tensor:
    """Return a share for each row of `predictions` (methods, entries), by bagged ensemble selection."""
    methods, count = predictions.shape
    resamples = torch.empty((RESAMPLES, count), device="cpu").exponential_(generator=generator).to(predictions)
    if blocks is not None:
        resamples = resamples[:, blocks]
    chosen = []
    for weights in resamples:
        total = torch.zeros_like(predictions[:1])
        for made in range(1, CHOICES + 1):
            costs = measure_errors((total + predictions) / made) @ weights
            chosen.append(costs.nan_to_num(math.inf).argmin(0, True))
            total = total + predictions.index_select(0, chosen[-1])
    votes = (torch.stack(chosen) == torch.arange(methods, device=predictions.device)).sum(0).to(predictions)
    votes *= votes >= LEAST_SHARE * votes.sum()
    return votes / votes.sum()


def normalise_shares(shares: Mapping[str, float]) -> dict[str, float]:
    """Scale the shares to add up to 1."""
    total = math.fsum(shares.values())
    return {name: share / total for name, share in shares.items()}
