"""What the loop asks of a solver."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from torch import Tensor, nn

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.scoring import Scorer, read_all
from tensorcomp.losses import Laplacian, Loss, Square
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, is_sharded
from tensorcomp.support.errors import require_instance, require_integer, require_number
from tensorcomp.support.settings import export_settings, parse_setting

# Marks a field of a state that follows from the problem, and so is not saved in a checkpoint.
DERIVED = {"derived": True}
SHARDED_SOLVERS = "sharded data take Auto, CoreNORT, GCG or VariationalCP, with the square or the log loss"


@dataclass(frozen=True)
class State:
    """An iterate. Solvers add what else they carry from step to step, and never change one in place.

    Args:
        form: the tensor so far.
        predicted: the form's values at the problem's entries.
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

    A new solver defines `start` and `step`. One with a penalty defines `penalty` and `max_strength` too, and then has
    its strength chosen on held-out entries. Its options are the fields of a dataclass with `kw_only=True, eq=False`.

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
    takes_graphs: ClassVar[bool] = False  # whether its steps heed `problem.smoothing`
    takes_positive_only: ClassVar[bool] = False  # whether `Implicit`'s own fit gives a model of its kind

    def __init_subclass__(cls, **options: Any) -> None:
        """A parent's `scored_step` may be a short cut past the methods that this class overrides."""
        super().__init_subclass__(**options)
        if {"step", "objective"} & vars(cls).keys() and "scored_step" not in vars(cls):
            cls.scored_step = Solver.scored_step  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        self.loss = parse_setting(self.loss, Loss)

    def check(self, data: Observations) -> None:
        """Raise if the options are wrong, or do not suit `data`."""
        require_instance("loss", self.loss, Loss | Laplacian, "tensorcomp.losses.Square()")
        self.loss.check(data.shape)
        if self.loss.graphs and not self.takes_graphs:
            raise ValueError(f"{type(self).__name__} takes no Laplacian loss. Auto and CoreNORT do, among others.")
        if self.loss.entry_loss.positive_only and not self.takes_positive_only:
            raise ValueError(f"{type(self).__name__} does not take Implicit. Auto and VariationalCP do.")
        needs_all_entries = not self.shards or self.loss.graphs or self.loss.entry_loss.robust
        needs_all_entries = needs_all_entries or self.loss.entry_loss.positive_only
        if is_sharded(data) and needs_all_entries:
            raise ValueError(SHARDED_SOLVERS)
        if self.strength is not None:
            require_number("strength", self.strength, above=0)
        if self.max_rank is not None:
            require_integer("max_rank", self.max_rank, at_least=1)
        require_integer("max_iter", self.max_iter, at_least=1)
        require_number("tol", self.tol, at_least=0)

    def adapt_options(self, data: Observations) -> Self:
        """With the options settled that follow from where the entries lie."""
        return self

    def prepare(self, data: Observations) -> Observations:
        """The entries as this solver counts them."""
        return data

    def given_strength(self, data: Observations) -> float | None:
        """None if it is to be chosen."""
        return None if self.strength is None else float(self.strength)

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        """About the least strength at which a model of these ranks does not grow to fit noise of variance 1."""
        return 0.0

    @abstractmethod
    def start(self, problem: Problem) -> S:
        """The first state."""

    def resume(self, problem: Problem, form: Form) -> S:
        """A state at a form that this solver found before."""
        state = self.start(problem)
        return self.move_state(problem, dataclasses.replace(state, form=require_form(form, type(state.form))))

    @abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """The state after one iteration."""

    def penalty(self, problem: Problem, state: S) -> Tensor:
        """The term that keeps the rank low."""
        return state.predicted.new_zeros(())

    def roughness(self, problem: Problem, state: S) -> Tensor | float:
        """The term of the graphs."""
        return problem.smoothing.inner(state.form, state.form) / 2

    def unread_objective(self, problem: Problem, state: S) -> Tensor:
        """The `objective`, still on the device."""
        loss = problem.loss.value(state.predicted, problem.data)
        return loss + self.penalty(problem, state) + self.roughness(problem, state)

    def objective(self, problem: Problem, state: S) -> float:
        """What the steps lower. The fit has converged when it stops changing."""
        return float(self.unread_objective(problem, state))

    def scored_step(self, problem: Problem, state: S, scorer: Scorer) -> tuple[S, float]:
        """The next state and its objective. The scorer's latest scores are that state's."""
        state = self.step(problem, state)
        if type(self).objective is not Solver.objective:
            scorer.read(state.form, state.predicted, [])
            return state, self.objective(problem, state)
        return state, scorer.read(state.form, state.predicted, [self.unread_objective(problem, state)])[0]

    def best_of(self, problem: Problem, rivals: Sequence[S]) -> S:
        """The first with the least objective."""
        objectives = read_all([self.unread_objective(problem, rival) for rival in rivals])
        return rivals[objectives.index(min(objectives))]

    def move_state(self, problem: Problem, state: S) -> S:
        """A state that was reached on other entries of the same shape, as one of `problem`."""
        return dataclasses.replace(state, predicted=state.form.values(problem.data.indices))

    def extrapolate(self, state: S, previous: S, momentum: float) -> S | None:
        """state + momentum * (state - previous), or None for a solver without momentum."""
        return None

    def grow(self, problem: Problem, state: S) -> S | None:
        """A state of higher rank to go on from, or None if steps find the rank or growth has nothing to offer."""
        return None

    def prune(self, problem: Problem, state: S) -> S | None:
        """The state without a faint tail of components that its penalty is too weak to remove, or None."""
        return None

    @property
    def grows(self) -> bool:
        """Whether the rank rises between steps, by `grow`."""
        return type(self).grow is not Solver.grow

    def variances(self, state: S) -> tuple[Tensor, ...] | None:
        """For each slice of each mode, the posterior variance that it adds to an entry, over that of the noise."""
        return None

    def settings(self) -> dict[str, Any]:
        """The options as plain data."""
        return export_settings(self)


def require_form(form: Form, kind: type[F]) -> F:
    """`form` without its offsets, which the first steps take up."""
    base = form.low_rank
    if not isinstance(base, kind):
        raise ValueError("start was fitted by a solver with another kind of model. Leave out the solver, or start.")
    return base
