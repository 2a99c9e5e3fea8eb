"""Giving an array back with its gaps filled, as the kind of thing that it was."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.models.outliers import flag_outliers
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, as_observations, checks, foreign, frames
from tensorcomp.observations.axes import LongFrame
from tensorcomp.observations.foreign import is_sparse
from tensorcomp.observations.kinds import Kind, Real
from tensorcomp.observations.sorting import mark_known_positions
from tensorcomp.observations.tables import long_frames

if TYPE_CHECKING:
    from tensorcomp.models.model import Model


def fill_array(model: "Model", array: Any, mask: Any) -> Any:
    """Return a copy of the array with its gaps filled, as `Model.fill` does but with no warning."""
    column = foreign.as_column(array)
    turned = _arrange_modes(model, column)
    result = _fill_arranged(model, turned, _arrange_modes(model, foreign.as_column(mask)))
    if turned is not column:
        result = result.transpose(*column.dims)
    return result if column is array else foreign.from_column(result, array)


def _fill_arranged(model: "Model", array: Any, mask: Any) -> Any:
    """Fill an array whose modes are in the model's order."""
    if is_sparse(array):
        raise TypeError("fill takes a dense array; for sparse data, use predict at the positions that you need")
    if (layout := long_frames.find_layout(array, model._axes)) is not None:
        return _fill_long_frame(model, array, mask, layout)
    if frames.is_frame(array):
        return _fill_frame(model, array, mask)
    values = checks.as_tensor(array, "array")
    places = _locate_array(model, array)
    if places is None and values.shape != model.shape:
        raise ValueError(f"array must have the model's shape {model.shape}, got {tuple(values.shape)}")
    gaps = ~checks.mark_observed_cells(values, mask)
    filled = (values if values.is_floating_point() or not gaps.any() else checks.as_floats(values)).clone()
    # A list of the gaps takes more memory than the whole tensor, unless they are few.
    if places is not None:
        cells = gaps.nonzero().T.expand(len(places), -1)
        filled[gaps] = model.predict([each[cell] for each, cell in zip(places, cells, strict=True)]).to(filled)
    elif int(gaps.count_nonzero()) * len(model.shape) * 4 < gaps.numel():
        filled[gaps] = model.predict(gaps.nonzero().T).to(filled)
    else:
        torch.where(gaps, model.to_dense().to(filled), filled, out=filled)
    if places is None and (whole := _mark_discrete(model)).any():
        filled = torch.where(gaps & whole.to(gaps.device), filled.round(), filled)
    if isinstance(array, Tensor):
        return filled
    if foreign.is_labelled(array):
        return foreign.replace_values(array if mask is None else array.where(~gaps.numpy()), filled.numpy())
    return np.ma.array(filled.numpy(), mask=False) if np.ma.isMaskedArray(array) else filled.numpy()


def match_entries(model: "Model", data: Any, name: str) -> Observations | None:
    """Return the entries of dense or sparse data at their places in the model, on its device; or None."""
    if not (isinstance(data, Observations) or is_sparse(data)):
        entries = align_to_model(model, data)
        return entries and entries.to(model._device)
    entries = as_observations(data)
    if entries.shape != model.shape:
        raise ValueError(f"{name} must have the model's shape {model.shape}, got {entries.shape}")
    if entries.axes and model._axes and [axis.labels for axis in entries.axes] != [axis.labels for axis in model.axes]:
        raise ValueError(f"{name} must have the model's labels, in the same order")
    return entries.to(model._device)


def align_to_model(model: "Model", array: Any) -> Observations | None:
    """Return the entries of what `fill_array` takes, at their places in the model; or None if there are none."""
    if isinstance(array, Observations) or is_sparse(array):
        raise TypeError("draw takes a dense array or a table, whose gaps it fills")
    array = _arrange_modes(model, foreign.as_column(array))
    if (layout := long_frames.find_layout(array, model._axes)) is not None:
        return long_frames.place_rows(array, layout, model.axes).collect_known_entries()
    if frames.is_frame(array):
        places = _locate_frame(model, array)
        values = torch.from_numpy(frames.stack_columns(frames.read_columns(array), _get_kinds(model, places[1])))
    else:
        values, places = checks.as_tensor(array, "array"), _locate_array(model, array) or []
    if not places and values.shape != model.shape:
        raise ValueError(f"data must have the model's shape {model.shape}, got {tuple(values.shape)}")
    seen = checks.mark_observed_cells(values, None)
    cells = seen.nonzero().T.expand(len(model.shape), -1)
    if places:
        cells = torch.stack([each[cell] for each, cell in zip(places, cells, strict=True)])
    return Observations(cells, values[seen], model.shape) if seen.any() else None


def _fill_frame(model: "Model", frame: Any, mask: Any) -> Any:
    (rows, places), columns = _locate_frame(model, frame), frames.read_columns(frame)
    variables = _get_kinds(model, places)
    gaps = ~checks.mark_observed_cells(torch.from_numpy(np.stack([column.values for column in columns], 1)), mask)
    gaps[:, [place for place, variable in enumerate(variables) if not variable.is_fitted]] = False
    cells = gaps.nonzero().T
    predicted = model.predict([rows[cells[0]], places[cells[1]]]).double().cpu()
    predicted = torch.where(_mark_discrete(model)[places[cells[1]]], predicted.round(), predicted)
    fills = (
        torch.full(gaps.shape, torch.nan, dtype=torch.float64, device="cpu").index_put_(tuple(cells), predicted).numpy()
    )
    changed = np.flatnonzero(~np.isnan(fills).all(0)).tolist()
    return frames.write_fills(frame, {place: fills[:, place] for place in changed}, variables)


def _fill_long_frame(model: "Model", frame: Any, mask: Any, layout: LongFrame) -> Any:
    rows = long_frames.place_rows(frame, layout, model.axes)
    cells = np.stack([column.values for column in frames.read_columns(frame)], 1)
    gaps = ~checks.mark_observed_cells(torch.from_numpy(cells), mask).numpy()
    is_discrete = _mark_discrete(model)
    fills, variables = {}, {}
    for slot, place in rows.places.items():
        if not gaps[:, place].any():
            continue
        predicted = model.predict(rows.locate_cells(gaps[:, place], slot)).double().cpu().numpy()
        fills[place] = np.full(len(gaps), np.nan)
        fills[place][gaps[:, place]] = predicted.round() if is_discrete[slot] else predicted
        variables[place] = layout.variables[slot]
    return frames.write_fills(frame, fills, [variables.get(place, Real()) for place in range(gaps.shape[1])])


def mark_long_outliers(parts: FittedParts, frame: Any, mask: Any, layout: LongFrame) -> ndarray:
    """Mark the outliers among the values of a long frame, in an array of the frame's shape."""
    assert parts.axes is not None
    rows = long_frames.place_rows(frame, layout, parts.axes)
    seen = checks.mark_observed_cells(torch.zeros(tuple(frame.shape), device="cpu"), mask).numpy()
    for slot, place in rows.places.items():
        seen[:, place] &= ~np.isnan(rows.matrix[:, slot])
    seen[:, [place for place in range(seen.shape[1]) if place not in rows.places.values()]] = False
    if not seen.any():
        return seen
    slots = sorted(rows.places, key=rows.places.__getitem__)
    cells = np.concatenate([rows.locate_cells(seen[:, rows.places[slot]], slot) for slot in slots], 1)
    values = np.concatenate([rows.matrix[seen[:, rows.places[slot]], slot] for slot in slots])
    indices = torch.from_numpy(cells).int().to(parts.form.like.device)
    flags = flag_outliers(parts._replace(left_out=None), indices, torch.from_numpy(values)).cpu()
    if parts.left_out is not None:  # several rows may share a cell, and the search needs distinct ones
        distinct, owners = indices.unique(dim=1, return_inverse=True)
        flags |= mark_known_positions(distinct, parts.left_out, parts.form.shape)[owners].cpu()
    marks = np.zeros_like(seen)
    marks.T[seen.T] = flags.numpy()
    return marks


def _locate_frame(model: "Model", frame: Any) -> list[Tensor]:
    """Return the model's index for each of a frame's rows, and for each of its columns."""
    if model._axes:
        return _match_axes(model, frames.read_axes(frame))
    if tuple(frame.shape) != model.shape:
        raise ValueError(f"array must have the model's shape {model.shape}, got {tuple(frame.shape)}")
    return [torch.arange(size, device="cpu") for size in model.shape]


def _get_kinds(model: "Model", places: Tensor) -> list[Kind]:
    variables = model.axes[-1].variables
    return [Real() if variables is None else variables[place] for place in places.tolist()]


def _mark_discrete(model: "Model") -> Tensor:
    """Mark the slices of the last mode in which a fraction means nothing. Labels keep their probabilities."""
    variables = model.axes[-1].variables
    has_text = any(variable.levels for variable in variables or ())
    if variables is None or (model._unpack("link").predicts_labels and not has_text):
        return torch.zeros(model.shape[-1], dtype=torch.bool, device="cpu")
    return torch.tensor([variable.is_discrete for variable in variables], device="cpu")


def _arrange_modes(model: "Model", array: Any) -> Any:
    """Return a DataArray with its dimensions in the model's order, and anything else as it is."""
    names = [axis.name for axis in model.axes]
    if foreign.is_instance_of(array, "xarray", "DataArray") and sorted(map(str, array.dims)) == sorted(names):
        return array.transpose(*sorted(array.dims, key=lambda name: names.index(str(name))))
    return array


def _locate_array(model: "Model", array: Any) -> list[Tensor] | None:
    """Return the model's index for each of a labelled array's slices, or of a Series's rows. None goes by position."""
    if foreign.is_instance_of(array, "pandas", "Series"):
        indices, axes = foreign.read_series_positions(array)
        return [
            places[torch.tensor(index).long()] for places, index in zip(_match_axes(model, axes), indices, strict=True)
        ]
    if not foreign.is_labelled(array) or not model._axes or (axes := foreign.read_array_axes(array)) == model.axes:
        return None
    return _match_axes(model, axes)


def _match_axes(model: "Model", axes: tuple[Axis, ...]) -> list[Tensor]:
    if len(axes) != len(model.axes):
        raise ValueError(f"array must have the model's {len(model.axes)} modes, got {len(axes)}")
    return [_match_labels(ours, theirs) for ours, theirs in zip(model.axes, axes, strict=True)]


def _match_labels(ours: Axis, theirs: Axis) -> Tensor:
    """Return our index for each of their labels. They may repeat, as an autumn hour does, or rename one series."""
    if ours.labels == theirs.labels or (len(ours) == len(theirs) == 1 and "variable" in (ours.kind, theirs.kind)):
        return torch.arange(len(ours), device="cpu")
    return torch.tensor(ours.require_labels(theirs.labels), device="cpu").long()
