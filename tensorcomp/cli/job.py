"""One run: read, fit, write."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tensorcomp import distributed, kg, report
from tensorcomp.cli import display, links, results
from tensorcomp.cli.options import SHARED, Options, path_of, progress_of, refuse, title_of
from tensorcomp.cli.parts import build, build_solver
from tensorcomp.completion import complete
from tensorcomp.io.advice import for_command_line
from tensorcomp.io.source import Extras, ReadOptions, Source
from tensorcomp.models import Model, load
from tensorcomp.observations import Axis, Observations
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.plans import make_plan
from tensorcomp.structures import parse_structure
from tensorcomp.structures.implicit.structure import list_positives
from tensorcomp.support.errors import require_flag, require_integer, require_number
from tensorcomp.support.files import read_format

DTYPES = {"float32": torch.float32, "float64": torch.float64}
# A matrix with too many gaps to list gets the top of each row, up to this size.
CELLS_RANKED_UNASKED = 10**9


def run(config: DictConfig) -> display.Run:
    options = cast(Options, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    folder, hydra = path_of(options["output"]), HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        folder /= str(hydra.job.num)
    inputs = [*(options["dataset"].get(name) for name in ("path", "mask")), options["queries"], options["model"]]
    require_flag("inspect", options["inspect"])
    require_integer("draws", options["draws"], at_least=0)
    if not options["inspect"]:
        results.check_folder(folder, options["overwrite"], [path_of(name) for name in inputs if name])
    metrics = _task(options, hydra.runtime.choices["dataset"])(options, folder)
    if metrics.get("status") == "stopped":  # by Ctrl-C, which should end a sweep too
        raise KeyboardInterrupt
    return display.Run(str(folder), tuple(hydra.overrides.task), metrics)


def _task(options: Options, dataset: str) -> Callable[[Options, Path], dict[str, Any]]:
    if dataset == "shards":
        return _shards
    if options["model"] and read_format(path_of(options["model"])) == kg.model.MODEL_FILE.format:
        return links.answer
    if options["model"]:
        return _answers
    return links.fit if dataset == "kg" else _completion


def _completion(options: Options, folder: Path) -> dict[str, Any]:
    extras = _extras(options)
    with _noting_warnings() as warned:
        with for_command_line():
            source: Source = build(options["dataset"])
        data = source.data
        display.show_source(source)
        if options["inspect"]:
            display.show_gaps(data)
            return {}
        solver = build_solver(options, data)
        if make_plan(
            solver, data, parse_structure(options["structure"])
        ).loss.positive_only:  # scores are for ranking, and do not belong among the values
            if options["mark"] or options["interval"] or options["draws"]:
                raise ValueError("positive-only data get scores to rank by, so mark, interval and draws do not apply")
            source = replace(source, data=list_positives(data), write=None, test=None)
        writers = _writers(options, source, extras)
        if options["draws"] and source.write is None:
            raise ValueError("there are too many cells to write, so there can be no draws")
        model = _fitted(options | {"bounds": options["bounds"] or source.bounds}, data, solver)
    metrics = results.measure(model, source)
    files = results.write_fit(folder, model, metrics) + results.write_all(folder, model, writers, extras)
    files += results.write_draws(folder, model, source, options["draws"], options["seed"])
    report.write(model, source.data, folder / results.REPORT, title_of(options), [*source.notes, *warned])
    display.show_result(model, metrics)
    display.show_files(
        [*files, folder / results.REPORT], unlisted=source.write is None and "valid_miss_rate" not in metrics
    )
    return metrics


def _writers(options: Options, source: Source, extras: Extras) -> results.Writers:
    data = source.data
    axes = data.axes or make_counting_axes(data.shape)
    writers = results.writers_for(source, extras) | _asked(options, axes, data)
    if not writers and data.order == 2 and math.prod(data.shape) <= CELLS_RANKED_UNASKED:
        return _asked(options | {"top": 10}, axes, data)
    return writers


def _shards(options: Options, folder: Path) -> dict[str, Any]:
    """No process has all the entries, so the first writes only the model and its figures."""
    refuse(options, "shards", "inspect", "draws", "mark", "interval", "queries", "top", "model")
    dataset = dict(options["dataset"])
    data = distributed.read(str(dataset.pop("path")), **dataset)
    solver, first = build_solver(options, data), torch.distributed.get_rank() == 0
    model = _fitted(options | ({} if first else {"logger": None}), data, None if solver == Auto() else solver)
    torch.distributed.destroy_process_group()
    metrics = results.describe(model, data)
    if first:
        display.line("Fit", "; ".join(str(model.summary).splitlines()))
        display.show_files(results.write_fit(folder, model, metrics))
    return metrics


def _fitted(options: Options, data: Observations, solver: Any) -> Model:
    if options["dtype"] not in DTYPES:
        raise ValueError(f"dtype must be float32 or float64, got {options['dtype']}")
    shared = {name: options[name] for name in SHARED}
    with progress_of(options) as progress:
        return complete(
            data,
            solver,
            **shared,
            progress=progress,
            dtype=DTYPES[options["dtype"]],
            bounds=options["bounds"],
            structure=options["structure"],
        )


def _answers(options: Options, folder: Path) -> dict[str, Any]:
    """From a saved model, with no fit. A FILE is taken for the queries."""
    if options["inspect"] or options["draws"]:
        raise ValueError("inspect and draws are not options beside model")
    model = load(path_of(options["model"]))
    options = options | {"queries": options["queries"] or options["dataset"].get("path")}
    if not (writers := _asked(options, model.axes, None)):
        raise ValueError("with model, give queries=FILE, a table of the labels to predict; or top=K")
    display.show_files(results.write_all(folder, model, writers, _extras(options)))
    return {}


def _extras(options: Options) -> Extras:
    require_flag("mark", options["mark"])
    if options["interval"] is not None:
        require_number("interval", options["interval"], above=0)
        if options["interval"] >= 1:
            raise ValueError(f"interval must be a level between 0 and 1, such as 0.9, got {options['interval']}")
    return Extras(options["mark"], options["interval"])


def _asked(options: Options, axes: tuple[Axis, ...], data: Observations | None) -> results.Writers:
    """The queries are read at once, so that a mistake in them costs no fit."""
    if options["queries"] is None and options["top"] is None:
        return {}
    from tensorcomp.io.tables import queries

    writers = (
        {} if options["top"] is None else {"top.csv": queries.top_of_rows(tuple(map(len, axes)), options["top"], data)}
    )
    if options["queries"] is not None:
        style = {name: options["dataset"].get(name) for name in ("day_first", "decimal", "encoding")}
        with for_command_line():
            suffix, write = queries.read_queries(path_of(options["queries"]), axes, ReadOptions(**style))
        writers[f"predictions{suffix}"] = write
    return writers


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    noted, show = [], warnings.showwarning

    def note(message: Warning | str, *where: Any, **more: Any) -> None:
        noted.append(f"warning: {message}")
        show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted
