"""From what the user asked for to one method, and what it needs of the pipeline."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tensorcomp.engine.solver import SHARDED_SOLVERS, Solver
from tensorcomp.errors import require_kind
from tensorcomp.losses import Logistic, Loss, Square
from tensorcomp.methods.base import Method
from tensorcomp.methods.solvers import method_of
from tensorcomp.observations import Observations, pattern_of
from tensorcomp.preprocessing.units import has_labels
from tensorcomp.selection.auto import Auto
from tensorcomp.selection.race import Race
from tensorcomp.solvers import VariationalCP

Choice = Solver | Auto | Method


@dataclass(frozen=True)
class Plan:
    """A method, with the options that the other stages of the pipeline take from it."""

    name: str
    settings: dict[str, Any]  # the user's options, as plain data
    method: Method
    loss: Loss  # of the entries
    max_iter: int | None
    dropped_modes: tuple[int, ...]  # whose empty slices are left out of the fit
    empty_slices: float = VariationalCP.empty_slices  # see `Solver` for these two
    centres_beyond: float = VariationalCP.centres_beyond
    prepare: Callable[[Observations], Observations] = lambda data: data
    root: bool | None = False  # see `Auto` for these three
    effort: float = 1.0
    max_rank: int | None = None
    notes: tuple[str, ...] = ()
    automatic: bool = False  # whether the kind of the data is looked into


def plan_for(choice: Choice | None, data: Observations) -> Plan:
    """Raises if the options are wrong, or do not suit the data."""
    sharded = pattern_of(data).shard is not None
    if choice is None:
        choice = VariationalCP(loss=_default_loss(data)) if sharded else Auto()
    require_kind("solver", choice, Choice, "tensorcomp.CoreNORT()")
    if isinstance(choice, Solver):
        return _plan_for_solver(choice, data)
    if sharded:
        raise ValueError(SHARDED_SOLVERS)
    if isinstance(choice, Auto):
        return _plan_for_auto(choice, data)
    return _plan_for_method(choice, data)


def _plan_for_solver(solver: Solver, data: Observations) -> Plan:
    solver.check(data)
    graphs = solver.loss.graphs
    modes = tuple(mode for mode in range(data.order) if mode not in graphs)  # a graph predicts its own empty slices
    return Plan(
        name=type(solver).__name__,
        settings=solver.settings(),
        method=method_of(solver),
        loss=solver.loss.entry_loss,
        max_iter=solver.max_iter,
        dropped_modes=modes if solver.empty_slices < 1 else (),
        empty_slices=solver.empty_slices,
        centres_beyond=0 if graphs else solver.centres_beyond,  # a graph pulls towards zero, so zero must be the mean
        prepare=solver.prepare,
    )


def _plan_for_auto(auto: Auto, data: Observations) -> Plan:
    auto.check()
    loss = auto.loss or _default_loss(data)
    notes: tuple[str, ...] = ()
    if loss.labels and auto.loss is None:
        notes = ("The values are labels, so the model predicts the probability of the larger one.",)
    return Plan(
        name="Auto",
        settings=auto.settings(),
        method=Race(auto.entrants(data, loss), auto.blend),
        loss=loss,
        max_iter=auto.max_iter,
        dropped_modes=tuple(range(data.order)),
        root=auto.root,
        effort=auto.effort,
        max_rank=auto.max_rank,
        notes=notes,
        automatic=True,
    )


def _plan_for_method(method: Method, data: Observations) -> Plan:
    """A race with one entrant, for the held-out entries that its error and intervals come from."""
    if not method.applies(data):
        raise ValueError(f"{method.name} does not apply to these data, of shape {data.shape}")
    loss = _default_loss(data)
    return Plan(
        name=method.name,
        settings={"method": repr(method)},
        method=Race((method,), {method.name: 1.0}),
        loss=loss if method.takes(loss) else Square(),
        max_iter=None,
        dropped_modes=tuple(range(data.order)),
    )


def _default_loss(data: Observations) -> Loss:
    return Logistic() if has_labels(data) else Square()
