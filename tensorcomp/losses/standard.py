"""The losses for real values, for labels, and for lists of what happened."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.losses.base import Loss
from tensorcomp.losses.links import IdentityLink, Link, LogitLink
from tensorcomp.observations import Observations, weigh
from tensorcomp.support.errors import require_number


@dataclass(frozen=True)
class Square(Loss):
    """The square loss, (prediction - value)^2 / 2.

    Example:
        >>> tc.losses.Square().pointwise(torch.tensor([3.0]), torch.tensor([1.0]))
        tensor([2.])
    """

    gaussian: ClassVar[bool] = True

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return (predicted - values).square().mul_(0.5)

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return predicted - values

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        return data


@dataclass(frozen=True)
class Logistic(Loss):
    """The log loss, log(1 + exp(-label * (prediction + intercept))), for labels -1 and 1, 0 and 1, or False and True.

    The model predicts the probability of the larger label.

    Args:
        intercept: a constant that is added to every prediction. None takes the log-odds of the labels.

    Raises:
        ValueError: if the intercept is not finite.

    Example:
        >>> tc.losses.Logistic().pointwise(torch.tensor([0.0]), torch.tensor([1.0]))
        tensor([0.6931])
    """

    intercept: float | None = None

    link: ClassVar[Link] = LogitLink()
    smoothness: ClassVar[float] = 0.25
    measure: ClassVar[str] = "log loss"
    baseline: ClassVar[float] = 0.3
    has_fixed_scale: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.intercept is not None:
            require_number("intercept", self.intercept)

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(values * self._add_intercept(predicted))

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return -values * torch.sigmoid(-values * self._add_intercept(predicted))

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        return LogitLink(offset=self.intercept or 0).linearise(predicted, data)

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(self.pointwise(predicted, data.values), data)

    def report_error(self, total: float, data: Observations) -> float:
        return total / data.count

    def fit_link(self, data: Observations, centres_beyond: float) -> Link:
        link = super().fit_link(data, centres_beyond)
        if self.intercept is None:
            return link
        return replace(link, offset=self.intercept)

    def with_link(self, link: Link) -> Self:
        return replace(self, intercept=link.offset)

    def _add_intercept(self, predicted: Tensor) -> Tensor:
        return predicted + (self.intercept or 0)


@dataclass(frozen=True)
class Implicit(Loss):
    """The loss for lists of what happened, such as who bought what.

    It is confidence * (prediction - 1)^2 / 2 at each listed cell, plus weight * prediction^2 / 2 at every cell.
    Values are counts: a zero is not listed, and the confidence is log2(1 + count / the median count). The model gives
    scores to rank by (Hu, Koren and Volinsky 2008; Rendle, Krichene, Zhang and Koren 2022).

    Args:
        weight: the weight of each unobserved cell, which counts as a zero. None chooses it on held-out entries.

    Raises:
        ValueError: if the weight is not above zero.

    Example:
        >>> bought = tc.Observations([[0, 0, 1, 1, 2], [0, 1, 0, 1, 2]], None, (3, 3))
        >>> tc.complete(bought, tc.Auto(loss=tc.losses.Implicit())).summary.measure
        'miss rate'
    """

    weight: float | None = None

    measure: ClassVar[str] = "miss rate"
    positive_only: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.weight is not None:
            require_number("weight", self.weight, above=0)

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return (predicted - values).square_().mul_(0.5)

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return predicted - values

    def fit_link(self, data: Observations, centres_beyond: float) -> Link:
        return IdentityLink(dtype=data.dtype)  # the listed cells are ones, and the others zeros
