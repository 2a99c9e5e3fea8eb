"""Leaving gross outliers out of the entries, and listing them in the model."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.models import Model
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Outlier
from tensorcomp.observations import Observations, select_entries
from tensorcomp.observations.sorting import mark_known_positions

# A summary lists the furthest outliers, up to so many. The model keeps all their positions.
MOST_LISTED = 1000


class LeftOut(NamedTuple):
    """Entries of the user's data that were not fitted."""

    indices: Tensor
    values: Tensor


def remove_outliers(data: Observations, indices: Tensor, earlier: LeftOut | None) -> tuple[Observations, LeftOut]:
    """Return the entries that are not at `indices`, and those that are, after any that were left out `earlier`."""
    marks = mark_known_positions(data.indices, indices, data.shape)
    indices, values = data.indices[:, marks], data.values[marks]
    if earlier is not None:
        indices, values = torch.cat([earlier.indices, indices], 1), torch.cat([earlier.values, values])
    return select_entries(data, ~marks), LeftOut(indices, values)


def select_fitted_entries(data: Observations, parts: FittedParts) -> Observations:
    """Return those of the user's entries that a model of them was fitted to."""
    if parts.left_out is None:
        return data
    return remove_outliers(data, parts.left_out, None)[0]


def list_outliers(parts: FittedParts, left_out: LeftOut | None) -> FittedParts:
    """Return the model with the positions of the entries that were left out, and the furthest in its summary."""
    if left_out is None:
        return parts
    expected = Model(parts).predict(left_out.indices)
    furthest = (left_out.values - expected).abs().argsort(descending=True, stable=True)[:MOST_LISTED]
    columns = (each[furthest].tolist() for each in (left_out.indices.T, left_out.values, expected))
    outliers = tuple(Outlier(tuple(index), value, guess) for index, value, guess in zip(*columns, strict=True))
    place = ", ".join(map(str, outliers[0].labels(parts.axes)))
    parts = parts.add_note(
        f"Gross outliers were left out of the fit, and stay as they are in the data: {len(left_out.values):,} in all. "
        f"The furthest is {outliers[0].value:.4g} at ({place}), where {outliers[0].expected:.4g} is expected."
    )
    return parts._replace(summary=replace(parts.summary, outliers=outliers), left_out=left_out.indices)
