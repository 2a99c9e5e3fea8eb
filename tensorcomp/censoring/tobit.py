"""Normal variables that are seen only as lying beyond a limit (Tobin 1958)."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels

# So many deviations beyond its mean, the tail of a normal variable is as good as an exponential one.
FAR = 30.0


class Limits(NamedTuple):
    """The limits of some gaps, with NaN where a gap has no limit on that side."""

    below: Tensor
    above: Tensor

    def select(self, places: Tensor) -> "Limits":
        """Return the limits of some of the gaps."""
        return Limits(self.below[places], self.above[places])

    def choose_sides(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """Return the likelier limit of each gap, and the direction from it: -1 for below, and 1 for above."""
        is_above = self.below.isnan() | (self.above - means < means - self.below)
        return torch.where(is_above, self.above, self.below), 2 * is_above.to(means) - 1

    def measure_likelihoods(self, means: Tensor, deviations: Tensor) -> Tensor:
        """Return the log of the probability that each normal variable lies beyond its limit."""
        limits, directions = self.choose_sides(means)
        return torch.special.log_ndtr(directions * (means - limits) / deviations)

    def find_quantiles(self, means: Tensor, deviations: Tensor, levels: Tensor) -> Tensor:
        """Return the values (..., count) that normal variables lie further beyond with the probabilities `levels`."""
        limits, directions = self.choose_sides(means)
        distances = directions * (limits - means) / deviations
        near = distances.clamp(max=FAR)
        scores = -torch.special.ndtri(levels * torch.special.log_ndtr(-near).exp())
        return limits + directions * deviations * (scores - near).clamp(min=0) * (FAR / distances.clamp(min=FAR))

    def draw(self, means: Tensor, deviations: Tensor, generator: torch.Generator) -> Tensor:
        """Draw each normal variable, given that it lies beyond its limit. One with no limit is drawn freely."""
        levels = torch.rand(len(means), generator=generator, dtype=torch.float64, device="cpu")
        levels = levels.clamp_(1e-9, 1 - 1e-9).to(means)
        drawn = self.find_quantiles(means, deviations, levels)
        return drawn.where(~drawn.isnan(), means + deviations * torch.special.ndtri(levels))


class Cavities(NamedTuple):
    """What all else says of each censored gap, as a normal distribution, and how well the model explains the data."""

    means: Tensor
    deviations: Tensor
    likelihoods: Tensor  # for each variable, the log-likelihood of its entries and its censored gaps


@dataclass(frozen=True)
class PowerScale:
    """score = (value^power - mean) / deviation, where the power 0 stands for the logarithm (Box and Cox 1964)."""

    powers: Tensor  # that of a variable which is not positive throughout is 1
    means: Tensor
    deviations: Tensor

    @classmethod
    def fit(cls, powers: Tensor, values: Tensor, variables: Tensor) -> Self:
        """Return the scale on which the values of each variable have a mean of 0 and a deviation of 1."""
        bent = cls(powers, torch.zeros_like(powers), torch.ones_like(powers)).apply(values, variables)
        counts = kernels.sum_groups(variables, torch.ones_like(bent), len(powers)).clamp(min=1)
        means = kernels.sum_groups(variables, bent, len(powers)) / counts
        deviations = (kernels.sum_groups(variables, (bent - means[variables]).square(), len(powers)) / counts).sqrt()
        return cls(powers, means, deviations.where(deviations > 0, 1))

    def apply(self, values: Tensor, variables: Tensor) -> Tensor:
        """Map values of these variables to scores."""
        powers = self.powers[variables]
        bent = torch.where(powers == 0, values.log(), values**powers)
        return (bent - self.means[variables]) / self.deviations[variables]

    def restore(self, scores: Tensor, variables: Tensor) -> Tensor:
        """Map scores of these variables back to values."""
        powers, bent = self.powers[variables], scores * self.deviations[variables] + self.means[variables]
        return torch.where(powers == 1, bent, torch.where(powers == 0, bent.exp(), bent.clamp(min=0) ** (1 / powers)))

    def sum_log_slopes(self, values: Tensor, variables: Tensor) -> Tensor:
        """Return for each variable what turns the log-likelihood of the scores into that of these values."""
        powers = self.powers[variables]
        slopes = torch.xlogy(powers - 1, values.abs()) + powers.where(powers > 0, 1).log()
        return kernels.sum_groups(variables, slopes - self.deviations[variables].log(), len(self.powers))


def measure_densities(residuals: Tensor, deviations: Tensor) -> Tensor:
    """Return the log-density of each residual under a normal distribution."""
    return -(residuals / deviations).square() / 2 - deviations.log() - math.log(math.tau) / 2
