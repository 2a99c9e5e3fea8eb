"""Leaving gross outliers out of the entries, and listing them in the model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tensorcomp.models.storage import FittedParts
from tensorcomp.models.summary import Outlier
from tensorcomp.observations import Observations, select_entries, with_axes
from tensorcomp.observations.sorting import mark_known_positions

# A summary lists the furthest of them, up to so many. The model keeps all their positions.
MOST_LISTED = 1000


@dataclass(frozen=True)
class LeftOut:
    """Entries of the user's data."""

    indices: Tensor
    values: Tensor

    def listed_in(self, fitted: FittedParts, expected: Tensor) -> FittedParts:
        """`expected` is what the model has in their places."""
        furthest = (self.values - expected).abs().argsort(descending=True, stable=True)[:MOST_LISTED]
        parts = self.indices.T[furthest].tolist(), self.values[furthest].tolist(), expected[furthest].tolist()
        outliers = tuple(Outlier(tuple(index), value, guess) for index, value, guess in zip(*parts, strict=True))
        place = ", ".join(map(str, outliers[0].labels(fitted.axes)))
        note = (
            f"Gross outliers were left out of the fit, and stay as they are in the data: {len(self.values):,} in all. "
            f"The furthest is {outliers[0].value:.4g} at ({place}), where {outliers[0].expected:.4g} is expected."
        )
        return fitted._replace(summary=replace(fitted.summary.noting(note), outliers=outliers), left_out=self.indices)


def without_outliers(data: Observations, indices: Tensor, earlier: LeftOut | None) -> tuple[Observations, LeftOut]:
    """The other entries; and those at `indices`, after any that were left out `earlier`."""
    marks = mark_known_positions(data.indices, indices, data.shape)
    left_out = LeftOut(data.indices[:, marks], data.values[marks])
    if earlier is not None:
        left_out = LeftOut(
            torch.cat([earlier.indices, left_out.indices], 1), torch.cat([earlier.values, left_out.values])
        )
    return with_axes(select_entries(data, ~marks), data.axes), left_out


def without_left_out(data: Observations, fitted: FittedParts) -> Observations:
    """The entries that a model of `data` was fitted to."""
    if fitted.left_out is None:
        return data
    return without_outliers(data, fitted.left_out, None)[0]
