"""Models that answer otherwise than their fit does, so that whatever writes a model's fills can write theirs.

One predicts a random imputation, and another leaves long gaps empty.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorcomp.models import answers, filling, long_gaps
from tensorcomp.models.draws import Field
from tensorcomp.models.model import Model, get_parts
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, foreign, frames, mark_observed
from tensorcomp.support.errors import require_integer


class Variant(Model):
    """A model whose predictions come from a function. Where that gives NaN, there is no interval either."""

    def __init__(self, parts: FittedParts, values: Field) -> None:
        super().__init__(parts)
        self._values = values

    def predict(self, indices: Any) -> Tensor:
        return self._values(self._check_indices(indices))

    def interval(self, indices: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        is_empty = self.predict(indices).isnan()
        low, high = super().interval(indices, level)
        return low.masked_fill(is_empty, torch.nan), high.masked_fill(is_empty, torch.nan)

    def to_dense(self) -> Tensor:
        cells = torch.ones(self.shape, dtype=torch.bool, device=self._device).nonzero().T
        return self.predict(cells).view(self.shape)


def draw_models(model: Model, entries: Observations | None, count: int, seed: int) -> Iterator[Model]:
    """Yield so many imputations of the entries, which have the model's shape. None stands for no entry at all."""
    require_integer("seed", seed, at_least=0)
    parts, generator = get_parts(model), torch.Generator("cpu").manual_seed(int(seed))
    for _ in range(count):
        yield Variant(parts, answers.draw_imputation(parts, entries and entries.to(model._device), generator))


def leave_empty(model: Model, cells: Tensor | None) -> Model:
    """Return a model that predicts NaN in the cells that a boolean tensor of its shape marks. None marks no cell."""
    if cells is None:
        return model
    marks = cells.to(model._device)
    return Variant(
        get_parts(model), lambda indices: model.predict(indices).masked_fill(marks[tuple(indices)], torch.nan)
    )


def find_long_gaps(
    model: Model, entries: Observations | None, max_gap: long_gaps.MaxGap, asked: Tensor | None = None
) -> Tensor:
    """Mark the cells of the model that lie in gaps longer than `max_gap`, on the CPU.

    Args:
        model: of series.
        entries: what is observed, in the model's shape. None stands for no entry at all.
        max_gap: the user's option.
        asked: marks of the gaps that the data have, if they cover only a part of the model.
    """
    limit = long_gaps.parse_max_gap(max_gap)
    calendar = long_gaps.find_calendar(get_parts(model).structure)
    seen = torch.zeros(model.shape, dtype=torch.bool, device="cpu") if entries is None else mark_observed(entries).cpu()
    given = torch.ones_like(seen) if asked is None else asked | seen
    return long_gaps.mark_long_gaps(calendar, model.axes, seen, given, limit)


def fill_short_gaps(models: Iterable[Model], array: Any, mask: Any, max_gap: long_gaps.MaxGap) -> list[Any]:
    """Return a copy of the array for each of some variants of one model, with the gaps up to `max_gap` filled."""
    long_gaps.parse_max_gap(max_gap)
    if mask is not None and (frames.is_frame(array) or foreign.is_instance_of(array, "pandas", "Series")):
        array, mask = long_gaps.empty_masked_cells(array, mask), None
    copies, cells = [], None
    for model in models:
        if cells is None:
            cells = _find_long_gaps_of_array(model, array, mask, max_gap)
        filled = filling.fill_array(leave_empty(model, cells), array, mask)
        copies.append(np.ma.masked_invalid(filled) if np.ma.isMaskedArray(filled) else filled)
    return copies


def _find_long_gaps_of_array(model: Model, array: Any, mask: Any, max_gap: long_gaps.MaxGap) -> Tensor:
    """A fill with NaN shows which of the model's cells the array asks for, whatever its type, order and extent."""
    parts = get_parts(model)
    long_gaps.find_calendar(parts.structure)  # a model with no time may be too large to mark
    asked = torch.zeros(model.shape, dtype=torch.bool, device="cpu")

    def record(indices: Tensor) -> Tensor:
        asked[tuple(indices.cpu())] = True
        return torch.full(indices.shape[1:], torch.nan, device=indices.device)

    emptied = filling.fill_array(Variant(parts, record), array, mask)
    return find_long_gaps(model, filling.align_to_model(model, emptied), max_gap, asked)
