"""A blend with methods that interpolate. Each gap has shares, and an expected error, of its own."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.methods.context import Context
from tensorcomp.models.forms import CP, Blend, Dense, Form, Patched
from tensorcomp.models.gates import Gate, Local, LocalFit
from tensorcomp.models.rows import RowModel
from tensorcomp.observations import Observations, arrangement_of, densify, mark_observed, thin_entries
from tensorcomp.observations.pattern import unravel_cells
from tensorcomp.preprocessing.surroundings import Surroundings, surroundings_of
from tensorcomp.selection.folds import Fold
from tensorcomp.selection.gating import deviations_of, even_gate, fitted_gate, variables_at
from tensorcomp.support.memory import split_into_chunks
from tensorcomp.uncertainty.local import Sample, regressed_sizes

# So many observed cells tell what surrounds a typical one.
SAMPLED = 10_000
# New rows are left to the models of rows if those have this share of the blend.
LEAST_SHARE = 0.25


class Lesson(NamedTuple):
    """What the held-out entries teach."""

    gate: Gate
    slopes: Tensor  # see `regressed_sizes` for these two
    levels: Tensor
    predicted: Tensor | None = None  # at the held-out entries, by the gated blend
    held_sizes: Tensor | None = None


def learned(
    blend: Mapping[str, float], predictions: Mapping[str, Tensor], folds: Sequence[Fold], data: Observations
) -> Lesson:
    """`predictions` are each method's, for the held-out entries of one fold after another."""
    features, variables, values = [], [], []
    for train, context, _ in folds:
        assert context.valid is not None
        surroundings = surroundings_of(train)
        features.append(surroundings.at(context.valid.indices))
        variables.append(variables_at(context.valid.indices, train))
        values.append(context.valid.values)
    sample = Sample.of(torch.cat(features), torch.cat(variables))
    table, actual = torch.stack([predictions[name] for name in blend], 1), torch.cat(values)

    deviations = deviations_of(data)
    gate = even_gate(blend, len(deviations), sample.features.shape[1], actual)
    if len(blend) > 1:
        gate = fitted_gate(gate, table - actual[:, None], sample)
    predicted = (gate.shares(sample.features, sample.variables) * table).sum(1)
    slopes, levels = regressed_sizes(predicted - actual, sample, surroundings, deviations)
    return Lesson(gate, slopes, levels, predicted, (sample.features @ slopes + levels[sample.variables]).exp_())


def recalled(blend: Mapping[str, float], data: Observations, context: Context) -> Lesson:
    """With no held-out entries: that of the model which the fit goes on from, or what is expected."""
    deviations, expected = deviations_of(data), surroundings_of(data).slopes
    gate = even_gate(blend, len(deviations), len(expected), deviations)
    earlier = context.start and context.start.calibration.local
    if not earlier or len(earlier.slopes) != len(expected):
        return Lesson(gate, deviations.new_tensor(expected), deviations.log())
    if earlier.gate.methods == gate.methods:
        known = min(len(earlier.gate.levels), len(deviations))
        levels = torch.cat([earlier.gate.levels[:known].to(gate.levels), gate.levels[known:]])
        gate = Gate(gate.methods, levels, earlier.gate.slopes.to(levels))
    return Lesson(gate, earlier.slopes.to(deviations), deviations.log())


def blended(
    lesson: Lesson,
    forms: Mapping[str, Form],
    blend: Mapping[str, float],
    interpolating: Set[str],
    base: Form,
    data: Observations,
) -> tuple[Form, LocalFit]:
    """The `forms` as one dense tensor. Observed cells have the overall shares."""
    surroundings, gate, slopes = surroundings_of(data), lesson.gate, lesson.slopes
    gaps = (~mark_observed(data)).view(-1).nonzero()[:, 0]
    fills, sizes = data.values.new_empty((2, len(gaps)))
    for part in split_into_chunks(len(gaps), fills):
        indices = unravel_cells(gaps[part], data.shape)
        features = surroundings.at(indices)
        predictions = torch.stack([forms[name].values(indices) for name in gate.methods], 1)
        fills[part] = (gate.shares(features, variables_at(indices, data)) * predictions).sum(1)
        sizes[part] = (features @ slopes).exp_()
    usual = CP.constant(data.shape, (_typical(surroundings, data) @ slopes).exp())
    del surroundings

    # Methods that interpolate have the entries themselves in the observed cells.
    tensor = densify(data).mul_(sum(share for name, share in blend.items() if name in interpolating))
    for name, share in blend.items():
        if name not in interpolating:
            tensor.add_(forms[name].dense(), alpha=share)
    tensor.view(-1)[gaps] = fills

    noises = [tensor.new_ones(size) for size in data.shape]
    mode, ordered = (
        arrangement_of(data).variable_mode or 0,
        arrangement_of(data).plane or arrangement_of(data).ordered_modes,
    )
    every = torch.arange(data.shape[mode], device=data.device).expand(data.order, -1)
    noises[mode] = (2 * lesson.levels[variables_at(every, data)]).exp()
    places = tuple(torch.arange(data.shape[each], dtype=torch.int32, device=data.device) for each in ordered)
    local = LocalFit(
        Local(gate, slopes, Patched(usual, gaps, sizes), ordered, places), tuple(noises), lesson.held_sizes
    )
    return Blend((Dense(tensor, base.ranks),), (1.0,), base), local


def row_model(lesson: Lesson, models: Mapping[str, RowModel | None], data: Observations) -> RowModel | None:
    """The methods' own, blended as the gate does in a typical row. None if they have too small a share."""
    usable = {place: model for place, name in enumerate(lesson.gate.methods) if (model := models[name]) is not None}
    if not usable or arrangement_of(data).variable_mode != 1:
        return None
    typical = _typical(surroundings_of(data), data)
    columns = torch.arange(data.shape[1], device=data.device).expand(2, -1)
    shares = lesson.gate.shares(typical.repeat(data.shape[1], 1), variables_at(columns, data)).T[list(usable)]
    if shares.sum(0).mean() < LEAST_SHARE:
        return None
    return RowModel.blend(list(usable.values()), shares)


def _typical(surroundings: Surroundings, data: Observations) -> Tensor:
    """The mean features of an observed cell."""
    return surroundings.at(thin_entries(data, SAMPLED).indices).mean(0)
