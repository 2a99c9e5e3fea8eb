"""What the loop asks of a solver, and how the figures of a step are read."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor, nn

from tensorcomp.engine.problem import Problem
from tensorcomp.losses import Laplacian, Loss, Square
from tensorcomp.losses.adapted import adapt_loss
from tensorcomp.losses.links import Link
from tensorcomp.losses.modules import convert_loss
from tensorcomp.models import Model
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, is_sharded, sum_entries, weigh
from tensorcomp.support.errors import require_flag, require_instance, require_integer, require_number
from tensorcomp.support.packing import export_settings

# Marks a field of a state that follows from the problem, and so is not saved in a checkpoint.
DERIVED = {"derived": True}
SHARDED_SOLVERS = "sharded data take Auto, CoreNORT, GCG or VariationalCP, with the square or the log loss"


class Scores(NamedTuple):
    """The figures of one iterate."""

    held_out: Tensor  # the predictions for the held-out entries
    error: float  # on those, in the solver's units; NaN if there are none
    noise: float  # see `Loop.measure_noise`; NaN unless it was asked for
    train_error: float  # these two are in the user's units
    valid_error: float | None


@dataclass
class Scorer:
    """The reader of one step's figures. They come from the device in one read, since the host waits for each.

    A solver that must read numbers of its own does so through it, and so pays for no second read.
    """

    problem: Problem
    valid: Observations | None
    link: Link
    with_noise: bool = False
    latest: Scores | None = None

    def read(self, form: Form, predicted: Tensor, own: Sequence[Tensor]) -> list[float]:
        """Score `form`, which is `predicted` at the entries, into `latest`. Return the solver's `own` numbers."""
        loss, data, valid, link = self.problem.loss, self.problem.data, self.valid, self.link
        held_out = data.values[:0]
        sample = predicted, data
        sums = {"train": loss.total_error(*link.compare(predicted, data))}
        if valid is not None:
            held_out = self.problem.smoothing.extend(form).values(valid.indices)
            sample = held_out, valid
            sums["held out"] = loss.total_error(held_out, valid)
        if valid is not None and link.changes_errors:
            sums["valid"] = loss.total_error(*link.compare(held_out, valid))
        if self.with_noise:
            sums["noise"] = sum_squared_derivatives(loss, *sample)

        numbers = read_all([*own, *sums.values()])
        found = dict(zip(sums, numbers[len(own) :], strict=True))
        error, valid_error = math.nan, None
        if valid is not None:
            error = loss.report_error(found["held out"], valid)
            valid_error = link.unit * loss.report_error(found.get("valid", found["held out"]), valid)
        noise = math.sqrt(found.get("noise", math.nan) / sample[1].count)
        self.latest = Scores(held_out, error, noise, link.unit * loss.report_error(found["train"], data), valid_error)
        return numbers[: len(own)]


@dataclass(frozen=True)
class State:
    """An iterate. Solvers add what else they carry from step to step, and never change one in place.

    Args:
        form: the tensor so far.
        predicted: the form's values at the problem's entries.

    Example:
        >>> form = tc.extend.CP(torch.ones(1), (torch.ones(6, 1), torch.ones(5, 1)))
        >>> tc.extend.State(form, form.values(tc.Observations.from_dense(x).indices)).predicted.shape
        torch.Size([29])
    """

    form: Form
    predicted: Tensor = field(metadata=DERIVED)


class AnyState(Protocol):
    """A `State`, or a dataclass that works its predictions out when it is asked."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def form(self) -> Form: ...

    @property
    def predicted(self) -> Tensor: ...


S = TypeVar("S", bound=AnyState)
F = TypeVar("F", bound=Form)


@dataclass(kw_only=True, eq=False)
class Solver(nn.Module, ABC, Generic[S]):
    """An algorithm and its options. It holds nothing of a fit, so one solver serves any number of them.

    Calling a solver on data returns a model, and takes the other options of `complete` by name.

    A new solver defines `start` and `step`. One with a penalty defines `penalty` and `max_strength` too, and then has
    its strength chosen on held-out entries. Its options are the fields of a dataclass with `kw_only=True, eq=False`.

    Args:
        loss: one of `tensorcomp.losses`, or an elementwise loss of `torch.nn`.
        strength: the papers' lambda, for data scaled to a root mean square of 1. None chooses it.
        max_rank: a bound on the rank of every mode. None leaves it to the strength.
        max_iter: a bound on the iterations of the whole fit, the search for the strength included.
        tol: the fit has converged when an iteration changes the objective by less than this share of it.
        path: whether to reach the strength in stages from above, which keeps the rank down. False fits all the entries
            at the given strength from the first iteration, as the papers' plots of convergence do.

    Example:
        >>> class Constant(tc.extend.Solver):
        ...     def start(self, problem):
        ...         form = tc.extend.CP.constant(problem.data.shape, problem.data.values.mean())
        ...         return tc.extend.State(form, form.values(problem.data.indices))
        ...
        ...     def step(self, problem, state):
        ...         return state
        >>> round(float(tc.complete(x, Constant()).fill(x)[2, 3]))
        10
    """

    loss: Loss | Laplacian = field(default_factory=Square)
    strength: float | None = None
    max_rank: int | None = None
    max_iter: int = 5000
    tol: float = 1e-5
    path: bool = True

    # Successive iterations that must meet the tolerance, or fail to improve on held-out entries, to count.
    patience: ClassVar[int] = 1
    # Subtracting the mean adds one to the rank of an exactly low-rank tensor, so it is done only when the mean
    # exceeds this many standard deviations.
    centres_beyond: ClassVar[float] = 0.5
    # A mode's empty slices stay in the fit if they are at most this share of it.
    empty_slices: ClassVar[float] = 0.0
    shards: ClassVar[bool] = False  # whether the entries may be spread over several processes
    takes_graphs: ClassVar[bool] = False  # whether its steps heed `problem.smoothing`
    takes_counts: ClassVar[bool] = False  # whether its steps need only `Loss.majorise`, and no bound on the curvature
    takes_positive_only: ClassVar[bool] = False  # whether `Implicit`'s own fit gives a model of its kind

    def __init_subclass__(cls, **options: Any) -> None:
        """Reset `step_and_score`, since a parent's may be a short cut past the methods that this class overrides."""
        super().__init_subclass__(**options)
        if {"step", "objective"} & vars(cls).keys() and "step_and_score" not in vars(cls):
            cls.step_and_score = Solver.step_and_score  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        nn.Module.__init__(self)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, convert_loss(value) if name == "loss" else value)

    def forward(self, data: Any, **options: Any) -> Model:
        """Fit the data, and return the model. This is `complete(data, self, **options)`."""
        from tensorcomp.completion import complete  # which is built on this module

        return complete(data, self, **options)

    def check(self, data: Observations) -> None:
        """Raise a TypeError or a ValueError if the options are wrong, or do not suit `data`."""
        require_instance("loss", self.loss, Loss | Laplacian, "tensorcomp.losses.Square()")
        self.loss.check(data.shape)
        if self.loss.graphs and not self.takes_graphs:
            raise ValueError(f"{type(self).__name__} takes no Laplacian loss. Auto and CoreNORT do, among others.")
        if self.loss.entry_loss.positive_only and not self.takes_positive_only:
            raise ValueError(f"{type(self).__name__} does not take Implicit. Auto and VariationalCP do.")
        if self.loss.entry_loss.is_for_counts and not self.takes_counts:
            raise ValueError(
                f"{type(self).__name__} takes no likelihood of counts. Auto, VariationalCP, CoreNORT and GCG do."
            )
        needs_all_entries = not self.shards or self.loss.graphs or adapt_loss(self.loss.entry_loss).is_tightened
        needs_all_entries = needs_all_entries or self.loss.entry_loss.positive_only
        if is_sharded(data) and needs_all_entries:
            raise ValueError(SHARDED_SOLVERS)
        if self.strength is not None:
            require_number("strength", self.strength, above=0)
        require_flag("path", self.path)
        if not self.path and self.get_given_strength(data) is None:
            raise ValueError("path=False needs a strength to fit at. A fit with the path has one in summary.settings.")
        if self.max_rank is not None:
            require_integer("max_rank", self.max_rank, at_least=1)
        require_integer("max_iter", self.max_iter, at_least=1)
        require_number("tol", self.tol, at_least=0)

    def adapt_options(self, data: Observations) -> Self:
        """Return the solver with those options settled that follow from where the entries lie."""
        return self

    def prepare(self, data: Observations) -> Observations:
        """Return the entries as this solver counts them."""
        return data

    def get_given_strength(self, data: Observations) -> float | None:
        """Return the strength to fit at, or None if it is to be chosen."""
        return None if self.strength is None else float(self.strength)

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        """Return about the least strength at which a model of these ranks does not grow to fit noise of variance 1."""
        return 0.0

    @abstractmethod
    def start(self, problem: Problem) -> S:
        """Return the first state for a `problem`."""

    def resume(self, problem: Problem, form: Form) -> S:
        """Return a state at a `form` that this solver found before. Raise a ValueError for another kind of form."""
        state = self.start(problem)
        return self.move_state(problem, dataclasses.replace(state, form=require_form(form, type(state.form))))

    @abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """Take one iteration from `state`, and return the next state."""

    def penalty(self, problem: Problem, state: S) -> Tensor:
        """Return the term of the objective that keeps the rank low, as a tensor of one element."""
        return state.predicted.new_zeros(())

    def roughness(self, problem: Problem, state: S) -> Tensor | float:
        """Return the graphs' term of the objective."""
        return problem.smoothing.inner(state.form, state.form) / 2

    def compute_objective(self, problem: Problem, state: S) -> Tensor:
        """Return the `objective` as a tensor that is still on the device."""
        loss = problem.loss.value(state.predicted, problem.data)
        return loss + self.penalty(problem, state) + self.roughness(problem, state)

    def objective(self, problem: Problem, state: S) -> float:
        """Return the number that the steps lower. The fit has converged when it stops changing."""
        return float(self.compute_objective(problem, state))

    def step_and_score(self, problem: Problem, state: S, scorer: Scorer) -> tuple[S, float]:
        """Take a step, and return the next state and its objective. The scorer's latest scores are that state's."""
        state = self.step(problem, state)
        if type(self).objective is not Solver.objective:
            scorer.read(state.form, state.predicted, [])
            return state, self.objective(problem, state)
        return state, scorer.read(state.form, state.predicted, [self.compute_objective(problem, state)])[0]

    def choose_best(self, problem: Problem, rivals: Sequence[S]) -> S:
        """Return the first of the `rivals` with the least objective."""
        objectives = read_all([self.compute_objective(problem, rival) for rival in rivals])
        return rivals[objectives.index(min(objectives))]

    def move_state(self, problem: Problem, state: S) -> S:
        """Turn a state that was reached on other entries of the same shape into one of `problem`."""
        return dataclasses.replace(state, predicted=state.form.values(problem.data.indices))

    def extrapolate(self, state: S, previous: S, momentum: float) -> S | None:
        """Return state + momentum * (state - previous), or None for a solver without momentum."""
        return None

    def grow(self, problem: Problem, state: S) -> S | None:
        """Return a state of higher rank to go on from, or None if steps find the rank or growth offers nothing."""
        return None

    def prune(self, problem: Problem, state: S) -> S | None:
        """Return the state without a faint tail of components that its penalty is too weak to remove, or None."""
        return None

    @property
    def can_grow(self) -> bool:
        """Whether the rank rises between steps, by `grow`."""
        return type(self).grow is not Solver.grow

    def estimate_variances(self, state: S) -> tuple[Tensor, ...] | None:
        """Return the posterior variance that each slice of each mode adds to an entry, over that of the noise.

        A solver with no posterior returns None.
        """
        return None

    def settings(self) -> dict[str, Any]:
        """Return the options as plain data."""
        return export_settings(self)


def require_form(form: Form, kind: type[F]) -> F:
    """Return `form` without its offsets, which the first steps take up. Raise unless it is of this `kind`."""
    base = form.low_rank
    if not isinstance(base, kind):
        raise ValueError("start was fitted by a solver with another kind of model. Leave out the solver, or start.")
    return base


def sum_squared_derivatives(loss: Loss, predicted: Tensor, data: Observations) -> Tensor:
    """Return the weighted sum of the loss's squared derivatives over the entries."""
    return sum_entries(weigh(loss.derivative(predicted, data.values).square(), data), data)


def read_all(numbers: Sequence[Tensor]) -> list[float]:
    """Read tensors of one element, of any types, from the device at once, and return them as numbers."""
    return torch.stack(list(numbers)).tolist() if numbers else []
