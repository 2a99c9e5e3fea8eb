"""What a run prints."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from tensorcomp.cli.results import COMPLETED
from tensorcomp.io.source import Source
from tensorcomp.models import Model
from tensorcomp.solvers import monitor


def show_source(source: Source) -> None:
    data = source.data
    _line("Data", f"{' x '.join(map(str, data.shape))}, {data.count:,} entries observed ({100 * data.density:.3g}%)")
    for note in source.notes:
        _line("", note)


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


def show_result(model: Model, metrics: dict[str, Any], files: list[Path]) -> None:
    summary = model.summary
    _line("Model", f"{summary.solver}, ranks {model.ranks}")
    _line("Fit", f"{summary.status.replace('_', ' ')} after {summary.iterations} iterations, {summary.seconds:.1f} s")
    for remark in (*summary.trials, *summary.notes):
        _line("", str(remark))
    plain = "log_loss" if "valid_auc" in metrics else "rmse"
    held_out = metrics.get(f"test_{plain}", summary.valid_error)
    measure = "RMSE" if "test_rmse" in metrics else summary.measure
    error = f"{summary.train_error:.4g} on the fitted" if held_out is None else f"{held_out:.4g} on held-out"
    _line("Error", f"{measure} {error} entries; filling with the mean gives {metrics[f'mean_fill_{plain}']:.4g}")
    if (area := metrics.get("test_auc", summary.valid_auc)) is not None:
        _line("", f"AUC {area:.4f}")
    if "outliers" in metrics:
        _line("", f"{metrics['outliers']:,} entries are outliers")
    _line("Wrote", f"{files[0].parent}: {', '.join(file.name for file in files)}")
    if not any(file.name.startswith(COMPLETED) for file in files):
        _line("", "There are too many cells to list. Add rows with empty values for those that you need.")


def _line(label: str, text: str) -> None:
    print(f"{label:6} {text}", flush=True)
