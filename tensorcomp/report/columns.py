"""How well each column of a table is filled, and how its fills are distributed."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy import ndarray

from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, densify
from tensorcomp.observations.kinds import Boolean, Categorical, Empty, Kind
from tensorcomp.report import style

MOST_ROWS, MOST_PANELS, MOST_LEVELS, MOST_FILLS = 100, 12, 8, 20_000
# A column can be predicted if its error is below this share of the simple one, on at least so many held-out cells.
PREDICTABLE, FEWEST_HELD_OUT = 0.97, 5


class Score(NamedTuple):
    """Of one column, as text."""

    column: str
    kind: str
    gaps: str
    error: str
    simple: str  # by the mean, or the commonest level
    remark: str


def has_columns(model: Model) -> bool:
    return len(model.shape) == 2 and model.shape[1] > 1 and model.axes[1].variables is not None


def scores(model: Model, data: Observations) -> list[Score]:
    """RMSE in the column's own units, or for a category the share that is right."""
    axis, table = model.axes[1], densify(data).numpy()
    sample = [each.cpu().numpy() for each in get_parts(model).calibration.sample]
    found = []
    for place, variable in enumerate((axis.variables or ())[:MOST_ROWS]):
        known = table[~np.isnan(table[:, place]), place]
        texts = "", "", "not fitted"
        if _is_fitted(variable):
            own = sample[0][1] == place if sample else np.zeros(0, bool)
            texts = "", "", "too few held-out cells to tell" if len(known) < len(table) else ""
            if own.sum() >= FEWEST_HELD_OUT:
                texts = _compared(variable, known, sample[1][own], sample[2][own])
        gaps = f"{len(table) - len(known):,}" if len(known) or variable == Empty() else ""
        found.append(Score(str(axis.labels[place]), variable.name, gaps, *texts))
    return found


def distributions(model: Model, data: Observations) -> Figure | None:
    """The observed values beside the filled ones, for the columns with the most gaps. None if there is no gap."""
    axis, table = model.axes[1], densify(data).numpy()
    variables, gaps = axis.variables or (), np.isnan(table)
    places = [place for place in np.argsort(-gaps.sum(0), kind="stable").tolist() if _is_fitted(variables[place])]
    places = sorted(place for place in places[:MOST_PANELS] if gaps[:, place].any())
    if not places:
        return None
    figure, panels = style.panels(len(places), min(len(places), 3), 1.9 + 0.3 / len(places))
    for panel, place in zip(panels, places, strict=True):
        rows = np.flatnonzero(gaps[:, place])
        rows = rows[:: -(-len(rows) // MOST_FILLS)]
        filled = model.predict(np.stack([rows, np.full_like(rows, place)])).cpu().numpy()
        _histograms(panel, variables[place], table[~gaps[:, place], place], filled)
        style.title(panel, style.plain(axis.labels[place], 34))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, fontsize=8, frameon=False
    )
    return figure


def _is_fitted(variable: Kind) -> bool:
    return variable.is_quantity or isinstance(variable, Boolean | Categorical)


def _has_levels(variable: Kind) -> bool:
    return variable.is_discrete


def _compared(variable: Kind, known: ndarray, actual: ndarray, predicted: ndarray) -> tuple[str, str, str]:
    if _has_levels(variable):
        commonest = np.bincount(known.astype(int)).argmax()
        ours, simple = (float(np.mean(np.round(each) != actual.round())) for each in (predicted, commonest))
        texts = f"{1 - ours:.0%} right", f"{1 - simple:.0%} right"
    else:
        ours, simple = (float(np.sqrt(np.mean((each - actual) ** 2))) for each in (predicted, known.mean()))
        texts = f"RMSE {ours:.3g}", f"RMSE {simple:.3g}"
    return *texts, "" if ours < PREDICTABLE * simple else "cannot be predicted"


def _histograms(panel: Any, variable: Kind, observed: ndarray, filled: ndarray) -> None:
    looks = (observed, style.BLUE, "observed"), (filled, style.ORANGE, "filled")
    if _has_levels(variable):
        names = variable.levels or ("no", "yes")
        levels = np.sort(np.argsort(-np.bincount(observed.astype(int), minlength=len(names)))[:MOST_LEVELS])
        for offset, (values, colour, label) in zip((-0.2, 0.2), looks, strict=True):
            shares = [np.mean(values.round() == level) for level in levels]
            panel.bar(np.arange(len(levels)) + offset, shares, 0.4, color=colour, label=label)
        panel.set_xticks(range(len(levels)), [style.plain(names[level], 30 // len(levels) + 1) for level in levels])
    else:
        low, high = np.quantile(observed, [0.005, 0.995])
        edges = np.linspace(low, high if high > low else low + 1, 26)
        for values, colour, label in looks:
            panel.hist(values.clip(edges[0], edges[-1]), edges, density=True, color=colour, alpha=0.6, label=label)
    panel.set_yticks([])
