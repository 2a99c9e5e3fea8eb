"""The scaling of a fit, and the choice between the values and their square roots."""

from dataclasses import replace

import torch

from tensorcomp.losses import weigh
from tensorcomp.methods.context import Context
from tensorcomp.methods.variational.base_model import base_model
from tensorcomp.metrics import is_clearly_lower
from tensorcomp.models.scaling import Bounds, Scaling
from tensorcomp.observations import Observations, arrangement_of, average_entries, find_extremes
from tensorcomp.observations.arrangement import PLAIN
from tensorcomp.preprocessing.units import choose_scaling, root_scaling, scale_entries
from tensorcomp.selection.folds import Fold, folds_of
from tensorcomp.selection.plan import Plan

# The values and their roots are compared by base models of this rank, where both are still cheap.
PILOT_RANK = 12
# The roots are tried if noise whose variance is in proportion to the value gains so many nats an entry.
LEAST_GAIN = 0.05
# Such noise keeps this share of its mean variance at a value of zero.
NOISE_FLOOR = 0.05
# They are not tried once this share of the time limit has gone.
SHARE = 0.35


def in_best_scaling(
    plan: Plan, data: Observations, context: Context, dtype: torch.dtype, bounds: Bounds | None
) -> tuple[Observations, Context]:
    """The entries and the context as the plan's method should see them."""
    first, *others = (each.bounded(bounds) for each in candidate_scalings(plan, data, context))
    entries, plain = _in_scaling(first, data, context, dtype)
    if not others or not _noise_grows(folds_of(entries, plain)[0]):
        return entries, plain
    roots, rooted = _in_scaling(others[0], data, context, dtype)
    if _is_clearly_better(folds_of(entries, plain)[0], folds_of(roots, rooted)[0]):
        return entries, plain  # the residuals have spoken for the roots, so only a clear loss overrules them
    return roots, rooted


def candidate_scalings(plan: Plan, data: Observations, context: Context) -> list[Scaling]:
    """The one scaling to use; or that of the values and then that of their roots, if the choice is open."""
    linear = choose_scaling(data, context.loss, plan.centres_beyond)
    possible = plan.root is not False and context.loss.gaussian and find_extremes(data.values, data)[0] >= 0
    if plan.root and not possible:
        raise ValueError("root=True needs values that are not negative, and the square loss")
    if context.start is not None:
        if context.start.scaling.labels != linear.labels:
            raise ValueError("start and the solver must both be for labels, or both for real values")
        return [replace(context.start.scaling, dtype=linear.dtype)]
    if plan.root:
        return [root_scaling(data, plan.centres_beyond)]
    if possible and arrangement_of(data) == PLAIN:  # the methods for an arrangement have their own transforms
        return [linear, root_scaling(data, plan.centres_beyond)]
    return [linear]


def _in_scaling(
    scaling: Scaling, data: Observations, context: Context, dtype: torch.dtype
) -> tuple[Observations, Context]:
    valid = None if context.valid is None else scale_entries(context.valid, scaling, dtype)
    context = replace(context.with_scaling(scaling, valid), loss=context.loss.with_intercept(scaling.offset))
    return scale_entries(data, scaling, dtype), context


def _noise_grows(fold: Fold) -> bool:
    """Whether the base model's residuals are larger where its predictions are."""
    train, context, _ = fold
    if context.valid is None:
        return False
    predicted = base_model(train, context).grow(PILOT_RANK).state.predicted
    if context.monitor.exhausted(SHARE):
        return False
    squares = weigh((predicted - train.values).square(), train)
    variances = (predicted + context.scaling.offset / context.scaling.scale).clamp(min=0)
    variances = variances + NOISE_FLOOR * average_entries(variances, train)
    ratio = average_entries(squares, train) / average_entries(squares / variances, train)
    gain = (ratio.log() - average_entries(variances.log(), train)) / 2
    return bool(gain >= LEAST_GAIN)


def _is_clearly_better(fold: Fold, rival: Fold) -> bool:
    """Whether its base model has the lower held-out error, in the user's units."""
    errors, rival_errors = (
        context.pointwise_error(base_model(train, context).grow(PILOT_RANK).held_out)
        for train, context, _ in (fold, rival)
    )
    return is_clearly_lower(errors * (fold.context.scaling.unit / rival.context.scaling.unit) ** 2, rival_errors)
