"""Reading a second file of the same data, such as one of test entries, matched with the first by label."""

import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tensorcomp.io import open_source, prefix_errors
from tensorcomp.io.source import Source
from tensorcomp.observations import Axis, Observations, get_axes, is_listed, with_axes


def read_matched(path: str | os.PathLike[str], first: Source, options: dict[str, Any]) -> Observations:
    """Read a file as the `first` was read, and return its entries at their places among the first's.

    Labels that the first file lacks become new slices at the ends of their modes, so the shape may be larger.

    Args:
        path: the second file.
        first: what was read from the first.
        options: those that the first was read with.
    """
    data = open_source(path, **options | first.reading | {"add_rows": False, "mask": None}).data
    with prefix_errors(path):
        ours, theirs = get_axes(first.data), get_axes(data)
        if len(ours) != len(theirs):
            raise ValueError(f"it must have the data's {len(ours)} modes, but it has the shape {data.shape}")
        is_array = not (first.tabular or is_listed(data)) and all(isinstance(axis.labels, range) for axis in theirs)
        if is_array and data.shape != first.data.shape:
            raise ValueError(f"it must have the data's shape {first.data.shape}, but it has {data.shape}")
        places, axes = zip(*map(_match_axis, ours, theirs), strict=True)
        indices = torch.stack([each[index] for each, index in zip(places, data.indices, strict=True)])
        values = _renumber_levels(data, ours[-1], theirs[-1], places[-1])
        matched = with_axes(Observations(indices, values, tuple(map(len, axes)), data.weights), axes)
        if not (indices < torch.tensor(first.data.shape, device="cpu")[:, None]).all(0).any():
            raise ValueError("none of its entries has labels that the data have")
        return matched


def _match_axis(ours: Axis, theirs: Axis) -> tuple[Tensor, Axis]:
    """Return the place of each of their slices, and our axis with their new labels at its end."""
    labels = list(theirs.labels)
    if ours.kind == "variable":
        return torch.tensor(ours.require_labels(labels), device="cpu"), ours
    places = torch.tensor(ours.find_labels(labels), device="cpu")
    new = (places < 0).nonzero()[:, 0]
    if len(new) == 0:
        return places, ours
    places[new] = len(ours) + torch.arange(len(new), device="cpu")
    grown = (*map(str, ours.labels), *(str(labels[place]) for place in new.tolist()))
    return places, replace(ours, labels=grown, coordinates=None, members=None)


def _renumber_levels(data: Observations, ours: Axis, theirs: Axis, places: Tensor) -> Tensor:
    """Return the values, with each category's levels numbered as ours. A new level gets a number of its own."""
    values = data.values.clone()
    if ours.variables is None or theirs.variables is None:
        return values
    for column, (place, kind) in enumerate(zip(places.tolist(), theirs.variables, strict=True)):
        known = ours.variables[place].levels
        if kind.levels:
            numbers = values.new_tensor([known.index(level) if level in known else len(known) for level in kind.levels])
            own = data.indices[-1] == column
            values[own] = numbers[values[own].long()]
    return values
