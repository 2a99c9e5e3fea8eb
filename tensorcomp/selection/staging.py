"""The entries on their way to a method: transformed, without empty slices and gross outliers, and scaled."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tensorcomp.methods.base import Fit
from tensorcomp.methods.context import Context
from tensorcomp.models.scaling import Bounds
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations, arrangement_of
from tensorcomp.preprocessing.columns import Columns
from tensorcomp.preprocessing.empty_slices import EmptySlices
from tensorcomp.preprocessing.outliers import LeftOut, without_outliers
from tensorcomp.preprocessing.planes import Planes
from tensorcomp.preprocessing.records import Records
from tensorcomp.preprocessing.time_grid import TimeGrid
from tensorcomp.preprocessing.transform import Transform
from tensorcomp.preprocessing.variables import Variables
from tensorcomp.selection.assessment import assess, with_empty_slices
from tensorcomp.selection.outliers import suspects_in
from tensorcomp.selection.plan import Plan
from tensorcomp.selection.scalings import in_best_scaling

TRANSFORMS: tuple[type[Transform], ...] = (Columns, Variables, Planes, Records, TimeGrid)
# The worst outliers can hide lesser ones, and what kind of data these are. So there is a second screening.
SCREENINGS = 2


@dataclass(frozen=True)
class Staged:
    """What a method is given, and what it takes to go back from there."""

    plan: Plan
    entries: Observations
    context: Context
    transforms: tuple[Transform, ...]
    slices: EmptySlices
    valid: Observations | None  # these two are transformed, but have their empty slices and are not scaled
    start: FittedParts | None

    def assessed(self, fit: Fit) -> FittedParts:
        """A model of the transformed data."""
        fit, entries = with_empty_slices(fit, self.slices), self.slices.invert_entries(self.entries)
        return assess(self.plan, fit, entries, self.valid, self.context)

    def invert_indices(self, indices: Tensor) -> Tensor:
        """Positions of its entries as those of the user's data."""
        indices = self.slices.invert_indices(indices)
        for transform in reversed(self.transforms):
            indices = transform.invert_indices(indices)
        return indices


def screened(
    plan: Plan, data: Observations, context: Context, dtype: torch.dtype, bounds: Bounds | None
) -> tuple[Staged, Observations, LeftOut | None]:
    """And the user's entries that are kept. Outliers mislead every stage, so all are done again without them."""
    left_out, screenings = None, SCREENINGS if plan.screens else 0
    while True:
        staged, suspects = _staged(plan, data, context, dtype, bounds, screens=screenings > 0)
        if suspects is None:
            return staged, data, left_out
        data, left_out = without_outliers(data, staged.invert_indices(suspects), left_out)
        screenings -= 1


def _staged(
    plan: Plan, data: Observations, context: Context, dtype: torch.dtype, bounds: Bounds | None, screens: bool
) -> tuple[Staged, Tensor | None]:
    transforms = []
    for kind in TRANSFORMS if plan.transforms else ():
        automatic = plan.automatic and not (kind is Columns and data.order - 1 in plan.graphs)
        if (transform := kind.fit(data, automatic)) is None:
            continue
        changed = transform.apply(data)
        if plan.graphs.keys() & arrangement_of(changed).ordered_modes:
            continue  # the user has said how those slices are related
        transforms.append(transform)
        data, context = changed, context.transformed(transform)
        if transform.changes_values:
            plan, bounds = replace(plan, root=False), None  # both are about the user's own values

    data = plan.prepare(data)
    slices = EmptySlices.fit(data, plan.dropped_modes, plan.empty_slices, plan.graphs)
    with torch.inference_mode():
        data = slices.apply(data)
        entries, inner = in_best_scaling(plan, data, context.transformed(slices), dtype, bounds)
        suspects = suspects_in(data, entries, inner) if screens else None
    return Staged(plan, entries, inner, tuple(transforms), slices, context.valid, context.start), suspects
