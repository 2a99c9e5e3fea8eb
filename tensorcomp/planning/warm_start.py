"""Going on from an earlier model."""

import json
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp.engine.loop import is_cut_short
from tensorcomp.engine.solver import Solver
from tensorcomp.methods.base import Method
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations
from tensorcomp.planning.auto import Auto
from tensorcomp.planning.plans import Choice, Plan
from tensorcomp.planning.request import Request, compute_checksum
from tensorcomp.side.sides import Side
from tensorcomp.structures import BY_NAME, GivenStructure, name_structure
from tensorcomp.support.errors import require_instance
from tensorcomp.support.packing import convert_tensors, find_subclass, parse_setting
from tensorcomp.transforms.empty_slices import pad_form

# The settings that a search chooses.
SEARCHED = ("strength", "max_rank", "root", "blend")
UNCHANGED = "The data have not changed, so this is the model that was given as start."


def adapt_start(start: Model, data: Observations, dtype: torch.dtype) -> FittedParts | None:
    """Return the model at the shape, on the device and in the precision of a new fit. None if it found nothing."""
    require_instance("start", start, Model, "what complete or load returns")
    earlier = get_parts(start)
    if len(start.shape) != data.order or any(old > new for old, new in zip(start.shape, data.shape, strict=True)):
        raise ValueError(
            f"start has shape {start.shape}, so the data must be at least as large in each mode, got {data.shape}"
        )
    for old, new in zip(earlier.axes or (), data.axes or (), strict=False):
        if old.labels != new.labels[: len(old)]:
            raise ValueError(f"the labels of {new.name} must begin with those of start, in the same order")
    if not _has_found_anything(start):
        return None
    form = convert_tensors(earlier.form, lambda tensor: tensor.detach().to(data.device, dtype))
    return earlier._replace(form=pad_form(form, data.shape))


def require_sides(start: Model, sides: Sequence[Side]) -> None:
    """Raise if the model was fitted with features or coordinates that the new fit has not been given."""
    for mode, (old, new) in enumerate(zip(get_parts(start).sides or (), sides, strict=False)):
        if len(old.list_given()) > len(new.list_given()):
            raise ValueError(f"start was fitted with features or coordinates of mode {mode}. Pass them beside it.")


def recover_solver(start: Model) -> Choice:
    """Return what the model was fitted with. If it found nothing, what its search chose is left open again."""
    name, options = start.summary.solver, dict(start.summary.settings)
    if "method" in options:
        return parse_setting(options["method"], Method)
    options.pop("ridge", None)  # of a fit to positive-only data, which is no option of a solver
    if options.pop("graphs", None):
        raise ValueError("a model does not keep its graphs. Pass the solver, with its Laplacian loss, beside start.")
    if not _has_found_anything(start):
        options = {option: value for option, value in options.items() if option not in SEARCHED}
    kind = Auto if name == "Auto" else find_subclass(name, Solver)
    if kind is None:
        raise ValueError(f"start was fitted by {name}, which is not a solver that is defined here. Pass one beside it.")
    return kind(**options)


def recover_structure(start: Model) -> GivenStructure | None:
    """Return the structure that the user gave for the model, or None if it was inferred."""
    if not start.summary.structure_given:
        return None
    structure = get_parts(start).structure
    if type(structure) in BY_NAME.values():  # it describes the old entries, so it is laid over the new ones afresh
        return type(structure)
    return structure


def has_nothing_to_learn(start: Model, plan: Plan, data: Observations, request: Request) -> bool:
    """Return whether the model is already the finished fit of these very entries with these options.

    A warm start has no folds to average over, so going on from there could only make it worse.
    """
    parts, summary = get_parts(start), start.summary
    chosen = json.loads(json.dumps(summary.settings))  # which has a choice for what the plan leaves open
    asked = json.loads(json.dumps(plan.settings))
    has_same_options = (
        plan.name == summary.solver
        and all(value is None or value == chosen.get(name) for name, value in asked.items())
        and name_structure(plan.structure) in (None, parts.structure.tag)
        and "graphs" not in chosen
        and request.bounds is None
        and request.censored is None
        and not any(side.list_given() for side in (*request.sides, *(parts.sides or ())))
        and (parts.overrides is None or parts.overrides.censored is None)
        and request.dtype == parts.form.like.dtype
    )
    has_same_data = start.shape == data.shape and parts.axes == data.axes and parts.link.dtype == data.dtype
    if not (has_same_options and has_same_data) or is_cut_short(summary.status):
        return False
    return summary.data_checksum == compute_checksum(data)


def copy_model(start: Model, device: torch.device) -> Model:
    """Return the result of a warm start that has nothing to learn."""
    parts = get_parts(start)
    summary = replace(parts.summary, iterations=0, seconds=0.0, history=())
    if UNCHANGED not in summary.notes:
        summary = summary.add_note(UNCHANGED)
    return Model(parts._replace(summary=summary)).to(device)


def inherit_errors(fitted: FittedParts, earlier: FittedParts | None) -> FittedParts:
    """Give a warm start the errors of the earlier model, which has seen too many entries for any to be held out."""
    if earlier is None or fitted.summary.valid_error is not None:
        return fitted
    old, new = earlier.calibration, fitted.calibration
    if (old.local is None) != (new.local is None):  # their sizes are not alike
        return fitted
    noises = tuple(_pad_noises(kept.to(own), len(own)) for kept, own in zip(old.noises, new.noises, strict=True))
    quantiles = old.quantiles.to(new.quantiles)
    calibration = replace(old, noises=noises, variances=new.variances, quantiles=quantiles, sample=(), local=new.local)
    calibration = replace(calibration, blanks=new.blanks, exact=None)
    summary = replace(fitted.summary, valid_error=earlier.summary.valid_error, valid_auc=earlier.summary.valid_auc)
    summary = replace(summary, clean_error=earlier.summary.clean_error)
    summary = summary.add_note("The held-out error and the intervals are those of the model that this went on from.")
    return fitted._replace(summary=summary, calibration=calibration)


def _pad_noises(noises: Tensor, size: int) -> Tensor:
    """Return the noise levels of so many slices, of which each new one has the mean level."""
    return torch.cat([noises, noises.mean().expand(size - len(noises))])


def _has_found_anything(model: Model) -> bool:
    return any(model.ranks) and model.summary.found_structure
