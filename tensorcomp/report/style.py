"""The colours, the layout and the labels that all the plots share."""

import math
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from tensorcomp.observations import Axis

BLUE = "#2166ac"  # what was observed
ORANGE = "#e07b1a"  # what was filled
GREY = "#8a8f98"
INK = "#30343b"
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#999999")
# In inches: about the width of the page's text.
WIDTH = 9.0
# Longer labels of ticks would run into each other.
LONGEST_LABEL = 18
# Fewer slices than this each get a dot.
FEW_SLICES = 30


def make_figure(height: float) -> Figure:
    """Return an empty figure of the report's width, and of this height in inches."""
    return Figure(figsize=(WIDTH, height), dpi=110, layout="constrained")


def make_panels(count: int, columns: int, row_height: float) -> tuple[Figure, list[Any]]:
    """Return a figure with a grid of `count` panels, and the panels row by row."""
    rows = math.ceil(count / columns)
    figure = make_figure(row_height * rows)
    grid = figure.add_gridspec(rows, columns)
    return figure, [style_panel(figure.add_subplot(grid[number])) for number in range(count)]


def style_panel(panel: Any) -> Any:
    """Give a panel the report's colours, and return it."""
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[:].set_color(GREY)
    panel.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=8)
    panel.set_prop_cycle(color=COLOURS)
    return panel


def set_log_scale(panel: Any) -> None:
    """Make the vertical axis logarithmic, with few ticks and plain numbers, since formulas are slow to draw."""
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 30 * low else (1, 2, 5), numticks=5))
    panel.yaxis.set_major_formatter("{x:.3g}")
    panel.minorticks_off()


def set_title(panel: Any, text: str) -> None:
    """Write a title above a panel."""
    panel.set_title(clean_text(text, 110), loc="left", fontsize=9.5, color=INK)


def name_side(side: Any, text: str) -> None:
    """Write a name along a panel's `xaxis` or `yaxis`."""
    side.set_label_text(clean_text(text, 50), fontsize=9, color=INK)


def label_side(side: Any, axis: Axis, ticks: int = 4) -> None:
    """Put a mode's name and labels on one side of a panel whose coordinates are indices."""

    def format_tick(index: float, _: int) -> str:
        return clean_text(axis.labels[int(index)]) if 0 <= index < len(axis) else ""

    side.set_major_locator(MaxNLocator(ticks, integer=True))
    side.set_major_formatter(FuncFormatter(format_tick))
    name_side(side, axis.name)


def choose_line(axis: Axis) -> str:
    """Return matplotlib's format for values along a mode. Names have no order for a line to follow."""
    if axis.kind in ("text", "variable") and len(axis) >= FEW_SLICES:
        return "."
    return ".-" if len(axis) < FEW_SLICES else "-"


def add_legend(figure: Figure, panel: Any) -> None:
    """Put one panel's legend in a row below the whole figure."""
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), fontsize=8, frameon=False)


def clean_text(text: object, longest: int = LONGEST_LABEL) -> str:
    """Return the text printable, shortened, and with no dollar sign that matplotlib would take for a formula."""
    printable = "".join(filter(str.isprintable, str(text)))
    if len(printable) > longest:
        printable = printable[: longest - 1] + "\u2026"
    return printable.replace("$", r"\$")
