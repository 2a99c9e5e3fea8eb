"""The one pipeline: entries -> transforms -> scaling -> a method -> calibration -> a model."""

from collections.abc import Mapping
from typing import Any

import torch

from tensorcomp.engine.monitor import Progress
from tensorcomp.methods.context import Context
from tensorcomp.methods.graphs.empty_slices import with_empty_slices_predicted
from tensorcomp.models import Model
from tensorcomp.models.scaling import Bounds
from tensorcomp.observations import Observations
from tensorcomp.preprocessing.limits import Limits
from tensorcomp.request import Folder, Request, validation_entries
from tensorcomp.selection import warm_start
from tensorcomp.selection.plan import Choice, Plan, plan_for
from tensorcomp.selection.staging import screened
from tensorcomp.support import clock
from tensorcomp.support.devices import disable_tf32
from tensorcomp.support.memory import explain_out_of_memory


def complete(
    data: Any,
    solver: Choice | None = None,
    valid: Any = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
    *,
    dtype: torch.dtype = torch.float32,
    bounds: Bounds | Mapping[Any, Bounds] | None = None,
    start: Model | None = None,
    checkpoint: Folder | None = None,
    kinds: Mapping[str, str] | None = None,
) -> Model:
    """Fit a model that predicts every entry of a matrix or tensor from the observed ones.

    Args:
        data: `Observations`; an array, series or table of torch, NumPy, pandas, polars, Arrow or xarray, with NaN or
            nulls in its gaps; or a sparse tensor. A dated index or column is time.
        solver: such as `CoreNORT()`. None is `Auto()`, which chooses everything.
        valid: entries of the same shape to choose the strength on; they are never fitted. With None, a part
            of `data` serves, and is fitted too once the choice is made.
        seed: the same seed gives the same model, on the same device with the same number of threads.
        device: where to fit and keep the model. None means where `data` are, and "auto" a GPU if there is one.
        time_limit: seconds after which the fit ends with its current iteration, and returns the best so far.
        progress: a function called with a record of each iteration, which may raise StopIteration to end the
            fit. True prints the records.
        dtype: the precision of the fit, torch.float32 or torch.float64.
        bounds: (low, high) for the predictions, such as (1, 5) or (0, None); or such pairs by column.
        start: an earlier model of these data to go on from, with its settings and with no search. `data` holds the
            old entries and the new, and its modes may have grown at their ends.
        checkpoint: a folder that is kept up to date. The same call goes on from it, to the same result.
        kinds: the kinds of some columns of a table, such as {"zip": "categorical"}. The others are inferred.

    Ctrl-C ends the fit with its current iteration, and returns the best model so far with the status "stopped".
    """
    request = Request(seed, device, time_limit, progress, dtype, bounds, checkpoint)
    data = request.entries(data, kinds)
    valid = validation_entries(valid, data)
    earlier = None if start is None else warm_start.adapted(start, data, dtype)
    if solver is None and start is not None:
        solver = warm_start.solver_of(start)
    plan = plan_for(solver, data)
    return run(plan, data, request.context(plan, data, valid, earlier), request)


@disable_tf32
def run(plan: Plan, data: Observations, context: Context, request: Request) -> Model:
    """Take the entries through the plan's method, and undo in the model what was done to them on the way."""
    limits = Limits.of(request.bounds, data)
    with clock.defer_interrupts(), explain_out_of_memory():
        staged, kept, left_out = screened(plan, data, context, request.dtype, limits.overall)
        with torch.inference_mode():
            fit = staged.plan.method.fit(staged.entries, staged.context)
        contents = staged.assessed(fit)

    transforms, start = staged.transforms, staged.start
    del fit, staged  # what the race holds is several times the model, which is copied below
    contents = warm_start.inheriting(contents, start)
    for transform in reversed(transforms):
        contents = transform.invert(contents)
    contents = with_empty_slices_predicted(contents, kept, plan.graphs, context.exhausted)
    contents = limits.imposed(contents._replace(axes=data.axes))
    if left_out is not None:
        contents = left_out.listed_in(contents, Model(*contents).predict(left_out.indices))
    return Model(*contents)
