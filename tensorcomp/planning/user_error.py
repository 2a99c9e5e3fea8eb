"""The stated error in the user's own terms: of a table's decoded values, and with the outliers that were left out."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses import Square
from tensorcomp.metrics import root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.planning.outliers import LeftOut


def restate_error(parts: FittedParts, kept: Observations, left_out: LeftOut | None) -> FittedParts:
    """Return the model with the error that a user would measure in the gaps.

    Args:
        kept: the user's entries that were fitted.
        left_out: outliers that the gaps may hide too.
    """
    if parts.summary.measure != Square.measure or not parts.calibration.sample:
        return parts
    if parts.coding is not None and kept.weights is None:
        parts = _measure_decoded_error(parts, kept)
    if left_out is not None:
        parts = _add_outliers(parts, kept, left_out)
    return parts


def _measure_decoded_error(parts: FittedParts, kept: Observations) -> FittedParts:
    """Measure the error on the numbers as `predict` gives them, and tell in a note how the categories did."""
    assert parts.coding is not None
    coding, (indices, actual, predicted) = parts.coding, parts.calibration.sample
    variables = indices[coding.mode]
    is_number = coding.is_number[variables]
    if not is_number.all():
        right = (actual == predicted)[~is_number].double().mean()
        parts = parts.add_note(f"Of the held-out cells of categories, {right:.0%} got the right level.")
    if not is_number.any():
        return parts
    errors = predicted.maximum(coding.lows[variables]).minimum(coding.highs[variables]) - actual
    errors = (errors / measure_units(parts, kept, indices))[is_number]
    if not coding.changes_values:  # then the sample only tells what the limits gain, and all held-out entries the rest
        unlimited = root_mean_square(((predicted - actual) / measure_units(parts, kept, indices))[is_number])
        error = (parts.summary.valid_error or 0) * root_mean_square(errors) / (unlimited or 1)
    else:
        error = parts.calibration.gap_factor * root_mean_square(errors)
    return parts._replace(summary=replace(parts.summary, valid_error=error))


def _add_outliers(parts: FittedParts, kept: Observations, left_out: LeftOut) -> FittedParts:
    """Count the outliers in the error, by their share of the entries. The model has seen none of them."""
    clean = parts.summary.valid_error
    assert clean is not None
    errors = (left_out.values - Model(parts).predict(left_out.indices)) / measure_units(parts, kept, left_out.indices)
    share = len(errors) / (len(errors) + kept.count)
    error = math.hypot(math.sqrt(1 - share) * clean, math.sqrt(share) * root_mean_square(errors))
    return parts._replace(summary=replace(parts.summary, valid_error=error, clean_error=clean))


def measure_units(parts: FittedParts, kept: Observations, indices: Tensor) -> Tensor:
    """Return the unit of the error at each position: the deviation of its variable if those differ, and else 1."""
    mode = parts.summary.variable_mode
    if mode is None:
        return kept.values.new_ones(indices.shape[1])
    index, values, counts = kept.indices[mode], kept.values.double(), get_pattern(kept).count_slice_entries(mode)
    means = kernels.sum_groups(index, values, len(counts)) / counts
    deviations = (kernels.sum_groups(index, (values - means[index]).square(), len(counts)) / counts).sqrt()
    return torch.where(deviations > 1e-12 * means.abs(), deviations, 1)[indices[mode]]
