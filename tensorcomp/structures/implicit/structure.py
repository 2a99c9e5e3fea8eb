"""A list of what happened, such as who bought what. The cells that it does not list are weak zeros."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch

from tensorcomp.models.calibration import Calibration
from tensorcomp.models.folding import NewSlices
from tensorcomp.models.forms import CP
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import Structure
from tensorcomp.observations import (
    Axis,
    Observations,
    assemble,
    checks,
    find_extremes,
    get_pattern,
    is_listed,
    is_sharded,
    select_entries,
    weigh,
)
from tensorcomp.structures.implicit.weak_zeros import WeakZeros

# Equal values in more of the cells than this are a constant with gaps.
DENSEST = 0.4
# The steps of conjugate gradients for the rows of new lists.
FOLDING_STEPS = 12


@dataclass(frozen=True)
class PositiveOnly(Structure, tag="structure.positive-only"):
    """Entries that only mark cells. A fit sets the weight of the zeros and the ridge, which new lists need too."""

    weight: float = 0.0
    ridge: float = 0.0

    predicts_values = False

    @classmethod
    def detect(cls, data: Observations) -> Self | None:
        """An array that is constant but for its gaps is no list, unless that constant is 1."""
        if data.density >= DENSEST or is_sharded(data) or sorted(data.shape)[-2] < 2:
            return None
        least, most = find_extremes(data.values, data)
        if least == most and (least == 1 or (least > 0 and is_listed(data))):
            return cls()
        return None

    def describe(self, axes: Sequence[Axis]) -> str:
        return "a positive-only list"

    def fold_in(self, parts: FittedParts, new: NewSlices) -> FittedParts:
        """Each new slice gets the row that a fit would give it. One that lists nothing gets the old rows' mean."""
        model, mode = parts.form, new.mode
        assert isinstance(model, CP)
        mean = model.factors[mode].mean(0).repeat(new.shape[mode], 1)
        model = model.with_factor(mode, mean, model.weights)
        if new.entries is not None and new.entries.values.any():
            listed = list_positives(new.entries)
            weights = None if listed.weights is None else listed.weights.to(mean)
            listed = assemble(get_pattern(listed), listed.values.to(mean), weights)
            rows = WeakZeros(self.weight, self.ridge).improve_factor(listed, model, mode, FOLDING_STEPS).factors[mode]
            lists_any = get_pattern(listed).count_slice_entries(mode)[:, None] > 0
            model = model.with_factor(mode, rows.where(lists_any, mean), model.weights)
        return FittedParts(model, parts.link, self, Calibration.normal(model.shape, 0.0, mean), parts.summary, new.axes)


def list_positives(data: Observations) -> Observations:
    """Return the entries with a count above zero, as ones whose weights are their confidences."""
    rule = "under Implicit, values are counts and must not be negative"
    checks.require_all(data.values >= 0, rule, data.values, data.indices)
    if not data.values.any():
        raise ValueError("under Implicit, at least one count must be above zero")
    listed = data if data.values.all() else select_entries(data, data.values > 0)
    counts = weigh(listed.values, listed)
    confidences = None
    if counts.min() < counts.max():
        confidences = torch.log2(1 + counts / counts.median())
    return assemble(get_pattern(listed), torch.ones_like(listed.values), confidences)
