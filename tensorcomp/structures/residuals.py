"""Gross outliers that show in the residuals of a low-rank fit, and how to tell them from counts and heavy tails."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses import Huber
from tensorcomp.methods.base import Context
from tensorcomp.methods.variational.methods import VariationalMethod
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, replace_values, thin_entries
from tensorcomp.observations.sorting import mark_known_positions
from tensorcomp.observations.splits import HeldOut
from tensorcomp.selection.folds import PILOT_RANK
from tensorcomp.solvers import VariationalCP

# Fewer entries than this are not screened.
FEWEST_ENTRIES = 200
# So many residuals tell whether a robust fit is worth making, and the noise levels.
SAMPLED = 200_000
# A gross residual is this many times the mean size of those in its slices.
GROSS = 10.0
# It is also this share of the predictions' deviation. Real detail that a pilot misses, such as a line of scatter in a
# spectrum, stays below that.
LEAST_SIZE = 0.4
# Among values that come in steps, as counts do, it spans so many of those.
FEWEST_STEPS = 5.0
# Such residuals must hold this share of the squared error.
HARMFUL = 0.15
# Where peaks are real, lesser ones are more common. So outliers must be this share of all that are half as large.
APART = 0.6
# Beyond a heavy tail, they must be so many nats more than the heaviest tail with a mean would give, judged from those
# that are smaller by one of these factors.
SURPRISE = 5.0
FACTORS = (2, 16, 256)
# What a plain fit predicts this share of is signal.
PREDICTABLE = 0.2
# In a noise level, a residual counts up to this many times the mean.
CLIP = 4.0
# A slice's noise level is shrunk as if it had so many more entries at the mean.
PRIOR_ENTRIES = 10
ROUNDS = 3
# Scaled values are held within this, so that no square overflows.
LARGEST = 1e4
# The robust fit need only set gross errors apart from the rest, which it does long before it converges.
ROBUST_TOL = 1e-2
ROBUST_SWEEPS = 80


def find_residual_outliers(
    data: Observations, form: Form, held_out: HeldOut | None, context: Context, share: float
) -> Tensor | None:
    """Return the indices of the gross errors among the entries, or None.

    Args:
        data: the entries, before their link encodes them.
        form: a plain low-rank fit. A robust one is made only if this has gross residuals.
        held_out: what a plain fit predicted for entries that it had not seen.
        context: that of the plain fit.
        share: that of the time limit by which the robust fit must be done.
    """
    if data.count < FEWEST_ENTRIES or not _has_gross_residuals(data, form, context):
        return None
    link = Huber().fit_link(data, VariationalCP.centres_beyond)
    entries = link.encode_entries(data, data.dtype)
    entries = replace_values(entries, entries.values.clamp(-LARGEST, LARGEST))
    solver = VariationalCP(loss=Huber(), max_rank=min(PILOT_RANK, context.max_rank or PILOT_RANK), tol=ROBUST_TOL)
    robust = replace(context.with_link(link, None), loss=Huber(), start=None).for_method("outliers", share)
    form = VariationalMethod(solver).fit(entries, robust.limit_iterations(ROBUST_SWEEPS)).form

    predicted = form.values(data.indices)
    sizes = _measure_relative_sizes(entries, predicted, context.structure.variable_mode)
    gross = sizes > _find_threshold(sizes)
    if not _is_harmful(entries.values - predicted, gross):
        return None
    found = data.indices[:, gross]
    if held_out is not None:
        held = held_out.entries
        actual, plain = context.link.restore(held.values), context.link.mean(held_out.predicted)
        is_found = mark_known_positions(held.indices, found, data.shape)
        if _is_predictable((actual - plain)[is_found], (actual - link.mean(form.values(held.indices)))[is_found]):
            return None
    return found


def select_beyond_steps(data: Observations, found: Tensor, mode: int | None) -> Tensor:
    """Return those of the positions `found` whose values are no ordinary counts: several steps from the mean."""
    is_found = mark_known_positions(data.indices, found, data.shape)
    variables, count = _get_variables(data, mode)
    rest = (~is_found).to(data.values)
    means = kernels.sum_groups(variables, data.values * rest, count) / kernels.sum_groups(variables, rest, count)
    steps = _measure_steps(data, mode)
    is_far = ~((data.values - means[variables]).abs() < FEWEST_STEPS / 2 * steps[variables])
    return data.indices[:, is_found & is_far]


def _has_gross_residuals(data: Observations, form: Form, context: Context) -> bool:
    entries = context.link.encode_entries(thin_entries(data, SAMPLED), form.like.dtype)
    predicted = form.values(entries.indices)
    sizes = _measure_relative_sizes(entries, predicted, context.structure.variable_mode)
    return _is_harmful(entries.values - predicted, sizes > 1)


def _is_harmful(residuals: Tensor, gross: Tensor) -> bool:
    squares = residuals.square()
    return bool((squares * gross).sum() > HARMFUL * squares.sum())


def _is_predictable(plain_errors: Tensor, robust_errors: Tensor) -> bool:
    """Return whether a fit that saw other suspects predicts the held-out ones better than a fit that ignores them."""
    return bool(plain_errors.abs().sum() < (1 - PREDICTABLE) * robust_errors.abs().sum())


def _measure_relative_sizes(entries: Observations, predicted: Tensor, mode: int | None) -> Tensor:
    """Return each residual's size over the least that a gross one would have there."""
    sizes = (entries.values - predicted).abs_()
    least = (GROSS * _estimate_usual_sizes(sizes, entries.indices, entries.shape)).clamp(
        min=LEAST_SIZE * predicted.std()
    )
    steps = _measure_steps(entries, mode)[_get_variables(entries, mode)[0]]
    return sizes / least.maximum(FEWEST_STEPS * steps)


def _find_threshold(sizes: Tensor) -> float:
    """Return the least relative size from 1 on above which the residuals are not the end of a tail, or infinity."""
    largest = sizes[sizes > 0.5].sort().values.cpu()

    def count_above(size: float) -> int:
        return len(largest) - int(torch.searchsorted(largest, size, right=True))

    if count_above(1) >= APART * len(largest):
        return 1.0
    threshold = 2.0
    while (count := count_above(threshold)) > 0:
        factors = (factor for factor in FACTORS if factor <= 2 * threshold)
        if any(_measure_surprise(count, count_above(threshold / factor), 1 / factor) > SURPRISE for factor in factors):
            return threshold
        threshold *= 2
    return math.inf


def _measure_surprise(hits: int, trials: int, chance: float) -> float:
    """Return Chernoff's bound on the nats of so many hits or more, in trials that each have this chance."""
    rate = hits / trials
    if rate <= chance:
        return 0.0
    misses = (trials - hits) * math.log(max(1 - rate, 1e-12) / (1 - chance))
    return hits * math.log(rate / chance) + misses


def _get_variables(data: Observations, mode: int | None) -> tuple[Tensor, int]:
    """Return each entry's variable and their number. Data with no mode of variables have one."""
    if mode is None:
        return torch.zeros_like(data.indices[0]), 1
    return data.indices[mode], data.shape[mode]


def _measure_steps(data: Observations, mode: int | None) -> Tensor:
    """Return the least difference between two values of each variable, or 0 if it has only one."""
    data = thin_entries(data, SAMPLED)
    variables, count = _get_variables(data, mode)
    values, order = data.values.sort()
    variables, order = variables[order].long().sort(stable=True)
    differences = values[order].diff()
    differences = differences.where((differences > 0) & (variables.diff() == 0), torch.inf)
    steps = values.new_full((count,), torch.inf).scatter_reduce_(0, variables[1:], differences, "amin")
    return steps.nan_to_num_(posinf=0)


def _estimate_usual_sizes(sizes: Tensor, indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the usual size of each residual, as a product of one number for each of its slices."""
    levels = sizes.median().clamp(min=torch.finfo(sizes.dtype).eps).expand_as(sizes)
    counts = [torch.bincount(index, minlength=size) for index, size in zip(indices, shape, strict=True)]
    for _ in range(ROUNDS):
        for index, count in zip(indices, counts, strict=True):
            sums = kernels.sum_groups(index, (sizes / levels).clamp_(max=CLIP), len(count))
            levels = levels * ((sums + PRIOR_ENTRIES) / (count + PRIOR_ENTRIES))[index]
    return levels
