"""A plain tensor, whose slices are only labels."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor

from tensorcomp.models.structure import Structure
from tensorcomp.observations import Axis, Observations
from tensorcomp.observations.splits import HeldOut
from tensorcomp.selection.folds import PILOT_SHARE, Pilot
from tensorcomp.structures.residuals import find_residual_outliers


class PlainTensor(Structure, tag="structure.tensor"):
    """Cells that relate only through the slices that they share."""

    @classmethod
    def detect(cls, data: Observations) -> Self:
        return cls()

    def describe(self, axes: Sequence[Axis]) -> str:
        return "a matrix" if len(axes) == 2 else "a tensor"

    def find_outliers(self, data: Observations, pilot: Pilot | None) -> Tensor | None:
        """They show in the pilot's residuals. Under a robust loss there is no pilot."""
        if pilot is None or pilot.is_late:
            return None
        valid, held_out = pilot.fold.context.valid, None
        if valid is not None:
            held_out = HeldOut(pilot.iterate.held_out, valid)
        return find_residual_outliers(data, pilot.iterate.state.form, held_out, pilot.context, 2 * PILOT_SHARE)
