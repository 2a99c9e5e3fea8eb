"""All that a fitted model is made of."""

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from tensorcomp.losses.links import Link
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.coding import Coding
from tensorcomp.models.forms import Form
from tensorcomp.models.overrides import Overrides
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Axis
from tensorcomp.side.sides import Side

if TYPE_CHECKING:
    from tensorcomp.models.structure import Structure


class FittedParts(NamedTuple):
    """A model as plain parts. The form gives scores, the link turns those into values, and the coding decodes them."""

    form: Form
    link: Link
    structure: "Structure"
    calibration: Calibration
    summary: Summary
    axes: tuple[Axis, ...] | None = None  # None if the data had no labels
    coding: Coding | None = None  # None if the values were fitted as they stand
    left_out: Tensor | None = None  # the indices of the gross outliers, which were not fitted
    overrides: Overrides | None = None
    sides: tuple[Side, ...] | None = None  # what is known of each mode's slices

    def add_note(self, note: str) -> "FittedParts":
        """Return the parts with one more note in their summary."""
        return self._replace(summary=self.summary.add_note(note))
