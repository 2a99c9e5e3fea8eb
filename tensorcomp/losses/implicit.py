"""The loss for lists of what happened, such as who bought what."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp.losses.base import Loss, weigh
from tensorcomp.observations import Observations, assemble, checks, get_pattern, select_entries, with_axes
from tensorcomp.support.errors import require_number


@dataclass(frozen=True)
class Implicit(Loss):
    """confidence * (prediction - 1)^2 / 2 at each listed cell, plus weight * prediction^2 / 2 at every cell.

    Values are counts: a zero is not listed, and the confidence is log2(1 + count / the median count). The model gives
    scores to rank by (Hu, Koren and Volinsky 2008; Rendle, Krichene, Zhang and Koren 2022).

    Args:
        weight: the weight of each unobserved cell, which counts as a zero. None chooses it on held-out entries.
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


def list_positives(data: Observations) -> Observations:
    """The entries with a count above zero, as ones whose weights are their confidences."""
    checks.require_all(
        data.values >= 0, "under Implicit, values are counts and must not be negative", data.values, data.indices
    )
    if not data.values.any():
        raise ValueError("under Implicit, at least one count must be above zero")
    listed = data if data.values.all() else select_entries(data, data.values > 0)
    counts = weigh(listed.values, listed)
    confidences = None
    if counts.min() < counts.max():
        confidences = torch.log2(1 + counts / counts.median())
    return with_axes(assemble(get_pattern(listed), torch.ones_like(listed.values), confidences), data.axes)
