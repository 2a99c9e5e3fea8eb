"""What the loop asks of a solver."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from tensorcomp.errors import require_integer, require_number
from tensorcomp.losses import Laplacian, Logistic, Loss, Square
from tensorcomp.models.forms import Form, WithOffsets
from tensorcomp.observations import Observations, pattern_of
from tensorcomp.solvers.smoothing import Smoothing

# Errors below this many roundings of a scaled value are noise of the arithmetic.
ROUNDINGS = 30
# Marks a field of a state that follows from the problem, and so is not saved in a checkpoint.
DERIVED = {"derived": True}
SHARDED_SOLVERS = "sharded data take CoreNORT, GCG or VariationalCP, with the square or the log loss"


def resolution(data: Observations) -> float:
    """The least error that can be told from rounding, for scaled data."""
    return ROUNDINGS * torch.finfo(data.dtype).eps


@dataclass(frozen=True)
class Problem:
    """One stage of a fit: scaled entries with weights of mean 1, and an objective with nothing left open."""

    data: Observations
    strength: float
    generator: torch.Generator
    loss: Loss = field(default_factory=Square)
    smoothing: Smoothing = field(default_factory=Smoothing)

    @property
    def shrinkage(self) -> float:
        """How much the nuclear norm shrinks a singular value: the strength over the loss's mean curvature."""
        return self.strength / (self.data.density * self.loss.smoothness)

    @cached_property
    def largest_curvature(self) -> float:
        return self.loss.smoothness * (1.0 if self.data.weights is None else float(self.data.weights.max()))

    @property
    def lipschitz(self) -> float:
        """A bound on the curvature of the loss with its graphs."""
        return self.largest_curvature + self.smoothing.norm

    def rounding(self, objective: float) -> float:
        """How far rounding alone can move an objective of this size."""
        tiny = resolution(self.data) / 10
        return self.data.count * tiny**2 + tiny * (objective + math.sqrt(objective))


@dataclass(frozen=True)
class State:
    """An iterate. Solvers add what else they carry from step to step, and never change one in place."""

    form: Form
    predicted: Tensor = field(metadata=DERIVED)  # the form at the problem's entries


S = TypeVar("S", bound=State)
F = TypeVar("F", bound=Form)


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

    loss: Loss | Laplacian = field(default_factory=Square)
    strength: float | None = None
    max_rank: int | None = None
    max_iter: int = 5000
    tol: float = 1e-5

    # Successive iterations that must meet the tolerance, or fail to improve on held-out entries, to count.
    patience: ClassVar[int] = 1
    # Subtracting the mean adds one to the rank of an exactly low-rank tensor, so it is done only when the mean
    # exceeds this many standard deviations.
    centres_beyond: ClassVar[float] = 0.5
    # A mode's empty slices stay in the fit if they are at most this share of it.
    empty_slices: ClassVar[float] = 0.0
    shards: ClassVar[bool] = False  # whether the entries may be spread over several processes

    def __post_init__(self) -> None:
        nn.Module.__init__(self)

    def check(self, data: Observations) -> None:
        """Raise if the options are wrong, or do not suit `data`."""
        if pattern_of(data).shard and not (self.shards and isinstance(self.loss, Square | Logistic)):
            raise ValueError(SHARDED_SOLVERS)
        if isinstance(self.loss, Laplacian):
            self.loss.check(data.shape)
        else:
            require_kind("loss", self.loss, Loss, "tensorcomp.losses.Square()")
        if self.strength is not None:
            require_number("strength", self.strength, above=0)
        if self.max_rank is not None:
            require_integer("max_rank", self.max_rank, at_least=1)
        require_integer("max_iter", self.max_iter, at_least=1)
        require_number("tol", self.tol, at_least=0)

    def prepare(self, data: Observations) -> Observations:
        """The entries as this solver counts them."""
        return data

    def given_strength(self, data: Observations) -> float | None:
        """None if it is to be chosen."""
        return None if self.strength is None else float(self.strength)

    @abstractmethod
    def noise_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        """About the least strength at which a model of these ranks does not grow to fit noise of variance 1."""

    @abstractmethod
    def start(self, problem: Problem) -> S: ...

    def resume(self, problem: Problem, form: Form) -> S:
        """A state at a form that this solver found before."""
        raise NotImplementedError

    @abstractmethod
    def step(self, problem: Problem, state: S) -> S: ...

    @abstractmethod
    def penalty(self, problem: Problem, state: S) -> Tensor:
        """The term that keeps the rank low."""

    def roughness(self, problem: Problem, state: S) -> Tensor | float:
        """The term of the graphs."""
        return problem.smoothing.inner(state.form, state.form) / 2

    def objective(self, problem: Problem, state: S) -> float:
        loss = problem.loss.value(state.predicted, problem.data)
        return float(loss + self.penalty(problem, state) + self.roughness(problem, state))

    def moved(self, problem: Problem, state: S) -> S:
        """A state that was reached on other entries of the same shape, as one of `problem`."""
        return dataclasses.replace(state, predicted=state.form.values(problem.data.indices))

    def extrapolate(self, state: S, previous: S, momentum: float) -> S | None:
        """state + momentum * (state - previous), or None for a solver without momentum."""
        return None

    def grow(self, problem: Problem, state: S) -> S | None:
        """A state of higher rank to go on from, or None if steps find the rank or growth has nothing to offer."""
        return None

    @property
    def grows(self) -> bool:
        return type(self).grow is not Solver.grow

    def settings(self) -> dict[str, Any]:
        """The options as plain data."""
        return {option.name: _plain(getattr(self, option.name)) for option in dataclasses.fields(self)}


def require_kind(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, got {value!r}")


def require_form(form: Form, kind: type[F]) -> F:
    """`form` without its offsets, which the first steps take up."""
    base = form.base if isinstance(form, WithOffsets) else form
    if not isinstance(base, kind):
        raise ValueError("start was fitted by a solver with another kind of model. Leave out the solver, or start.")
    return base


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "tolist"):  # NumPy and torch
        return value.tolist()
    return (
        repr(value) if isinstance(value, Loss) or not hasattr(value, "__iter__") else [_plain(each) for each in value]
    )
