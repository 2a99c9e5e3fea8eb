"""What the loop asks of a solver."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from tensorcomp.errors import require_integer, require_number
from tensorcomp.losses import Loss, Square
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations


@dataclass(frozen=True)
class Problem:
    """Scaled entries, with weights of mean 1, and the strength at which to fit them."""

    data: Observations
    strength: float
    generator: torch.Generator


@dataclass(frozen=True)
class State:
    """An iterate. Solvers add what else they carry from step to step, and never change one in place."""

    form: Form
    predicted: Tensor  # the form at the problem's entries


S = TypeVar("S", bound=State)


@dataclass(kw_only=True, eq=False)
class Solver(nn.Module, ABC, Generic[S]):
    """An algorithm and its options. It holds nothing of a fit, so one solver serves any number of them.

    Args:
        loss: one of `tensorcomp.losses`.
        strength: the papers' lambda, for data scaled to a root mean square of 1. None chooses it.
        max_rank: a bound on the rank of every mode. None leaves it to the strength.
        max_iter: a bound on the iterations of the whole fit, the search for the strength included.
        tol: the fit has converged when an iteration changes the objective by less than this share of it.
    """

    loss: Loss = field(default_factory=Square)
    strength: float | None = None
    max_rank: int | None = None
    max_iter: int = 5000
    tol: float = 1e-5

    # Successive iterations that must meet the tolerance, or fail to improve on held-out entries, to count.
    patience: ClassVar[int] = 1

    def __post_init__(self) -> None:
        nn.Module.__init__(self)

    def check(self, data: Observations) -> None:
        """Raise if the options are wrong, or do not suit `data`."""
        require_kind("loss", self.loss, Loss, "tensorcomp.losses.Square()")
        if self.strength is not None:
            require_number("strength", self.strength, above=0)
        if self.max_rank is not None:
            require_integer("max_rank", self.max_rank, at_least=1)
        require_integer("max_iter", self.max_iter, at_least=1)
        require_number("tol", self.tol, at_least=0)

    @abstractmethod
    def noise_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        """About the least strength at which a model of these ranks does not grow to fit noise of variance 1."""

    @abstractmethod
    def start(self, problem: Problem) -> S: ...

    @abstractmethod
    def step(self, problem: Problem, state: S) -> S: ...

    @abstractmethod
    def penalty(self, problem: Problem, state: S) -> Tensor:
        """The objective less the loss."""

    def extrapolate(self, state: S, previous: S, momentum: float) -> S | None:
        """state + momentum * (state - previous), or None for a solver without momentum."""
        return None

    def grow(self, problem: Problem, state: S) -> S | None:
        """A state of higher rank to go on from, or None if steps find the rank or growth has nothing to offer."""
        return None

    def settings(self) -> dict[str, Any]:
        """The options as plain data."""
        return {option.name: _plain(getattr(self, option.name)) for option in dataclasses.fields(self)}


def require_kind(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, got {value!r}")


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "tolist"):  # NumPy and torch
        return value.tolist()
    return (
        repr(value) if isinstance(value, Loss) or not hasattr(value, "__iter__") else [_plain(each) for each in value]
    )
