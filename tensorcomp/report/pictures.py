"""The data before and after filling: a picture, a slice, or some series."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy import ndarray

from tensorcomp.io.entry_lists import absent_cells
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Axis, Observations, as_observations
from tensorcomp.report import series, style

# A larger slice is cut to this side, unless it is a picture; and a longer series to this length.
LONGEST_SIDE, LONGEST_SERIES, SERIES = 300, 400, 3


def before_after(model: Model, data: Any) -> Figure:
    """A picture or a frame, if the data are such. Otherwise some series, with 90% intervals, and one slice."""
    data = as_observations(data).to("cpu")
    if data.shape != model.shape:
        raise ValueError(f"data must have the model's shape {model.shape}, got {data.shape}")
    names, shape = [axis.name for axis in model.axes], model.shape
    if "row" in names and "column" in names and model.axes[-1].kind != "variable":
        return _picture(model, data, list(range(names.index("row"), len(shape) - (names[-1] == "band"))))
    if len(shape) == 3 and shape[2] == 3 and min(shape[:2]) >= 16 and data.axes is None:
        return _picture(model, data, [0, 1, 2])

    local = get_parts(model).calibration.local
    if series.time_modes(model):
        return series.over_time(model, data)
    if local is not None and local.ordered_modes:
        return _picture(model, data, list(local.ordered_modes))

    by_length = sorted(range(len(shape)), key=lambda mode: (_unsuited(model.axes[mode]), -shape[mode]))
    figure = style.blank(2.8 + 1.5 * SERIES)
    grid = figure.add_gridspec(1 + SERIES, 2, height_ratios=[2.8, *[1.5] * SERIES])
    along = by_length[0]
    across = next(
        (mode for mode in by_length[1:] if model.axes[mode].kind != "variable" and shape[mode] > 1), by_length[1]
    )
    # The rarer of observed cells and gaps are sought out, so that both show.
    cells = absent_cells(data.indices.numpy(), shape) if 0.5 < data.density < 1 else data.indices.numpy()
    anchors = cells[:, [cells.shape[1] * (2 * number + 1) // (2 * SERIES) for number in range(SERIES)]].T.tolist()
    before, after, corner = _window(model, data, anchors[SERIES // 2], [across, along], LONGEST_SIDE)
    if model.axes[across].kind == "variable":  # each on a scale of its own
        before, after = ((each - after.mean(1)[:, None]) / (after.std(1)[:, None] + 1e-30) for each in (before, after))
    extent = corner[1] - 0.5, corner[1] + after.shape[1] - 0.5, corner[0] + len(after) - 0.5, corner[0] - 0.5
    colours, (low, high) = colormaps["viridis"].with_extremes(bad="white"), np.quantile(after, [0.005, 0.995])
    for column, (word, values) in enumerate((("Observed", before), ("Filled", after))):
        panel = style.dressed(figure.add_subplot(grid[0, column]))
        panel.imshow(values, colours, aspect="auto", interpolation="nearest", vmin=low, vmax=high, extent=extent)
        style.title(panel, word + _where(model, anchors[SERIES // 2], [across, along], ": "))
        style.label(panel.xaxis, model.axes[along], 3)
        style.label(panel.yaxis, model.axes[across])
    for row, anchor in enumerate(anchors, 1):
        _series(style.dressed(figure.add_subplot(grid[row, :])), model, data, anchor, along)
    figure.legend(
        *figure.axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=8, frameon=False
    )
    return figure


def _unsuited(axis: Axis) -> int:
    """For a series to run along."""
    timed = len(axis) > 4 and (axis.kind in ("date", "day", "time") or "time" in axis.name.lower())
    return 0 if timed else 2 if axis.kind == "variable" else 1


def _picture(model: Model, data: Observations, modes: list[int]) -> Figure:
    anchor = [size // 2 for size in data.shape]
    before, after, _ = _window(model, data, anchor, modes, 2000)
    low, high = float(data.values.min()), float(data.values.max())
    high = high if high > low else low + 1
    figure, panels = style.panels(2, 2, min(4.4 * len(after) / after.shape[1], 6) + 0.4)
    for panel, word, values in zip(panels, ("Observed", "Filled"), (before, after), strict=True):
        shades = np.broadcast_to(np.atleast_3d((values - low) / (high - low)).clip(0, 1), (*values.shape[:2], 3))
        panel.imshow(np.where(np.isnan(shades), (1, 1, 1) if data.density < 0.7 else (1, 0, 1), shades))
        panel.set_axis_off()
        style.title(panel, word + _where(model, anchor, modes, ": "))
    return figure


def _series(panel: Any, model: Model, data: Observations, anchor: list[int], mode: int) -> None:
    before, after, (first,) = _window(model, data, anchor, [mode], LONGEST_SERIES)
    places, gaps = np.arange(first, first + len(after)), np.isnan(before)
    indices = torch.tensor(anchor)[:, None].repeat(1, len(places))
    indices[mode] = torch.from_numpy(places)
    low, high = (end.cpu().numpy()[gaps] for end in model.interval(indices))
    panel.vlines(
        places[gaps],
        low,
        high,
        color=style.ORANGE,
        alpha=0.25,
        linewidth=min(3, 500 / len(places)),
        label="90% interval",
    )
    panel.plot(places[gaps], after[gaps], ".", color=style.ORANGE, markersize=4, label="filled")
    panel.plot(places, before, ".", color=style.BLUE, markersize=5, label="observed")
    style.title(panel, _where(model, anchor, [mode], ""))
    style.label(panel.xaxis, model.axes[mode], 6)


def _window(
    model: Model, data: Observations, anchor: list[int], modes: list[int], side: int
) -> tuple[ndarray, ndarray, list[int]]:
    """The observed and the filled values along `modes` around `anchor`, and where they begin in each."""
    sizes = [min(size, side) if mode in modes else 1 for mode, size in enumerate(data.shape)]
    firsts = np.array(
        [max(0, min(at - size // 2, whole - size)) for at, size, whole in zip(anchor, sizes, data.shape, strict=True)]
    )
    inside = np.ones(data.count, bool)
    for index, first, size in zip(data.indices.numpy(), firsts, sizes, strict=True):
        inside &= (index >= first) & (index < first + size)
    before = np.full(sizes, np.nan)
    before[tuple(data.indices.numpy()[:, inside] - firsts[:, None])] = data.values.numpy()[inside]
    cells = np.indices(sizes).reshape(-1, math.prod(sizes)) + firsts[:, None]
    after = np.where(np.isnan(before), model.predict(cells).cpu().numpy().reshape(sizes), before)
    before, after = (
        np.moveaxis(each, modes, range(len(modes))).reshape([sizes[mode] for mode in modes]) for each in (before, after)
    )
    return before, after, firsts[modes].tolist()


def _where(model: Model, anchor: list[int], modes: list[int], lead: str) -> str:
    fixed = [(axis, anchor[mode]) for mode, axis in enumerate(model.axes) if mode not in modes]
    return lead * bool(fixed) + ", ".join(f"{str(axis.name)[:24]} {str(axis.labels[at])[:24]}" for axis, at in fixed)
