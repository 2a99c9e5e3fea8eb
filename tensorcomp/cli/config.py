"""Reading the resolved config: checking its options, and building the objects that its groups describe."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object

from tensorcomp import graphs, integrations, kg, losses
from tensorcomp.cli import display
from tensorcomp.io.source import Extras
from tensorcomp.methods.entrants import suits_admm
from tensorcomp.observations import Observations
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.plans import Choice
from tensorcomp.solvers import ADMM, CoreNORT, Solver
from tensorcomp.support.errors import require_flag, require_number
from tensorcomp.support.packing import DTYPES

Options = dict[str, Any]

ENTRY_LOSSES = {"square": losses.Square, "log": losses.Logistic, "huber": losses.Huber, "capped_l1": losses.CappedL1}
GRAPH_FILES = ("affinity", "edges", "coordinates", "features")
RACE_KEYS = {field.name for field in dataclasses.fields(Auto)}
AUTO_KEYS = {*RACE_KEYS, "strength", "tol"}


def refuse_options(options: Options, dataset: str, *names: str) -> None:
    """Raise if any of these options is set, since the dataset's task has no use for them."""
    if stray := [name for name in names if options[name]]:
        raise ValueError(f"{stray[0]} is not an option for dataset={dataset}")


def refuse_splits(options: Options, reason: str) -> None:
    """Raise if entries are to be hidden or tested on, which the option `reason` rules out."""
    for group, name in (("split", "hide"), ("split", "valid"), ("dataset", "test"), ("dataset", "valid")):
        if options[group][name] is not None:
            raise ValueError(f"{group}.{name} is not an option beside {reason}")


def to_path(name: object) -> Path:
    """Return an option as a path. Hydra reads a name such as 2024 as a number."""
    return Path(str(name)).expanduser()


def get_title(options: Options) -> str:
    """Return the title of the report."""
    return Path(str(options["dataset"].get("path") or options["dataset"].get("name", "Completed data"))).name


def parse_dtype(options: Options) -> torch.dtype:
    """Return the precision that the option `dtype` names."""
    if options["dtype"] not in DTYPES:
        raise ValueError(f"dtype must be float32 or float64, got {options['dtype']}")
    return DTYPES[options["dtype"]]


def parse_extras(options: Options) -> Extras:
    """Check the options `mark` and `interval`, and return them for the writers."""
    require_flag("mark", options["mark"])
    if options["interval"] is not None:
        require_number("interval", options["interval"], above=0)
        if options["interval"] >= 1:
            raise ValueError(f"interval must be a level between 0 and 1, such as 0.9, got {options['interval']}")
    return Extras(options["mark"], options["interval"])


@contextmanager
def track_fit(options: Options) -> Iterator[Options]:
    """Yield the arguments that `complete` and `kg.fit` share. Their `progress` feeds the bar and the logger."""
    logger, log = None, None
    if options["logger"]:
        log_to = integrations.log_to  # first, for its advice if Lightning is not installed
        logger = build_object(options["logger"])
        log = log_to(logger)
    shared = {name: options[name] for name in ("seed", "device", "time_limit", "checkpoint")}
    with display.show_progress() as show:
        callbacks = [each for each in (show, log) if each]
        yield shared | {"progress": lambda record: [callback(record) for callback in callbacks]}
    if logger is not None:
        logger.finalize("success")


def build_object(group: Options) -> Any:
    """Build the object that a config group describes. Hydra's `instantiate` would wrap errors and reread file names."""
    arguments = {name: _build_value(value) for name, value in group.items() if name != "_target_"}
    return get_object(group["_target_"])(**arguments)


def build_solver(options: Options, data: Observations) -> Choice:
    """Build the solver that the groups `solver`, `regularizer` and `loss` describe together."""
    solver = _combine_groups(options, data.shape, lambda given: _choose_solver(given, data))
    if isinstance(solver, kg.N3 | kg.Propagation):
        raise ValueError("solver=n3 is for dataset=kg, and so are complex, cp and propagation")
    return solver


def build_link_solver(options: Options, shape: tuple[int, ...]) -> Options:
    """Return the argument `solver` of `kg.fit` for a graph of this shape; or only `effort`, if no more is given."""
    solver = _combine_groups(options, shape, lambda given: Auto() if set(given) <= {"effort"} else kg.N3())
    if isinstance(solver, Auto) and "_target_" not in options["solver"]:
        return {"effort": solver.effort}
    return {"solver": solver}


def _build_value(value: Any) -> Any:
    """Return an option with each mapping in it that has a `_target_` built."""
    if isinstance(value, list):
        return [_build_value(each) for each in value]
    if isinstance(value, dict) and "_target_" in value:
        return build_object(value)
    return value


def _combine_groups(options: Options, shape: tuple[int, ...], choose_solver: Callable[[Options], Any]) -> Any:
    """Return the solver with its regularizer and loss. If none is named, `choose_solver` gets the given options."""
    given = {name: build_object(options[name]) for name in ("regularizer", "loss") if options[name].get("_target_")}
    if "inner" in options["loss"]:
        given["loss"] = _build_laplacian(options["loss"], shape)
    # Null keeps the default. That also drops the keys of `solver=auto` when a `_target_` is added to it.
    own = {name: value for name, value in options["solver"].items() if value is not None or name not in AUTO_KEYS}
    if "_target_" in own:
        solver = build_object(own)
    else:
        given |= {name: _build_value(value) for name, value in own.items()}
        solver = choose_solver(given)
    if stray := [name for name in given if not hasattr(solver, name)]:
        hint = "; nort, core_nort, admm and fancl do" if stray[0] == "regularizer" else ""
        raise ValueError(f"{type(solver).__name__} takes no {stray[0]}{hint}")
    if not given:
        return solver
    return dataclasses.replace(solver, **given)


def _choose_solver(given: Options, data: Observations) -> Solver | Auto:
    """Return the race, unless an option is given that only one of the papers' solvers can take."""
    if set(given) <= RACE_KEYS:
        return Auto()
    if suits_admm(data) and not given.get("loss", losses.Square()).graphs:
        return ADMM()
    return CoreNORT()


def _build_laplacian(group: Options, shape: tuple[int, ...]) -> losses.Laplacian:
    """Build the loss of `loss=laplacian`. If no graph is given, every mode gets a chain."""
    from tensorcomp.io.tables.graph_files import read_graph

    def get_size(mode: object) -> int:
        if str(mode) not in map(str, range(len(shape))):
            raise ValueError(f"a graph's mode must be from 0 to {len(shape) - 1}, got {mode}")
        return shape[int(str(mode))]

    if group["inner"] not in ENTRY_LOSSES:
        raise ValueError(f"loss.inner must be one of {', '.join(ENTRY_LOSSES)}, got {group['inner']}")
    pairs = []
    for kind in GRAPH_FILES:
        files = group[kind] if isinstance(group[kind], dict) else {group["mode"]: group[kind]}
        pairs += [(mode, read_graph(kind, name, get_size(mode))) for mode, name in files.items() if name is not None]
    chained = group["chain"]
    if chained is None and not pairs:
        chained = list(range(len(shape)))
    elif not isinstance(chained, list):
        chained = [chained]
    pairs += [(mode, graphs.chain(get_size(mode))) for mode in chained if mode is not None]
    by_mode = {int(mode): graph for mode, graph in pairs}
    if len(by_mode) < len(pairs):
        raise ValueError("each mode takes one graph")
    return losses.Laplacian(by_mode, ENTRY_LOSSES[group["inner"]](), group["weight"], group["decay"], group["power"])
