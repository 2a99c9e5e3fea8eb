"""The one call: scale the data, choose what was left open, and fit."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import torch

from tensorcomp.errors import ConvergenceWarning, require_integer, require_number, warn
from tensorcomp.losses import Laplacian, Logistic, Square, entry_loss, weigh
from tensorcomp.metrics import auc
from tensorcomp.models import Model
from tensorcomp.models.forms import Form, WithOffsets
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Record, Status, Summary
from tensorcomp.observations import Observations, as_observations
from tensorcomp.selection import fitting
from tensorcomp.selection.choice import choose_solver
from tensorcomp.selection.slices import find_empty_slices
from tensorcomp.selection.units import choose_scaling, scaled
from tensorcomp.solvers import Solver
from tensorcomp.solvers.base import require_kind
from tensorcomp.solvers.monitor import Monitor, Progress


def complete(
    data: Any,
    solver: Solver | None = None,
    valid: Any = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
    *,
    dtype: torch.dtype = torch.float32,
) -> Model:
    """Fit a model that predicts every entry of a matrix or tensor from the observed ones.

    Args:
        data: `Observations`, a tensor or array with NaN in its gaps, or a torch or SciPy sparse tensor.
        solver: such as `CoreNORT()`. None chooses one.
        valid: entries of the same shape to choose the strength on; they are never fitted. With None, a part
            of `data` serves, and is fitted too once the choice is made.
        seed: the same seed gives the same model, on the same device with the same number of threads.
        device: where to fit and keep the model. None means where `data` are.
        time_limit: seconds after which the fit ends with its current iteration, and returns the best so far.
        progress: a function called with a record of each iteration, which may raise StopIteration to end the
            fit. True prints the records.
        dtype: the precision of the fit, torch.float32 or torch.float64.
    """
    request = Request(seed, device, time_limit, progress, dtype)
    data = as_observations(data)
    solver = choose_solver(data) if solver is None else solver
    require_kind("solver", solver, Solver, "tensorcomp.CoreNORT()")
    valid = None if valid is None else as_observations(valid)
    return fit_model(data, solver, valid, request, fitting.fit, solver.centres_beyond)


@dataclass(frozen=True)
class Request:
    """The options that every task takes. See `complete`."""

    seed: int
    device: torch.device | str | None
    time_limit: float | None
    progress: Progress | bool | None
    dtype: torch.dtype

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, at_least=0)
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit, above=0)
        if not (self.progress is None or isinstance(self.progress, bool) or callable(self.progress)):
            raise TypeError(f"progress must be a function, True or None, got {self.progress!r}")
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {self.dtype!r}")

    def placed(self, data: Observations) -> Observations:
        return data if self.device is None else data.to(_usable(self.device))

    def job(self, solver: Solver, scaling: Scaling) -> fitting.Job:
        monitor = Monitor(solver.max_iter, self.time_limit, _print if self.progress is True else self.progress or None)
        monitor.scale = scaling.scale
        if isinstance(entry_loss(solver.loss), Logistic):
            loss = Logistic(scaling.offset)
            solver = replace(
                solver, loss=replace(solver.loss, loss=loss) if isinstance(solver.loss, Laplacian) else loss
            )
        return fitting.Job(solver, monitor, torch.Generator("cpu").manual_seed(int(self.seed)))


def fit_model(
    data: Observations,
    solver: Solver,
    valid: Observations | None,
    request: Request,
    route: fitting.Route,
    centres_beyond: float,
) -> Model:
    data = request.placed(data)
    if valid is not None and valid.shape != data.shape:
        raise ValueError(f"valid must have the data's shape {data.shape}, got {valid.shape}")
    solver.check(data)
    data = solver.prepare(data)
    graphs = solver.loss.graphs if isinstance(solver.loss, Laplacian) else {}
    # A graph pulls towards zero, so zero had better be the mean.
    scaling = choose_scaling(data, entry_loss(solver.loss), 0 if graphs else centres_beyond)
    data, valid = scaled(data, scaling, request.dtype), valid and scaled(valid.to(data.device), scaling, request.dtype)
    slices = find_empty_slices(data, () if solver.fits_empty_slices else sorted(set(range(data.order)) - set(graphs)))

    job = request.job(solver, scaling)
    with torch.inference_mode():  # takes a third off the cost of a small operation
        fit = route(job, slices.compact(data) or data, valid and slices.compact(valid))
    form = slices.expand(fit.form)
    uncentred = scaling.offset == 0 and not isinstance(form, WithOffsets) and isinstance(fit.loss, Square)
    if uncentred and not any(form.ranks):  # nothing was found, so the mean is the best guess
        mean = weigh(data.values, data).mean()
        form = WithOffsets(form, tuple((mean / data.order).repeat(size) for size in data.shape))
    return Model(form, scaling, summarise(job, fit, form, data, valid))


def summarise(
    job: fitting.Job, fit: fitting.Fit, form: Form, data: Observations, valid: Observations | None
) -> Summary:
    """Also warns if the fit did not converge."""
    _warn_of(fit.status, job.solver)
    monitor = job.monitor
    held_out = fit.held_out if valid is None else (form.values(valid.indices), valid)
    both_labels = (
        held_out
        and not isinstance(form, WithOffsets)
        and isinstance(fit.loss, Logistic)
        and len(held_out[1].values.unique()) == 2
    )
    return Summary(
        solver=type(job.solver).__name__,
        settings=job.solver.settings() | {"loss": repr(fit.loss)} | fit.chosen,
        status=fit.status,
        iterations=len(monitor.history),
        seconds=monitor.seconds,
        train_error=monitor.scale * fit.loss.error(form.values(data.indices), data),
        valid_error=None if held_out is None else monitor.scale * fit.loss.error(*held_out),
        history=tuple(monitor.history),
        measure=fit.loss.measure,
        valid_auc=auc(held_out[0], held_out[1].values) if held_out and both_labels else None,
    )


def _usable(name: torch.device | str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f'device must be "cpu", "cuda" or such as "cuda:1", got {name!r}')
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f'device is "{device}", but torch finds {torch.cuda.device_count()} GPUs here. Use "cpu".')
    return device


def _warn_of(status: Status, solver: Solver) -> None:
    name = type(solver).__name__
    if status == "max_iter":
        warn(f"{name} did not converge within max_iter={solver.max_iter}. Raise it, or tol.", ConvergenceWarning)
    elif status == "diverged":
        warn(f"{name} overflowed, and returns its last finite iterate. Raise strength.", ConvergenceWarning)


def _print(record: Record) -> None:
    print(record, file=sys.stderr)
