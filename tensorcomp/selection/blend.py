"""Choosing each method's share of the prediction, by their predictions for held-out entries."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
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
# A structure's own methods are given up for the mean only if they clearly gain less than this share of its error.
WORTHWHILE = 0.1
# A blend that has nothing in common with the usual one is less probable by so many nats, before any entry is seen.
UNUSUAL = 3.0
# So many blends are tried on the way from the usual one to the one that the held-out entries favour.
STOPS = 21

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
        usual: the shares that suit typical data of their structure, which are the mode of a prior.
    """
    table = torch.stack(list(predictions.values()))
    shares = select_ensemble(table, measure_errors, generator, blocks)
    prior = table.new_tensor([usual.get(name, 0.0) for name in predictions])
    has_prior = any(name in usual for name in predictions)
    if has_prior:
        shares = shrink_shares(shares, prior / prior.sum(), table, measure_errors, blocks)
    errors, mean_errors = measure_errors(shares @ table), measure_errors(mean.expand(table.shape[1]))
    is_in_doubt = has_prior and not is_clearly_lower((1 - WORTHWHILE) * mean_errors, errors)
    if evidence < STRUCTURE and not is_clearly_lower(errors, mean_errors) and not is_in_doubt:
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
    chosen, totals = [], predictions.new_zeros((RESAMPLES, 1, count))
    for made in range(1, CHOICES + 1):
        costs = (resamples[:, None] @ measure_errors((totals + predictions).div_(made)).mT)[:, 0]
        chosen.append(costs.nan_to_num(math.inf).argmin(1))
        totals += predictions.index_select(0, chosen[-1])[:, None]
    votes = (torch.cat(chosen)[:, None] == torch.arange(methods, device=predictions.device)).sum(0).to(predictions)
    votes *= votes >= LEAST_SHARE * votes.sum()
    return votes / votes.sum()


def shrink_shares(
    chosen: Tensor, usual: Tensor, predictions: Tensor, measure_errors: ErrorFunction, blocks: Tensor | None = None
) -> Tensor:
    """Return the most probable shares between the `usual` ones and those that held-out entries have `chosen`.

    The prior is normal in the share that moves. The likelihood is that of errors of unknown size, with as many
    independent ones as there are blocks that tell the two blends apart. So a narrow win on a few blocks moves little,
    while a usual blend that errs several times as much is left at once.
    """
    along = torch.linspace(0, 1, STOPS, dtype=usual.dtype, device=usual.device)
    stops = usual.lerp(chosen, along[:, None])
    errors = measure_errors(stops @ predictions)
    gains = errors[0] - errors[-1]
    if blocks is not None:
        gains = kernels.sum_groups(blocks, gains, int(blocks.max()) + 1)
    moved = along * (chosen - usual).abs().sum() / 2
    costs = count_deciding(gains) / 2 * errors.mean(1).clamp(min=1e-30).log() + UNUSUAL * moved.square()
    if not costs.isfinite().all():
        return chosen
    shares = stops[int(costs.argmin())]
    shares = shares * (shares >= LEAST_SHARE)
    return shares / shares.sum()


def count_deciding(terms: Tensor) -> Tensor:
    """Return how many squared normal errors would give a sum as steady as that of these terms (Kish 1965)."""
    sizes = terms.abs().double() / terms.abs().max().clamp(min=1e-30)
    kurtosis = 3  # of a normal error, by which Kish's count of its squares falls short
    return (kurtosis * sizes.sum().square() / sizes.square().sum().clamp(min=1)).clamp(max=len(terms)).to(terms)


def normalise_shares(shares: Mapping[str, float]) -> dict[str, float]:
    """Scale the shares to add up to 1."""
    total = math.fsum(shares.values())
    return {name: share / total for name, share in shares.items()}
