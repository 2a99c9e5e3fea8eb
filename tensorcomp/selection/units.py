"""Bringing data to a size of 1, so that no result depends on their units."""

import math

import torch
from torch import Tensor

from tensorcomp.losses import weigh
from tensorcomp.models.scaling import Scaling
from tensorcomp.observations import Observations, assemble, pattern_of

# Subtracting the mean adds one to the rank of an exactly low-rank tensor, so it is done only when the mean
# exceeds this many standard deviations.
MATERIAL_MEAN = 0.5


def choose_scaling(data: Observations) -> Scaling:
    """The offset and scale that give `data` a root mean square of 1."""
    least, most = (float(end) for end in data.values.aminmax())
    if least == most:
        return Scaling(least, abs(least) or 1.0, data.dtype)
    peak = max(-least, most)  # dividing by it keeps squares within range
    unit = scaled(data, Scaling(0.0, peak, data.dtype), torch.float64)
    mean = float(weigh(unit.values, unit).mean())
    spread = math.sqrt(weigh((unit.values - mean).square(), unit).mean())
    if abs(mean) > MATERIAL_MEAN * spread:
        return Scaling(mean * peak, spread * peak, data.dtype)
    return Scaling(0.0, math.hypot(mean, spread) * peak, data.dtype)


def scaled(data: Observations, scaling: Scaling, dtype: torch.dtype) -> Observations:
    """`data` in the solver's units and precision, with weights of mean 1."""
    return with_unit_weights(assemble(pattern_of(data), scaling.apply(data.values, dtype), data.weights))


def with_unit_weights(data: Observations) -> Observations:
    if data.weights is None:
        return data
    weights = data.weights.double() / data.weights.max()
    return assemble(pattern_of(data), data.values, (weights / weights.mean()).to(data.dtype))


def root_mean_square(values: Tensor) -> float:
    peak = float(values.abs().max())
    return peak and peak * float((values.double() / peak).square().mean().sqrt())


def error_of_mean(data: Observations, test: Observations) -> float:
    """The error on `test` of filling with the mean of `data`."""
    return root_mean_square(test.values - data.values.mean(dtype=torch.float64))
