"""Holding a fitted model to what its data may be: counts, and values that obey exact rules."""

import math
from dataclasses import replace
from functools import cache, partial

from torch import Tensor

from tensorcomp.losses.counts import are_counts
from tensorcomp.models import answers
from tensorcomp.models.overrides import Rule
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes
from tensorcomp.observations.entries import densify

# A rule may move this share of the fills by no more than the width of their intervals of that level.
LEVEL = 0.9
# A move under this share of a deviation is allowed however sure the fit is.
LEAST_MOVE = 0.05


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
    filled = cache(partial(answers.predict_every_cell, parts))
    rules = tuple(
        rule for rule in parts.structure.find_rules(data, filled) if _agrees_with_fit(rule, parts, data, filled())
    )
    parts = answers.apply_rules(parts, rules, data)
    for rule in rules:
        parts = parts.add_note(rule.describe(get_axes(data)))
    ruled, error = parts.overrides and parts.overrides.ruled, parts.summary.valid_error
    if not ruled or error is None:
        return parts
    exact = int((ruled.quantiles[:, 0] == ruled.quantiles[:, -1]).sum())
    open_share = max(1 - exact / (math.prod(data.shape) - data.count), 0.0)
    return parts._replace(summary=replace(parts.summary, valid_error=error * math.sqrt(open_share)))


def _agrees_with_fit(rule: Rule, parts: FittedParts, data: Observations, filled: Tensor) -> bool:
    """Return whether the rule moves the fills no further than the fit may err. If it does, it fails in the gaps."""
    table = densify(data).double()
    marks = rule.mark_cells(table)
    if not marks.any():
        return True
    free = filled.double().where(table.isnan(), table)
    moves = (rule.impose(table, free, parts.structure) - free).abs()[marks]
    low, high = answers.compute_interval(parts, marks.nonzero().T.int(), LEVEL)
    deviations = free.std(0, correction=0).expand_as(free)[marks]
    allowed = (high - low).maximum(LEAST_MOVE * deviations)
    return bool((moves > allowed).double().mean() <= 1 - LEVEL)
