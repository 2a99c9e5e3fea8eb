"""What all the plots share."""

import math
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from tensorcomp.observations import Axis

BLUE, ORANGE, GREY, INK = "#2166ac", "#e07b1a", "#8a8f98", "#30343b"
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#999999")
WIDTH = 9.0
LONGEST_LABEL = 18


def blank(height: float) -> Figure:
    """An empty figure of the report's width."""
    return Figure(figsize=(WIDTH, height), dpi=110, layout="constrained")


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Any]]:
    """`height` is that of a row, in inches."""
    figure = blank(height * (rows := math.ceil(count / columns)))
    grid = figure.add_gridspec(rows, columns)
    return figure, [dressed(figure.add_subplot(grid[number])) for number in range(count)]


def dressed(panel: Any) -> Any:
    """The panel, in the report's colours."""
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[:].set_color(GREY)
    panel.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=8)
    panel.set_prop_cycle(color=COLOURS)
    return panel


def logarithmic(panel: Any) -> None:
    """Makes the vertical axis so, with few ticks and plain numbers, as formulas are slow to draw."""
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 30 * low else (1, 2, 5), numticks=5))
    panel.yaxis.set_major_formatter("{x:.3g}")
    panel.minorticks_off()


def title(panel: Any, text: str) -> None:
    panel.set_title(plain(text, 110), loc="left", fontsize=9.5, color=INK)


def name(side: Any, text: str) -> None:
    side.set_label_text(plain(text, 50), fontsize=9, color=INK)


def label(side: Any, axis: Axis, ticks: int = 4) -> None:
    """Puts the mode's labels on one side of a panel whose coordinates are indices."""
    side.set_major_locator(MaxNLocator(ticks, integer=True))
    side.set_major_formatter(FuncFormatter(lambda at, _: plain(axis.labels[int(at)]) if 0 <= at < len(axis) else ""))
    name(side, axis.name)


def plain(text: object, longest: int = LONGEST_LABEL) -> str:
    """Shortened, and with no dollar sign that matplotlib would take for a formula."""
    whole = "".join(filter(str.isprintable, str(text)))
    return (whole if len(whole) <= longest else whole[: longest - 1] + "\u2026").replace("$", r"\$")
