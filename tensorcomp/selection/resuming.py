"""Going on from an earlier model."""

import ast
from dataclasses import replace
from typing import Any

import torch

from tensorcomp import losses, regularizers, solvers
from tensorcomp.models.packing import pack, unpack
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.storage import Contents
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Observations
from tensorcomp.selection.auto import Auto
from tensorcomp.selection.slices import padded

SEARCHED = ("strength", "max_rank", "root", "blend")


def adapted(earlier: Contents, data: Observations, dtype: torch.dtype) -> Contents:
    """With its form at the shape, on the device and in the precision of a new fit."""
    shape = earlier.form.shape
    if len(shape) != data.order or any(old > new for old, new in zip(shape, data.shape, strict=True)):
        raise ValueError(
            f"start has shape {shape}, so the data must be at least as large in each mode, got {data.shape}"
        )
    for old, new in zip(earlier.axes or (), data.axes or (), strict=False):
        if old.labels != new.labels[: len(old)]:
            raise ValueError(f"the labels of {new.name} must begin with those of start, in the same order")
    layout, tensors = pack(earlier.form)
    form = unpack(layout, {name: tensor.detach().to(data.device, dtype) for name, tensor in tensors.items()})
    return earlier._replace(form=padded(form, data.shape))


def scaling_of(earlier: Contents | None, fresh: Scaling) -> Scaling:
    if earlier is not None and earlier.scaling.labels != fresh.labels:
        raise ValueError("start and the solver must both be for labels, or both for real values")
    return fresh if earlier is None else replace(earlier.scaling, dtype=fresh.dtype)


def inheriting(fitted: Contents, earlier: Contents | None) -> Contents:
    """The earlier model has seen too many of the entries for any to be held out, so its errors stand in."""
    if earlier is None or fitted.summary.valid_error is not None:
        return fitted
    old, new = earlier.spread, fitted.spread
    noises = tuple(
        torch.cat([kept.to(ones), ones[len(kept) :]]) for kept, ones in zip(old.noises, new.noises, strict=True)
    )
    spread = replace(old, noises=noises, doubts=new.doubts, quantiles=old.quantiles.to(new.quantiles), sample=())
    notes = (
        *fitted.summary.notes,
        "The held-out error and the intervals are those of the model that this went on from.",
    )
    summary = replace(
        fitted.summary, valid_error=earlier.summary.valid_error, valid_auc=earlier.summary.valid_auc, notes=notes
    )
    return fitted._replace(summary=summary, spread=spread)


def solver_of(summary: Summary, chosen: bool) -> solvers.Solver | Auto:
    """The solver that a summary describes, with or without what a search has `chosen` for it."""
    options = {name: value for name, value in summary.settings.items() if chosen or name not in SEARCHED}
    if options.pop("graphs", None):
        raise ValueError("a model does not keep its graphs. Pass the solver, with its Laplacian loss, beside start.")
    for name, module in (("loss", losses), ("regularizer", regularizers)):
        if options.get(name):
            options[name] = _built(options[name], module)
    return Auto(**options) if summary.solver == "Auto" else getattr(solvers, summary.solver)(**options)


def _built(text: str, module: Any) -> Any:
    """The object whose repr is `text`. It came from a file, so it is parsed and never run."""
    match ast.parse(text, mode="eval").body:
        case ast.Call(func=ast.Name(id=name), args=[], keywords=keywords) if name in module.__all__:
            return getattr(module, name)(**{str(each.arg): ast.literal_eval(each.value) for each in keywords})
    raise ValueError(f"the model was fitted with {text}, which cannot be rebuilt. Pass the solver beside start.")
