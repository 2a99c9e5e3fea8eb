"""Slices with no entry, from their neighbours in a graph, once a model has completed the others."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.engine.problem import GraphOptions, Smoothing, build_roughness
from tensorcomp.graphs import Graph
from tensorcomp.methods.penalised.graph_options import FIRST
from tensorcomp.models.folding import encode_numbers
from tensorcomp.models.forms import Blend, Dense
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes, get_pattern, thin_entries
from tensorcomp.support.devices import require_memory

# Kriging is cubic in the nodes, and dense in the cells. Beyond these sizes, slices are averages of their neighbours.
MOST_NODES = 1000
MOST_CELLS = 10**8
# It holds the whole tensor so many times, in float64.
DENSE_COPIES = 6
# The rounds of learning take about so many multiplications in all, within these bounds on their number.
WORK = 3e10
FEWEST_ROUNDS = 10
MOST_ROUNDS = 60
# A mode this short may be of variables, and each of its slices gets a covariance of its own.
MOST_VARIABLES = 32
# So many observed entries tell the size of the errors, at this level.
SAMPLED = 50_000
LEVEL = 0.9
# The ranges of the kernels on distances, in typical distances to the nearest neighbour.
RANGES = (1.0, 2.5, 6.0, 16.0, 40.0)
# For a graph with no distances: the decays of (Laplacian + decay)^-power, for the powers 1 and 2.
DECAYS = (0.001, 0.01, 0.1, 1.0)
# With so many fields, each node may have a noise level of its own too.
FEWEST_FIELDS = 30
# The least share of the variance that is noise.
LEAST_NOISE = 1e-6


def predict_along_graphs(fitted: FittedParts, data: Observations, late: Callable[[], object]) -> FittedParts:
    """Return a model of the user's `data` with the empty slices of each mode that has a graph predicted from it.

    If it is `late`, each covariance is learned only roughly.
    """
    for mode, axis in enumerate(get_axes(data)):
        if (graph := axis.graph) is None:
            continue
        seen = get_pattern(data).count_slice_entries(mode) > 0
        if seen.all() or seen.sum() < 2:
            continue
        if math.prod(data.shape) <= MOST_CELLS and graph.size <= MOST_NODES:
            fitted = _krige_slices(fitted, data, mode, graph, seen, bool(late()))
        else:
            fitted = _average_neighbours(fitted, mode, graph, seen)
    return fitted


def _krige_slices(
    fitted: FittedParts, data: Observations, mode: int, graph: Graph, seen: Tensor, late: bool
) -> FittedParts:
    """Predict the slices that are not `seen` by kriging, with a covariance that the others teach."""
    advice = "Pass a solver such as CoreNORT with the Laplacian loss, which needs memory only for the entries."
    require_memory(DENSE_COPIES * 8 * math.prod(data.shape), data.device, "Kriging along a graph", advice)
    form = fitted.form
    tensor = form.dense().to(torch.float64, copy=True)
    entries = encode_numbers(data, fitted)
    if entries is not None and fitted.link.is_additive:  # the measurements have detail that the model smooths away
        tensor[tuple(entries.indices)] = entries.values.double()

    errors, shapes = torch.zeros_like(tensor), build_covariance_shapes(graph, tensor.device)
    groups = list(zip(_split_variables(tensor, mode), _split_variables(errors, mode), strict=True))
    rounds = min(max(int(WORK / (8 * len(groups) * graph.size**3)), FEWEST_ROUNDS), MOST_ROUNDS)
    found: list[Kriged] = []
    for slices, own_errors in groups:
        found.append(krige_fields(shapes, seen, slices[seen].flatten(1), FEWEST_ROUNDS if late else rounds))
        slices[~seen] = found[-1].fields.view(-1, *slices.shape[1:])
        own_errors[seen] = found[-1].left_out.view(-1, *slices.shape[1:])

    whole = form.dense().clone()
    whole.movedim(mode, 0)[~seen] = tensor.movedim(mode, 0)[~seen].to(whole)
    fitted = fitted._replace(form=Blend((Dense(whole, form.ranks),), (1.0,), form.smooth))
    variances = torch.stack([each.variances for each in found]).mean(0)
    return _calibrate_kriged(fitted, data, mode, seen, errors, variances)


def _split_variables(tensor: Tensor, mode: int) -> list[Tensor]:
    """Return views with `mode` first: one for each slice of the shortest other mode, if each then has enough fibres."""
    slices = tensor.movedim(mode, 0)
    size, place = min((size, place) for place, size in enumerate(slices.shape) if place)
    if size > MOST_VARIABLES or slices[0].numel() < FEWEST_FIELDS * size:
        return [slices]
    return list(slices.split(1, place))


def _calibrate_kriged(
    fitted: FittedParts, data: Observations, mode: int, seen: Tensor, errors: Tensor, variances: Tensor
) -> FittedParts:
    """Widen the intervals and the expected error by the `errors` of leaving each observed slice out."""
    calibration, summary = fitted.calibration, fitted.summary
    indices = thin_entries(data, SAMPLED).indices
    errors = errors[tuple(indices)].abs()
    note = f"{int((~seen).sum()):,} slices of mode {mode} have no entry, and were kriged along its graph."
    if not fitted.link.is_additive or not calibration.find_quantile(LEVEL) > 0:
        return fitted._replace(summary=summary.add_note(note))

    noises, slice_variances = calibration.noises[mode].clone(), calibration.variances[mode].clone()
    noises[~seen], slice_variances[~seen] = noises[seen].mean(), slice_variances[seen].mean()
    moved = indices.clone()
    moved[mode] = (~seen).nonzero()[0, 0]
    sizes = calibration.with_slices(mode, noises, slice_variances).compute_sizes(moved)
    widening = (errors / sizes).quantile(LEVEL) / calibration.find_quantile(LEVEL)
    noises[~seen] *= (widening.square() * variances).to(noises)

    if summary.valid_error is not None:
        usual = calibration.compute_sizes(indices).square().mean() * calibration.quantiles.square().mean()
        ratio = float(errors.square().mean() * variances.mean() / usual)
        cells = math.prod(data.shape)
        share = float((~seen).float().mean()) * cells / (cells - data.count)
        summary = replace(summary, valid_error=summary.valid_error * math.sqrt(share * ratio + 1 - share))
        note += " The held-out error includes theirs, from leaving out each observed slice."
    return fitted._replace(
        summary=summary.add_note(note), calibration=calibration.with_slices(mode, noises, slice_variances)
    )


def _average_neighbours(fitted: FittedParts, mode: int, graph: Graph, seen: Tensor) -> FittedParts:
    """Predict the slices that are not `seen` by the values that are least rough along the graph."""
    options = GraphOptions(**FIRST | {"decay": 0.0}, bandwidth=graph.first_bandwidth)
    smoothing = Smoothing({mode: build_roughness(graph, options, seen, 1.0, fitted.form.like)})
    form = smoothing.extend(fitted.form.take_slices(mode, seen.nonzero()[:, 0]))
    note = (
        f"{int((~seen).sum()):,} slices of mode {mode} have no entry, and are averages of their neighbours in its "
        "graph. The held-out error does not cover them."
    )
    return fitted._replace(form=form, summary=fitted.summary.add_note(note))


class Kriged(NamedTuple):
    """Predictions for the other nodes, and what is known of their errors."""

    fields: Tensor  # (other nodes, fields)
    variances: Tensor  # (other nodes,), over the mean of those of the `left_out` errors
    left_out: Tensor  # (seen nodes, fields): the error at each, were it predicted from the rest


def build_covariance_shapes(graph: Graph, device: torch.device) -> Tensor:
    """Return covariances (shapes, nodes, nodes) of mean variance 1. The first is noise, and the second a level."""
    identity = torch.eye(graph.size, dtype=torch.float64, device=device)
    shapes = [identity, torch.ones_like(identity)]
    if graph.points is not None:
        points = torch.from_numpy(graph.points).to(identity)
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist") / graph.spacing
        for scaled in (distances / reach for reach in RANGES):
            shapes += [(-scaled).exp(), (1 + scaled) * (-scaled).exp()]  # Matern's, of smoothness 1/2 and 3/2
    else:
        values, vectors = torch.linalg.eigh(torch.from_numpy(graph.build_laplacian(None).toarray()).to(identity))
        for gains in ((values + decay) ** -power for decay in DECAYS for power in (1, 2)):
            shapes.append(vectors * (gains / gains.mean()) @ vectors.T)
    return torch.stack(shapes)


def krige_fields(shapes: Tensor, seen: Tensor, fields: Tensor, rounds: int) -> Kriged:
    """Predict the other nodes of `fields` (seen nodes, count), which are independent draws around one mean."""
    mean, deviation = fields.mean(), fields.std(correction=0).clamp(min=1e-300)
    scores, inner = (fields - mean) / deviation, shapes[:, seen][:, :, seen]
    # Noise of each node's own discounts a bad station. But the likelihood also takes an unusual true one for noisy.
    choices = (False, True) if fields.shape[1] >= FEWEST_FIELDS else (False,)
    rivals = (
        _condition_on_seen(shapes, seen, scores, *_maximise_likelihood(inner, scores, rounds, own)) for own in choices
    )
    best = min(rivals, key=lambda rival: float(rival.left_out.square().sum()))
    return Kriged(best.fields * deviation + mean, best.variances, best.left_out * deviation)


def _condition_on_seen(shapes: Tensor, seen: Tensor, scores: Tensor, weights: Tensor, noises: Tensor) -> Kriged:
    """Return the posterior means at the other nodes, under a covariance with these weights and noises."""
    whole = torch.tensordot(weights, shapes, 1)
    precision = _invert_covariance(whole[seen][:, seen], noises)
    across, coefficients = whole[~seen][:, seen], precision @ scores
    variances = whole.diagonal()[~seen] + noises.mean() + LEAST_NOISE - (across @ precision * across).sum(1)
    left_out_variances = precision.diagonal().reciprocal()
    return Kriged(
        across @ coefficients, variances / left_out_variances.mean(), coefficients * left_out_variances[:, None]
    )


def _maximise_likelihood(shapes: Tensor, scores: Tensor, rounds: int, own_noise: bool) -> tuple[Tensor, Tensor]:
    """Return each shape's weight and each node's own noise, by a rule that never lowers the likelihood."""
    nodes, count = scores.shape
    sample = scores @ scores.T / count
    weights = scores.new_full((len(shapes),), 1 / len(shapes))
    noises = scores.new_full((nodes,), 1 / len(shapes) if own_noise else 0.0)
    for _ in range(rounds):
        precision = _invert_covariance(torch.tensordot(weights, shapes, 1), noises)
        observed = precision @ sample @ precision
        weights = weights * (torch.tensordot(shapes, observed) / torch.tensordot(shapes, precision)).clamp(min=0).sqrt()
        noises = noises * (observed.diagonal() / precision.diagonal()).clamp(min=0).sqrt()
    return weights, noises


def _invert_covariance(covariance: Tensor, noises: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance + torch.diag(noises + LEAST_NOISE))[0])
