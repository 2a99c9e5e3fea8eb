"""The files that a run leaves."""

import json
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tensorcomp.files import atomic_write
from tensorcomp.io.source import Source
from tensorcomp.losses import Huber, Logistic
from tensorcomp.metrics import auc, log_loss
from tensorcomp.models import Model
from tensorcomp.selection.units import error_of_mean, root_mean_square

MODEL, METRICS, COMPLETED = "model.safetensors", "metrics.json", "completed"


def check_folder(folder: Path, overwrite: bool, input_path: str | None) -> None:
    """Refuse, before any work, a folder where writing would fail or would replace something."""
    earlier = [path for pattern in (MODEL, METRICS, f"{COMPLETED}.*") for path in folder.glob(pattern)]
    if input_path and any(path.samefile(Path(input_path).expanduser()) for path in earlier):
        raise ValueError(f"the results would replace the input, {input_path}. Choose another output")
    if earlier and overwrite is not True:
        raise ValueError(f"{earlier[0]} exists. Choose another output, or pass overwrite=true")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"cannot write to output={folder}: {error.strerror}") from None


def measure(model: Model, source: Source) -> dict[str, Any]:
    summary, data, test = model.summary, source.data, source.test
    measure = summary.measure.lower().replace(" ", "_")
    metrics: dict[str, Any] = {
        "shape": data.shape,
        "observed": data.count,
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
    predicted = None if test is None else model.predict(test.indices).cpu()
    if summary.measure == Logistic.measure:
        labels, rate = (test or data).values, (data.values == 1).double().mean()
        metrics |= {"valid_auc": summary.valid_auc, "mean_fill_log_loss": log_loss(rate.expand(len(labels)), labels)}
        if predicted is not None:
            metrics |= {"test_log_loss": log_loss(predicted, labels), "test_auc": auc(predicted, labels)}
        return metrics
    metrics["mean_fill_rmse"] = error_of_mean(data, test or data)
    if summary.measure == Huber.measure:
        metrics["outliers"] = int(model.outliers(data).sum())
    if test is not None and predicted is not None:
        metrics["test_rmse"] = root_mean_square(predicted - test.values)
    return metrics


def write(folder: Path, model: Model, source: Source, metrics: dict[str, Any]) -> list[Path]:
    """Write the model first: it is the one that took time. Returns the files."""
    written = [folder / MODEL, folder / METRICS]
    model.save(folder / MODEL)
    with atomic_write(folder / METRICS) as stream:
        stream.write(json.dumps(metrics, indent=2).encode() + b"\n")
    if source.write is not None:
        written.append(folder / f"{COMPLETED}{source.suffix}")
        with atomic_write(written[-1]) as stream:
            source.write(model, stream)
    return written
