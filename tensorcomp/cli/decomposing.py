"""The task `decompose`: components as CSV files, with a model and a report."""

import re
from dataclasses import asdict
from pathlib import Path

import pyarrow as pa

from tensorcomp.cli import config, display, results, splits
from tensorcomp.cli.config import Options
from tensorcomp.cli.results import Metrics
from tensorcomp.decomposition import decompose
from tensorcomp.decomposition.components import Components
from tensorcomp.io.tables.text_tables import format_cells, write_rows
from tensorcomp.planning.scoring import score_test
from tensorcomp.report.decompositions import write_decomposition
from tensorcomp.support.files import replace_atomically

NOT_TAKEN = (
    *("structure", "bounds", "checkpoint", "max_gap", "mark", "draws", "queries", "top", "exclude", "model"),
    *("below", "above", "features", "coordinates"),
)


def decompose_source(options: Options, folder: Path) -> Metrics:
    """Read a file or a bundled data set, decompose it, and write the factors, the model and the report."""
    _refuse_other_options(options)
    level = config.parse_extras(options).interval
    source = splits.open_source(options)
    display.show_source(source)
    if options["inspect"]:
        display.show_gaps(source.data)
        return {}
    loss = config.build_object(options["loss"]) if options["loss"].get("_target_") else None
    with config.track_fit(options) as arguments:
        del arguments["checkpoint"]
        arguments |= {name: options[name] for name in ("rank", "nonnegative")}
        arguments |= {"max_rank": options["solver"].get("max_rank"), "dtype": config.parse_dtype(options)}
        parts = decompose(source.data, loss=loss, **arguments)

    parts.model.save(folder / results.MODEL)
    score = None if source.test is None else score_test(parts.model, source.data, source.test)
    metrics = results.describe_fit(parts.model, source.data) | {"trials": [asdict(each) for each in parts.trials]}
    if score is not None:
        metrics |= {"test_error": score.error, "test_measure": score.measure}
    files = results.write_model(folder, parts.model) + results.write_metrics(folder, metrics)
    files += _write_factors(folder, parts, level)
    if not options["brief"]:
        title = config.get_title(options)
        write_decomposition(parts, source.data, folder / results.REPORT, title, source.notes, level)
        files.append(folder / results.REPORT)
    display.show_line("Model", f"rank {parts.rank}, in {parts.model.summary.seconds:.1f} s")
    for line in [*str(parts).splitlines(), *([] if score is None else [str(score)])]:
        display.show_line("", line)
    display.show_files(files)
    return metrics


def _refuse_other_options(options: Options) -> None:
    stray = [
        name for name in NOT_TAKEN if options[name] is not None and options[name] is not False and options[name] != 0
    ]
    stray += [group for group in ("solver", "regularizer") if options[group].get("_target_")]
    stray += [f"{group}.valid" for group in ("split", "dataset") if options[group]["valid"] is not None]
    if "inner" in options["loss"]:
        stray.append("loss=laplacian")
    if stray:
        raise ValueError(f"{stray[0]} is not an option for task=decompose")


def _write_factors(folder: Path, parts: Components, level: float | None) -> list[Path]:
    """Write the weights, and each mode's factor with its labels and any interval. Return the paths."""
    names = [f"component {number + 1}" for number in range(parts.rank)]
    tables = {results.WEIGHTS: {"component": pa.array(names), "weight": format_cells(parts.weights.cpu().numpy(), ".")}}
    matrices = {"": parts.factors}
    if level is not None:
        matrices[" low"], matrices[" high"] = parts.interval(level)
    for mode, axis in enumerate(parts.axes):
        columns = {axis.name: pa.array(map(str, axis.labels), pa.string())}
        for component, name in enumerate(names):
            for suffix, factors in matrices.items():
                columns[name + suffix] = format_cells(factors[mode][:, component].cpu().numpy(), ".")
        title = "" if axis.name == f"mode {mode}" else "-" + re.sub(r"\W+", "-", axis.name).strip("-")[:40]
        tables[f"factor-{mode}{title}.csv"] = columns
    for name, columns in tables.items():
        with replace_atomically(folder / name) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
            write_rows(stream, list(columns), list(columns.values()))
    return [folder / name for name in tables]
