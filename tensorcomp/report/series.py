"""Series over time with their fills and bands, and a close view of the longest gaps."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy import ndarray

from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Axis, Observations, densify
from tensorcomp.report import style

# The series that are shown, and the steps of each that are drawn at most.
SERIES, MOST_POINTS = 3, 3000
# A close view shows this many steps on either side of its gap, or the gap's length if that is more.
MARGIN = 24


def time_modes(model: Model) -> tuple[int, ...]:
    """The mode of time, or those of days and times of day. It is empty if the model has not used time."""
    local = get_parts(model).calibration.local
    modes = () if local is None else local.ordered_modes
    return modes if len(modes) == 1 or (modes and model.axes[modes[1]].kind == "time") else ()


def over_time(model: Model, data: Observations) -> Figure:
    """For the series with the longest gaps: all of each on the left, and its longest gap on the right."""
    modes, local = time_modes(model), get_parts(model).calibration.local
    assert local is not None
    others = [mode for mode in range(data.order) if mode not in modes]
    orders = [places.cpu().argsort(stable=True) for places in local.places]
    steps = torch.cartesian_prod(*orders).view(-1, len(modes)).T
    series = densify(data).permute(*modes, *others)[tuple(steps)].reshape(steps.shape[1], -1).T.numpy()
    labels = zip(
        *([model.axes[mode].labels[at] for at in own.tolist()] for mode, own in zip(modes, steps, strict=True)),
        strict=True,
    )
    axis = Axis(model.axes[modes[0]].name, tuple(" ".join(map(str, each)).replace("T", " ")[:16] for each in labels))

    gaps = [
        _longest_gap(np.isnan(each)) if _is_drawn(model, each, number) else (0, -1)
        for number, each in enumerate(series)
    ]
    shown = sorted(range(len(series)), key=lambda number: gaps[number][0] - gaps[number][1])[:SERIES]
    shown = [number for number in shown if gaps[number][1] >= 0] or shown[:1]
    figure, panels = style.panels(2 * len(shown), 2, 2.1 + 0.5 / len(shown))
    panels[0].get_gridspec().set_width_ratios([1.6, 1])
    for number, whole, close in zip(shown, panels[::2], panels[1::2], strict=True):
        indices = torch.zeros((data.order, steps.shape[1]), dtype=torch.int64)
        indices[list(modes)] = steps
        place = np.unravel_index(number, [data.shape[mode] for mode in others]) if others else ()
        for mode, index in zip(others, place, strict=True):
            indices[mode] = int(index)
        (begin, end), length = gaps[number], steps.shape[1]
        margin = max(MARGIN, end - begin)
        _draw(whole, model, series[number], indices, np.arange(length))
        _draw(close, model, series[number], indices, np.arange(max(begin - margin, 0), min(end + margin, length)))
        style.title(
            whole, ", ".join(str(model.axes[mode].labels[int(at)]) for mode, at in zip(others, place, strict=True))
        )
        style.title(close, f"Its longest gap, of length {max(end - begin, 0):,}")
        style.label(whole.xaxis, axis, 3)
        style.label(close.xaxis, axis, 2)
    figure.legend(
        *panels[1].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=8, frameon=False
    )
    return figure


def _is_drawn(model: Model, values: ndarray, number: int) -> bool:
    variables = model.axes[-1].variables
    return not np.isnan(values).all() and (variables is None or variables[number % len(variables)].is_quantity)


def _longest_gap(gaps: ndarray) -> tuple[int, int]:
    begins, ends = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2).T
    if len(begins) == 0:
        return 0, 0
    longest = int((ends - begins).argmax())
    return int(begins[longest]), int(ends[longest])


def _draw(panel: Any, model: Model, observed: ndarray, indices: torch.Tensor, steps: ndarray) -> None:
    steps = steps[:: -(-len(steps) // MOST_POINTS)]
    observed, indices = observed[steps], indices[:, steps]
    gaps = np.isnan(observed)
    joined = np.convolve(gaps, np.ones(3))[1:-1] > 0  # the observed ends of a gap, so that its line meets them
    fills = (model.predict(indices), *model.interval(indices))
    filled, low, high = (np.where(gaps, each.cpu().numpy(), np.where(joined, observed, np.nan)) for each in fills)
    width = 1.2 if len(steps) < 400 else 0.5
    panel.fill_between(steps, low, high, color=style.ORANGE, alpha=0.25, linewidth=0, label="90% interval")
    panel.plot(steps, filled, color=style.ORANGE, linewidth=width, label="filled")
    panel.plot(steps, observed, ".-", color=style.BLUE, linewidth=width, markersize=2 * width, label="observed")
