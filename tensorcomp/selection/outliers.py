"""Noticing gross outliers, so that the race can be held without them."""

from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses import Huber
from tensorcomp.methods.context import Context
from tensorcomp.methods.variational.base_model import base_model
from tensorcomp.methods.variational.method import VariationalMethod
from tensorcomp.observations import Observations, arrangement_of, assemble, get_pattern, thin_entries
from tensorcomp.preprocessing.spikes import spikes_in_series, strays_in_columns
from tensorcomp.preprocessing.units import choose_scaling, scale_entries
from tensorcomp.selection.folds import Fold, folds_of
from tensorcomp.selection.scalings import PILOT_RANK, SHARE
from tensorcomp.solvers import VariationalCP

FEWEST_ENTRIES = 200
# So many residuals tell whether a robust fit is worth making, and the noise levels.
SAMPLED = 200_000
# A gross residual is this many times the mean size of those in its slices, and this share of the predictions'
# deviation. Real detail that a pilot misses, such as a line of scatter in a spectrum, stays below the second.
GROSS, LEAST_SIZE = 10.0, 0.4
# Such residuals must hold this share of the squared error.
HARMFUL = 0.15
# In a noise level, a residual counts up to this many times the mean, and a slice has so many more entries at the mean.
CLIP, PRIOR_ENTRIES, ROUNDS = 4.0, 10, 3
# Scaled values are held within this, so that no square overflows.
LARGEST = 1e4
PILOT_TOL = 1e-2


def suspects_in(data: Observations, entries: Observations, context: Context) -> Tensor | None:
    """Their indices, if there are any. `entries` are the `data` in the context's scaling.

    A plane is not screened, since a bright point is a normal part of a picture.
    """
    arrangement = arrangement_of(data)
    if arrangement.plane is not None or context.loss.labels:
        return None
    found: Tensor | None
    if arrangement.time is not None:
        found = spikes_in_series(data)
    elif arrangement.records:
        found = strays_in_columns(data)
    elif context.loss.robust:
        return None  # the low-rank methods see to them
    else:
        fold = folds_of(entries, context)[0]
        if data.count < FEWEST_ENTRIES or not _has_gross_residuals(fold):
            return None
        found = _against_a_robust_fit(data, context)
    return found if found is not None and found.shape[1] else None


def _has_gross_residuals(fold: Fold) -> bool:
    """Those of the base model, which the race needs anyway."""
    train, context, _ = fold
    form = base_model(train, context).grow(PILOT_RANK).state.form
    if context.monitor.exhausted(SHARE):
        return False
    parts = [thin_entries(train, SAMPLED)] if context.valid is None else [thin_entries(train, SAMPLED), context.valid]
    indices, values = torch.cat([part.indices for part in parts], 1), torch.cat([part.values for part in parts])
    return _harmful(values, form.values(indices), indices, train.shape) is not None


def _against_a_robust_fit(data: Observations, context: Context) -> Tensor | None:
    scaling = choose_scaling(data, Huber(), VariationalCP.centres_beyond)
    entries = scale_entries(data, scaling, data.dtype)
    entries = assemble(get_pattern(entries), entries.values.clamp(-LARGEST, LARGEST), entries.weights)
    solver = VariationalCP(loss=Huber(), max_rank=min(PILOT_RANK, context.max_rank or PILOT_RANK), tol=PILOT_TOL)
    robust = replace(context.with_scaling(scaling, None), loss=Huber(), start=None).for_method("outliers", 2 * SHARE)
    predicted = VariationalMethod(solver).fit(entries, robust).form.values(data.indices)
    return _harmful(entries.values, predicted, data.indices, data.shape)


def _harmful(values: Tensor, predicted: Tensor, indices: Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """The indices of the gross residuals, if they hold much of the squared error."""
    sizes = (values - predicted).abs_()
    gross = (sizes > GROSS * _noise_levels(sizes, indices, shape)) & (sizes > LEAST_SIZE * predicted.std())
    squares = sizes.square_()
    if (squares * gross).sum() > HARMFUL * squares.sum():
        return indices[:, gross]
    return None


def _noise_levels(sizes: Tensor, indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The usual size of each residual, as a product of one number for each of its slices."""
    levels = sizes.median().clamp(min=torch.finfo(sizes.dtype).eps).expand_as(sizes)
    counts = [torch.bincount(index, minlength=size) for index, size in zip(indices, shape, strict=True)]
    for _ in range(ROUNDS):
        for index, count in zip(indices, counts, strict=True):
            sums = kernels.group_sums(index, (sizes / levels).clamp_(max=CLIP), len(count))
            levels = levels * ((sums + PRIOR_ENTRIES) / (count + PRIOR_ENTRIES))[index]
    return levels
