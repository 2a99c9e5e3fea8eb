"""Telling which observed entries lie further from a model than its noise explains."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from tensorcomp.losses import Square, estimate_robust_scale
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations.sorting import mark_known_positions

# The chance that normal noise alone gets any entry called an outlier.
FALSE_ALARM = 1e-3


def flag_outliers(parts: FittedParts, indices: Tensor, values: Tensor) -> Tensor:
    """Return, for each of the user's values at `indices`, whether it is an outlier."""
    form, coding, summary = parts.form, parts.coding, parts.summary
    if parts.calibration.local is not None:  # methods that interpolate pass through the outliers
        form = form.smooth
    values = values.to(indices.device)
    residuals = values - parts.link.mean(form.values(indices)).to(values)
    if coding is not None:
        variables = indices[coding.mode]
        is_linear = coding.is_number & ~coding.is_angle
        residuals = (residuals - values + coding.encode_numbers(values, variables)) * is_linear[variables]
    rounding = 100 * torch.finfo(parts.form.like.dtype).eps * parts.link.unit
    scale = max(estimate_robust_scale(residuals), rounding)
    if parts.calibration.local is not None:  # then the residuals are mostly what the base model cannot follow
        scale = max(scale, float(residuals.abs().kthvalue(math.ceil(0.95 * len(values))).values) / 1.96)
    # Fitted entries have smaller residuals than the noise, and held-out ones have not. But their plain RMSE would
    # be swollen by the outliers themselves.
    if summary.measure != Square.measure:
        scale = max(scale, summary.valid_error or 0.0)
    flags = residuals.abs() > -scale * NormalDist().inv_cdf(FALSE_ALARM / (2 * len(values)))
    if parts.left_out is not None:
        flags |= mark_known_positions(indices, parts.left_out, form.shape)
    return flags
