"""The one call: scale the data, choose what was left open, and fit."""

import sys
from typing import Any

import torch

from tensorcomp.errors import ConvergenceWarning, require_integer, require_number, warn
from tensorcomp.models import Model
from tensorcomp.models.summary import Record, Status, Summary
from tensorcomp.observations import as_observations
from tensorcomp.selection import path
from tensorcomp.selection.choice import choose_solver
from tensorcomp.selection.slices import find_empty_slices
from tensorcomp.selection.units import choose_scaling, scaled
from tensorcomp.solvers import Solver
from tensorcomp.solvers.base import require_kind
from tensorcomp.solvers.loop import rms_error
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
    _check_options(solver, seed, time_limit, progress, dtype)
    data = as_observations(data)
    data = data.to(data.device if device is None else _usable(device))
    scaling = choose_scaling(data)
    data = scaled(data, scaling, dtype)
    if valid is not None:
        valid = scaled(as_observations(valid).to(data.device), scaling, dtype)
        if valid.shape != data.shape:
            raise ValueError(f"valid must have the data's shape {data.shape}, got {valid.shape}")
    solver = choose_solver(data) if solver is None else solver
    solver.check(data)
    slices = find_empty_slices(data)

    monitor = Monitor(solver.max_iter, time_limit, _print if progress is True else progress or None)
    monitor.scale = scaling.scale
    generator = torch.Generator("cpu").manual_seed(int(seed))
    fit = path.fit(solver, slices.compact(data) or data, valid and slices.compact(valid), monitor, generator)
    _warn_of(fit.status, solver)
    form = slices.expand(fit.form)
    valid_error = fit.valid_error if valid is None else rms_error(form.values(valid.indices), valid)
    summary = Summary(
        solver=type(solver).__name__,
        settings=solver.settings() | {"strength": fit.strength},
        status=fit.status,
        iterations=len(monitor.history),
        seconds=monitor.seconds,
        train_error=scaling.scale * rms_error(form.values(data.indices), data),
        valid_error=None if valid_error is None else scaling.scale * valid_error,
        history=tuple(monitor.history),
    )
    return Model(form, scaling, summary)


def _check_options(solver: object, seed: int, time_limit: float | None, progress: object, dtype: torch.dtype) -> None:
    if solver is not None:
        require_kind("solver", solver, Solver, "tensorcomp.CoreNORT()")
    require_integer("seed", seed, at_least=0)
    if time_limit is not None:
        require_number("time_limit", time_limit, above=0)
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be a function, True or None, got {progress!r}")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")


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
