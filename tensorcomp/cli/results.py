"""The files that a run leaves, and the metrics in them."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorcomp import kg
from tensorcomp.io.entries import MOST_ADDED_ROWS, find_absent_cells
from tensorcomp.io.source import Extras, Source
from tensorcomp.losses import Huber, Implicit, Logistic, Square
from tensorcomp.metrics import factor_error, log_loss, root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.long_gaps import MaxGap
from tensorcomp.models.model import get_parts
from tensorcomp.models.variants import draw_models, find_long_gaps, leave_empty
from tensorcomp.observations import Observations
from tensorcomp.planning.outliers import select_fitted_entries
from tensorcomp.planning.scoring import TestScore, Units, average_groups, predict_test
from tensorcomp.report.baselines import MEAN, score_baselines
from tensorcomp.report.baselines import MODEL as OWN
from tensorcomp.support.files import replace_atomically, write_atomically

MODEL = "model.safetensors"
METRICS = "metrics.json"
REPORT = "report.html"
DETAILS = "details.npz"
TOP = "top.csv"
ANSWERS = "predictions.csv"
WEIGHTS = "weights.csv"

# A curve of more points than this looks no different.
MOST_POINTS = 1000

Metrics = dict[str, Any]
# The function that writes each file, by the file's name.
Writers = dict[str, Callable[[Model, Path, Extras], None]]


def describe_fit(model: Model, data: Observations) -> Metrics:
    """Return the metrics that the model's summary gives."""
    summary = model.summary
    measure = summary.measure.lower().replace(" ", "_")
    return {
        "shape": data.shape,
        "observed": data.count,
        "structure": summary.structure,
        "solver": summary.solver,
        "settings": summary.settings,
        "ranks": model.ranks,
        "status": summary.status,
        "iterations": summary.iterations,
        "seconds": summary.seconds,
        "device": summary.device,
        f"train_{measure}": summary.train_error,
        f"valid_{measure}": summary.valid_error,
        "valid_error": summary.valid_error,
        "valid_measure": summary.measure,
        "expected_error": summary.expected_error,
        "clean_error": summary.clean_error,
        "in_deviations": summary.in_deviations,
        "error": summary.describe_error(),
        "trials": [asdict(trial) for trial in summary.trials],
        "notes": summary.notes,
    }


def measure_fit(model: Model, source: Source, score: TestScore | None) -> Metrics:
    """Return all the run's metrics, with the `score` on the source's test entries if it has any."""
    summary, data, test = model.summary, source.data, source.test
    metrics = describe_fit(model, data)
    if score is not None:
        metrics |= _list_test_scores(model, source, score)
    if summary.measure == Implicit.measure:
        return metrics | {"valid_auc": summary.valid_auc}
    parts = get_parts(model)
    fitted = select_fitted_entries(data, parts)
    errors = score_baselines(model, fitted, only_mean=True)
    if errors and errors[OWN] > 0:
        metrics["mean_fill_ratio"] = errors[MEAN] / errors[OWN]
    if summary.measure == Logistic.measure:
        labels = (test or data).values
        rate = (data.values == 1).double().mean()
        metrics |= {"valid_auc": summary.valid_auc, "mean_fill_log_loss": log_loss(rate.expand(len(labels)), labels)}
        return metrics
    if test is not None:
        metrics["test_rmse"] = root_mean_square(predict_test(model, test) - test.values)
        metrics["mean_fill_rmse"] = root_mean_square(test.values - fitted.values.mean(dtype=torch.float64))
    else:
        metrics["mean_fill_rmse"] = errors[MEAN] if errors else _measure_spread(model, fitted)
    if summary.measure == Huber.measure:
        metrics["outliers"] = int(model.outliers(data).sum())
    if parts.left_out is not None:
        metrics["left_out"] = parts.left_out.shape[1]
        metrics["furthest_outliers"] = [
            {"labels": each.labels(model.axes), "value": each.value, "expected": each.expected}
            for each in summary.outliers
        ]
    return metrics


def pool_relations(by_relation: dict[str, Metrics]) -> Metrics:
    """Return the figures of a graph's whole split from those of its relations, which saves ranking it again."""
    rows = list(by_relation.values())
    total = sum(row["triples"] for row in rows)
    return {name: sum(row[name] * row["triples"] for row in rows) / total for name in rows[0] if name != "triples"}


def trace_errors(model: Model, score: TestScore | None) -> Metrics:
    """Return the curve of the test error against time, or else that of the held-out error, for a sweep's plot."""
    history = model.summary.history
    field, name = "test_error", f"test {score and score.measure}"
    if score is None:
        field, name = "valid_error", f"held-out {model.summary.measure}"
    points = [(record.seconds, error) for record in history if (error := getattr(record, field)) is not None]
    points = [point for point in points if math.isfinite(point[1])]
    if score is not None:  # the model may be an earlier iterate, or a blend
        points.append((model.summary.seconds, score.error))
    return {"curve": points[:-1][:: len(points) // MOST_POINTS + 1] + points[-1:], "curve_name": name}


def _list_test_scores(model: Model, source: Source, score: TestScore) -> Metrics:
    """Return the test metrics that suit the data."""
    scores = {"error": score.error, "measure": score.measure, "mae": score.mae, "auc": score.auc}
    scores["relative_error"] = score.relative_error
    if score.measure == Logistic.measure:
        scores["log_loss"] = score.error
    peak = source.peak
    if peak is None and model.summary.structure == "picture":
        peak = float(source.data.values.abs().max())
    if peak and score.measure == Square.measure and not score.in_deviations and score.error > 0:
        scores["psnr"] = 20 * math.log10(peak / score.error)
    if source.factor is not None and model.summary.solver == "SymmetricGD":
        scores["factor_error"] = factor_error(model.factors[0], source.factor)
    return {f"test_{name}": value for name, value in scores.items() if value is not None}


def _measure_spread(model: Model, data: Observations) -> float | None:
    """Return the RMSE of filling with the mean as the entries themselves tell it, or None if none is a number."""
    units = Units.measure(model, data)
    indices, values = units.convert(data.indices, data.values)
    if len(values) == 0:
        return None
    if units.mode is None:
        return root_mean_square(values - values.mean())
    index = indices[units.mode]
    return root_mean_square(values - average_groups(index, values, data.shape[units.mode])[index])


def mark_cells_to_leave(model: Model, data: Observations, max_gap: MaxGap | None) -> Tensor | None:
    """Mark the gaps that are longer than `max_gap`, outside the columns that are never filled. None marks no cell."""
    if max_gap is None:
        return None
    cells = find_long_gaps(model, data, max_gap)
    if (variables := model.axes[-1].variables) is not None:
        cells &= torch.tensor([variable.is_fitted for variable in variables], device="cpu")
    return cells


def make_source_writers(source: Source, extras: Extras) -> Writers:
    """Return the writers of the completed data, and of any extras that its format has no place for."""
    writers = {} if source.write is None else {f"completed{source.suffix}": source.write}
    if any(extras) and not source.tabular:
        if math.prod(source.data.shape) > 5 * MOST_ADDED_ROWS:
            raise ValueError("there are too many cells to give each a mark or an interval. Use queries.")
        writers[DETAILS] = partial(_write_details, source.data)
    return writers


def write_model(folder: Path, model: Model | kg.Model) -> list[Path]:
    """Write the model, and return its path. That comes before anything is computed from it, since it took the time."""
    model.save(folder / MODEL)
    return [folder / MODEL]


def write_metrics(folder: Path, metrics: Metrics) -> list[Path]:
    """Write the metrics, and return their path."""
    with write_atomically(folder / METRICS) as stream:
        stream.write(json.dumps(metrics, indent=2).encode() + b"\n")
    return [folder / METRICS]


def write_all(folder: Path, model: Model, writers: Writers, extras: Extras) -> list[Path]:
    """Write each writer's file whole or not at all, and return their paths."""
    for name, write in writers.items():
        with replace_atomically(folder / name) as scratch:
            write(model, scratch, extras)
    return [folder / name for name in writers]


def write_draws(folder: Path, model: Model, source: Source, count: int, seed: int, empty: Tensor | None) -> list[Path]:
    """Write `count` imputations, each as a completed file but for the `empty` cells, and return their paths."""
    files = []
    for number, draw in enumerate(draw_models(model, source.data, count, seed), 1):
        assert source.write is not None
        files += write_all(folder, leave_empty(draw, empty), {f"draw-{number}{source.suffix}": source.write}, Extras())
    return files


def _write_details(data: Observations, model: Model, path: Path, extras: Extras) -> None:
    """Write the marks and any intervals as arrays, for formats that have no place for them."""
    gaps = find_absent_cells(data.indices.numpy(), data.shape)
    arrays: dict[str, Any] = {"filled": np.zeros(data.shape, bool)}
    arrays["filled"][tuple(gaps)] = ~model.predict(gaps).isnan().cpu().numpy()
    if extras.interval:
        for name, end in zip(("low", "high"), model.interval(gaps, extras.interval), strict=True):
            values = end.cpu().numpy()
            arrays[name] = np.full(data.shape, np.nan, values.dtype)
            arrays[name][tuple(gaps)] = values
    np.savez_compressed(path, **arrays)
