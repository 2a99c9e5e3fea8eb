"""Plots of the data before and after filling: as a picture, as series over time, or as a slice and some fibres."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy import ndarray
from torch import Tensor

from tensorcomp.io.entries import find_absent_cells
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Axis, Observations, convert_like, densify
from tensorcomp.report import style

# These keep the plots legible at the page's width.
SHOWN_SERIES = 3  # or fibres
LONGEST_SLICE_SIDE = 300
LONGEST_PICTURE_SIDE = 2000
LONGEST_FIBRE = 400
MOST_STEPS = 3000  # of a series over time, which is thinned and not cut
# A close view shows this many steps on either side of its gap (a day of hours), or the gap's length if that is more.
MARGIN = 24


def before_after(model: Model, data: Any) -> Figure:
    """Plot the observed values beside the filled ones.

    Args:
        model: from `complete` or `load`.
        data: what the model was fitted to.

    Returns:
        A figure of the picture, or of one frame, if the data are such. Otherwise it shows some series with their 90%
        intervals, and for data with no time one slice too.

    Raises:
        ValueError: if the data do not have the model's shape.

    Example:
        >>> [panel.get_title("left") for panel in tc.report.before_after(model, x).axes[:2]]
        ['Observed', 'Filled']
    """
    data = convert_like(data, model.axes).to("cpu")
    check_shape(model, data)
    names, shape = [axis.name for axis in model.axes], model.shape
    if "row" in names and "column" in names and model.axes[-1].kind != "variable":
        end = len(shape) - 1 if names[-1] == "band" else len(shape)
        return _plot_picture(model, data, list(range(names.index("row"), end)))
    if len(shape) == 3 and shape[2] == 3 and min(shape[:2]) >= 16 and data.axes is None:
        return _plot_picture(model, data, [0, 1, 2])
    if find_time_modes(model):
        return _plot_series(model, data)
    local = get_parts(model).calibration.local
    if local is not None and local.ordered_modes:
        return _plot_picture(model, data, list(local.ordered_modes))
    return _plot_slice_and_fibres(model, data)


def check_shape(model: Model, data: Observations) -> None:
    """Raise unless the data have the model's shape."""
    if data.shape != model.shape:
        raise ValueError(f"data must have the model's shape {model.shape}, got {data.shape}")


def find_time_modes(model: Model) -> tuple[int, ...]:
    """Return the mode of time, or those of days and times of day. There is none if the model has not used time."""
    local = get_parts(model).calibration.local
    if local is None:
        return ()
    modes = local.ordered_modes
    if len(modes) > 1 and model.axes[modes[1]].kind != "time":
        return ()
    return modes


def _plot_picture(model: Model, data: Observations, modes: list[int]) -> Figure:
    """Plot the picture that spans `modes`, at the middle of the other modes."""
    centre = [size // 2 for size in data.shape]
    before, after, _ = _cut_window(model, data, centre, modes, LONGEST_PICTURE_SIDE)
    low, high = float(data.values.min()), float(data.values.max())
    if high <= low:
        high = low + 1
    gap_colour = (1, 1, 1) if data.density < 0.7 else (1, 0, 1)  # rare gaps stand out in magenta
    figure, panels = style.make_panels(2, 2, min(4.4 * len(after) / after.shape[1], 6) + 0.4)
    for panel, word, values in zip(panels, ("Observed", "Filled"), (before, after), strict=True):
        shades = np.broadcast_to(np.atleast_3d((values - low) / (high - low)).clip(0, 1), (*values.shape[:2], 3))
        panel.imshow(np.where(np.isnan(shades), gap_colour, shades))
        panel.set_axis_off()
        style.set_title(panel, _make_title(model, centre, modes, word))
    return figure


def _plot_slice_and_fibres(model: Model, data: Observations) -> Figure:
    """Plot one slice before and after filling, and some fibres with their intervals below it."""
    shape, axes = model.shape, model.axes
    along, *others = sorted(range(len(shape)), key=lambda mode: (_rank_axis(axes[mode]), -shape[mode]))
    across = next((mode for mode in others if axes[mode].kind != "variable" and shape[mode] > 1), others[0])
    # The rarer of observed cells and gaps are sought out, so that both show.
    cells = data.indices.numpy()
    if 0.5 < data.density < 1:
        cells = find_absent_cells(cells, shape)
    chosen = [cells.shape[1] * (2 * number + 1) // (2 * SHOWN_SERIES) for number in range(SHOWN_SERIES)]
    centres = cells[:, chosen].T.tolist()

    middle = centres[SHOWN_SERIES // 2]
    before, after, (top, left) = _cut_window(model, data, middle, [across, along], LONGEST_SLICE_SIDE)
    if axes[across].kind == "variable":  # each on a scale of its own
        before, after = ((each - after.mean(1)[:, None]) / (after.std(1)[:, None] + 1e-30) for each in (before, after))
    extent = left - 0.5, left + after.shape[1] - 0.5, top + len(after) - 0.5, top - 0.5
    colours = colormaps["viridis"].with_extremes(bad="white")
    low, high = np.quantile(after, [0.005, 0.995])

    heights = [2.8, *[1.5] * SHOWN_SERIES]
    figure = style.make_figure(sum(heights))
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for column, (word, values) in enumerate((("Observed", before), ("Filled", after))):
        panel = style.style_panel(figure.add_subplot(grid[0, column]))
        panel.imshow(values, colours, aspect="auto", interpolation="nearest", vmin=low, vmax=high, extent=extent)
        style.set_title(panel, _make_title(model, middle, [across, along], word))
        style.label_side(panel.xaxis, axes[along], 3)
        style.label_side(panel.yaxis, axes[across])
    for row, centre in enumerate(centres, 1):
        _draw_fibre(style.style_panel(figure.add_subplot(grid[row, :])), model, data, centre, along)
    style.add_legend(figure, figure.axes[-1])
    return figure


def _rank_axis(axis: Axis) -> int:
    """Return how well a mode suits a horizontal axis: 0 for time, which is best, 2 for variables, and otherwise 1."""
    if len(axis) > 4 and (axis.kind in ("date", "day", "time") or "time" in axis.name.lower()):
        return 0
    return 2 if axis.kind == "variable" else 1


def _draw_fibre(panel: Any, model: Model, data: Observations, centre: list[int], mode: int) -> None:
    """Draw the fibre along `mode` through the cell `centre` as points, with an interval at each gap."""
    before, after, (first,) = _cut_window(model, data, centre, [mode], LONGEST_FIBRE)
    places = np.arange(first, first + len(after))
    is_gap = np.isnan(before)
    indices = torch.tensor(centre)[:, None].repeat(1, len(places))
    indices[mode] = torch.from_numpy(places)
    low, high = (end.cpu().numpy()[is_gap] for end in model.interval(indices))
    width = min(3, 500 / len(places))
    panel.vlines(places[is_gap], low, high, color=style.ORANGE, alpha=0.25, linewidth=width, label="90% interval")
    panel.plot(places[is_gap], after[is_gap], ".", color=style.ORANGE, markersize=4, label="filled")
    panel.plot(places, before, ".", color=style.BLUE, markersize=5, label="observed")
    style.set_title(panel, _make_title(model, centre, [mode]))
    style.label_side(panel.xaxis, model.axes[mode], 6)


def _cut_window(
    model: Model, data: Observations, centre: list[int], modes: list[int], side: int
) -> tuple[ndarray, ndarray, list[int]]:
    """Cut out the cells around `centre`: at most `side` along each of `modes`, and one along the others.

    Returns:
        The observed values with NaN in the gaps, and the filled ones, each with an axis for each of `modes`; and the
        index at which they begin in each of those.
    """
    sizes = [min(size, side) if mode in modes else 1 for mode, size in enumerate(data.shape)]
    firsts = np.clip(np.array(centre) - np.array(sizes) // 2, 0, np.array(data.shape) - sizes)
    inside = np.ones(data.count, bool)
    for index, first, size in zip(data.indices.numpy(), firsts, sizes, strict=True):
        inside &= (index >= first) & (index < first + size)
    before = np.full(sizes, np.nan)
    before[tuple(data.indices.numpy()[:, inside] - firsts[:, None])] = data.values.numpy()[inside]
    cells = np.indices(sizes).reshape(-1, math.prod(sizes)) + firsts[:, None]
    after = np.where(np.isnan(before), model.predict(cells).cpu().numpy().reshape(sizes), before)
    shape = [sizes[mode] for mode in modes]
    before, after = (np.moveaxis(each, modes, range(len(modes))).reshape(shape) for each in (before, after))
    return before, after, firsts[modes].tolist()


def _make_title(model: Model, centre: list[int], modes: list[int], word: str = "") -> str:
    """Return a title such as "Filled: day 3, site b", which says where a window along `modes` lies in the others."""
    fixed = [(axis, centre[mode]) for mode, axis in enumerate(model.axes) if mode not in modes]
    place = ", ".join(f"{str(axis.name)[:24]} {str(axis.labels[index])[:24]}" for axis, index in fixed)
    return ": ".join(filter(None, (word, place)))


def _plot_series(model: Model, data: Observations) -> Figure:
    """Plot the series with the longest gaps: all of each on the left, and its longest gap on the right."""
    modes = find_time_modes(model)
    others = [mode for mode in range(data.order) if mode not in modes]
    steps, time_axis = _list_steps(model, modes)
    length = steps.shape[1]
    series = densify(data).permute(*modes, *others)[tuple(steps)].reshape(length, -1).T.numpy()

    gaps = [_find_longest_gap(np.isnan(each)) for each in series]
    drawable = [number for number, each in enumerate(series) if _is_drawable(model, each, number)]
    shown = sorted(drawable, key=lambda number: gaps[number][0] - gaps[number][1])[:SHOWN_SERIES]
    if not shown:
        shown, gaps = [0], [(0, -1)]
    figure, panels = style.make_panels(2 * len(shown), 2, 2.1 + 0.5 / len(shown))
    panels[0].get_gridspec().set_width_ratios([1.6, 1])
    for number, whole, close in zip(shown, panels[::2], panels[1::2], strict=True):
        indices = torch.zeros((data.order, length), dtype=torch.int64)
        indices[list(modes)] = steps
        labels = []
        for mode, index in zip(others, np.unravel_index(number, [data.shape[mode] for mode in others]), strict=True):
            indices[mode] = int(index)
            labels.append(str(model.axes[mode].labels[int(index)]))
        begin, end = gaps[number]
        margin = max(MARGIN, end - begin)
        around_gap = np.arange(max(begin - margin, 0), min(end + margin, length))
        _draw_series(whole, model, series[number], indices, np.arange(length))
        _draw_series(close, model, series[number], indices, around_gap)
        style.set_title(whole, ", ".join(labels))
        style.set_title(close, f"Its longest gap, of length {max(end - begin, 0):,}")
        style.label_side(whole.xaxis, time_axis, 3)
        style.label_side(close.xaxis, time_axis, 2)
    style.add_legend(figure, panels[1])
    return figure


def _list_steps(model: Model, modes: tuple[int, ...]) -> tuple[Tensor, Axis]:
    """Return the indices (modes, steps) of the time modes in the order of time, and an axis that labels the steps."""
    local = get_parts(model).calibration.local
    assert local is not None
    orders = [places.cpu().argsort(stable=True) for places in local.places]
    steps = torch.cartesian_prod(*orders).view(-1, len(modes))
    axes = [model.axes[mode] for mode in modes]
    labels = (
        " ".join(str(axis.labels[index]) for axis, index in zip(axes, step, strict=True)) for step in steps.tolist()
    )
    return steps.T, Axis(axes[0].name, tuple(label.replace("T", " ")[:16] for label in labels))


def _is_drawable(model: Model, values: ndarray, number: int) -> bool:
    """Return whether the series of this number has any observed value, and is of a quantity."""
    kinds = model.axes[-1].variables
    return not np.isnan(values).all() and (kinds is None or kinds[number % len(kinds)].is_quantity)


def _find_longest_gap(is_gap: ndarray) -> tuple[int, int]:
    """Return the first step of the longest gap, and the step after its last. Both are 0 if there is no gap."""
    begins, ends = np.flatnonzero(np.diff(is_gap, prepend=False, append=False)).reshape(-1, 2).T
    if len(begins) == 0:
        return 0, 0
    longest = int((ends - begins).argmax())
    return int(begins[longest]), int(ends[longest])


def _draw_series(panel: Any, model: Model, observed: ndarray, indices: Tensor, steps: ndarray) -> None:
    """Draw some `steps` of the series at `indices` (order, length) as a line, with a band over each gap."""
    steps = steps[:: math.ceil(len(steps) / MOST_STEPS)]
    observed, indices = observed[steps], indices[:, steps]
    is_gap = np.isnan(observed)
    touches_gap = np.convolve(is_gap, np.ones(3))[1:-1] > 0
    ends = np.where(touches_gap, observed, np.nan)  # so that a gap's line meets the observed one
    curves = model.predict(indices), *model.interval(indices)
    filled, low, high = (np.where(is_gap, curve.cpu().numpy(), ends) for curve in curves)
    width = 1.2 if len(steps) < 400 else 0.5
    panel.fill_between(steps, low, high, color=style.ORANGE, alpha=0.25, linewidth=0, label="90% interval")
    panel.plot(steps, filled, color=style.ORANGE, linewidth=width, label="filled")
    panel.plot(steps, observed, ".-", color=style.BLUE, linewidth=width, markersize=2 * width, label="observed")
