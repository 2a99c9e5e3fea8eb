"""The files that a run leaves, and the metrics in them."""

import json
import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tensorcomp import kg
from tensorcomp.io.entries import MOST_ADDED_ROWS, find_absent_cells
from tensorcomp.io.source import Extras, Source
from tensorcomp.losses import Huber, Implicit, Logistic
from tensorcomp.metrics import auc, log_loss, root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.model import draw_models, get_parts
from tensorcomp.observations import Observations
from tensorcomp.planning.outliers import select_fitted_entries
from tensorcomp.support.files import replace_atomically, write_atomically
from tensorcomp.transforms.columns import convert_to_error_units

MODEL = "model.safetensors"
METRICS = "metrics.json"
REPORT = "report.html"
DETAILS = "details.npz"
TOP = "top.csv"
ANSWERS = "predictions.csv"
# Every name that a run may write.
PATTERNS = (MODEL, METRICS, REPORT, DETAILS, TOP, "completed", "completed.*", "predictions.*", "draw-*")

Metrics = dict[str, Any]
# The function that writes each file, by the file's name.
Writers = dict[str, Callable[[Model, Path, Extras], None]]


def check_folder(folder: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse, before any work, a folder where writing would fail or would replace something."""
    earlier = [path for pattern in PATTERNS for path in folder.glob(pattern)]
    for given, path in product(filter(Path.exists, inputs), filter(Path.exists, earlier)):
        if path.samefile(given) or given.resolve().is_relative_to(path.resolve()):
            raise ValueError(f"the results would replace the input, {given}. Choose another output")
    if earlier and overwrite is not True:
        raise ValueError(f"{earlier[0]} exists. Choose another output, or pass overwrite=true")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"cannot write to output={folder}: {error.strerror}") from None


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
        f"train_{measure}": summary.train_error,
        f"valid_{measure}": summary.valid_error,
        "trials": [asdict(trial) for trial in summary.trials],
        "notes": summary.notes,
    }


def measure_fit(model: Model, source: Source) -> Metrics:
    """Return all the run's metrics, with those on the source's test entries if it has any."""
    summary, data, test = model.summary, source.data, source.test
    metrics = describe_fit(model, data)
    if summary.measure == Implicit.measure:
        return metrics | {"valid_auc": summary.valid_auc}
    predicted = None if test is None else model.predict(test.indices).cpu()
    if summary.measure == Logistic.measure:
        labels = (test or data).values
        rate = (data.values == 1).double().mean()
        metrics |= {"valid_auc": summary.valid_auc, "mean_fill_log_loss": log_loss(rate.expand(len(labels)), labels)}
        if predicted is not None:
            metrics |= {"test_log_loss": log_loss(predicted, labels), "test_auc": auc(predicted, labels)}
        return metrics
    parts = get_parts(model)
    fitted = convert_to_error_units(select_fitted_entries(data, parts), parts.coding)
    metrics["mean_fill_rmse"] = root_mean_square((test or fitted).values - fitted.values.mean(dtype=torch.float64))
    if summary.measure == Huber.measure:
        metrics["outliers"] = int(model.outliers(data).sum())
    if parts.left_out is not None:
        metrics["left_out"] = parts.left_out.shape[1]
        metrics["furthest_outliers"] = [
            {"labels": each.labels(model.axes), "value": each.value, "expected": each.expected}
            for each in summary.outliers
        ]
    if test is not None and predicted is not None:
        metrics["test_rmse"] = root_mean_square(predicted - test.values)
    return metrics


def make_source_writers(source: Source, extras: Extras) -> Writers:
    """Return the writers of the completed data, and of any extras that its format has no place for."""
    writers = {} if source.write is None else {f"completed{source.suffix}": source.write}
    if any(extras) and not source.tabular:
        if math.prod(source.data.shape) > 5 * MOST_ADDED_ROWS:
            raise ValueError("there are too many cells to give each a mark or an interval. Use queries.")
        writers[DETAILS] = partial(_write_details, source.data)
    return writers


def write_fit(folder: Path, model: Model | kg.Model, metrics: Metrics) -> list[Path]:
    """Write the model and its metrics, and return their paths. The model goes first, since it took the time."""
    model.save(folder / MODEL)
    with write_atomically(folder / METRICS) as stream:
        stream.write(json.dumps(metrics, indent=2).encode() + b"\n")
    return [folder / MODEL, folder / METRICS]


def write_all(folder: Path, model: Model, writers: Writers, extras: Extras) -> list[Path]:
    """Write each writer's file whole or not at all, and return their paths."""
    for name, write in writers.items():
        with replace_atomically(folder / name) as scratch:
            write(model, scratch, extras)
    return [folder / name for name in writers]


def write_draws(folder: Path, model: Model, source: Source, count: int, seed: int) -> list[Path]:
    """Write `count` imputations, each as a completed file, and return their paths."""
    files = []
    for number, draw in enumerate(draw_models(model, source.data, count, seed), 1):
        assert source.write is not None
        files += write_all(folder, draw, {f"draw-{number}{source.suffix}": source.write}, Extras())
    return files


def _write_details(data: Observations, model: Model, path: Path, extras: Extras) -> None:
    """Write the marks and any intervals as arrays, for formats that have no place for them."""
    gaps = find_absent_cells(data.indices.numpy(), data.shape)
    arrays: dict[str, Any] = {"filled": np.zeros(data.shape, bool)}
    arrays["filled"][tuple(gaps)] = True
    if extras.interval:
        for name, end in zip(("low", "high"), model.interval(gaps, extras.interval), strict=True):
            values = end.cpu().numpy()
            arrays[name] = np.full(data.shape, np.nan, values.dtype)
            arrays[name][tuple(gaps)] = values
    np.savez_compressed(path, **arrays)
