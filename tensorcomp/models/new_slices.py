"""Completing slices that a model has not seen, as combinations of those that it has.

The model's slices along a mode are taken as a sample from a normal distribution, which is then conditioned on a new
slice's entries. That needs nothing of a form but its values, so it serves them all.
"""

import math

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.kernels.designs import Lookup
from tensorcomp.linalg.factorisations import left_singular
from tensorcomp.losses import Loss
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Form
from tensorcomp.models.forms.base import Mix
from tensorcomp.models.unfoldings import sample_fibres
from tensorcomp.observations import Observations, Pattern, assemble

# The ways in which slices differ that are kept, and the values that are sampled to find them.
DIRECTIONS = 64
SAMPLED_VALUES, MOST_FIBRES = 2**22, 2048
REWEIGHTINGS = 8
LEAST_VARIANCE = 1e-10


def fold_in(
    form: Form, calibration: Calibration, data: Observations | None, size: int, mode: int, loss: Loss
) -> tuple[Form, Calibration, Mix]:
    """The form and calibration of `size` new slices along `mode`, whose scaled entries are `data`; and their mix."""
    directions, old = slice_directions(form, mode), form.shape[mode]
    amounts, variances = (
        directions.new_zeros((size, directions.shape[1])),
        calibration.variances[mode].max().repeat(size),
    )
    if data is not None and directions.shape[1]:
        amounts, variances = _conditioned(form, directions, data, mode, loss, calibration.variance)

    def mix(slices: Tensor) -> Tensor:
        flat = slices.reshape(old, -1).to(amounts)
        return (flat.mean(0) + amounts @ (directions.T @ flat)).reshape(size, *slices.shape[1:]).to(slices)

    noises = calibration.noises[mode].mean().repeat(size)
    return form.mixed(mode, mix), calibration.with_mode(mode, noises, variances), mix


def slice_directions(form: Form, mode: int) -> Tensor:
    """(size, count): combinations of the slices that add up to zero, scaled to give amounts of variance 1."""
    size = form.shape[mode]
    fibres = min(max(SAMPLED_VALUES // size, 2 * DIRECTIONS), MOST_FIBRES)
    sample = sample_fibres(form, mode, fibres)
    floor, sample = 100 * torch.finfo(sample.dtype).eps * sample.norm(), sample - sample.mean(0)
    values, vectors = left_singular(sample if size <= fibres else sample.T)
    count = int((values[:DIRECTIONS] > floor).sum())
    vectors = vectors[:, :count] if size <= fibres else sample @ (vectors[:, :count] / values[:count])
    return (vectors - vectors.mean(0)) / math.sqrt(size)


def _conditioned(
    form: Form, directions: Tensor, data: Observations, mode: int, loss: Loss, variance: float
) -> tuple[Tensor, Tensor]:
    """Each new slice's amounts, and what their uncertainty adds to the variance of an entry, over that of the noise."""
    (old, count), rows = directions.shape, kernels.rows_of(data, mode)
    # Each combination is added to the mean slice, since a form can only be averaged.
    averages = torch.nn.functional.pad(directions.T, (0, 0, 1, 0)) + 1 / old
    basis = form.mixed(mode, lambda slices: (averages @ slices.reshape(old, -1)).reshape(-1, *slices.shape[1:]))
    slices = kernels.own_indices(rows.starts, data.count)
    indices, columns = torch.cat([rows.indices[:mode], slices[None], rows.indices[mode:]]), []
    for column in range(count + 1):
        indices[mode] = column
        columns.append(basis.values(indices))
    mean = columns[0]
    design = torch.stack(columns[1:], 1) - mean[:, None]

    numbers = torch.arange(data.count, dtype=torch.int32, device=data.device)
    pattern = Pattern(torch.stack([slices, numbers]), (data.shape[mode], data.count))
    entries, predicted = assemble(pattern, rows.values, rows.weights), mean
    ridge = torch.eye(count, dtype=torch.float64, device=data.device)
    if not loss.labels:  # the log loss has a scale of its own
        ridge *= max(variance, LEAST_VARIANCE)
    for _ in range(REWEIGHTINGS):
        bound = loss.majorise(predicted, entries)
        residuals = assemble(
            pattern, (bound.values - mean).double(), None if bound.weights is None else bound.weights.double()
        )
        grams, moments = kernels.all_row_systems(residuals, Lookup(design.double()[:, None], (0, 1), {}), 0)
        inverses = torch.linalg.inv(grams + ridge)
        amounts = (inverses @ moments[..., None])[..., 0].to(mean)
        predicted = mean + (design * amounts[pattern.indices[0]]).sum(1)
        if bound is entries:
            break
    return amounts, (inverses * (design.T @ design / data.count)).sum((1, 2)).to(mean)
