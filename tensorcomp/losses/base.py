"""What a solver asks of a loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.observations import Observations, assemble, get_pattern, sum_in_chunks
from tensorcomp.support.settings import Configurable


class Loss(Configurable, ABC):
    """A function of one prediction and one value, summed over the entries with their weights.

    A new loss defines `pointwise` and `derivative`, and `smoothness` if its second derivative can exceed 1. It sees
    values that are scaled to a root mean square of 1.
    """

    smoothness: ClassVar[float] = 1.0  # a bound on the second derivative of `pointwise`
    measure: ClassVar[str] = "RMSE"  # what `error` gives
    # Changes are judged against the mean loss plus this. Labels that can be separated have no least loss.
    baseline: ClassVar[float] = 0.0
    gaussian: ClassVar[bool] = False  # whether it is the negative log-likelihood of normal noise
    labels: ClassVar[bool] = False  # whether the values are -1 and 1, and the predictions log-odds
    robust: ClassVar[bool] = False  # whether it expects outliers, and has a scale that is tightened as a fit improves
    positive_only: ClassVar[bool] = False  # whether the cells that are not listed count as weak zeros

    @abstractmethod
    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        """The loss of each entry."""

    @abstractmethod
    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        """The derivative of each entry's loss in its prediction."""

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        """Targets and weights of a least-squares problem that bounds the loss and touches it at `predicted`."""
        targets = predicted - self.derivative(predicted, data.values) / self.smoothness
        return assemble(get_pattern(data), targets, weigh(torch.full_like(targets, self.smoothness), data))

    def value(self, predicted: Tensor, data: Observations) -> Tensor:
        """The weighted sum over the entries."""
        return sum_in_chunks(
            lambda part, entries: weigh(self.pointwise(part, entries.values), entries), predicted, data
        )

    def gradient(self, predicted: Tensor, data: Observations) -> Tensor:
        """The derivative of `value` in each prediction."""
        return weigh(self.derivative(predicted, data.values), data)

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        """One number an entry, by whose mean fits are compared."""
        return weigh((predicted - data.values).square_(), data)

    def error(self, predicted: Tensor, data: Observations) -> float:
        """The figure to report, for weights of mean 1."""
        return self.report_error(float(self.total_error(predicted, data)), data)

    def total_error(self, predicted: Tensor, data: Observations) -> Tensor:
        """The sum of `pointwise_error`, still on the device."""
        return sum_in_chunks(self.pointwise_error, predicted, data)

    def report_error(self, total: float, data: Observations) -> float:
        """`error`, from `total_error`."""
        return math.sqrt(total / data.count)

    def tighten(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        """This loss with what it leaves open set for the next stage, given that of the `current` one."""
        return current or self

    def settle(self, current: Self) -> Self:
        """This loss for the final fit, with what it leaves open taken from the `current` one."""
        return self

    def intercept_for(self, data: Observations) -> float:
        """For labels, the constant that is added to every prediction."""
        return 0.0

    def with_intercept(self, intercept: float) -> Self:
        """For labels, the loss of predictions that lack this constant. Other losses see centred values instead."""
        return self

    # The rest is shared with `Laplacian`, so that callers need not know which of the two they have.

    @property
    def graphs(self) -> Mapping[int, Any]:
        """The side graph of each mode that has one."""
        return {}

    @property
    def entry_loss(self) -> "Loss":
        """The loss without any graphs."""
        return self

    def with_entry_loss(self, loss: "Loss") -> "Loss":
        """Another loss of the entries, with the same graphs."""
        return loss

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise if the loss does not suit data of this shape."""
        return


def weigh(terms: Tensor, data: Observations) -> Tensor:
    """One number an entry, times the entry's weight."""
    if data.weights is None:
        return terms
    return terms * data.weights
