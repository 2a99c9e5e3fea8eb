"""How far a prediction is from an observed value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp.observations import Observations

__all__ = ["Square"]


class Loss(ABC):
    """A function of one prediction and one value, summed over the entries with their weights."""

    @abstractmethod
    def terms(self, predicted: Tensor, values: Tensor) -> Tensor:
        """The loss of each entry."""

    @abstractmethod
    def slope(self, predicted: Tensor, values: Tensor) -> Tensor:
        """The derivative of each term in its prediction."""

    @abstractmethod
    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        """Targets and weights of a least-squares problem that bounds the loss and touches it at `predicted`."""

    @property
    def smoothness(self) -> float:
        """A bound on the second derivative of a term."""
        return 1.0

    def value(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(self.terms(predicted, data.values), data).sum(dtype=torch.float64)

    def gradient(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(self.slope(predicted, data.values), data)


@dataclass(frozen=True)
class Square(Loss):
    """(prediction - value)^2 / 2."""

    def terms(self, predicted: Tensor, values: Tensor) -> Tensor:
        return (predicted - values).square().mul_(0.5)

    def slope(self, predicted: Tensor, values: Tensor) -> Tensor:
        return predicted - values

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        return data


def weigh(terms: Tensor, data: Observations) -> Tensor:
    """One number an entry, times the entry's weight."""
    return terms if data.weights is None else terms * data.weights
