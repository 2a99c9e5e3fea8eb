"""From what the user asked for to one method, and what it needs of the pipeline."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tensorcomp.engine.solver import SHARDED_SOLVERS, Solver
from tensorcomp.graphs import Graph
from tensorcomp.losses import Implicit, Logistic, Loss, Square
from tensorcomp.losses.implicit import list_positives
from tensorcomp.methods.base import Method
from tensorcomp.methods.implicit.method import ImplicitMethod
from tensorcomp.methods.solvers import method_of
from tensorcomp.observations import Observations, is_sharded
from tensorcomp.preprocessing.units import has_labels, lists_only_positives
from tensorcomp.selection.auto import Auto
from tensorcomp.selection.race import Race
from tensorcomp.solvers import VariationalCP
from tensorcomp.support.errors import require_instance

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
    screens: bool = False  # whether gross outliers are looked for, and left out
    transforms: bool = True  # whether the values are measurements, which may need any
    graphs: Mapping[int, Graph] = field(default_factory=dict)  # that predict their empty slices after the fit


def plan_for(choice: Choice | None, data: Observations) -> Plan:
    """Raises if the options are wrong, or do not suit the data."""
    if choice is None:
        choice = Auto()
    require_instance("solver", choice, Choice, "tensorcomp.CoreNORT()")
    if isinstance(choice, Solver):
        return _plan_for_solver(choice, data)
    if isinstance(choice, Auto):
        return _plan_for_auto(choice, data)
    if is_sharded(data):
        raise ValueError(SHARDED_SOLVERS)
    return _plan_for_method(choice, data)


def _plan_for_solver(solver: Solver, data: Observations) -> Plan:
    solver.check(data)
    if solver.loss.entry_loss.positive_only:
        plan = _plan_for_positives(type(solver).__name__, solver.settings(), solver.loss.entry_loss, data)
        return replace(plan, max_iter=solver.max_iter, max_rank=solver.max_rank)
    solver = solver.adapt_options(data)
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
    given, notes = auto.loss or _default_loss(data), tuple[str, ...]()
    if auto == Auto(effort=auto.effort, max_rank=auto.max_rank, max_iter=auto.max_iter) and lists_only_positives(data):
        given = Implicit()
        notes = ("The values are all equal, so they only mark what happened, and the model scores the other cells.",)
    given.check(data.shape)
    loss, graphs = given.entry_loss, given.graphs
    if is_sharded(data):
        VariationalCP(loss=given).check(data)
    if loss.positive_only:
        plan = _plan_for_positives("Auto", auto.settings(), loss, data)
        return replace(plan, max_iter=auto.max_iter, effort=auto.effort, max_rank=auto.max_rank, notes=notes)
    if loss.labels and auto.loss is None:
        notes = ("The values are labels, so the model predicts the probability of the larger one.",)
    return Plan(
        name="Auto",
        settings=auto.settings() | ({"graphs": list(map(str, graphs))} if graphs else {}),
        method=Race(auto.entrants(data, given), auto.blend),
        loss=loss,
        max_iter=auto.max_iter,
        dropped_modes=tuple(range(data.order)),
        root=auto.root,
        effort=auto.effort,
        max_rank=auto.max_rank,
        notes=notes,
        automatic=True,
        screens=(auto.loss is None or loss.robust) and not is_sharded(data),
        transforms=not is_sharded(data),
        graphs=graphs,
    )


def _plan_for_positives(name: str, settings: dict[str, Any], loss: Loss, data: Observations) -> Plan:
    """There is no race: no other method ranks cells."""
    modes = tuple(range(data.order))
    return Plan(
        name, settings, ImplicitMethod(), loss, None, modes, empty_slices=0.0, prepare=list_positives, transforms=False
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
