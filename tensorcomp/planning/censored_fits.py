"""Fitting data with censored gaps: those are estimated first, and stand among the entries for the rest of the fit."""

import math
from dataclasses import replace

from tensorcomp.censoring.estimation import estimate_censored, substitute_limits
from tensorcomp.models.overrides import KNOTS, Distributions, Overrides
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, is_sharded
from tensorcomp.observations.limits import Censored
from tensorcomp.planning.plans import Plan
from tensorcomp.planning.request import Limits
from tensorcomp.planning.user_error import measure_units
from tensorcomp.selection.tasks import Task

# The knots between which the central 80% of a distribution lie.
INNER = 4


def estimate_gaps(plan: Plan, task: Task, censored: Censored, bounds: Limits) -> Distributions:
    """Return the distribution of each censored gap of the task's entries, within the user's bounds."""
    if is_sharded(task.data) or plan.loss.positive_only or plan.loss.link.predicts_labels:
        raise ValueError("below and above are for measured values on one process, and not for labels, lists or shards")
    substituted = plan.detect_structure(replace(task, data=substitute_limits(task.data, censored)))
    context = substituted.context
    found = estimate_censored(task.data, censored, context.structure, context)
    lows, highs = found.means.new_tensor([[-math.inf], [math.inf]]).repeat(1, task.data.shape[-1])
    if plan.loss.is_for_counts:
        lows.zero_()
    pairs = dict.fromkeys(range(len(lows)), bounds.overall) if bounds.overall else bounds.by_column
    for column, (low, high) in pairs.items():
        lows[column], highs[column] = (-math.inf if low is None else low), (math.inf if high is None else high)
    lows, highs = lows[found.cells[-1]], highs[found.cells[-1]]
    return Distributions(
        found.cells, found.means.clamp(lows, highs), found.quantiles.clamp(lows[:, None], highs[:, None])
    )


def attach_gaps(parts: FittedParts, found: Distributions, fitted: Observations) -> FittedParts:
    """Return the model with the censored gaps' own distributions, and with their spread in the stated error.

    Args:
        fitted: the user's entries, with each censored gap at its mean.
    """
    summary, count = parts.summary, len(found.means)
    if summary.valid_error is not None and summary.measure == "RMSE":
        deviations = (found.quantiles[:, -1 - INNER] - found.quantiles[:, INNER]) / (-2 * KNOTS[INNER])
        variance = float((deviations / measure_units(parts, fitted, found.cells)).square().mean())
        share = count / (count + math.prod(fitted.shape) - fitted.count)
        summary = replace(summary, valid_error=math.sqrt(share * variance + (1 - share) * summary.valid_error**2))
    summary = summary.add_note(
        f"{count:,} gaps were fitted as censored. No entry can test what lies beyond a limit, so their error and their "
        "intervals rest on the shape of the distribution."
    )
    return parts._replace(summary=summary, overrides=Overrides(censored=found))
