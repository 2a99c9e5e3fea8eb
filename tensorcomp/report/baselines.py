"""Simple ways to fill gaps, scored on the same held-out entries as a model."""

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.metrics import root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.calibration import LocalErrors
from tensorcomp.models.coding import Coding
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, assemble, get_pattern, select_entries
from tensorcomp.observations.sorting import (
    mark_group_starts,
    mark_known_positions,
    sort_lexicographically,
    take_columns,
)
from tensorcomp.transforms.standardisation import Standardisation

MODEL = "This model"
# A slice's effect is shrunk as if it had this many more entries with none.
PRIOR_ENTRIES, ROUNDS = 2, 4


def compare(model: Model, data: Observations) -> dict[str, float]:
    """RMSE by method, or for labels that of the probabilities. Empty if the model kept no held-out entries."""
    contents = get_parts(model)
    if not contents.calibration.sample:
        return {}
    asked, actual, predicted = (each.to(data.device) for each in contents.calibration.sample)
    actual, values = (
        actual.double(),
        (data.values > 0).double() if contents.link.predicts_labels else data.values.double(),
    )
    if contents.coding is not None:
        data, numbers = _numbers_of(data, contents.coding), contents.coding.is_number.cpu()[asked[-1]]
        actual, predicted = (_logged(each, asked, contents.coding)[numbers] for each in (actual, predicted))
        asked, values = asked[:, numbers], data.values.double()
        if not numbers.any():
            return {}
    if variables := Standardisation.fit(data, automatic=True):
        actual, predicted = (variables.standardise(asked, each) for each in (actual, predicted))
        values = variables.standardise(data.indices, values)
    asked, observed = (_in_order(each, contents.calibration.local) for each in (asked, data.indices))
    kept = ~mark_known_positions(observed, asked, data.shape)
    indices, values = observed[:, kept], values[kept]
    if len(values) == 0:
        return {}

    effects = _effects(indices, values, data.shape, asked)
    lines = [_interpolated(indices, values, data.shape, asked, mode, effects) for mode in range(data.order)]
    best = min(range(data.order), key=lambda mode: root_mean_square(lines[mode] - actual))
    found = {
        MODEL: predicted,
        f"Interpolating along {model.axes[best].name}": lines[best],
        "The mean, plus an effect for each slice": effects,
        "The mean": values.mean(),
    }
    return {name: root_mean_square(each - actual) for name, each in found.items()}


def _numbers_of(data: Observations, coding: Coding) -> Observations:
    """The entries that are fitted as numbers, as logarithms where they are so fitted."""
    logged = assemble(get_pattern(data), _logged(data.values, data.indices, coding), None)
    return select_entries(logged, coding.is_number.cpu()[data.indices[-1]])


def _logged(values: Tensor, indices: Tensor, coding: Coding) -> Tensor:
    return coding.encode_numbers(values.to(coding.scales.device), indices[-1]).to(values.device)


def _in_order(indices: Tensor, local: LocalErrors | None) -> Tensor:
    """With the slices of a time mode numbered in the order of time."""
    indices = indices.clone()
    for mode, places in zip(local.ordered_modes, local.places, strict=True) if local else ():
        indices[mode] = places.cpu().argsort(stable=True).argsort().to(indices)[indices[mode]]
    return indices


def _effects(indices: Tensor, values: Tensor, shape: tuple[int, ...], asked: Tensor) -> Tensor:
    residuals, predicted = values - values.mean(), values.mean().repeat(asked.shape[1])
    counts = [
        kernels.group_sums(index, torch.ones_like(values), size) for index, size in zip(indices, shape, strict=True)
    ]
    for mode in [*range(len(shape))] * ROUNDS:
        effect = kernels.group_sums(indices[mode], residuals, shape[mode]) / (counts[mode] + PRIOR_ENTRIES)
        residuals -= effect.index_select(0, indices[mode])
        predicted += effect.index_select(0, asked[mode])
    return predicted


def _interpolated(
    indices: Tensor, values: Tensor, shape: tuple[int, ...], asked: Tensor, mode: int, otherwise: Tensor
) -> Tensor:
    """Between the nearest entries on either side in the same fibre; with one side, level; with none, `otherwise`."""
    others = [other for other in range(len(shape)) if other != mode]
    both = torch.cat([indices, asked], 1)
    order = sort_lexicographically(both, shape, [*others, mode])
    fibres, known = mark_group_starts(take_columns(both, order), others).cumsum(0), order < len(values)
    anchors, wanted = known.nonzero()[:, 0], (~known).nonzero()[:, 0]
    after = torch.searchsorted(anchors, wanted)
    sides = anchors[torch.stack([after - 1, after]).clamp(0, len(anchors) - 1)]
    distances = (both[mode, order[sides]] - both[mode, order[wanted]]).abs()
    weights = torch.where(fibres[sides] == fibres[wanted], 1 / distances.clamp(min=1).double(), 0)
    found = torch.empty_like(otherwise)
    found[order[wanted] - len(values)] = (weights * values[order[sides]]).sum(0) / weights.sum(0)
    return torch.where(found.isnan(), otherwise, found)
