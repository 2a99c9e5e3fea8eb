"""What a fit reports of itself."""

from dataclasses import replace
from typing import Any

from tensorcomp.errors import ConvergenceWarning, warn
from tensorcomp.losses import Logistic, Loss
from tensorcomp.metrics import auc
from tensorcomp.models.forms import Form
from tensorcomp.models.summary import Status, Summary
from tensorcomp.observations import Observations
from tensorcomp.selection import fitting, race
from tensorcomp.selection.calibration import HeldOut
from tensorcomp.solvers.monitor import Monitor


def of_solver(job: fitting.Job, fit: fitting.Fit, form: Form, data: Observations, held_out: HeldOut | None) -> Summary:
    settings = job.solver.settings() | {"loss": repr(fit.loss)} | fit.chosen
    return _summary(type(job.solver).__name__, settings, fit.status, job.monitor, fit.loss, form, data, held_out)


def of_race(task: race.Task, result: race.Result, data: Observations) -> Summary:
    task.monitor.measure = result.scaling.error
    settings = replace(task.auto, root=result.scaling.root, blend=result.blend).settings()
    notes = []
    if not result.blend:
        notes.append(
            "Found no structure: nothing predicts the entries better than their mean, so the model is the mean."
        )
    if isinstance(task.loss, Logistic) and task.auto.loss is None:
        notes.append("The values are labels, so the model predicts the probability of the larger one.")
    if result.scaling.root:
        notes.append("The noise grows with the value, so the square roots were fitted.")
    if max(result.sides) > 1:
        notes.append(f"Entries were held out in blocks of {' x '.join(map(str, result.sides))}, like the gaps.")
    summary = _summary("Auto", settings, result.status, task.monitor, task.loss, result.form, data, result.held_out)
    return replace(summary, trials=result.trials, notes=tuple(notes))


def _summary(
    name: str,
    settings: dict[str, Any],
    status: Status,
    monitor: Monitor,
    loss: Loss,
    form: Form,
    data: Observations,
    held_out: HeldOut | None,
) -> Summary:
    """Also warns if the fit did not converge."""
    if status == "max_iter":
        warn(f"{name} did not converge within max_iter={settings['max_iter']}. Raise it, or tol.", ConvergenceWarning)
    elif status == "diverged":
        warn(f"{name} overflowed, and returns its last finite iterate. Raise strength.", ConvergenceWarning)
    both_labels = held_out and isinstance(loss, Logistic) and len(held_out[1].values.unique()) == 2
    return Summary(
        solver=name,
        settings=settings,
        status=status,
        iterations=len(monitor.history),
        seconds=monitor.seconds,
        train_error=monitor.measure(loss, form.values(data.indices), data),
        valid_error=None if held_out is None else monitor.measure(loss, *held_out),
        history=tuple(monitor.history),
        measure=loss.measure,
        valid_auc=auc(held_out[0], held_out[1].values) if held_out and both_labels else None,
    )
