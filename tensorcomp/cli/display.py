"""What a run prints."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from tensorcomp.engine import monitor
from tensorcomp.io.source import Source
from tensorcomp.models import Model
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.observations.axes import make_counting_axes

MOST_COLUMNS = 200


class Run(NamedTuple):
    folder: str
    overrides: tuple[str, ...]
    metrics: dict[str, Any]


def show_source(source: Source) -> None:
    data = source.data
    line("Data", f"{' x '.join(map(str, data.shape))}, {data.count:,} entries observed ({100 * data.density:.3g}%)")
    for note in source.notes:
        line("", note)


def show_gaps(data: Observations) -> None:
    """Each column's kind and gaps; or for an array, each mode's."""
    axes = data.axes or make_counting_axes(data.shape)
    for mode, axis in enumerate(axes):
        counts, cells = get_pattern(data).count_slice_entries(mode).tolist(), math.prod(data.shape) // len(axis)
        if axis.variables is None:
            line("Mode", f"{axis.name}: {len(axis):,} slices, {counts.count(0):,} with no entry")
            continue
        for label, variable, count in zip(axis.labels[:MOST_COLUMNS], axis.variables, counts, strict=False):
            levels = f" of {len(variable.levels):,} levels" if variable.levels else ""
            line("Column", f"{label}: {variable.name}{levels}, {cells - count:,} gaps ({1 - count / cells:.0%})")
        if len(axis) > MOST_COLUMNS:
            line("", f"and {len(axis) - MOST_COLUMNS:,} more columns")


@contextmanager
def progress_bar() -> Iterator[monitor.Progress | None]:
    """A callback that shows each iteration, if standard error is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    columns = BarColumn(12), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting (the first run compiles the kernels)", total=None)
        yield lambda record: bar.update(task, description=str(record))


def show_result(model: Model, metrics: dict[str, Any]) -> None:
    summary = model.summary
    line("Model", f"{summary.solver}, ranks {model.ranks}")
    line("Fit", f"{summary.status.replace('_', ' ')} after {summary.iterations} iterations, {summary.seconds:.1f} s")
    for remark in (*summary.trials, *summary.notes):
        line("", str(remark))
    plain = "log_loss" if "valid_auc" in metrics else "rmse"
    held_out = metrics.get(f"test_{plain}", summary.valid_error)
    measure = "RMSE" if "test_rmse" in metrics else summary.measure
    error = f"{summary.train_error:.4g} on the fitted" if held_out is None else f"{held_out:.4g} on held-out"
    simple = metrics.get(f"mean_fill_{plain}")
    comparison = "" if simple is None else f"; filling with the mean gives {simple:.4g}"
    line("Error", f"{measure} {error} entries{comparison}")
    if (area := metrics.get("test_auc", summary.valid_auc)) is not None:
        line("", f"AUC {area:.4f}")
    if "outliers" in metrics:
        line("", f"{metrics['outliers']:,} entries are outliers")


def show_files(files: list[Path], unlisted: bool = False) -> None:
    line("Wrote", f"{files[0].parent}: {', '.join(file.name for file in files)}")
    if unlisted:
        line("", "There are too many cells to list. Choose some with queries=FILE, top=K, or rows with empty values.")


def show_sweep(runs: Sequence[Run]) -> None:
    """One row for each run, with the options that tell it from the others."""
    shared = set.intersection(*(set(run.overrides) for run in runs))
    scores = [name for run in runs for name in run.metrics if re.match("(valid|test)_(?!hits@3|mean_rank)", name)]
    names = [
        name
        for name in ("solver", "ranks", *dict.fromkeys(scores), "seconds")
        if any(name in run.metrics for run in runs)
    ]
    table = Table("output", "options", *names, box=box.SIMPLE_HEAD)
    for run in runs:
        cells = (f"{cell:.4g}" if isinstance(cell := run.metrics.get(name, ""), float) else str(cell) for name in names)
        table.add_row(run.folder, " ".join(each for each in run.overrides if each not in shared), *cells)
    Console(width=400, markup=False).print(table)


def line(label: str, text: str) -> None:
    print(f"{label:6} {''.join(filter(str.isprintable, text))}", flush=True)  # a label could hold terminal commands
