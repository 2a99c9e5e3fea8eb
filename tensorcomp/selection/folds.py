"""The splits of the entries that a race is run on, and a first look at the first of them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.engine.loop import Iterate
from tensorcomp.losses.counts import compute_half_deviance
from tensorcomp.methods.base import Context
from tensorcomp.metrics import is_clearly_lower
from tensorcomp.observations import Observations, average_entries, normalise_weights, weigh

# With fewer entries than this, none can be spared.
FEWEST_ENTRIES = 6
# At an effort of 1, refits start from so many folds.
MOST_REFITTED = 2
# A pilot is grown to this rank, where it is still cheap.
PILOT_RANK = 12
# What a pilot shows is not followed up once this share of the time limit has gone.
PILOT_SHARE = 0.35
# Noise grows with the value if a variance in proportion to the value gains so many nats an entry.
LEAST_GAIN = 0.05
# Such noise keeps this share of its mean variance at a value of zero.
NOISE_FLOOR = 0.05
# For its deviance, a predicted count is at least this share of the mean one.
LEAST_MEAN = 0.05


class Fold(NamedTuple):
    """Entries to fit, and a context whose `valid` holds those to score on."""

    train: Observations
    context: Context
    block: tuple[int, ...]  # the sides of the blocks that were held out


def make_folds(data: Observations, context: Context) -> tuple[list[Fold], tuple[str, ...]]:
    """Split the entries as their structure says. Return the folds, and any note on how they were made.

    There is one fold of all the entries if the user gave others to validate on, or if none can be spared. A warm
    start has seen too many of the entries for any to be held out.
    """
    if context.valid is not None or context.start is not None or data.count < FEWEST_ENTRIES:
        return [Fold(data, replace(context, seed=context.seed * 100), (1,) * data.order)], ()
    splits = context.structure.hold_out(data, context.effort, torch.Generator("cpu").manual_seed(context.seed))
    context = replace(context, folds=len(splits.folds), is_trial=True)
    folds = []
    for number, (train, held) in enumerate(splits.folds):
        own = replace(context, valid=normalise_weights(held), seed=context.seed * 100 + number)
        own = replace(own, is_spare=number >= MOST_REFITTED * math.ceil(context.effort))
        folds.append(Fold(normalise_weights(train), own, splits.block))
    return folds, (splits.note,) if splits.note else ()


@dataclass(frozen=True)
class Pilot:
    """The race's low-rank model on the first fold, at a low rank. The race goes on from it.

    Its residuals tell whether the link should be another, and whether there are gross outliers.
    """

    iterate: Iterate
    fold: Fold
    context: Context  # of all the entries

    @property
    def is_late(self) -> bool:
        """Whether there is no time left to act on what it shows."""
        return self.fold.context.monitor.exhausted(PILOT_SHARE) is not None

    def has_growing_noise(self) -> bool:
        """Return whether its residuals are larger where its predictions are."""
        train, context, _ = self.fold
        if context.valid is None or self.is_late:
            return False
        predicted = self.iterate.state.predicted
        squares = weigh((predicted - train.values).square(), train)
        variances = (predicted + context.link.offset / context.link.scale).clamp(min=0)
        variances = variances + NOISE_FLOOR * average_entries(variances, train)
        ratio = average_entries(squares, train) / average_entries(squares / variances, train)
        gain = (ratio.log() - average_entries(variances.log(), train)) / 2
        return bool(gain >= LEAST_GAIN)

    def predict_counts(self) -> tuple[Tensor, Tensor]:
        """Return its means for the held-out entries, none of which is zero, and their values, in the user's units."""
        context = self.fold.context
        assert context.valid is not None
        counts = context.link.restore(context.valid.values).double().round().clamp(min=0)
        return context.link.mean(self.iterate.held_out).double().clamp(min=LEAST_MEAN * counts.mean() + 1e-9), counts

    def explains_counts_better(self, rival: "Pilot") -> bool:
        """Return whether its held-out deviance is clearly lower than the rival's, and its squared error no higher."""
        (means, counts), rival_means = self.predict_counts(), rival.predict_counts()[0]
        if (means - counts).square().sum() > (rival_means - counts).square().sum():
            return False
        return is_clearly_lower(
            compute_half_deviance(means, counts, 0.0), compute_half_deviance(rival_means, counts, 0.0)
        )

    def beats(self, rival: "Pilot") -> bool:
        """Return whether its held-out error, in the user's units, is clearly lower than that under another link."""
        errors, rival_errors = (
            each.fold.context.measure_pointwise_errors(each.iterate.held_out) for each in (self, rival)
        )
        return is_clearly_lower(errors * (self.context.link.unit / rival.context.link.unit) ** 2, rival_errors)
