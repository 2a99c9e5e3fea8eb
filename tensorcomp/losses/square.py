"""The square loss."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from tensorcomp.losses.base import Loss
from tensorcomp.observations import Observations


@dataclass(frozen=True)
class Square(Loss):
    """(prediction - value)^2 / 2."""

    gaussian: ClassVar[bool] = True

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return (predicted - values).square().mul_(0.5)

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return predicted - values

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        return data
