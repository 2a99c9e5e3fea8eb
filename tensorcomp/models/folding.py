"""A model of new slices, from a model and their entries."""

from dataclasses import replace
from typing import Any

import torch

from tensorcomp.linalg.multilinear import without
from tensorcomp.losses import Implicit, Logistic, Loss, Square
from tensorcomp.losses.implicit import list_positives
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.coding import Coding
from tensorcomp.models.forms import CP, Blend, Dense
from tensorcomp.models.new_slices import fold_in
from tensorcomp.models.storage import FittedParts
from tensorcomp.models.weak_zeros import WeakZeros
from tensorcomp.observations import (
    Axis,
    Observations,
    assemble,
    checks,
    convert_like,
    densify,
    frames,
    get_pattern,
    select_entries,
)
from tensorcomp.observations.entries import is_sparse
from tensorcomp.support.settings import parse_setting

# Of conjugate gradients, for the rows of new lists.
FOLDING_STEPS = 12


def folded_in(contents: FittedParts, data: Any, mode: int) -> FittedParts:
    """See `Model.fold_in`."""
    form, scaling, coding = contents.form, contents.scaling, contents.coding
    entries, shape, axes = _given(data, contents)
    if len(shape) != len(form.shape) or mode >= len(shape) or without(shape, mode) != without(form.shape, mode):
        raise ValueError(f"new slices must have the model's shape {form.shape} in all but mode {mode}, got {shape}")
    for other, (ours, theirs) in enumerate(zip(contents.axes or (), axes or (), strict=False)):
        if other != mode and ours.labels != theirs.labels:
            raise ValueError(f"new slices must have the model's labels for {ours.name}, in the same order")
    if coding is not None and mode == coding.mode:
        if coding.categories or coding.logarithmic.any():
            raise ValueError("the columns of this table each have a kind of their own, so a new one needs a new fit")
        coding = None

    if contents.summary.measure == Implicit.measure:
        return _with_new_lists(contents, entries, shape[mode], mode)._replace(axes=axes)

    by_rows = contents.rows is not None and mode == 0
    loss = Logistic(scaling.offset) if scaling.labels else Square()
    numbers = entries and in_units_of_form(entries, contents, coding)
    form, calibration, mix = fold_in(
        form.smooth if by_rows else form, contents.calibration, numbers, shape[mode], mode, loss
    )
    if coding is not None and coding.coded is not None:
        coding = replace(coding, coded=coding.coded.mixed(mode, mix))
    folded = FittedParts(form, scaling, contents.summary, calibration, axes, coding, contents.rows if by_rows else None)
    return _with_rows(folded, entries) if by_rows else folded


def _with_new_lists(contents: FittedParts, entries: Observations | None, size: int, mode: int) -> FittedParts:
    """Each new slice has the row that a fit would give it. One that lists nothing has the mean of the old rows."""
    model, settings = contents.form, contents.summary.settings
    assert isinstance(model, CP)
    mean = model.factors[mode].mean(0).repeat(size, 1)
    model = model.with_factor(mode, mean, model.weights)
    if entries is not None and entries.values.any():
        listed = list_positives(entries)
        weights = None if listed.weights is None else listed.weights.to(mean)
        listed = assemble(get_pattern(listed), listed.values.to(mean), weights)
        weak_zeros = WeakZeros(parse_setting(settings["loss"], Loss).weight, settings["ridge"])
        rows = weak_zeros.improved(listed, model, mode, FOLDING_STEPS).factors[mode]
        model = model.with_factor(
            mode, rows.where(get_pattern(listed).count_slice_entries(mode)[:, None] > 0, mean), model.weights
        )
    return FittedParts(model, contents.scaling, contents.summary, Calibration.normal(model.shape, 0.0, mean))


def _given(data: Any, contents: FittedParts) -> tuple[Observations | None, tuple[int, ...], tuple[Axis, ...] | None]:
    """The entries, or None if there is none; their shape; and their axes."""
    variables = contents.axes[-1].variables if contents.axes else None
    if frames.is_frame(data) and variables is not None and data.shape[1] == len(variables):
        rows, columns = frames.read_axes(data)
        if torch.from_numpy(frames.stack_columns(frames.read_columns(data), variables)).isnan().all():
            return None, tuple(data.shape), (rows, replace(columns, variables=variables))
    elif _is_blank_array(data):
        return None, tuple(data.shape), None
    entries = convert_like(data, contents.axes).to(contents.form.like.device)
    return entries, entries.shape, entries.axes


def _is_blank_array(data: Any) -> bool:
    if isinstance(data, Observations) or is_sparse(data) or frames.is_frame(data):
        return False
    return bool(checks.as_tensor(data, "data").isnan().all())


def in_units_of_form(entries: Observations, contents: FittedParts, coding: Coding | None) -> Observations | None:
    """The entries that are numbers, in the units of the form."""
    like = contents.form.like
    if coding is not None:
        variables = entries.indices[coding.mode]
        entries = assemble(get_pattern(entries), coding.logged(entries.values, variables), entries.weights)
        entries = select_entries(entries, coding.is_number[variables] & ~entries.values.isnan())
    if entries.count == 0:
        return None
    weights = None if entries.weights is None else (entries.weights / entries.weights.mean()).to(like)
    return assemble(get_pattern(entries), contents.scaling.apply(entries.values, like.dtype), weights)


def _with_rows(folded: FittedParts, entries: Observations | None) -> FittedParts:
    """The new rows as the model of rows completes them. The base model still lends its factors."""
    assert folded.rows is not None
    base, coding = folded.form, folded.coding
    table = base.like.new_full(base.shape, torch.nan) if entries is None else densify(entries)
    table = folded.rows.filled(table.double() if coding is None else coding.encoded(table.double()))
    if coding is not None and coding.coded is not None:
        coding = replace(coding, coded=Dense(table.float(), base.ranks))
    if coding is not None:
        table = table[:, coding.firsts]
    form = Blend((Dense(folded.scaling.apply(table, base.like.dtype), base.ranks),), (1.0,), base)
    return folded._replace(form=form, coding=coding)
