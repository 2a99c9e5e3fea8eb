"""The one call: scale the data, choose what was left open, and fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

from tensorcomp import interrupts
from tensorcomp.losses import Laplacian, Logistic, Square, entry_loss
from tensorcomp.memory import advising
from tensorcomp.models import Model
from tensorcomp.models.blend import Blend, bare
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import WithOffsets
from tensorcomp.models.model import contents_of
from tensorcomp.models.storage import Contents
from tensorcomp.observations import Observations, as_observations, pattern_of, whole
from tensorcomp.selection import fitting, race, resuming, summaries
from tensorcomp.selection.auto import Auto
from tensorcomp.selection.calibration import calibrate
from tensorcomp.selection.request import Bounds, Folder, Request
from tensorcomp.selection.slices import find_empty_slices
from tensorcomp.selection.units import choose_scaling, has_labels, root_scaling, scaled, weighted_mean
from tensorcomp.selection.variables import Variables
from tensorcomp.solvers import Solver, VariationalCP
from tensorcomp.solvers.base import SHARDED_SOLVERS, require_form, require_kind
from tensorcomp.solvers.monitor import Progress
from tensorcomp.solvers.variational import VariationalState


def complete(
    data: Any,
    solver: Solver | Auto | None = None,
    valid: Any = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
    *,
    dtype: torch.dtype = torch.float32,
    bounds: Bounds | None = None,
    start: Model | None = None,
    checkpoint: Folder | None = None,
) -> Model:
    """Fit a model that predicts every entry of a matrix or tensor from the observed ones.

    Args:
        data: `Observations`; a torch, NumPy, pandas or xarray object with NaN in its gaps; or a sparse tensor.
        solver: such as `CoreNORT()`. None is `Auto()`, which chooses everything.
        valid: entries of the same shape to choose the strength on; they are never fitted. With None, a part
            of `data` serves, and is fitted too once the choice is made.
        seed: the same seed gives the same model, on the same device with the same number of threads.
        device: where to fit and keep the model. None means where `data` are, and "auto" a GPU if there is one.
        time_limit: seconds after which the fit ends with its current iteration, and returns the best so far.
        progress: a function called with a record of each iteration, which may raise StopIteration to end the
            fit. True prints the records.
        dtype: the precision of the fit, torch.float32 or torch.float64.
        bounds: (low, high) for the predictions, such as (1, 5) or (0, None).
        start: an earlier model of these data to go on from, with its settings and with no search. `data` holds the
            old entries and the new, and its modes may have grown at their ends.
        checkpoint: a folder that is kept up to date. The same call goes on from it, to the same result.

    Ctrl-C ends the fit with its current iteration, and returns the best model so far with the status "stopped".
    """
    request = Request(seed, device, time_limit, progress, dtype, bounds)
    data = request.placed(as_observations(data))
    valid = None if valid is None else whole(as_observations(valid)).to(data.device)
    if valid is not None and valid.shape != data.shape:
        raise ValueError(f"valid must have the data's shape {data.shape}, got {valid.shape}")
    if valid is not None and valid.axes and data.axes and valid.axes != data.axes:
        raise ValueError("valid must have the data's labels, in the same order")
    request.warn_of_bounds(data)
    earlier = None
    if start is not None:
        require_kind("start", start, Model, "what complete or load returns")
        earlier = resuming.adapted(contents_of(start), data, dtype)
        # With no structure to go on from, the search is made anew.
        found = any(start.ranks) and start.summary.settings.get("blend") != {}
        solver = resuming.solver_of(earlier.summary, found) if solver is None else solver
        earlier = earlier if found else None
    if solver is None:
        solver = VariationalCP(loss=Logistic() if has_labels(data) else Square()) if pattern_of(data).shard else Auto()
    if not isinstance(solver, Auto):
        require_kind("solver", solver, Solver, "tensorcomp.CoreNORT()")
    elif pattern_of(data).shard:
        raise ValueError(SHARDED_SOLVERS)
    request = request.for_fit(solver, [data, valid], checkpoint)
    if (variables := Variables.of(data)) is None:
        return Model(*_fit(data, solver, valid, request, earlier)._replace(axes=data.axes))
    solver = replace(solver, root=False) if isinstance(solver, Auto) else solver
    standard, valid = variables.standardised(data), valid and variables.standardised(valid)
    earlier = earlier and variables.standardised_start(earlier)
    fitted = variables.restored(_fit(standard, solver, valid, replace(request, bounds=None), earlier))
    return Model(*fitted._replace(scaling=request.bounded(fitted.scaling), axes=data.axes))


def _fit(
    data: Observations, solver: Solver | Auto, valid: Observations | None, request: Request, earlier: Contents | None
) -> Contents:
    with interrupts.deferred(), advising():
        if isinstance(solver, Auto):
            return _fit_automatically(data, solver, valid, request, earlier)
        return contents_of(fit_model(data, solver, valid, request, fitting.fit, solver.centres_beyond, earlier))


def fit_model(
    data: Observations,
    solver: Solver,
    valid: Observations | None,
    request: Request,
    route: fitting.Route,
    centres_beyond: float,
    earlier: Contents | None = None,
) -> Model:
    data = request.placed(data)
    solver.check(data)
    data = solver.prepare(data)
    graphs = solver.loss.graphs if isinstance(solver.loss, Laplacian) else {}
    # A graph pulls towards zero, so zero had better be the mean.
    scaling = choose_scaling(data, entry_loss(solver.loss), 0 if graphs else centres_beyond)
    scaling = request.bounded(resuming.scaling_of(earlier, scaling))
    data, valid = scaled(data, scaling, request.dtype), valid and scaled(valid, scaling, request.dtype)
    modes = sorted(set(range(data.order)) - set(graphs)) if solver.empty_slices < 1 else ()
    slices = find_empty_slices(data, modes, solver.empty_slices)
    if earlier is not None:
        start = earlier.form.guide if isinstance(earlier.form, Blend) else earlier.form
        route = partial(fitting.resume, slices.restrict(start), earlier.summary.settings.get("strength"))

    job = request.job(solver, scaling)
    with torch.inference_mode():
        fit = route(job, slices.compact(data) or data, valid and slices.compact(valid))
    form = slices.expand(fit.form)
    uncentred = scaling.offset == 0 and not isinstance(form, WithOffsets) and isinstance(fit.loss, Square)
    if uncentred and not any(form.ranks):  # nothing was found, so the mean is the best guess
        mean = data.values.new_tensor(weighted_mean(data.values, data))
        form = WithOffsets(form, tuple((mean / data.order).repeat(size) for size in data.shape))
    held_out = slices.expand_held_out(fit.held_out) if valid is None else (form.values(valid.indices), valid)
    doubts = slices.expand_doubts(fit.state.doubts) if isinstance(fit.state, VariationalState) else None
    summary, spread = (
        summaries.of_solver(job, fit, form, data, held_out),
        calibrate(form, scaling, data, held_out, doubts),
    )
    return Model(*resuming.inheriting(Contents(form, scaling, summary, spread), earlier))


def _fit_automatically(
    data: Observations, auto: Auto, valid: Observations | None, request: Request, earlier: Contents | None
) -> Contents:
    auto.check()
    loss = auto.loss or (Logistic() if has_labels(data) else Square())
    plain, possible = (
        choose_scaling(data, loss, VariationalCP.centres_beyond),
        isinstance(loss, Square) and data.values.min() >= 0,
    )
    if auto.root and not possible:
        raise ValueError("root=True needs values that are not negative, and the square loss")
    roots = [root_scaling(data, VariationalCP.centres_beyond)] if possible and auto.root is not False else []
    scalings = [resuming.scaling_of(earlier, plain)] if earlier else roots if auto.root else [plain, *roots]
    scalings = [request.bounded(each) for each in scalings]
    loss = Logistic(scalings[0].offset) if isinstance(loss, Logistic) else loss
    slices, start = find_empty_slices(data, range(data.order), VariationalCP.empty_slices), None
    if earlier is not None:
        start = require_form(slices.restrict(bare(earlier.form)), CP)

    task = race.Task(auto, loss, scalings, request.dtype, request.monitor(auto.max_iter, plain), int(request.seed))
    with torch.inference_mode():
        result = race.race(task, slices.compact(data) or data, valid and slices.compact(valid), start)
    form, scaling = slices.expand(result.form), result.scaling
    data, valid = scaled(data, scaling, request.dtype), valid and scaled(valid, scaling, request.dtype)
    held_out = slices.expand_held_out(result.held_out) if valid is None else (form.values(valid.indices), valid)
    spread = calibrate(form, scaling, data, held_out, slices.expand_doubts(result.doubts), result.sides)
    summary = summaries.of_race(task, result._replace(form=form, held_out=held_out), data)
    return resuming.inheriting(Contents(form, scaling, summary, spread), earlier)
