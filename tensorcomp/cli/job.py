"""One run: read, fit, write."""

import dataclasses
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from tensorcomp.cli import display, results
from tensorcomp.completion import complete
from tensorcomp.io.source import Source
from tensorcomp.observations import Observations
from tensorcomp.selection.choice import choose_solver
from tensorcomp.solvers import Solver

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def run(config: DictConfig) -> None:
    options = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    if options["dtype"] not in DTYPES:
        raise ValueError(f"dtype must be float32 or float64, got {options['dtype']}")
    folder, hydra = Path(str(options["output"])).expanduser(), HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        folder /= str(hydra.job.num)

    source: Source = _build(options["dataset"])
    results.check_folder(folder, options["overwrite"], options["dataset"].get("path"))
    display.show_source(source)
    solver = _solver(options, source.data)
    with display.progress_bar() as progress:
        model = complete(
            source.data,
            solver,
            seed=options["seed"],
            device=options["device"],
            time_limit=options["time_limit"],
            progress=progress,
            dtype=DTYPES[options["dtype"]],
        )
    metrics = results.measure(model, source)
    display.show_result(model, metrics, results.write(folder, model, source, metrics))


def _build(options: dict[str, Any]) -> Any:
    """The object that a config group describes. Hydra's `instantiate` would wrap errors and reread file names."""
    return get_object(options["_target_"])(**{name: value for name, value in options.items() if name != "_target_"})


def _solver(options: dict[str, Any], data: Observations) -> Solver:
    parts = {group: _build(options[group]) for group in ("regularizer", "loss") if options[group].get("_target_")}
    if "_target_" in options["solver"]:
        return _build(options["solver"] | parts)
    given = {name: value for name, value in options["solver"].items() if value is not None}
    return dataclasses.replace(choose_solver(data), **given, **parts)
