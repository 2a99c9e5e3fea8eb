"""Each series as a ridge regression on the others, with what is left carried across the gap."""

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import solve_positive
from tensorcomp.structures.series.arrays import find_neighbours, measure_autocorrelation
from tensorcomp.structures.series.process import Directions

# The others are seen at these lags, which lets one series lead another.
LAGS = (-2, 0, 2)
# The ridge, over a series' variance; and what each regressor adds to it, which matters where the steps are few.
RIDGE = 0.02
RIDGE_A_REGRESSOR = 0.1
# All the series are updated at once, so they go only this far, or two alike would swap their errors for ever.
DAMPING = 0.7
UPDATES = 2
# The residuals' persistence is measured over so many steps, beyond the noise of single readings.
PERSISTENCE_LAG = 4
# The numbers in the normal equations that are solved at once.
BATCH_NUMBERS = 2**22


def improve_fills(scores: Tensor, filled: Tensor, directions: Directions) -> Tensor:
    """Return the series after one round of chained equations, from those that are `filled` so far."""
    if len(scores) == 1:
        return filled
    coefficients = _solve_coefficients(scores, _build_design(filled, directions), directions)
    for _ in range(UPDATES):
        predicted = coefficients @ _build_design(filled, directions)
        filled = filled.lerp(predicted + bridge_gaps(scores - predicted), DAMPING)
    # Where no series has a reading, each would follow the others' fills, and together they would sink to their means.
    is_outage = scores.isnan().all(0)
    if not is_outage.any():
        return filled
    return bridge_gaps(filled.masked_fill(is_outage, torch.nan))


def bridge_gaps(residuals: Tensor) -> Tensor:
    """Fill the gaps with their conditional mean under an AR(1) process, which decays towards zero from both sides."""
    length, seen, known = residuals.shape[1], ~residuals.isnan(), residuals.nan_to_num(0)
    lag = max(min(PERSISTENCE_LAG, length // 8), 1)
    correlations = measure_autocorrelation(residuals, lag)
    correlations = torch.where(correlations.isnan(), correlations.nanmean(), correlations).nan_to_num_(0.5)
    rates = correlations.clamp_(0.01, 0.9999).log_()[:, None] / lag
    before, after = find_neighbours(seen)
    steps = torch.arange(length, device=residuals.device)
    left = (rates * (steps - before)).clamp_(min=-30).exp_() * (before >= 0)
    right = (rates * (after - steps)).clamp_(min=-30).exp_() * (after < length)
    bridge = left * (1 - right.square()) * known.gather(1, before.clamp(min=0))
    bridge += right * (1 - left.square()) * known.gather(1, after.clamp(max=length - 1))
    return torch.where(seen, known, bridge / (1 - (left * right).square()).clamp_(min=1e-6))


def _build_design(filled: Tensor, directions: Directions) -> Tensor:
    """Return the regressors (regressors, steps), with a constant last."""
    reach, length = max(LAGS), filled.shape[1]
    padded = torch.nn.functional.pad(directions.project(filled)[None], (reach, reach), "replicate")[0]
    return torch.cat([*(padded[:, reach + lag : reach + lag + length] for lag in LAGS), torch.ones_like(filled[:1])])


def _solve_coefficients(scores: Tensor, design: Tensor, directions: Directions) -> Tensor:
    """Return coefficients (series, regressors). Each series is fitted where it is seen, on directions without it."""
    width, length = design.shape
    allowed = torch.nn.functional.pad(~directions.own.repeat(1, len(LAGS)), (0, 1), value=True).to(design)
    moments = scores.nan_to_num(0) @ design.T * allowed
    whole, ridge = design @ design.T, RIDGE * length + RIDGE_A_REGRESSOR * width
    steps, coefficients = design.T.contiguous(), []
    size = max(BATCH_NUMBERS // width**2, 1)
    gaps = scores.isnan().nonzero()[:, 1].split(scores.isnan().sum(1).tolist())
    for first, masks, targets in zip(
        range(0, len(scores), size), allowed.split(size), moments.split(size), strict=True
    ):
        unseen = (steps.index_select(0, each) for each in gaps[first : first + size])
        grams = (
            torch.stack([whole.addmm(rows.T, rows, alpha=-1) for rows in unseen]) * masks[:, None] * masks[..., None]
        )
        grams.diagonal(dim1=1, dim2=2).add_(ridge)
        coefficients.append(solve_positive(grams, targets))
    return torch.cat(coefficients)
