"""What a run prints."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from tensorcomp import kg
from tensorcomp.engine import monitor
from tensorcomp.io.source import Source
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL
from tensorcomp.kg.watch import Check
from tensorcomp.models import Model
from tensorcomp.models.summary import Record, Summary
from tensorcomp.observations import Observations, get_axes, get_pattern
from tensorcomp.planning.scoring import TestScore
from tensorcomp.report.errors import format_ratio, list_trials

# `inspect` lists this many columns, so that a wide matrix does not flood the terminal.
MOST_COLUMNS = 200
OTHER_TEST_SCORES = {"test_mae": "MAE", "test_relative_error": "relative error", "test_psnr": "PSNR"}
# The scores in the printed table of a sweep. Its files have them all.
SWEEP_SCORES = ("valid_error", "valid_auc", "valid_mrr", "test_error", "test_psnr", "test_auc", "test_mrr")


def show_source(source: Source) -> None:
    """Print the shape and the density of what was read, and the reader's notes."""
    data = source.data
    shape = " x ".join(map(str, data.shape))
    show_line("Data", f"{shape}, {data.count:,} entries observed ({100 * data.density:.3g}%)")
    for note in source.notes:
        show_line("", note)


def show_gaps(data: Observations) -> None:
    """Print each column's kind and gaps, and each other mode's empty slices."""
    for mode, axis in enumerate(get_axes(data)):
        counts = get_pattern(data).count_slice_entries(mode).tolist()
        cells = math.prod(data.shape) // len(axis)
        if axis.variables is None:
            show_line("Mode", f"{axis.name}: {len(axis):,} slices, {counts.count(0):,} with no entry")
            continue
        for label, variable, count in zip(axis.labels[:MOST_COLUMNS], axis.variables, counts, strict=False):
            levels = f" of {len(variable.levels):,} levels" if variable.levels else ""
            show_line("Column", f"{label}: {variable.name}{levels}, {cells - count:,} gaps ({1 - count / cells:.0%})")
        if len(axis) > MOST_COLUMNS:
            show_line("", f"and {len(axis) - MOST_COLUMNS:,} more columns")


def show_relations(graph: kg.Graph) -> None:
    """Print the commonest relations with their training facts, and how many other facts have an entity with none."""
    counts = graph.train[:, RELATION].bincount(minlength=len(graph.relations))
    for number in counts.argsort(descending=True, stable=True)[:MOST_COLUMNS].tolist():
        facts = graph.train[graph.train[:, RELATION] == number]
        heads, tails = (len(facts[:, column].unique()) for column in (HEAD, TAIL))
        show_line("Relation", f"{graph.relations[number]}: {len(facts):,} facts, {heads:,} heads, {tails:,} tails")
    if len(counts) > MOST_COLUMNS:
        show_line("", f"and {len(counts) - MOST_COLUMNS:,} more relations")
    degrees = graph.train[:, [HEAD, TAIL]].flatten().bincount(minlength=len(graph.entities))
    for name, facts in (("Valid", graph.valid), ("Test", graph.test)):
        unseen = int((degrees[facts[:, [HEAD, TAIL]]] == 0).any(1).sum())
        show_line(name, f"{len(facts):,} facts, of which {unseen:,} have an entity that is in no training fact")


@contextmanager
def show_progress() -> Iterator[monitor.Progress | None]:
    """Yield a callback that shows each iteration in a bar, or None if standard error is not a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    columns = BarColumn(12), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting (the first run compiles the kernels)", total=None)
        yield lambda record: bar.update(task, description=_describe_step(record))


def _describe_step(record: Record | Check) -> str:
    """Return where a fit has got to. The record's errors are left out, since they are not the one that is stated."""
    if isinstance(record, Check):
        return str(record)
    what = record.method or f"strength {record.strength:.3g}"
    return f"{record.phase} {record.iteration}  {what}  ranks {record.ranks}"


def show_structure(summary: Summary, is_sharded: bool = False) -> None:
    """Print in one line what the data were taken for, and who decided that."""
    text = f"The data were taken for {summary.structure_words or summary.structure}"
    if summary.structure_given:
        show_line("", f"{text}, as structure= said.")
    elif is_sharded:
        show_line("", f"{text}, as shards always are.")
    elif summary.solver != "Auto":
        show_line("", f"{text}, by {summary.solver}.")
    else:
        show_line("", f"{text}. That was inferred, and structure= overrules it.")


def show_result(model: Model, metrics: dict[str, Any], test: TestScore | None = None) -> None:
    """Print how the fit went, the summary's error, how filling with the mean compares, and any test error."""
    summary = model.summary
    show_line("Model", f"{summary.solver}, ranks {model.ranks}")
    status = summary.status.replace("_", " ")
    show_line("Fit", f"{status} after {summary.iterations} iterations, {summary.seconds:.1f} s on {summary.device}")
    for method, multiple, fate in list_trials(summary.trials):
        show_line("", f"{method:18} {multiple and f'{multiple} the best error':27} {fate}")
    for note in summary.notes:
        show_line("", note)
    show_line("Error", summary.describe_error())
    if (ratio := metrics.get("mean_fill_ratio")) is not None:
        show_line("", f"On the same held-out entries, filling with the mean errs {format_ratio(ratio, 1)} as much.")
    if test is not None:
        show_line("", str(test))
    if others := [f"{title} {metrics[name]:.4g}" for name, title in OTHER_TEST_SCORES.items() if name in metrics]:
        show_line("", f"On those: {', '.join(others)}.")
    if "outliers" in metrics:
        show_line("", f"{metrics['outliers']:,} entries are outliers")


def show_files(files: list[Path], unlisted: bool = False) -> None:
    """Print the files that were written. If the gaps are `unlisted`, say how to ask for some."""
    show_line("Wrote", f"{files[0].parent}: {', '.join(file.name for file in files)}")
    if unlisted:
        advice = "Choose some with queries=FILE, top=K, or rows with empty values."
        show_line("", f"There are too many cells to list. {advice}")


def show_sweep(rows: Sequence[dict[str, Any]]) -> None:
    """Print a table with one row for each run, and the options that tell it from the others."""
    shared = set.intersection(*(set(row["options"].items()) for row in rows))
    runs = [row.get("metrics", {}) | {"status": row["status"]} for row in rows]
    names = ["solver", "ranks", *SWEEP_SCORES, "seconds", "status"]
    names = [name for name in names if any(run.get(name) is not None for run in runs)]
    table = Table("output", "options", *names, box=box.SIMPLE_HEAD)
    for row, run in zip(rows, runs, strict=True):
        values = ("" if run.get(name) is None else run[name] for name in names)
        cells = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in values)
        own = (f"{name}={value}" for name, value in row["options"].items() if (name, value) not in shared)
        table.add_row(row["folder"], " ".join(own), *cells)
    Console(width=400, markup=False).print(table)


def show_line(label: str, text: str) -> None:
    """Print a labelled line without its control characters, since the data's labels could hold terminal commands."""
    print(f"{label:6} {''.join(filter(str.isprintable, text))}", flush=True)
