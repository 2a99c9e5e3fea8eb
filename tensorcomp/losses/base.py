"""What a solver asks of a loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.losses.links import IdentityLink, Link
from tensorcomp.observations import Observations, assemble, get_pattern, sum_in_chunks, weigh
from tensorcomp.support.packing import Configurable


class Loss(Configurable, ABC):
    """A function of one prediction and one value, summed over the entries with their weights.

    A new loss defines `pointwise`, which sees the values as its `link` encodes them: by default, scaled to a root
    mean square of 1. Its derivative comes from autograd, and fits are compared by its mean on held-out entries. It
    may have a corner where a prediction is perfect. A loss whose link is not additive also sets `smoothness`, if its
    second derivative can exceed 1.

    Example:
        >>> class LogCosh(tc.extend.Loss):
        ...     def pointwise(self, predicted, values):
        ...         return (predicted - values).cosh().log()
        >>> LogCosh().derivative(torch.tensor([1.0]), torch.tensor([0.0]))
        tensor([0.7616])
    """

    link: ClassVar[Link] = IdentityLink()  # how a prediction becomes a value
    smoothness: ClassVar[float] = 1.0  # a bound on the second derivative of `pointwise`
    measure: ClassVar[str] = "RMSE"  # what `error` gives
    # Changes are judged against the mean loss plus this. Labels that can be separated have no least loss.
    baseline: ClassVar[float] = 0.0
    gaussian: ClassVar[bool] = False  # whether it is the negative log-likelihood of normal noise
    has_fixed_scale: ClassVar[bool] = False  # whether it is a negative log-likelihood with no noise level to learn
    robust: ClassVar[bool] = False  # whether it expects outliers
    has_stages: ClassVar[bool] = False  # whether it has a scale that is tightened as a fit improves; a robust one has
    positive_only: ClassVar[bool] = False  # whether the cells that are not listed count as weak zeros
    is_for_counts: ClassVar[bool] = False  # whether it sees counts as they are, and so has no bound on its curvature

    @abstractmethod
    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        """Return the loss of each entry."""

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        """Return the derivative of each entry's loss in its prediction. A formula here is faster than autograd."""
        with torch.inference_mode(False), torch.enable_grad():
            followed = predicted.detach().clone().requires_grad_()  # a fit's own tensors cannot enter a graph
            losses = self.pointwise(followed, values.clone())
            if losses.shape != followed.shape or not losses.requires_grad:
                raise ValueError(
                    f"{type(self).__name__}.pointwise must return one number for each prediction, by operations that "
                    "autograd can follow. Otherwise define derivative too."
                )
            return torch.autograd.grad(losses.sum(), followed)[0]

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        """Return a least-squares problem, as targets and weights, that bounds the loss and meets it at `predicted`."""
        targets = predicted - self.derivative(predicted, data.values) / self.smoothness
        return assemble(get_pattern(data), targets, weigh(torch.full_like(targets, self.smoothness), data))

    def value(self, predicted: Tensor, data: Observations) -> Tensor:
        """Return the weighted sum of the loss over the entries."""
        return sum_in_chunks(
            lambda part, entries: weigh(self.pointwise(part, entries.values), entries), predicted, data
        )

    def gradient(self, predicted: Tensor, data: Observations) -> Tensor:
        """Return the derivative of `value` in each prediction."""
        return weigh(self.derivative(predicted, data.values), data)

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        """Return one number an entry, by whose mean fits are compared."""
        return weigh((self.link.expect(predicted) - data.values).square_(), data)

    def error(self, predicted: Tensor, data: Observations) -> float:
        """Return the figure to report, for weights of mean 1."""
        return self.report_error(float(self.total_error(predicted, data)), data)

    def total_error(self, predicted: Tensor, data: Observations) -> Tensor:
        """Return the sum of `pointwise_error`, still on the device."""
        return sum_in_chunks(self.pointwise_error, predicted, data)

    def report_error(self, total: float, data: Observations) -> float:
        """Turn `total_error` into `error`."""
        return math.sqrt(total / data.count)

    @property
    def is_tightened(self) -> bool:
        """Whether it changes from one stage of a fit to the next."""
        return self.robust or self.has_stages

    def tighten(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        """Return this loss with what it leaves open set for the next stage, given that of the `current` one."""
        return current or self

    def settle(self, current: Self) -> Self:
        """Return this loss for the final fit, with what it leaves open taken from the `current` one."""
        return self

    def measure_error(self, link: Link, predicted: Tensor, data: Observations) -> float:
        """Return `error` in the user's units, for predictions and entries in those of the fitted `link`."""
        return link.unit * self.error(*link.compare(predicted, data))

    def fit_link(self, data: Observations, centres_beyond: float) -> Link:
        """Return the loss's link with its offset and scale set for the user's entries."""
        return self.link.fit(data, centres_beyond)

    def with_link(self, link: Link) -> Self:
        """Return the loss for entries that this fitted link encodes. Few losses depend on that."""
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
        """Return another loss of the entries, with the same graphs."""
        return loss

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise if the loss does not suit data of this shape."""
        return
