"""A plain tensor, whose slices are only labels. Its gross outliers show in the residuals of a low-rank fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses import Huber
from tensorcomp.methods.base import Context
from tensorcomp.methods.variational.methods import VariationalMethod
from tensorcomp.models.structure import Structure
from tensorcomp.observations import Axis, Observations, replace_values, thin_entries
from tensorcomp.selection.folds import PILOT_RANK, PILOT_SHARE, Pilot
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
# Such residuals must hold this share of the squared error.
HARMFUL = 0.15
# In a noise level, a residual counts up to this many times the mean.
CLIP = 4.0
# A slice's noise level is shrunk as if it had so many more entries at the mean.
PRIOR_ENTRIES = 10
ROUNDS = 3
# Scaled values are held within this, so that no square overflows.
LARGEST = 1e4
ROBUST_TOL = 1e-2


class PlainTensor(Structure, tag="structure.tensor"):
    """Cells that relate only through the slices that they share."""

    @classmethod
    def detect(cls, data: Observations) -> Self:
        return cls()

    def describe(self, axes: Sequence[Axis]) -> str:
        return "a matrix" if len(axes) == 2 else "a tensor"

    def find_outliers(self, data: Observations, pilot: Pilot | None) -> Tensor | None:
        """A robust fit is made only if the pilot has gross residuals. Under a robust loss there is no pilot."""
        if pilot is None or data.count < FEWEST_ENTRIES or not _has_gross_residuals(pilot):
            return None
        return _find_by_robust_fit(data, pilot.context)


def _has_gross_residuals(pilot: Pilot) -> bool:
    if pilot.is_late:
        return False
    train, context, _ = pilot.fold
    parts = [thin_entries(train, SAMPLED)]
    if context.valid is not None:
        parts.append(context.valid)
    indices, values = torch.cat([part.indices for part in parts], 1), torch.cat([part.values for part in parts])
    return _find_harmful(values, pilot.iterate.state.form.values(indices), indices, train.shape) is not None


def _find_by_robust_fit(data: Observations, context: Context) -> Tensor | None:
    link = Huber().fit_link(data, VariationalCP.centres_beyond)
    entries = link.encode_entries(data, data.dtype)
    entries = replace_values(entries, entries.values.clamp(-LARGEST, LARGEST))
    solver = VariationalCP(loss=Huber(), max_rank=min(PILOT_RANK, context.max_rank or PILOT_RANK), tol=ROBUST_TOL)
    context = replace(context.with_link(link, None), loss=Huber(), start=None).for_method("outliers", 2 * PILOT_SHARE)
    predicted = VariationalMethod(solver).fit(entries, context).form.values(data.indices)
    return _find_harmful(entries.values, predicted, data.indices, data.shape)


def _find_harmful(values: Tensor, predicted: Tensor, indices: Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """Return the indices of the gross residuals if they hold much of the squared error, and otherwise None."""
    sizes = (values - predicted).abs_()
    gross = (sizes > GROSS * _estimate_usual_sizes(sizes, indices, shape)) & (sizes > LEAST_SIZE * predicted.std())
    squares = sizes.square_()
    if (squares * gross).sum() > HARMFUL * squares.sum():
        return indices[:, gross]
    return None


def _estimate_usual_sizes(sizes: Tensor, indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the usual size of each residual, as a product of one number for each of its slices."""
    levels = sizes.median().clamp(min=torch.finfo(sizes.dtype).eps).expand_as(sizes)
    counts = [torch.bincount(index, minlength=size) for index, size in zip(indices, shape, strict=True)]
    for _ in range(ROUNDS):
        for index, count in zip(indices, counts, strict=True):
            sums = kernels.sum_groups(index, (sizes / levels).clamp_(max=CLIP), len(count))
            levels = levels * ((sums + PRIOR_ENTRIES) / (count + PRIOR_ENTRIES))[index]
    return levels
