"""The log loss, for labels."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.losses.base import Loss, weigh
from tensorcomp.observations import Observations, assemble, checks, get_pattern, sum_entries
from tensorcomp.support.errors import require_number


@dataclass(frozen=True)
class Logistic(Loss):
    """log(1 + exp(-label * (prediction + intercept))), for labels -1 and 1, 0 and 1, or False and True.

    The model predicts the probability of the larger label.

    Args:
        intercept: None is the log-odds of the labels.
    """

    intercept: float | None = None

    smoothness: ClassVar[float] = 0.25
    measure: ClassVar[str] = "log loss"
    baseline: ClassVar[float] = 0.3
    labels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.intercept is not None:
            require_number("intercept", self.intercept)

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(values * self._scores(predicted))

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return -values * torch.sigmoid(-values * self._scores(predicted))

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        # The bound of Jaakkola and Jordan, which is far tighter than `smoothness` at large scores.
        sizes = self._scores(predicted).abs().clamp(min=1e-4)
        curvatures = torch.tanh(sizes / 2) / (2 * sizes)
        targets = data.values / (2 * curvatures) - (self.intercept or 0)
        return assemble(get_pattern(data), targets, weigh(curvatures, data))

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(self.pointwise(predicted, data.values), data)

    def report_error(self, total: float, data: Observations) -> float:
        return total / data.count

    def intercept_for(self, data: Observations) -> float:
        positive = float(sum_entries(checks.mark_positive_labels(data.values), data))
        if self.intercept is not None:
            return self.intercept
        return math.log((positive + 0.5) / (data.count - positive + 0.5))

    def with_intercept(self, intercept: float) -> Self:
        return replace(self, intercept=intercept)

    def _scores(self, predicted: Tensor) -> Tensor:
        return predicted + (self.intercept or 0)
