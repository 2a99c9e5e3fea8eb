"""A model's held-out error beside that of simple ways to fill gaps: over all entries, and for each column."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.metrics import root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.calibration import LocalErrors
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, densify
from tensorcomp.observations.kinds import Boolean, Categorical, Empty, Kind
from tensorcomp.observations.sorting import (
    mark_group_starts,
    mark_known_positions,
    sort_lexicographically,
    take_columns,
)
from tensorcomp.planning.scoring import Units, average_groups

MODEL = "This model"
MEAN = "The mean"
EFFECTS = "The mean, plus an effect for each slice"
# At most this share of the entries is hidden from a simple method at once, which is about what one fold hides.
MOST_HIDDEN = 0.2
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


def score_baselines(model: Model, data: Observations, only_mean: bool = False) -> dict[str, float]:
    """Score the model and three simple methods on the entries that the model held out.

    Args:
        model: from `complete` or `load`.
        data: the entries that it was fitted to, on the CPU.
        only_mean: whether to leave out the methods that take longer than filling with each variable's mean.

    Returns:
        The RMSE of each by name, the model's first, in the units of the stated error. For labels it is that of the
        probabilities. The result is empty if the model kept no held-out numbers.
    """
    calibration = get_parts(model).calibration
    if not calibration.sample:
        return {}
    units = Units.measure(model, data)
    held, actual, predicted = units.convert(*(each.cpu() for each in calibration.sample))
    observed, values = units.convert(data.indices, data.values > 0 if units.are_labels else data.values)
    if len(actual) == 0:
        return {}
    held, shape = _place_in_time(held, data.shape, calibration.local)
    observed, _ = _place_in_time(observed, data.shape, calibration.local)

    fills: dict[str | int, Tensor] = {}
    for turn in _split_into_turns(held, shape, len(values), calibration.local):
        kept = ~mark_known_positions(observed, held[:, turn], shape)
        if not kept.any():
            return {}
        found = _fill_simply(observed[:, kept], values[kept], shape, held[:, turn], units.mode, only_mean)
        for name, each in found.items():
            fills.setdefault(name, torch.empty_like(actual))[turn] = each
    errors = {name: root_mean_square(each - actual) for name, each in fills.items()}
    scores = {MODEL: root_mean_square(predicted - actual)}
    if not only_mean:
        best = min(range(data.order), key=errors.__getitem__)
        scores |= {f"Interpolating along {model.axes[best].name}": errors[best], EFFECTS: errors[EFFECTS]}
    return scores | {MEAN: errors[MEAN]}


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


def _place_in_time(
    indices: Tensor, shape: tuple[int, ...], local: LocalErrors | None
) -> tuple[Tensor, tuple[int, ...]]:
    """Return the indices with each slice of a time mode at its step, and the shape that holds those."""
    if local is None:
        return indices, shape
    indices, sizes = indices.clone(), list(shape)
    for mode, places in zip(local.ordered_modes, local.places, strict=True):
        indices[mode] = places.to(indices)[indices[mode]]
        sizes[mode] = int(places.max()) + 1
    return indices, tuple(sizes)


def _split_into_turns(held: Tensor, shape: tuple[int, ...], count: int, local: LocalErrors | None) -> Iterator[Tensor]:
    """Yield marks of the held-out entries that are hidden together, from among `count` entries in all.

    Several folds may have held out most of a small table, but never at once. A gap in time stays whole.
    """
    turns = math.ceil(held.shape[1] / (MOST_HIDDEN * count))
    runs = torch.arange(held.shape[1], device="cpu")
    if local is not None and local.ordered_modes:
        mode = local.ordered_modes[-1]
        others = [other for other in range(len(shape)) if other != mode]
        order = sort_lexicographically(held, shape, [*others, mode])
        ordered = take_columns(held, order)
        starts = mark_group_starts(ordered, others)
        starts[1:] |= ordered[mode].diff() > 1
        runs[order] = starts.cumsum(0) - 1
    shuffled = torch.randperm(int(runs.max()) + 1, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    numbers = shuffled[runs] % turns
    for number in numbers.unique():
        yield numbers == number


def _fill_simply(
    indices: Tensor, values: Tensor, shape: tuple[int, ...], held: Tensor, variables: int | None, only_mean: bool
) -> dict[str | int, Tensor]:
    """Predict the positions `held` by each simple method. An interpolation goes by the number of its mode."""
    if variables is None:
        means, centred = values.mean().expand(held.shape[1]), values - values.mean()
    else:
        each = average_groups(indices[variables], values, shape[variables])
        means, centred = each[held[variables]], values - each[indices[variables]]
    fills: dict[str | int, Tensor] = {MEAN: means}
    if only_mean:
        return fills
    effects = _predict_by_effects(indices, centred, shape, held)
    fills[EFFECTS] = means + effects
    for mode in range(len(shape)):
        fills[mode] = means + _interpolate(indices, centred, shape, held, mode, effects)
    return fills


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
