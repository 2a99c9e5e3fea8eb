"""The plots and the page of a decomposition."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy import ndarray

from tensorcomp.decomposition.components import Components, format_trial, list_trial_headings
from tensorcomp.observations import Axis, Observations, get_pattern
from tensorcomp.report import style
from tensorcomp.report.page import write_page
from tensorcomp.report.plots import MOST_MODES, MOST_POINTS
from tensorcomp.support.errors import require_instance

# More rows than this would not be read.
MOST_COMPONENTS = 20
# A mode of at most so many slices gets bars. So does one of more names, for the largest of its numbers.
MOST_BARS = 12
ROW_HEIGHT = 1.35


def components(parts: Components, level: float | None = None) -> Figure:
    """Plot a decomposition, with a row for each component and a column for each mode.

    A mode of many names shows only the slices that count most in each component.

    Args:
        parts: from `decompose`.
        level: that of an interval to draw around each factor, such as 0.9. None draws none.

    Returns:
        A figure of up to twenty components and six modes.

    Raises:
        TypeError: if `parts` are not from `decompose`.

    Example:
        >>> len(tc.report.components(tc.decompose(x, rank=1)).axes)
        2
    """
    require_instance("parts", parts, Components, "what decompose returns")
    modes = [mode for mode, axis in enumerate(parts.axes) if len(axis) > 1][:MOST_MODES] or [0]
    rows = min(parts.rank, MOST_COMPONENTS)
    has_names = any(_has_names(parts.axes[mode]) for mode in modes)
    figure, panels = style.make_panels(
        rows * len(modes), len(modes), ROW_HEIGHT * (1.5 if has_names else 1) + 0.5 / rows
    )
    lows, highs = (parts.factors, parts.factors) if level is None else parts.interval(level)
    for number, panel in enumerate(panels):
        component, mode = number // len(modes), modes[number % len(modes)]
        columns = np.stack([each[mode][:, component].cpu().numpy() for each in (parts.factors, lows, highs)])
        _plot_column(panel, parts.axes[mode], columns, style.COLOURS[component % len(style.COLOURS)])
        if component == 0:
            style.set_title(panel, parts.axes[mode].name)
        if mode == modes[0]:
            panel.set_ylabel(f"{component + 1}: {float(parts.weights[component]):.3g}", fontsize=9, color=style.INK)
    return figure


def plot_ranks(parts: Components) -> Figure:
    """Plot each figure of the search against the rank."""
    curves: dict[str, list[Any]] = {
        "Share unexplained": [max(1 - trial.fit, 1e-9) for trial in parts.trials],
        "Split-half agreement": [trial.agreement for trial in parts.trials],
        "Core consistency, %": [trial.core_consistency and max(trial.core_consistency, 0) for trial in parts.trials],
        f"Held-out {parts.model.summary.measure}": [trial.valid_error for trial in parts.trials],
    }
    curves = {title: heights for title, heights in curves.items() if None not in heights}
    figure, panels = style.make_panels(len(curves), len(curves), 2.1)
    for panel, (title, heights) in zip(panels, curves.items(), strict=True):
        panel.axvline(parts.rank, color=style.ORANGE, linewidth=1)
        panel.plot([trial.rank for trial in parts.trials], heights, ".-", color=style.BLUE)
        panel.xaxis.get_major_locator().set_params(integer=True)
        style.set_title(panel, title)
        style.name_side(panel.xaxis, "rank")
    style.set_log_scale(panels[0])
    return figure


def write_decomposition(
    parts: Components, data: Observations, path: os.PathLike[str], title: str, notes: Sequence[str], level: float | None
) -> None:
    """Write the report on a decomposition of the entries."""
    write_page(
        path,
        "decomposition.html",
        title=title,
        parts=parts,
        chosen=next(trial for trial in parts.trials if trial.rank == parts.rank),
        data=data,
        empty_slices=[int((get_pattern(data).count_slice_entries(mode) == 0).sum()) for mode in range(data.order)],
        notes=notes,
        level=level,
        headings=list_trial_headings(parts),
        rows=[format_trial(trial, parts.rank) for trial in parts.trials],
        figures={"components": components(parts, level), "ranks": plot_ranks(parts) if parts.trials[1:] else None},
    )


def _has_names(axis: Axis) -> bool:
    return axis.kind in ("text", "variable") and not isinstance(axis.labels, range)


def _plot_column(panel: Any, axis: Axis, columns: ndarray, colour: str) -> None:
    """Plot a factor's column and the ends of its interval, which are the rows of `columns`."""
    panel.axhline(0, color=style.GREY, linewidth=0.5)
    if len(axis) > MOST_BARS and not _has_names(axis):
        shown = np.arange(0, len(axis), math.ceil(len(axis) / MOST_POINTS))
        panel.fill_between(shown, *columns[1:, shown], color=colour, alpha=0.3, linewidth=0)
        panel.plot(shown, columns[0, shown], color=colour, linewidth=1.2)
        style.label_side(panel.xaxis, axis, 3)
        style.name_side(panel.xaxis, "")
        return
    shown = np.arange(len(axis))
    if len(axis) > MOST_BARS:
        shown = np.argsort(-np.abs(columns[0]), kind="stable")[:MOST_BARS]
    values, lows, highs = columns[:, shown]
    panel.bar(range(len(shown)), values, color=colour, width=0.7)
    panel.vlines(range(len(shown)), lows, highs, color=style.INK, linewidth=1)
    labels = [style.clean_text(axis.labels[int(place)], 10) for place in shown]
    panel.set_xticks(range(len(shown)), labels, rotation=90 if sum(map(len, labels)) > 24 else 0)
