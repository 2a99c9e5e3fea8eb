"""Slices with no entry, from their neighbours in a graph, once a model has completed the others."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp.engine.smoothing import GraphOptions, Smoothing, build_roughness
from tensorcomp.graphs import Graph
from tensorcomp.methods.graphs.covariance import FEWEST_FIELDS, Kriged, kriged, shapes_of
from tensorcomp.methods.penalised.graph_options import FIRST
from tensorcomp.models.folding import in_units_of_form
from tensorcomp.models.forms import Blend, Dense
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations, get_pattern, thin_entries
from tensorcomp.support.memory import count_free_bytes

# Kriging is cubic in the nodes, and holds the whole tensor so many times in float64.
MOST_NODES, DENSE_COPIES = 1000, 6
# The rounds of learning take about so many multiplications in all, within these bounds on their number.
WORK, FEWEST_ROUNDS, MOST_ROUNDS = 3e10, 10, 60
# A mode this short may be of variables, and each of its slices gets a covariance of its own.
MOST_VARIABLES = 32
# So many observed entries tell the size of the errors, at this level.
SAMPLED, LEVEL = 50_000, 0.9


def with_empty_slices_predicted(
    fitted: FittedParts, data: Observations, graphs: Mapping[int, Graph], late: Callable[[], object]
) -> FittedParts:
    """`fitted` is a model of the user's `data`. If it is `late`, each covariance is learned only roughly."""
    for mode, graph in graphs.items():
        seen = get_pattern(data).count_slice_entries(mode) > 0
        if seen.all() or seen.sum() < 2:
            continue
        fits = DENSE_COPIES * 8 * math.prod(data.shape) < count_free_bytes(data.device)
        if fits and graph.size <= MOST_NODES:
            fitted = _by_kriging(fitted, data, mode, graph, seen, bool(late()))
        else:
            fitted = _by_least_roughness(fitted, mode, graph, seen)
    return fitted


def _by_kriging(
    fitted: FittedParts, data: Observations, mode: int, graph: Graph, seen: Tensor, late: bool
) -> FittedParts:
    form = fitted.form
    tensor = form.dense().to(torch.float64, copy=True)
    entries = in_units_of_form(data, fitted, fitted.coding)
    if entries is not None and not fitted.scaling.labels:  # the measurements have detail that the model smooths away
        tensor[tuple(entries.indices)] = entries.values.double()

    errors, shapes = torch.zeros_like(tensor), shapes_of(graph, tensor.device)
    groups = list(zip(_variables(tensor, mode), _variables(errors, mode), strict=True))
    rounds = min(max(int(WORK / (8 * len(groups) * graph.size**3)), FEWEST_ROUNDS), MOST_ROUNDS)
    found: list[Kriged] = []
    for slices, own_errors in groups:
        found.append(kriged(shapes, seen, slices[seen].flatten(1), FEWEST_ROUNDS if late else rounds))
        slices[~seen] = found[-1].fields.view(-1, *slices.shape[1:])
        own_errors[seen] = found[-1].left_out.view(-1, *slices.shape[1:])

    whole = form.dense().clone()
    whole.movedim(mode, 0)[~seen] = tensor.movedim(mode, 0)[~seen].to(whole)
    fitted = fitted._replace(form=Blend((Dense(whole, form.ranks),), (1.0,), form.smooth))
    variances = torch.stack([each.variances for each in found]).mean(0)
    return _with_their_errors(fitted, data, mode, seen, errors, variances)


def _variables(tensor: Tensor, mode: int) -> list[Tensor]:
    """Views with `mode` first: one for each slice of the shortest other mode, if that leaves each enough fibres."""
    slices = tensor.movedim(mode, 0)
    size, place = min((size, place) for place, size in enumerate(slices.shape) if place)
    if size > MOST_VARIABLES or slices[0].numel() < FEWEST_FIELDS * size:
        return [slices]
    return list(slices.split(1, place))


def _with_their_errors(
    fitted: FittedParts, data: Observations, mode: int, seen: Tensor, errors: Tensor, variances: Tensor
) -> FittedParts:
    """The intervals and the expected error, from the `errors` of leaving each observed slice out."""
    calibration, summary = fitted.calibration, fitted.summary
    indices = thin_entries(data, SAMPLED).indices
    errors = errors[tuple(indices)].abs()
    note = f"{int((~seen).sum()):,} slices of mode {mode} have no entry, and were kriged along its graph."
    if fitted.scaling.labels or not calibration.quantile(LEVEL) > 0:
        return fitted._replace(summary=summary.noting(note))

    noises, slice_variances = calibration.noises[mode].clone(), calibration.variances[mode].clone()
    noises[~seen], slice_variances[~seen] = noises[seen].mean(), slice_variances[seen].mean()
    moved = indices.clone()
    moved[mode] = (~seen).nonzero()[0, 0]
    sizes = calibration.with_slices(mode, noises, slice_variances).sizes(moved)
    widening = (errors / sizes).quantile(LEVEL) / calibration.quantile(LEVEL)
    noises[~seen] *= (widening.square() * variances).to(noises)

    if summary.valid_error is not None:
        usual = calibration.sizes(indices).square().mean() * calibration.quantiles.square().mean()
        ratio = float(errors.square().mean() * variances.mean() / usual)
        cells = math.prod(data.shape)
        share = float((~seen).float().mean()) * cells / (cells - data.count)
        summary = replace(summary, valid_error=summary.valid_error * math.sqrt(share * ratio + 1 - share))
        note += " The held-out error includes theirs, from leaving out each observed slice."
    return fitted._replace(
        summary=summary.noting(note), calibration=calibration.with_slices(mode, noises, slice_variances)
    )


def _by_least_roughness(fitted: FittedParts, mode: int, graph: Graph, seen: Tensor) -> FittedParts:
    options = GraphOptions(**FIRST | {"decay": 0.0}, bandwidth=graph.first_bandwidth)
    smoothing = Smoothing({mode: build_roughness(graph, options, seen, 1.0, fitted.form.like)})
    form = smoothing.extend(fitted.form.take_slices(mode, seen.nonzero()[:, 0]))
    note = (
        f"{int((~seen).sum()):,} slices of mode {mode} have no entry, and are averages of their neighbours in its "
        "graph. The held-out error does not cover them."
    )
    return fitted._replace(form=form, summary=fitted.summary.noting(note))
