"""Going on from an earlier model."""

from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp.engine.solver import Solver
from tensorcomp.methods.base import Method
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations
from tensorcomp.preprocessing.empty_slices import padded
from tensorcomp.selection.auto import Auto
from tensorcomp.selection.plan import Choice
from tensorcomp.support.errors import require_instance
from tensorcomp.support.packing import convert_tensors
from tensorcomp.support.settings import find_subclass, parse_setting

# The settings that a search chooses.
SEARCHED = ("strength", "max_rank", "root", "blend")


def adapted(start: Model, data: Observations, dtype: torch.dtype) -> FittedParts | None:
    """The model at the shape, on the device and in the precision of a new fit. None if it found no structure."""
    require_instance("start", start, Model, "what complete or load returns")
    earlier = get_parts(start)
    if len(start.shape) != data.order or any(old > new for old, new in zip(start.shape, data.shape, strict=True)):
        raise ValueError(
            f"start has shape {start.shape}, so the data must be at least as large in each mode, got {data.shape}"
        )
    for old, new in zip(earlier.axes or (), data.axes or (), strict=False):
        if old.labels != new.labels[: len(old)]:
            raise ValueError(f"the labels of {new.name} must begin with those of start, in the same order")
    if not _found_structure(start):
        return None
    form = convert_tensors(earlier.form, lambda tensor: tensor.detach().to(data.device, dtype))
    return earlier._replace(form=padded(form, data.shape))


def solver_of(start: Model) -> Choice:
    """What the model was fitted with. If it found no structure, what its search chose is left open again."""
    name, options = start.summary.solver, dict(start.summary.settings)
    if "method" in options:
        return parse_setting(options["method"], Method)
    options.pop("ridge", None)  # of a fit to positive-only data, which is no option of a solver
    if options.pop("graphs", None):
        raise ValueError("a model does not keep its graphs. Pass the solver, with its Laplacian loss, beside start.")
    if not _found_structure(start):
        options = {option: value for option, value in options.items() if option not in SEARCHED}
    kind = Auto if name == "Auto" else find_subclass(name, Solver)
    if kind is None:
        raise ValueError(f"start was fitted by {name}, which is not a solver that is defined here. Pass one beside it.")
    return kind(**options)


def inheriting(fitted: FittedParts, earlier: FittedParts | None) -> FittedParts:
    """The earlier model has seen too many of the entries for any to be held out, so its errors stand in."""
    if earlier is None or fitted.summary.valid_error is not None:
        return fitted
    old, new = earlier.calibration, fitted.calibration
    if (old.local is None) != (new.local is None):  # their sizes are not alike
        return fitted
    noises = tuple(_extended(kept.to(own), len(own)) for kept, own in zip(old.noises, new.noises, strict=True))
    quantiles = old.quantiles.to(new.quantiles)
    calibration = replace(old, noises=noises, variances=new.variances, quantiles=quantiles, sample=(), local=new.local)
    summary = replace(fitted.summary, valid_error=earlier.summary.valid_error, valid_auc=earlier.summary.valid_auc)
    summary = summary.noting("The held-out error and the intervals are those of the model that this went on from.")
    return fitted._replace(summary=summary, calibration=calibration)


def _extended(noises: Tensor, size: int) -> Tensor:
    """A new slice has the mean noise level."""
    return torch.cat([noises, noises.mean().expand(size - len(noises))])


def _found_structure(model: Model) -> bool:
    return any(model.ranks) and model.summary.settings.get("blend") != {}
