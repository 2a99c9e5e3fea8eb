"""The splits of the entries that a race is run on."""

from dataclasses import replace
from typing import NamedTuple

import torch

from tensorcomp.methods.context import Context
from tensorcomp.observations import Observations, arrangement_of
from tensorcomp.preprocessing.holdout import hold_out_like_gaps
from tensorcomp.preprocessing.units import normalise_weights

# With fewer entries than this, none can be spared.
FEWEST_ENTRIES = 20
# Small data get more folds, so that about this many entries take part in all of them together, at an effort of 1.
FOLDED_ENTRIES = 7_000
MOST_FOLDS = 2
# Series get more, since they are held out in few, long gaps, and their methods are quick.
FOLDED_SERIES_ENTRIES = 120_000
MOST_SERIES_FOLDS = 4


class Fold(NamedTuple):
    """Entries to fit, and a context whose `valid` holds those to score on."""

    train: Observations
    context: Context
    block: tuple[int, ...]  # the sides of the blocks that were held out


def folds_of(data: Observations, context: Context) -> list[Fold]:
    """The same whenever this fit asks, so that what was fitted to a fold is found again."""
    parts, block = context.cached("folds", lambda: _split(data, context))
    return [
        Fold(
            train,
            replace(
                context, valid=held, seed=context.seed * 100 + number, folds=len(parts), is_trial=train is not data
            ),
            block,
        )
        for number, (train, held) in enumerate(parts)
    ]


def _split(
    data: Observations, context: Context
) -> tuple[list[tuple[Observations, Observations | None]], tuple[int, ...]]:
    """A warm start has seen too many of the entries for any to be held out."""
    if context.valid is not None or context.start is not None or data.count < FEWEST_ENTRIES:
        return [(data, context.valid)], (1,) * data.order
    count = int(context.effort * min(FOLDED_ENTRIES / data.count, MOST_FOLDS))
    if arrangement_of(data).time is not None and arrangement_of(data).plane is None:
        count = int(context.effort * min(FOLDED_SERIES_ENTRIES / data.count, MOST_SERIES_FOLDS))
    parts, block = hold_out_like_gaps(data, max(count, 1), torch.Generator("cpu").manual_seed(context.seed))
    return [(normalise_weights(train), normalise_weights(held)) for train, held in parts], block
