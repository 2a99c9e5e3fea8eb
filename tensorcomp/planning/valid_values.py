"""Holding a fitted model to what its data may be: counts, and values that obey exact rules."""

import math
from dataclasses import replace
from functools import cache, partial

from tensorcomp.losses.counts import are_counts
from tensorcomp.models import answers
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes


def mark_counts(parts: FittedParts, data: Observations) -> FittedParts:
    """Return a model of counts with predictions that are not negative, and with whole intervals and draws."""
    link = parts.link
    is_plain = link.is_additive and parts.coding is None and get_axes(data)[-1].variables is None
    if not (is_plain and parts.structure.predicts_values and parts.structure.may_hold_counts and are_counts(data)):
        return parts
    return parts._replace(link=replace(link, low=0.0 if link.low is None else link.low, is_whole=True))


def obey_rules(parts: FittedParts, data: Observations) -> FittedParts:
    """Return the model with fills that obey the rules which its structure finds in the user's entries."""
    if not parts.link.is_additive:
        return parts
    rules = tuple(parts.structure.find_rules(data, cache(partial(answers.predict_every_cell, parts))))
    parts = answers.apply_rules(parts, rules, data)
    for rule in rules:
        parts = parts.add_note(rule.describe(get_axes(data)))
    ruled, error = parts.overrides and parts.overrides.ruled, parts.summary.valid_error
    if not ruled or error is None:
        return parts
    exact = int((ruled.quantiles[:, 0] == ruled.quantiles[:, -1]).sum())
    open_share = max(1 - exact / (math.prod(data.shape) - data.count), 0.0)
    return parts._replace(summary=replace(parts.summary, valid_error=error * math.sqrt(open_share)))
