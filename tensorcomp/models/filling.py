"""Giving an array back with its gaps filled, as the kind of thing that it was."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from tensorcomp.observations import Axis, checks, foreign
from tensorcomp.observations.entries import is_sparse

if TYPE_CHECKING:
    from tensorcomp.models.model import Model


def filled(model: "Model", array: Any, mask: Any) -> Any:
    """See `Model.fill`."""
    column = foreign.as_column(array)
    turned = _arranged(model, column)
    result = _filled(model, turned, _arranged(model, foreign.as_column(mask)))
    if turned is not column:
        result = result.transpose(*column.dims)
    return result if column is array else foreign.from_column(result, array)


def _filled(model: "Model", array: Any, mask: Any) -> Any:
    if is_sparse(array):
        raise TypeError("fill takes a dense array; for sparse data, use predict at the positions that you need")
    values = checks.as_tensor(array, "array")
    places = _places(model, array)
    if places is None and values.shape != model.shape:
        raise ValueError(f"array must have the model's shape {model.shape}, got {tuple(values.shape)}")
    gaps = ~checks.observed_cells(values, mask)
    filled = (values if values.is_floating_point() or not gaps.any() else checks.as_floats(values)).clone()
    # A list of the gaps takes more memory than the whole tensor, unless they are few.
    if places is not None:
        cells = gaps.nonzero().T.expand(len(places), -1)
        filled[gaps] = model.predict([each[cell] for each, cell in zip(places, cells, strict=True)]).to(filled)
    elif int(gaps.count_nonzero()) * len(model.shape) * 4 < gaps.numel():
        filled[gaps] = model.predict(gaps.nonzero().T).to(filled)
    else:
        torch.where(gaps, model.to_dense().to(filled), filled, out=filled)
    if isinstance(array, Tensor):
        return filled
    if foreign.is_labelled(array):
        return foreign.refilled(array if mask is None else array.where(~gaps.numpy()), filled.numpy())
    return np.ma.array(filled.numpy(), mask=False) if np.ma.isMaskedArray(array) else filled.numpy()


def _arranged(model: "Model", array: Any) -> Any:
    """A DataArray with its dimensions in the model's order. Anything else is left as it is."""
    names = [axis.name for axis in model.axes]
    if foreign.is_of(array, "xarray", "DataArray") and sorted(map(str, array.dims)) == sorted(names):
        return array.transpose(*sorted(array.dims, key=lambda name: names.index(str(name))))
    return array


def _places(model: "Model", array: Any) -> list[Tensor] | None:
    """The model's index for each of a labelled array's slices, or of a Series's rows. None goes by position."""
    if foreign.is_of(array, "pandas", "Series"):
        indices, axes = foreign.listed_positions(array)
        return [
            places[torch.tensor(index).long()] for places, index in zip(_matched(model, axes), indices, strict=True)
        ]
    if not foreign.is_labelled(array) or not model._axes or (axes := foreign.dense_axes(array)) == model.axes:
        return None
    return _matched(model, axes)


def _matched(model: "Model", axes: tuple[Axis, ...]) -> list[Tensor]:
    if len(axes) != len(model.axes):
        raise ValueError(f"array must have the model's {len(model.axes)} modes, got {len(axes)}")
    return [_places_in(ours, theirs) for ours, theirs in zip(model.axes, axes, strict=True)]


def _places_in(ours: Axis, theirs: Axis) -> Tensor:
    """Labels may repeat, as an hour does in autumn. A single series need not keep its name."""
    if ours.labels == theirs.labels or (len(ours) == len(theirs) == 1 and "variable" in (ours.kind, theirs.kind)):
        return torch.arange(len(ours))
    return torch.tensor(ours.require(theirs.labels)).long()
