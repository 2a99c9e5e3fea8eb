"""From config groups to objects."""

import dataclasses
from collections.abc import Callable
from typing import Any

from hydra.utils import get_object

from tensorcomp import graphs, kg, losses
from tensorcomp.methods.entrants import suits_admm
from tensorcomp.observations import Observations
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.plans import Choice
from tensorcomp.solvers import ADMM, CoreNORT, Solver

ENTRY_LOSSES = {"square": losses.Square, "log": losses.Logistic, "huber": losses.Huber, "capped_l1": losses.CappedL1}
GRAPH_FILES = ("affinity", "edges", "coordinates", "features")
RACE_KEYS = {field.name for field in dataclasses.fields(Auto)}
AUTO_KEYS = {*RACE_KEYS, "strength", "tol"}


def build(options: dict[str, Any]) -> Any:
    """The object that a config group describes. Hydra's `instantiate` would wrap errors and reread file names."""
    arguments = {name: _built(value) for name, value in options.items() if name != "_target_"}
    return get_object(options["_target_"])(**arguments)


def build_solver(options: dict[str, Any], data: Observations) -> Choice:
    """What the groups `solver`, `regularizer` and `loss` describe together."""
    solver = _configured(options, data.shape, lambda given: _automatic(given, data))
    if isinstance(solver, kg.N3):
        raise ValueError("solver=n3 is for dataset=kg")
    return solver


def build_link_solver(options: dict[str, Any], shape: tuple[int, ...]) -> Solver | kg.N3:
    """As `build_solver`, for a knowledge graph of this shape."""
    return _configured(options, shape, lambda _: kg.N3())


def _built(value: Any) -> Any:
    """An option, with each mapping that has a `_target_` built."""
    if isinstance(value, list):
        return [_built(each) for each in value]
    if isinstance(value, dict) and "_target_" in value:
        return build(value)
    return value


def _configured(options: dict[str, Any], shape: tuple[int, ...], choose: Callable[[dict[str, Any]], Any]) -> Any:
    """`choose` gives the solver for some options, if the config names none."""
    given = {group: build(options[group]) for group in ("regularizer", "loss") if options[group].get("_target_")}
    if "inner" in options["loss"]:
        given["loss"] = _laplacian(options["loss"], shape)
    # Null keeps the default. That also drops the keys of `solver=auto` when a `_target_` is added to it.
    own = {name: value for name, value in options["solver"].items() if value is not None or name not in AUTO_KEYS}
    if "_target_" in own:
        solver = build(own)
    else:
        given |= {name: _built(value) for name, value in own.items()}
        solver = choose(given)
    if stray := [name for name in given if not hasattr(solver, name)]:
        hint = "; nort, core_nort, admm and fancl do" if stray[0] == "regularizer" else ""
        raise ValueError(f"{type(solver).__name__} takes no {stray[0]}{hint}")
    if not given:
        return solver
    return dataclasses.replace(solver, **given)


def _automatic(given: dict[str, Any], data: Observations) -> Solver | Auto:
    """The race, unless an option is given that only one of the papers' solvers can take."""
    loss = given.get("loss", losses.Square())
    if set(given) <= RACE_KEYS:
        return Auto()
    if suits_admm(data) and not loss.graphs:
        return ADMM()
    return CoreNORT()


def _laplacian(options: dict[str, Any], shape: tuple[int, ...]) -> losses.Laplacian:
    from tensorcomp.io.tables.graph_files import read_graph

    def size(mode: object) -> int:
        if str(mode) not in map(str, range(len(shape))):
            raise ValueError(f"a graph's mode must be from 0 to {len(shape) - 1}, got {mode}")
        return shape[int(str(mode))]

    if options["inner"] not in ENTRY_LOSSES:
        raise ValueError(f"loss.inner must be one of {', '.join(ENTRY_LOSSES)}, got {options['inner']}")
    pairs = []
    for kind in GRAPH_FILES:
        files = options[kind] if isinstance(options[kind], dict) else {options["mode"]: options[kind]}
        pairs += [(mode, read_graph(kind, name, size(mode))) for mode, name in files.items() if name is not None]
    chained = options["chain"] if options["chain"] is not None or pairs else list(range(len(shape)))
    pairs += [
        (mode, graphs.chain(size(mode)))
        for mode in (chained if isinstance(chained, list) else [chained])
        if mode is not None
    ]
    by_mode = {int(mode): graph for mode, graph in pairs}
    if len(by_mode) < len(pairs):
        raise ValueError("each mode takes one graph")
    return losses.Laplacian(
        by_mode, ENTRY_LOSSES[options["inner"]](), options["weight"], options["decay"], options["power"]
    )
