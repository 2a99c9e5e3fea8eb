"""Plots of where the gaps are, of how a fit went, and of what it found."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy import ndarray
from torch import Tensor

from tensorcomp import kg
from tensorcomp.linalg.multilinear import unfold
from tensorcomp.models import Model
from tensorcomp.models.folding import sample_fibres
from tensorcomp.models.forms import Form
from tensorcomp.models.model import get_parts
from tensorcomp.models.summary import Record
from tensorcomp.observations import Observations, as_observations, densify, get_axes
from tensorcomp.observations.kinds import Kind
from tensorcomp.report import style
from tensorcomp.report.baselines import is_fitted

# These keep the plots legible at the page's width.
MOST_BINS = 150  # along each side of the map of gaps
MOST_MODES = 6  # whose spectra are shown
MOST_VALUES = 40  # in a spectrum
MOST_VECTORS = 3  # beside a spectrum
MOST_POINTS = 2000  # of each vector
MOST_HISTOGRAMS = 12
MOST_LEVELS = 8  # of a category in its histogram
# A histogram's shape is clear from this many fills, so no more are predicted.
MOST_FILLS = 20_000
# A tensor of more cells is too costly to unfold, so its spectrum is that of a sample of its fibres.
MOST_DENSE_CELLS = 2**23
# The sample has about this many cells, as long as its number of fibres is within the next two bounds.
SAMPLED_CELLS = 2**20
FEWEST_FIBRES = 16
MOST_FIBRES = 2048


def gaps(data: Any) -> Figure:
    """Plot the share of the cells that are observed, with the first mode against each other.

    Args:
        data: of any kind that `complete` takes.

    Returns:
        A figure with a map for each pair of modes. Only the four largest modes are shown.

    Example:
        >>> tc.report.gaps(x).savefig("gaps.png")
    """
    data = as_observations(data).to("cpu")
    axes = get_axes(data)
    first, *others = sorted(sorted(range(data.order), key=lambda mode: -data.shape[mode])[:4])
    others = [mode for mode in others if data.shape[mode] > 4] or others[:1]
    figure, panels = style.make_panels(len(others), len(others), 3.2)
    maps = [_map_density(data, first, other) for other in others]
    top = max(float(np.quantile(each, 0.995)) or float(each.max()) for each in maps)
    for panel, other, shares in zip(panels, others, maps, strict=True):
        extent = -0.5, data.shape[other] - 0.5, data.shape[first] - 0.5, -0.5
        image = panel.imshow(
            100 * shares, "Blues", aspect="auto", interpolation="nearest", vmin=0, vmax=100 * top, extent=extent
        )
        style.label_side(panel.xaxis, axes[other], 6 // len(others))
        style.label_side(panel.yaxis, axes[first])
    bar = figure.colorbar(image, ax=panels)
    bar.ax.tick_params(labelsize=8)
    style.name_side(bar.ax.yaxis, "% observed")
    return figure


def convergence(model: Model | kg.Model) -> Figure:
    """Plot each method's held-out error against time, or for a link predictor each run's validation MRR.

    Errors are multiples of the least one. If no entries were held out, the objective is plotted.

    Args:
        model: from `complete` or from `kg.fit`.

    Returns:
        A figure with one panel.

    Example:
        >>> tc.report.convergence(model).axes[0].get_xlabel()
        'seconds'
    """
    figure, (panel,) = style.make_panels(1, 1, 3.2)
    curves: dict[str, list[tuple[float, float]]] = {}
    if isinstance(model, kg.Model):
        for check in model.summary.history:
            curves.setdefault(check.run, []).append((check.seconds, check.valid_mrr or np.nan))
        style.name_side(panel.yaxis, "validation MRR")
    else:
        curves, name = _trace_fit(model.summary.history)
        heights = [height for curve in curves.values() for _, height in curve]
        if heights and max(heights) > 10 * min(heights) > 0:
            style.set_log_scale(panel)
        style.name_side(panel.yaxis, name)
    for run, curve in curves.items():
        panel.plot(*zip(*curve, strict=True), ".-", label=run, linewidth=1, markersize=9 if len(curve) < 3 else 3)
    if curves:
        figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    style.name_side(panel.xaxis, "seconds")
    return figure


def factors(model: Model) -> Figure:
    """Plot the leading columns of `model.factors`, beside the singular values of each of the model's unfoldings.

    A model with no factors has the singular vectors in their place.

    Args:
        model: from `complete` or `load`.

    Returns:
        A figure with a row of two panels for each mode, up to six.

    Example:
        >>> len(tc.report.factors(model).axes)
        4
    """
    modes = [mode for mode, size in enumerate(model.shape) if size > 1][:MOST_MODES] or [0]
    figure, panels = style.make_panels(2 * len(modes), 2, 1.9)
    panels[0].get_gridspec().set_width_ratios([1, 2.2])
    own = getattr(model, "factors", None)
    for mode, left, right in zip(modes, panels[::2], panels[1::2], strict=True):
        axis = model.axes[mode]
        values, vectors = compute_spectrum(get_parts(model).form, mode)
        style.set_title(left, f"{axis.name[:20]}: singular values")
        title = "Leading singular vectors"
        if own is not None and own[mode].shape[1]:
            title, vectors = "Leading columns of its factor", own[mode]
        style.set_title(right, title if len(values) else "The model is constant")
        left.plot(range(1, len(values) + 1), (values / values[:1]).cpu(), ".", color=style.BLUE)
        style.set_log_scale(left)
        left.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)

        shown = np.arange(0, len(axis), math.ceil(len(axis) / MOST_POINTS))
        for number, vector in enumerate(vectors.T[:MOST_VECTORS].cpu(), 1):
            right.plot(shown, vector[shown], style.choose_line(axis), linewidth=1, markersize=3, label=number)
        style.label_side(right.xaxis, axis, 5)
    if handles := max((panel.get_legend_handles_labels()[0] for panel in panels), key=len):
        figure.legend(handles=handles, loc="outside right upper", fontsize=8, frameon=False)
    return figure


def predictions(model: Model) -> Figure:
    """Plot predicted against actual values for entries that were held out. For labels, plot the calibration.

    Args:
        model: from `complete` or `load`.

    Returns:
        A figure with that plot, and a histogram of the errors beside it.

    Raises:
        ValueError: if the model kept no held-out entries.

    Example:
        >>> [panel.get_xlabel() for panel in tc.report.predictions(model).axes]
        ['predicted', 'predicted less actual']
    """
    parts = get_parts(model)
    if not parts.calibration.sample:
        raise ValueError("this model has no held-out entries of its own to plot")
    actual, predicted = (each.cpu().double().numpy() for each in parts.calibration.sample[1:])
    figure, (left, right) = style.make_panels(2, 2, 3.6)
    if parts.link.predicts_labels:
        groups = np.array_split(predicted.argsort(), min(10, len(actual)))
        means = ([values[group].mean() for group in groups] for values in (predicted, actual))
        left.plot(*means, "o", color=style.BLUE)
        style.name_side(left.yaxis, "share of ones")
    else:
        opacity = min(1, 0.15 + 200 / len(actual))
        left.plot(predicted, actual, ".", color=style.BLUE, markersize=4, alpha=opacity, markeredgewidth=0)
        style.name_side(left.yaxis, "actual")
    left.axline((float(predicted.mean()),) * 2, slope=1, color=style.GREY, linewidth=1)
    style.name_side(left.xaxis, "predicted")

    errors = predicted - actual
    reach = float(np.quantile(abs(errors), 0.995)) or 1.0
    right.hist(errors.clip(-reach, reach), 41, range=(-reach, reach), color=style.BLUE)
    style.name_side(right.xaxis, "predicted less actual")
    style.name_side(right.yaxis, "entries")
    return figure


def plot_distributions(model: Model, data: Observations) -> Figure | None:
    """Plot the observed values beside the filled ones, for the columns with most gaps. Return None if none has any."""
    axis, table = model.axes[1], densify(data).numpy()
    kinds = axis.variables or ()
    is_gap = np.isnan(table)
    columns = [column for column in np.argsort(-is_gap.sum(0), kind="stable").tolist() if is_fitted(kinds[column])]
    columns = sorted(column for column in columns[:MOST_HISTOGRAMS] if is_gap[:, column].any())
    if not columns:
        return None
    figure, panels = style.make_panels(len(columns), min(len(columns), 3), 1.9 + 0.3 / len(columns))
    for panel, column in zip(panels, columns, strict=True):
        rows = np.flatnonzero(is_gap[:, column])
        rows = rows[:: math.ceil(len(rows) / MOST_FILLS)]
        filled = model.predict(np.stack([rows, np.full_like(rows, column)])).cpu().numpy()
        _draw_histograms(panel, kinds[column], table[~is_gap[:, column], column], filled)
        style.set_title(panel, style.clean_text(axis.labels[column], 34))
    style.add_legend(figure, panels[0])
    return figure


def compute_spectrum(form: Form, mode: int) -> tuple[Tensor, Tensor]:
    """Compute the leading singular values and vectors of an unfolding, by a randomised SVD.

    Returns:
        The values (count,) up to a common factor, without those of rounding's size; and the vectors (size, count).
    """
    if math.prod(form.shape) <= MOST_DENSE_CELLS:
        fibres = unfold(form.dense(), mode)
    else:
        fibres = sample_fibres(form, mode, min(max(SAMPLED_CELLS // form.shape[mode], FEWEST_FIBRES), MOST_FIBRES))
    generator = torch.Generator("cpu").manual_seed(0)
    sketch = torch.randn(fibres.shape[1], min(2 * MOST_VALUES, *fibres.shape), generator=generator, device="cpu")
    basis = torch.linalg.qr(fibres @ sketch.to(fibres))[0]
    rotation, values, _ = torch.linalg.svd(basis.T @ fibres, full_matrices=False)
    kept = int((values[:MOST_VALUES] > 1e-5 * values[0]).sum())
    return values[:kept], basis @ rotation[:, :kept]


def _trace_fit(history: Sequence[Record]) -> tuple[dict[str, list[tuple[float, float]]], str]:
    """Return the points (seconds, height) of each curve of a fit's progress, and what the heights are."""
    scored = [record for record in history if record.valid_error and record.method != "trend"]
    if not scored:
        points = [(record.seconds, record.objective) for record in history]
        return {"objective": points} if points else {}, "objective"
    errors = [record.valid_error or 0.0 for record in scored]
    least = min(errors)
    curves: dict[str, list[tuple[float, float]]] = {}
    for record, error in zip(scored, errors, strict=True):
        curves.setdefault(record.method or "held out", []).append((record.seconds, error / least))
    return curves, "held-out error over the least"


def _map_density(data: Observations, first: int, second: int) -> ndarray:
    """Return the share of the cells that are observed in each bin of a grid over two modes: (bins, bins)."""
    bins, widths = [], []
    for mode in (first, second):
        size = data.shape[mode]
        count = min(size, MOST_BINS)
        bins.append(data.indices[mode].numpy().astype(np.int64) * count // size)
        edges = -(-np.arange(count + 1) * size // count)  # rounded up
        widths.append(np.diff(edges) / size)
    cells = data.count / data.density * np.outer(*widths)
    return np.bincount(bins[0] * cells.shape[1] + bins[1], minlength=cells.size).reshape(cells.shape) / cells


def _draw_histograms(panel: Any, kind: Kind, observed: ndarray, filled: ndarray) -> None:
    """Draw one column's observed and filled values: as shares of the commonest levels, or as densities."""
    samples = (observed, style.BLUE, "observed"), (filled, style.ORANGE, "filled")
    if kind.is_discrete:
        names = kind.levels or ("no", "yes")
        levels = np.sort(np.argsort(-np.bincount(observed.astype(int), minlength=len(names)))[:MOST_LEVELS])
        for offset, (values, colour, label) in zip((-0.2, 0.2), samples, strict=True):
            shares = [np.mean(values.round() == level) for level in levels]
            panel.bar(np.arange(len(levels)) + offset, shares, 0.4, color=colour, label=label)
        longest = 30 // len(levels) + 1
        panel.set_xticks(range(len(levels)), [style.clean_text(names[level], longest) for level in levels])
    else:
        low, high = np.quantile(observed, [0.005, 0.995])
        edges = np.linspace(low, high if high > low else low + 1, 26)
        for values, colour, label in samples:
            panel.hist(values.clip(edges[0], edges[-1]), edges, density=True, color=colour, alpha=0.6, label=label)
    panel.set_yticks([])
