"""What one run does: complete some data, fit a knowledge graph, or ask a saved model. Each task returns its metrics."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from tensorcomp import distributed, kg, report
from tensorcomp.cli import advice, config, display, results, splits
from tensorcomp.cli.config import Options, to_path
from tensorcomp.cli.results import Metrics, Writers
from tensorcomp.completion import complete
from tensorcomp.io.source import ReadOptions, Source, advise_for_command_line
from tensorcomp.kg.graph import get_tensor_shape
from tensorcomp.kg.queries import read_queries, write_answers
from tensorcomp.models import Model, load
from tensorcomp.models.long_gaps import parse_max_gap
from tensorcomp.models.variants import leave_empty
from tensorcomp.observations import Axis, Observations, get_axes
from tensorcomp.observations.axes import find_mode
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.plans import make_plan
from tensorcomp.planning.scoring import score_test
from tensorcomp.structures import parse_structure
from tensorcomp.structures.implicit.structure import list_positives
from tensorcomp.support.devices import find_device
from tensorcomp.support.errors import require_integer
from tensorcomp.support.files import read_format

TASKS = ("complete", "decompose")
# A matrix with too many gaps to list gets the top of each row. One with more cells than this would take too long.
MOST_CELLS_RANKED_UNASKED = 10**9
# The length of a ranking if `top` is not given, as in Hits@10.
DEFAULT_TOP = 10
SIDE_OPTIONS = ("features", "coordinates")
VALUE_OPTIONS = ("draws", "bounds", "mark", "interval", "max_gap", "below", "above")
NOT_FOR_GRAPHS = ("exclude", "structure", *VALUE_OPTIONS, *SIDE_OPTIONS)


def choose_task(options: Options) -> Callable[[Options, Path], Metrics]:
    """Return the task that the options ask for."""
    dataset = options["dataset"]
    is_graph = "negatives" in dataset
    if options["task"] not in TASKS:
        raise ValueError(f"task must be {' or '.join(TASKS)}, got {options['task']}")
    if options["task"] == "decompose":
        from tensorcomp.cli.decomposing import decompose_source  # which imports matplotlib

        if is_graph or "_target_" not in dataset:
            raise ValueError("task=decompose takes a file or a data set of values, and no graph or shards")
        return decompose_source
    if options["rank"] is not None or options["nonnegative"] is not False:
        raise ValueError("rank and nonnegative are options of task=decompose. To bound a fit, pass solver.max_rank.")
    if is_sharded(options):
        return _complete_shards
    if options["model"] and read_format(to_path(options["model"])) == kg.storage.MODEL_FILE.format:
        return _ask_graph_model
    if options["model"]:
        return _ask_model
    return _fit_graph if is_graph else _complete_source


def is_sharded(options: Options) -> bool:
    """Return whether the data set is shards, which several processes fit together."""
    return "_target_" not in options["dataset"] and "negatives" not in options["dataset"]


def _complete_source(options: Options, folder: Path) -> Metrics:
    """Read a file or a bundled data set, fit it, and write the completed data, the model and the report."""
    extras = config.parse_extras(options)
    with _record_warnings() as warned:
        source = splits.open_source(options)
        data = source.data
        display.show_source(source)
        if options["inspect"]:
            display.show_gaps(data)
            return {}
        solver = config.build_solver(options, data)
        is_ranking = make_plan(solver, data, parse_structure(options["structure"])).loss.positive_only
        if is_ranking:  # its scores do not belong among the values
            if options["mark"] or options["interval"] or options["draws"]:
                raise ValueError("positive-only data get scores to rank by, so mark, interval and draws do not apply")
            source = replace(source, data=list_positives(data), write=None)
        completions = {} if options["brief"] else results.make_source_writers(source, extras)
        answers = _choose_answer_writers(options, source.data, bool(completions) or options["brief"])
        if options["draws"] and source.write is None:
            raise ValueError("there are too many cells to write, so there can be no draws")
        _check_max_gap(options, source, solver)
        if not is_ranking and source.test is None:
            advice.warn_of_no_gaps(source, options, warned)
        if results.TOP in answers and not is_ranking:
            advice.warn_of_ranked_counts(data, options)
        held = {"valid": source.valid, "test": splits.select_known(source.test, data)}
        model = _fit_model(options | {"bounds": options["bounds"] or source.bounds}, data, solver, **held)

    files = results.write_model(folder, model)
    answered = results.write_all(folder, model, answers, extras)
    model = model.cpu()  # the rest is compared with the data, which are on the host
    empty = results.mark_cells_to_leave(model, data, options["max_gap"])
    score = None if source.test is None else score_test(model, data, source.test)
    metrics, remarks = results.measure_fit(model, source, score), []
    if empty is not None:
        metrics["left_empty"] = int(empty.count_nonzero())
        remarks = [advice.describe_empty_cells(metrics["left_empty"], data, options["max_gap"])]
    files += results.write_metrics(folder, metrics)
    files += results.write_all(folder, leave_empty(model, empty), completions, extras)
    files += answered
    files += results.write_draws(folder, model, source, options["draws"], options["seed"], empty)
    notes = [*source.notes, *warned, *remarks]
    if not options["brief"]:
        report.write(model, source.data, folder / results.REPORT, config.get_title(options), notes, score)
        files.append(folder / results.REPORT)
    display.show_structure(model.summary)
    display.show_result(model, metrics, score)
    for remark in remarks:
        display.show_line("Gaps", remark)
    display.show_files(files, unlisted=source.write is None and not is_ranking and not options["brief"])
    return metrics | results.trace_errors(model, score)


def _complete_shards(options: Options, folder: Path) -> Metrics:
    """Fit entries that several processes share. None has them all, so the first writes only the model and metrics."""
    config.refuse_options(
        options, "shards", "inspect", "draws", "mark", "interval", "queries", "top", "exclude", "model", "max_gap"
    )
    config.refuse_splits(options, "dataset=shards")
    dataset = {name: value for name, value in options["dataset"].items() if name not in splits.SPLIT_FILES}
    distributed.join_group(options["device"])
    data = distributed.read(str(dataset.pop("path")), **dataset)
    solver = config.build_solver(options, data)
    is_first = torch.distributed.get_rank() == 0
    if not is_first:
        options = options | {"logger": None}
    model = _fit_model(options, data, None if solver == Auto() else solver)
    torch.distributed.destroy_process_group()
    metrics = results.describe_fit(model, data)
    if is_first:
        display.show_structure(model.summary, is_sharded=True)
        display.show_result(model, metrics)
        display.show_files(results.write_model(folder, model) + results.write_metrics(folder, metrics))
    return metrics if is_first else {}


def _ask_model(options: Options, folder: Path) -> Metrics:
    """Answer queries from a saved model, with no fit. A bare FILE is the queries, and what `top` passes over."""
    if options["inspect"] or options["draws"] or options["max_gap"] is not None:
        raise ValueError("inspect, draws and max_gap are not options beside model")
    _refuse_structure(options)
    model = load(to_path(options["model"]))
    file = options["dataset"].get("path")
    options = options | {"queries": options["queries"] or file}
    if options["top"] is not None and options["exclude"] is None and file is not None:
        options |= {"exclude": file}
        display.show_line("Top", f"The cells that {file} lists are passed over.")
    writers = _make_answer_writers(options, model.axes, None)
    if not writers:
        raise ValueError("with model, give queries=FILE, a table of the labels to predict; or top=K")
    display.show_files(results.write_all(folder, model, writers, config.parse_extras(options)))
    return {}


def _fit_graph(options: Options, folder: Path) -> Metrics:
    """Fit a knowledge graph, evaluate the model, and answer any queries."""
    from tensorcomp.report.page import write_links

    config.refuse_options(options, "kg", *NOT_FOR_GRAPHS)
    if options["queries"] is None and options["top"] is not None:
        raise ValueError("for dataset=kg, top is the number of answers to each of queries=FILE")
    dataset = options["dataset"]
    graph, notes = splits.open_graph(options)
    display.show_line("Data", repr(graph))
    for note in notes:
        display.show_line("", note)
    if options["inspect"]:
        display.show_relations(graph)
        return {}
    top = _parse_top(options)
    queries = []
    if options["queries"] is not None:
        queries = read_queries(to_path(options["queries"]), bool(graph.times), dataset.get("encoding"))
    choice = config.build_link_solver(options, get_tensor_shape(graph))
    with config.track_fit(options) as arguments:
        model = kg.fit(graph, **choice, **arguments, negatives=dataset["negatives"])

    files = results.write_model(folder, model)
    scores = {"valid": kg.evaluate(model, graph, "valid")} if len(graph.valid) else {}
    relations = {}
    if len(graph.test):
        relations = kg.evaluate(model, graph, by_relation=True)
        scores["test"] = results.pool_relations(relations)
    metrics = {name: getattr(model.summary, name) for name in ("solver", "settings", "status", "seconds", "parameters")}
    metrics |= {f"{split}_{name}": value for split, each in scores.items() for name, value in each.items()}
    if "test" in scores:
        metrics["test_error"] = 1 - scores["test"]["mrr"]
    metrics["device"] = str(find_device(options["device"]))
    files += results.write_metrics(folder, metrics | scores.get("test", {}) | {"by_relation": relations})
    rows = scores | {f"test: {name}": each for name, each in relations.items()}
    if not options["brief"]:
        write_links(model, graph, rows, folder / results.REPORT, config.get_title(options))
        files.append(folder / results.REPORT)
    display.show_line("Fit", f"{model.summary}, on {metrics['device']}")
    for split, each in scores.items():
        display.show_line(split.title(), ", ".join(f"{name} {value:.4g}" for name, value in each.items()))
    if queries:
        write_answers(model, queries, top, folder / results.ANSWERS)
        files.append(folder / results.ANSWERS)
    display.show_files(files)
    curve = [(check.seconds, check.valid_mrr) for check in model.summary.history if check.valid_mrr is not None]
    return metrics | {"curve": curve, "curve_name": "validation MRR"}


def _ask_graph_model(options: Options, folder: Path) -> Metrics:
    """Answer queries from the saved model of a knowledge graph, with no fit."""
    _refuse_structure(options)
    config.refuse_options(options, "kg", "inspect", *NOT_FOR_GRAPHS)
    model = kg.load_model(to_path(options["model"]))
    name = options["queries"] or options["dataset"].get("path")
    if name is None:
        raise ValueError("with the model of a graph, give queries=FILE: facts that each have one label as ?")
    queries = read_queries(to_path(name), bool(model.times), options["dataset"].get("encoding"))
    write_answers(model, queries, _parse_top(options), folder / results.ANSWERS)
    display.show_files([folder / results.ANSWERS])
    return {}


def _refuse_structure(options: Options) -> None:
    config.refuse_splits(options, "model")
    for name in SIDE_OPTIONS:
        if options[name] is not None:
            raise ValueError(f"{name} is not an option beside model, which keeps those that it was fitted with")
    if options["structure"] is not None:
        raise ValueError("structure is not an option beside model, since a saved model is not fitted again")


def _parse_top(options: Options) -> int:
    if options["top"] is None:
        return DEFAULT_TOP
    require_integer("top", options["top"], at_least=1)
    return options["top"]


def _fit_model(options: Options, data: Observations, solver: Any, **held: Observations | None) -> Model:
    dtype = config.parse_dtype(options)
    sides = {name: _read_side_files(options, name, get_axes(data)) for name in SIDE_OPTIONS}
    with config.track_fit(options) as arguments:
        arguments |= held | sides | {"dtype": dtype, "bounds": options["bounds"], "structure": options["structure"]}
        return complete(data, solver, below=options["below"], above=options["above"], **arguments)


def _read_side_files(options: Options, name: str, axes: tuple[Axis, ...]) -> dict[Any, Any] | None:
    """Return the tables in the files that the option `features` or `coordinates` names, by their modes."""
    if options[name] is None:
        return None
    from tensorcomp.io.tables.side_files import read_side_table

    if not isinstance(options[name], dict):
        raise ValueError(f"{name} must give a file for each of some modes, as in {name}='{{0:{options[name]}}}'")
    with advise_for_command_line():
        return {
            mode: read_side_table(to_path(file), axes[find_mode(mode, axes, name)], _get_reading_style(options))
            for mode, file in options[name].items()
        }


def _get_reading_style(options: Options) -> ReadOptions:
    """Return those of the data set's options that hold for the run's other tables too."""
    return ReadOptions(**{name: options["dataset"].get(name) for name in ("day_first", "decimal", "encoding")})


def _check_max_gap(options: Options, source: Source, solver: Any) -> None:
    """Refuse a `max_gap` before the fit, as far as the options tell. Only the fit finds whether there is a time."""
    if options["max_gap"] is None:
        return
    parse_max_gap(options["max_gap"])
    if source.write is None:
        raise ValueError("max_gap applies to the completed file, and these data get none. Leave it out.")
    if not isinstance(solver, Auto) or options["structure"] == "tensor":
        raise ValueError("max_gap counts steps in time, and a plain tensor has none. Pass solver=auto structure=series")


def _choose_answer_writers(options: Options, data: Observations, is_completed: bool) -> Writers:
    """Return the writers of any answers. A matrix that gets neither those nor completed gets the top of each row."""
    writers = _make_answer_writers(options, get_axes(data), data)
    if not (writers or is_completed) and data.order == 2 and math.prod(data.shape) <= MOST_CELLS_RANKED_UNASKED:
        return _make_answer_writers(options | {"top": DEFAULT_TOP}, get_axes(data), data)
    return writers


def _make_answer_writers(options: Options, axes: tuple[Axis, ...], data: Observations | None) -> Writers:
    """Return the writers for `top` and `queries`. The queries are read at once, so that a mistake costs no fit."""
    if options["exclude"] is not None and options["top"] is None:
        raise ValueError("exclude is a file of the cells that top passes over, so it needs top=K")
    if options["queries"] is None and options["top"] is None:
        return {}
    from tensorcomp.io.tables import queries

    writers = {}
    style = _get_reading_style(options)
    if options["exclude"] is not None:
        with advise_for_command_line():
            data = _join_positions(queries.read_seen_cells(to_path(options["exclude"]), axes, style), data)
    if options["top"] is not None:
        writers[results.TOP] = queries.make_top_writer(tuple(map(len, axes)), options["top"], data)
    if options["queries"] is not None:
        with advise_for_command_line():
            suffix, write = queries.read_queries(to_path(options["queries"]), axes, style)
        writers[f"predictions{suffix}"] = write
    return writers


def _join_positions(seen: Observations, data: Observations | None) -> Observations:
    """Return entries at the positions of both. Their values mean nothing."""
    if data is None:
        return seen
    return Observations(torch.cat([seen.indices, data.indices], 1).unique(dim=1), None, data.shape)


@contextmanager
def _record_warnings() -> Iterator[list[str]]:
    """Yield a list that gets a line for each warning in the block. The warnings are still shown."""
    lines = []
    show = warnings.showwarning

    def record(message: Warning | str, *where: Any, **more: Any) -> None:
        lines.append(f"warning: {message}")
        show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield lines
