"""Plots of the gaps and of a fit."""

import math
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
from tensorcomp.observations import as_observations
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.report import style

MOST_BINS, MOST_MODES, COMPONENTS, MOST_POINTS = 150, 6, 3, 2000
# A larger tensor is judged by a sample of its fibres.
WHOLE, SAMPLED_VALUES, FEWEST_FIBRES, MOST_FIBRES = 2**23, 2**20, 16, 2048
MOST_VALUES = 40


def gaps(data: Any) -> Figure:
    """The share of the cells that are observed, with the first mode against each other."""
    data = as_observations(data).to("cpu")
    axes, indices = data.axes or make_counting_axes(data.shape), data.indices.numpy()
    first, *others = sorted(sorted(range(data.order), key=lambda mode: -data.shape[mode])[:4])
    others = [mode for mode in others if data.shape[mode] > 4] or others[:1]
    figure, panels = style.panels(len(others), len(others), 3.2)
    maps = [_density(indices, data.shape, first, other, data.count / data.density) for other in others]
    top = max(float(np.quantile(each, 0.995)) or float(each.max()) for each in maps)
    for panel, other, shares in zip(panels, others, maps, strict=True):
        extent = -0.5, data.shape[other] - 0.5, data.shape[first] - 0.5, -0.5
        image = panel.imshow(
            100 * shares, "Blues", aspect="auto", interpolation="nearest", vmin=0, vmax=100 * top, extent=extent
        )
        style.label(panel.xaxis, axes[other], 6 // len(others))
        style.label(panel.yaxis, axes[first])
    bar = figure.colorbar(image, ax=panels)
    bar.ax.tick_params(labelsize=8)
    style.name(bar.ax.yaxis, "% observed")
    return figure


def convergence(model: Model | kg.Model) -> Figure:
    """Errors against time, for each method that was tried. For a link predictor, the validation MRR of each run."""
    figure, (panel,) = style.panels(1, 1, 3.2)
    curves: dict[str, list[tuple[float, float]]] = {}
    if isinstance(model, kg.Model):
        for check in model.summary.history:
            run = f"{check.phase}: strength {check.strength:.3g}, relation weight {check.relation_weight:g}"
            curves.setdefault(run, []).append((check.seconds, check.valid_mrr or np.nan))
        style.name(panel.yaxis, "validation MRR")
    else:
        for record in model.summary.history:
            if record.valid_error is not None and record.method != "trend":
                curves.setdefault(record.method or "held out", []).append((record.seconds, record.valid_error))
            if not record.method:
                curves.setdefault("fitted entries", []).append((record.seconds, record.train_error))
        errors = [error for curve in curves.values() for _, error in curve if error > 0]
        if errors and max(errors) > 10 * min(errors):
            style.logarithmic(panel)
        style.name(panel.yaxis, ("held-out " if model.summary.trials else "") + model.summary.measure)
    for run, curve in curves.items():
        panel.plot(*zip(*curve, strict=True), ".-", label=run, linewidth=1, markersize=9 if len(curve) < 3 else 3)
    if curves:
        figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    style.name(panel.xaxis, "seconds")
    return figure


def factors(model: Model) -> Figure:
    """For each mode, the singular values of the model's unfolding, and its leading singular vectors."""
    modes = [mode for mode, size in enumerate(model.shape) if size > 1][:MOST_MODES] or [0]
    figure, panels = style.panels(2 * len(modes), 2, 1.9)
    panels[0].get_gridspec().set_width_ratios([1, 2.2])
    for mode, left, right in zip(modes, panels[::2], panels[1::2], strict=True):
        axis, (values, vectors) = model.axes[mode], compute_spectrum(get_parts(model).form, mode)
        style.title(left, f"{axis.name[:20]}: singular values")
        style.title(right, "Leading patterns" if len(values) else "The model is constant")
        left.plot(range(1, len(values) + 1), (values / values[:1]).cpu(), ".", color=style.BLUE)
        style.logarithmic(left)
        left.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        shown = np.arange(0, len(axis), -(-len(axis) // MOST_POINTS))
        for number, vector in enumerate(vectors.T[:COMPONENTS].cpu(), 1):
            line = ".-" if len(axis) < 30 else "." if axis.kind == "text" else "-"
            right.plot(
                shown, vector[shown] * torch.sign(vector.sum() + 1e-9), line, linewidth=1, markersize=3, label=number
            )
        style.label(right.xaxis, axis, 5)
    if entries := max((panel.get_legend_handles_labels() for panel in panels), key=lambda pair: len(pair[0]))[0]:
        figure.legend(handles=entries, loc="outside right upper", fontsize=8, frameon=False)
    return figure


def predictions(model: Model) -> Figure:
    """Predicted against actual values, and the errors, for entries that were held out. For labels, the calibration."""
    contents = get_parts(model)
    if not contents.calibration.sample:
        raise ValueError("this model has no held-out entries of its own to plot")
    actual, predicted = (each.cpu().double().numpy() for each in contents.calibration.sample[1:])
    figure, (left, right) = style.panels(2, 2, 3.6)
    if contents.link.predicts_labels:
        groups = np.array_split(predicted.argsort(), min(10, len(actual)))
        left.plot(
            [predicted[each].mean() for each in groups], [actual[each].mean() for each in groups], "o", color=style.BLUE
        )
    else:
        left.plot(
            predicted,
            actual,
            ".",
            color=style.BLUE,
            markersize=4,
            alpha=min(1, 0.15 + 200 / len(actual)),
            markeredgewidth=0,
        )
    left.axline((float(predicted.mean()),) * 2, slope=1, color=style.GREY, linewidth=1)
    errors = predicted - actual
    reach = float(np.quantile(abs(errors), 0.995)) or 1.0
    right.hist(errors.clip(-reach, reach), 41, range=(-reach, reach), color=style.BLUE)
    style.name(left.xaxis, "predicted")
    style.name(left.yaxis, "share of ones" if contents.link.predicts_labels else "actual")
    style.name(right.xaxis, "predicted less actual")
    style.name(right.yaxis, "entries")
    return figure


def _density(indices: ndarray, shape: tuple[int, ...], first: int, second: int, cells: float) -> ndarray:
    bins = [min(shape[mode], MOST_BINS) for mode in (first, second)]
    rows, columns = (
        indices[mode].astype(np.int64) * count // shape[mode] for mode, count in zip((first, second), bins, strict=True)
    )
    widths = [
        np.diff(-(-np.arange(count + 1) * shape[mode] // count)) / shape[mode]
        for mode, count in zip((first, second), bins, strict=True)
    ]
    return np.bincount(rows * bins[1] + columns, minlength=bins[0] * bins[1]).reshape(bins) / (
        cells * np.outer(*widths)
    )


def compute_spectrum(form: Form, mode: int) -> tuple[Tensor, Tensor]:
    """Values up to a common factor, without those of rounding's size; and vectors (size, count)."""
    count = min(max(SAMPLED_VALUES // form.shape[mode], FEWEST_FIBRES), MOST_FIBRES)
    fibres = unfold(form.dense(), mode) if math.prod(form.shape) <= WHOLE else sample_fibres(form, mode, count)
    sketch = torch.randn(
        fibres.shape[1],
        min(2 * MOST_VALUES, *fibres.shape),
        generator=torch.Generator("cpu").manual_seed(0),
        device="cpu",
    )
    basis = torch.linalg.qr(fibres @ sketch.to(fibres))[0]
    rotation, values, _ = torch.linalg.svd(basis.T @ fibres, full_matrices=False)
    kept = int((values[:MOST_VALUES] > 1e-5 * values[0]).sum())
    return values[:kept], basis @ rotation[:, :kept]
