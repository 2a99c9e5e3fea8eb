"""A model's held-out error beside that of simple ways to fill gaps: over all entries, and for each column."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.metrics import root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.calibration import LocalErrors
from tensorcomp.models.coding import Coding
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, assemble, densify, get_pattern, select_entries
from tensorcomp.observations.kinds import Boolean, Categorical, Empty, Kind
from tensorcomp.observations.sorting import (
    mark_group_starts,
    mark_known_positions,
    sort_lexicographically,
    take_columns,
)
from tensorcomp.transforms.standardisation import Standardisation

MODEL = "This model"
# A slice's effect is shrunk as if it had this many more entries with no effect.
PRIOR_ENTRIES = 2
# The effects of one mode depend on those of the others, so all are fitted in turn this many times.
ROUNDS = 4
# A longer table of columns would bury the rest of the page.
MOST_COLUMNS = 100
# A column counts as predictable if its error is below this share of the simple fill's.
PREDICTABLE = 0.97
# A column with fewer held-out cells gets no score, since it would be noise.
FEWEST_HELD_OUT = 5


class ColumnScore(NamedTuple):
    """How well one column is filled, as the texts of a row in the report."""

    column: str
    kind: str
    gaps: str
    error: str
    simple_error: str  # of filling with the mean, or with the commonest level
    remark: str


def score_baselines(model: Model, data: Observations) -> dict[str, float]:
    """Score the model and three simple methods on the entries that the model held out.

    Returns:
        The RMSE of each by name, the model's first. For labels it is that of the probabilities. The result is empty
        if the model kept no held-out entries.
    """
    parts = get_parts(model)
    if not parts.calibration.sample:
        return {}
    held, actual, predicted = (each.to(data.device) for each in parts.calibration.sample)
    actual, values = actual.double(), data.values.double()
    if parts.link.predicts_labels:
        values = (data.values > 0).double()
    if parts.coding is not None:
        is_number = parts.coding.is_number.cpu()[held[-1]]
        if not is_number.any():
            return {}
        data = _select_numbers(data, parts.coding)
        actual, predicted = (_encode_numbers(each, held, parts.coding)[is_number] for each in (actual, predicted))
        held, values = held[:, is_number], data.values.double()
    if standardisation := Standardisation.fit(data, automatic=True):
        actual, predicted = (standardisation.standardise(held, each) for each in (actual, predicted))
        values = standardisation.standardise(data.indices, values)
    held, observed = (_renumber_by_time(each, parts.calibration.local) for each in (held, data.indices))
    kept = ~mark_known_positions(observed, held, data.shape)
    indices, values = observed[:, kept], values[kept]
    if len(values) == 0:
        return {}

    effects = _predict_by_effects(indices, values, data.shape, held)
    lines = [_interpolate(indices, values, data.shape, held, mode, effects) for mode in range(data.order)]
    best = min(range(data.order), key=lambda mode: root_mean_square(lines[mode] - actual))
    predictions = {
        MODEL: predicted,
        f"Interpolating along {model.axes[best].name}": lines[best],
        "The mean, plus an effect for each slice": effects,
        "The mean": values.mean(),
    }
    return {name: root_mean_square(each - actual) for name, each in predictions.items()}


def score_columns(model: Model, data: Observations) -> list[ColumnScore]:
    """Score each column of a table: by the RMSE in its own units, or for a category by the share that is right."""
    axis, table = model.axes[1], densify(data).numpy()
    sample = [each.cpu().numpy() for each in get_parts(model).calibration.sample]
    held_columns = sample[0][1] if sample else np.zeros(0)
    scores = []
    for column, kind in enumerate((axis.variables or ())[:MOST_COLUMNS]):
        known = table[~np.isnan(table[:, column]), column]
        is_held = held_columns == column
        if not is_fitted(kind):
            texts = "", "", "not fitted"
        elif is_held.sum() >= FEWEST_HELD_OUT:
            texts = _compare_with_simple_fill(kind, known, sample[1][is_held], sample[2][is_held])
        elif len(known) < len(table):
            texts = "", "", "too few held-out cells to tell"
        else:
            texts = "", "", ""
        gaps = f"{len(table) - len(known):,}" if len(known) or kind == Empty() else ""
        scores.append(ColumnScore(str(axis.labels[column]), kind.name, gaps, *texts))
    return scores


def is_fitted(kind: Kind) -> bool:
    """Return whether a column of this kind takes part in the fit."""
    return kind.is_quantity or isinstance(kind, Boolean | Categorical)


def _compare_with_simple_fill(kind: Kind, known: ndarray, actual: ndarray, predicted: ndarray) -> tuple[str, str, str]:
    """Return the last three texts of a `ColumnScore`. The simple fill is taken from the column's `known` values."""
    if kind.is_discrete:
        commonest = np.bincount(known.astype(int)).argmax()
        error, simple = (float(np.mean(np.round(each) != actual.round())) for each in (predicted, commonest))
        texts = f"{1 - error:.0%} right", f"{1 - simple:.0%} right"
    else:
        error, simple = (float(np.sqrt(np.mean((each - actual) ** 2))) for each in (predicted, known.mean()))
        texts = f"RMSE {error:.3g}", f"RMSE {simple:.3g}"
    remark = "" if error < PREDICTABLE * simple else "cannot be predicted"
    return *texts, remark


def _select_numbers(data: Observations, coding: Coding) -> Observations:
    """Return the entries that are fitted as numbers, as logarithms where they are so fitted."""
    encoded = assemble(get_pattern(data), _encode_numbers(data.values, data.indices, coding), None)
    return select_entries(encoded, coding.is_number.cpu()[data.indices[-1]])


def _encode_numbers(values: Tensor, indices: Tensor, coding: Coding) -> Tensor:
    return coding.encode_numbers(values.to(coding.scales.device), indices[-1]).to(values.device)


def _renumber_by_time(indices: Tensor, local: LocalErrors | None) -> Tensor:
    """Return the indices with the slices of each time mode numbered in the order of time."""
    if local is None:
        return indices
    indices = indices.clone()
    for mode, places in zip(local.ordered_modes, local.places, strict=True):
        indices[mode] = places.cpu().argsort(stable=True).argsort().to(indices)[indices[mode]]
    return indices


def _predict_by_effects(indices: Tensor, values: Tensor, shape: tuple[int, ...], held: Tensor) -> Tensor:
    """Predict the positions `held` (order, count) by the mean plus an effect for each slice. Return (count,)."""
    residuals = values - values.mean()
    predicted = values.mean().repeat(held.shape[1])
    ones = torch.ones_like(values)
    counts = [kernels.sum_groups(index, ones, size) for index, size in zip(indices, shape, strict=True)]
    for _ in range(ROUNDS):
        for mode, size in enumerate(shape):
            effect = kernels.sum_groups(indices[mode], residuals, size) / (counts[mode] + PRIOR_ENTRIES)
            residuals -= effect.index_select(0, indices[mode])
            predicted += effect.index_select(0, held[mode])
    return predicted


def _interpolate(
    indices: Tensor, values: Tensor, shape: tuple[int, ...], held: Tensor, mode: int, fallback: Tensor
) -> Tensor:
    """Predict the positions `held` by a line between the nearest entries on either side along a mode.

    A position with an entry on one side only gets that entry's value, and one in an empty fibre its `fallback`.
    """
    others = [other for other in range(len(shape)) if other != mode]
    both = torch.cat([indices, held], 1)
    order = sort_lexicographically(both, shape, [*others, mode])
    fibres = mark_group_starts(take_columns(both, order), others).cumsum(0)
    is_known = order < len(values)
    known, wanted = is_known.nonzero()[:, 0], (~is_known).nonzero()[:, 0]
    after = torch.searchsorted(known, wanted)
    sides = known[torch.stack([after - 1, after]).clamp(0, len(known) - 1)]
    distances = (both[mode, order[sides]] - both[mode, order[wanted]]).abs()
    weights = torch.where(fibres[sides] == fibres[wanted], 1 / distances.clamp(min=1).double(), 0)
    predicted = torch.empty_like(fallback)
    predicted[order[wanted] - len(values)] = (weights * values[order[sides]]).sum(0) / weights.sum(0)
    return torch.where(predicted.isnan(), fallback, predicted)
