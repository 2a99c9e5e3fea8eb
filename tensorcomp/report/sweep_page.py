"""The report on a sweep: its table, and the curves of the test error against time."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from tensorcomp.report import style
from tensorcomp.report.page import write_page
from tensorcomp.report.sweep_table import Run, SweepTable, describe_setting
from tensorcomp.support.files import write_atomically

# More panels than this could not be read on a page.
MOST_PANELS = 12
# With the colours, these tell 32 methods apart.
DASHES = ("-", "--", ":", "-.")
# The vertical axis ends at this multiple of the largest final error, unless the errors fall by more than the next.
HEADROOM = 2.0
STEEP_FALL = 30.0


def write_sweep(table: SweepTable, runs: Sequence[Run], page: Path, figure_file: Path) -> bool:
    """Write the page, and the curves as a PDF file too. Return whether any run has a curve."""
    figure = plot_curves(table, runs)
    failures = [(number, run) for number, run in enumerate(runs) if run.reason]
    title = "Results of a sweep"
    write_page(page, "sweep.html", title=title, table=table, runs=runs, failures=failures, figure=figure)
    if figure is None:
        return False
    stream = io.BytesIO()
    figure.savefig(stream, format="pdf", metadata={"Creator": None, "Producer": None, "CreationDate": None})
    with write_atomically(figure_file) as file:
        file.write(stream.getvalue())
    return True


def plot_curves(table: SweepTable, runs: Sequence[Run]) -> Figure | None:
    """Plot a panel for each column of the table, with a line for each run. A method's repeats share its colour."""
    traced = [run for run in runs if run.metrics.get("curve")]
    columns = [each for each in table.columns if any(run.get_setting(table.column_names) == each for run in traced)]
    columns = columns[:MOST_PANELS]
    if not columns:
        return None
    figure, panels = style.make_panels(len(columns), min(len(columns), 2 if len(columns) in (2, 4) else 3), 3.3)
    lines = {}
    for panel, column in zip(panels, columns, strict=True):
        own = [run for run in traced if run.get_setting(table.column_names) == column]
        for run in own:
            row = run.get_setting(table.row_names)
            dash, colour = divmod(table.rows.index(row), len(style.COLOURS))
            look = {"color": style.COLOURS[colour], "linestyle": DASHES[dash % len(DASHES)], "linewidth": 1.1}
            seconds, errors = zip(*run.metrics["curve"], strict=True)
            (lines[row],) = panel.plot(seconds, errors, **look, alpha=0.85, marker="o", markersize=3, markevery=[-1])
        _scale_panel(panel, [run.metrics["curve"] for run in own])
        style.set_title(panel, describe_setting(table.column_names, column))
        style.name_side(panel.xaxis, "seconds")
        style.name_side(panel.yaxis, own[0].metrics.get("curve_name", "test error"))
    if len(lines) > 1:
        rows = [row for row in table.rows if row in lines]
        labels = [style.clean_text(describe_setting(table.row_names, row), 40) for row in rows]
        handles = [lines[row] for row in rows]
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(rows), 3), fontsize=8, frameon=False)
    return figure


def _scale_panel(panel: Any, curves: Sequence[Sequence[Sequence[float]]]) -> None:
    """Show the ends of the curves, where methods differ. Time is logarithmic if they take very different times."""
    errors = [error for curve in curves for _, error in curve]
    least, ends = min(errors), [curve[-1] for curve in curves]
    if max(errors) > STEEP_FALL * least > 0:
        style.set_log_scale(panel)
    elif max(errors) > (top := HEADROOM * max(error for _, error in ends) - least / 2) > least:
        panel.set_ylim(least - (top - least) / 20, top)
    if max(seconds for seconds, _ in ends) > 5 * min(seconds for seconds, _ in ends):
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.minorticks_off()
