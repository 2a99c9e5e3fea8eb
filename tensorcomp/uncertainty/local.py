"""The size of an error as a function of the surroundings of its gap: a regression on held-out errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.preprocessing.surroundings import Surroundings

# The independent entries that the expected slopes are worth, and that a variable's expected level is.
SLOPE_PRIOR, LEVEL_PRIOR = 30.0, 2.0
ROUNDS = 8
# No error counts as more than this many times its expected size.
LARGEST_RATIO = 8.0


class Sample(NamedTuple):
    """Held-out entries."""

    features: Tensor
    variables: Tensor
    weight: float  # of each, as a share of an independent entry

    @classmethod
    def of(cls, features: Tensor, variables: Tensor) -> "Sample":
        """Entries err together within about twice their distance from an observation."""
        return cls(features, variables, min(float((-features[:, 0].mean()).exp()) / 2, 1.0))


def regressed_sizes(
    errors: Tensor, sample: Sample, surroundings: Surroundings, deviations: Tensor
) -> tuple[Tensor, Tensor]:
    """Slopes, and a level for each variable, with E|error| = exp(level + features @ slopes): by Fisher scoring.

    The levels are expected to follow the variables' `deviations`.
    """
    features, variables, weight = sample
    expected, least = (features.new_tensor(each) for each in (surroundings.slopes, surroundings.least_slopes))
    counts = kernels.group_sums(variables, torch.ones_like(errors), len(deviations))
    centre = features.mean(0)
    features = features - centre
    information = weight * features.T @ features + SLOPE_PRIOR * torch.eye(len(expected), device=errors.device)
    errors = (errors.abs() / deviations[variables]).clamp_(min=1e-9)
    slopes, effects = expected, torch.zeros_like(deviations)
    for _ in range(ROUNDS):
        ratios = errors / (features @ slopes + effects[variables]).exp_()
        ratios = (ratios / ratios.mean()).clamp_(max=LARGEST_RATIO)
        ratios /= ratios.mean()
        totals = kernels.group_sums(variables, ratios, len(deviations))
        change = ((weight * totals + LEVEL_PRIOR * (-effects).exp()) / (weight * counts + LEVEL_PRIOR)).log_()
        effects = effects + change
        gradient = weight * features.T @ (ratios / change[variables].exp_() - 1) - SLOPE_PRIOR * (slopes - expected)
        slopes = (slopes + torch.linalg.solve_ex(information, gradient)[0].clamp_(-0.3, 0.3)).maximum(least)
    return slopes, deviations.log() + effects - centre @ slopes
