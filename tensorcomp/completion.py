"""The one pipeline: detect, transform, hold out, screen, race, calibrate and invert."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from tensorcomp.censoring.signs import note_censoring
from tensorcomp.engine.monitor import Progress
from tensorcomp.losses.links import Bounds
from tensorcomp.methods.base import Context
from tensorcomp.methods.graph_kriging import predict_along_graphs
from tensorcomp.models import Model
from tensorcomp.models.answers import add_entries
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import Structure
from tensorcomp.observations import Observations, mistakes, thin_entries
from tensorcomp.observations.entries import get_axes
from tensorcomp.observations.frames import is_frame
from tensorcomp.observations.kinds import GivenKinds, Kind
from tensorcomp.observations.limits import find_censored
from tensorcomp.observations.tables.long_frames import bound_single_value
from tensorcomp.planning import warm_start
from tensorcomp.planning.advice import note_likely_mistakes
from tensorcomp.planning.censored_fits import attach_gaps, estimate_gaps
from tensorcomp.planning.outliers import list_outliers, remove_outliers
from tensorcomp.planning.plans import Choice, Plan, Setup, make_plan
from tensorcomp.planning.request import (
    Folder,
    Request,
    compute_checksum,
    convert_test,
    convert_valid,
    impose_bounds,
    resolve_bounds,
)
from tensorcomp.planning.scoring import score_test
from tensorcomp.planning.side_notes import keep_sides
from tensorcomp.planning.user_error import restate_error
from tensorcomp.planning.valid_values import mark_counts, obey_rules
from tensorcomp.selection.stated_error import sample_gaps
from tensorcomp.selection.tasks import Task, invert_transforms
from tensorcomp.side.sides import GivenSides, attach_sides, read_sides
from tensorcomp.structures import name_structure, parse_structure
from tensorcomp.structures.pictures.classes import ClassMap
from tensorcomp.structures.records.structure import Records
from tensorcomp.support import clock
from tensorcomp.support.devices import compute_exactly, explain_out_of_memory

# The worst outliers can hide lesser ones, and what kind of data these are. So there is a second screening.
SCREENINGS = 2
# Each iterate is scored on at most so many of the test entries. The model itself is scored on them all.
MOST_TRACKED = 250_000


@compute_exactly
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
    kinds: GivenKinds | str | Kind | None = None,
    structure: str | Structure | type[Structure] | None = None,
    key_columns: Sequence[str | int] | None = None,
    test: Any = None,
    below: Any = None,
    above: Any = None,
    features: GivenSides | None = None,
    coordinates: GivenSides | None = None,
) -> Model:
    """Fit a model that predicts every entry of a matrix or tensor from the observed ones.

    Ctrl-C ends the fit with its current iteration, and returns the best model so far with the status "stopped".

    Args:
        data: `Observations`; an array, series or table of torch, NumPy, pandas, polars, Arrow or xarray, with NaN or
            nulls in its gaps; or a sparse tensor. A dated index or column is time.
        solver: such as `CoreNORT()`. None is `Auto()`, which chooses everything.
        valid: entries of the same shape to choose the strength on; they are never fitted. With None, a part
            of `data` serves, and is fitted too once the choice is made.
        seed: the same seed gives the same model, on the same device with the same number of threads.
        device: where to fit and keep the model. None means where `data` are, and "auto" a GPU if one works and the
            data are large enough to gain.
        time_limit: seconds after which the fit ends with its current iteration, and returns the best so far.
        progress: a function called with a record of each iteration, which may raise StopIteration to end the
            fit. True prints the records.
        dtype: the precision of the fit, torch.float32 or torch.float64.
        bounds: (low, high) for the predictions, such as (1, 5) or (0, None); or such pairs by column.
        start: an earlier model of these data to go on from, with its settings and with no search. `data` holds the
            old entries and the new, and its modes may have grown at their ends. If neither the data nor
            the options have changed and the earlier fit had converged, a copy of that model is returned.
        checkpoint: a folder that is kept up to date. The same call goes on from it, to the same result.
        kinds: the kinds of some columns of a table, such as {"zip": "categorical"}. The others are inferred. For
            an array, one kind for all its values, such as "angle", "count" or "running_total".
        structure: what the data are: "tensor", "symmetric", "series", "records", "picture", "classes", or an
            `extend.Structure`. None infers it, and `summary.structure` tells the answer.
        key_columns: a frame's columns of labels, as for `read`: each becomes a mode. With [], each row is a slice. None
            infers them, as for a file.
        test: entries of the same shape, such as from `split`, that are only scored. The summary and each of its
            records get a `test_error`. They change nothing in the fit, and the time to score them is not counted.
        below, above: a limit of detection that the gaps lie beyond: a number, a mapping by column, or an array of the
            data's shape with NaN for an ordinary gap. A gap with both lies under the first or over the second.
        features: what is known of the slices of some modes, by their numbers or names: for each an array, a sparse
            matrix or a frame with a row for each slice. It may have gaps and categories. Rows are matched by label
            where both have labels, and otherwise in order.
        coordinates: where the slices of some modes lie: for each (size,) or (size, dimensions), of numbers or dates.

    Returns:
        The fitted model. Its `summary` says what the data were taken for, and what error to expect.

    Raises:
        TypeError: if an argument is of the wrong type.
        ValueError: if an option is out of range or does not suit the data, if the data cannot have the given
            structure, or if that would not fit in memory.

    Example:
        >>> x = torch.outer(torch.arange(1.0, 7.0), torch.arange(1.0, 6.0))
        >>> x[2, 3] = torch.nan
        >>> model = tc.complete(x, structure="tensor")
        >>> model.fill(x)[2].round()
        tensor([ 3.,  6.,  9., 12., 15.])
    """
    mistakes.warn_of_gap_marks(data)
    request = Request(seed, device, time_limit, progress, dtype, bounds, checkpoint)
    given, earlier = parse_structure(structure), None
    if kinds == "categorical" and not is_frame(data) and given is None:
        given, kinds = ClassMap, None
    if key_columns is None and is_frame(data) and name_structure(given) == Records.tag:
        key_columns = []
    data = request.convert_entries(data, kinds, key_columns, start.axes if isinstance(start, Model) else None)
    valid = convert_valid(valid, data)
    request = replace(request, test=convert_test(test, data), censored=find_censored(data, below, above))
    if start is not None:
        earlier = warm_start.adapt_start(start, data, dtype)
    if start is not None and solver is None:
        solver = warm_start.recover_solver(start)
        given = given or warm_start.recover_structure(start)
    plan = make_plan(solver, data, given)
    request = replace(request, sides=read_sides(data, features, coordinates, plan.is_automatic))
    if start is not None:
        warm_start.require_sides(start, request.sides)
    if earlier is not None and earlier.summary.measure == "RMSE" and not earlier.link.is_additive:
        earlier = earlier if plan.loss.is_for_counts else None  # its log link was Auto's choice, and not the user's
    if start is not None and valid is None and warm_start.has_nothing_to_learn(start, plan, data, request):
        model = warm_start.copy_model(start, data.device)
    else:
        model = run_plan(plan, data, request.make_context(plan, data, valid, earlier), request)
    test_error = None if request.test is None else score_test(model, data, request.test).error
    model.summary = replace(model.summary, test_error=test_error)
    return model


def run_plan(plan: Plan, data: Observations, context: Context, request: Request) -> Model:
    """Return the model that the plan fits to the user's entries."""
    with clock.defer_interrupts(), explain_out_of_memory(), torch.inference_mode():
        parts = request.name_device(_run_stages(plan, data, context, request), data)
    return Model(note_likely_mistakes(parts, data) if plan.is_automatic else parts)


def _run_stages(plan: Plan, data: Observations, context: Context, request: Request) -> FittedParts:
    limits = resolve_bounds(bound_single_value(request.bounds, data, plan.is_automatic), data)
    kept, left_out, censored = plan.attach_axes(data), None, None
    if request.sides:
        kept = attach_sides(kept, request.sides)
    if request.censored is not None:
        censored = estimate_gaps(plan, Task(kept, context, request.dtype, None), request.censored, limits)
        kept = add_entries(kept, censored.cells, censored.means, data.shape)
    gaps, test = sample_gaps(kept), request.test and thin_entries(request.test, MOST_TRACKED)
    for screenings in reversed(range(1 + SCREENINGS * plan.screens)):
        setup = _prepare_fit(plan, Task(kept, context, request.dtype, limits.overall, gaps, test))
        outliers = plan.screen(setup) if screenings else None
        if outliers is None:
            setup = plan.choose_likelihood(setup)
            result = plan.fit(setup)
            outliers = plan.screen_result(setup, result) if screenings else None
        if outliers is None:
            break
        # Outliers mislead every stage, so all are done again without them.
        kept, left_out = remove_outliers(kept, outliers, left_out)

    parts = plan.calibrate(setup.encoded, result)
    task = setup.encoded.whole
    del setup, result  # what the race holds is several times the model, which is copied below
    parts = warm_start.inherit_errors(parts, task.context.start)
    parts = invert_transforms(parts, task.transforms)
    parts = predict_along_graphs(parts, kept, context.exhausted)
    parts = impose_bounds(parts._replace(axes=data.axes), limits)
    if request.sides:
        parts = keep_sides(parts, request.sides, get_axes(data))
    parts = restate_error(parts, kept, left_out if context.valid is None else None)
    if censored is not None:
        parts = attach_gaps(parts, censored, kept)
    elif plan.is_automatic:
        parts = note_censoring(parts, kept, gaps)
    if plan.is_automatic:
        parts = obey_rules(mark_counts(parts, data), data)
    parts = parts._replace(summary=replace(parts.summary, data_checksum=compute_checksum(data)))
    if data.axes and data.axes[0].note:
        parts = parts.add_note(data.axes[0].note)
    return list_outliers(parts, left_out)


def _prepare_fit(plan: Plan, task: Task) -> Setup:
    task = plan.encode_variables(task)
    task = plan.detect_structure(task)
    task = plan.arrange(task)
    encoded = plan.encode_values(task)
    if encoded.whole.test:
        with clock.pause_clock():
            task.context.monitor.whole.tester = plan.make_tester(encoded, encoded.whole.test)
    setup = plan.hold_out(encoded)
    return plan.fit_pilot(setup)
