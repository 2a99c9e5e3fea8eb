"""A covariance between the nodes of a graph, learned from fields on some of them. All is in float64, since the smooth
shapes are nearly singular."""

from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.graphs import Graph

# The ranges of the kernels on distances, in typical distances to the nearest neighbour.
RANGES = (1.0, 2.5, 6.0, 16.0, 40.0)
# For a graph with no distances: the decays of (Laplacian + decay)^-power, for the powers 1 and 2.
DECAYS = (0.001, 0.01, 0.1, 1.0)
# With so many fields, each node may have a noise level of its own too.
FEWEST_FIELDS = 30
# The least share of the variance that is noise.
LEAST_NOISE = 1e-6


class Kriged(NamedTuple):
    """Predictions for the other nodes, and what is known of their errors."""

    fields: Tensor  # (other nodes, fields)
    variances: Tensor  # (other nodes,), over the mean of those of the `left_out` errors
    left_out: Tensor  # (seen nodes, fields): the error at each, were it predicted from the rest


def shapes_of(graph: Graph, device: torch.device) -> Tensor:
    """(shapes, nodes, nodes), each with a mean variance of 1. The first is noise, and the second a shared level."""
    identity = torch.eye(graph.size, dtype=torch.float64, device=device)
    shapes = [identity, torch.ones_like(identity)]
    if graph.points is not None:
        points = torch.from_numpy(graph.points).to(identity)
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist") / graph.spacing
        for scaled in (distances / reach for reach in RANGES):
            shapes += [(-scaled).exp(), (1 + scaled) * (-scaled).exp()]  # Matern's, of smoothness 1/2 and 3/2
    else:
        values, vectors = torch.linalg.eigh(torch.from_numpy(graph.laplacian(None).toarray()).to(identity))
        for gains in ((values + decay) ** -power for decay in DECAYS for power in (1, 2)):
            shapes.append(vectors * (gains / gains.mean()) @ vectors.T)
    return torch.stack(shapes)


def kriged(shapes: Tensor, seen: Tensor, fields: Tensor, rounds: int) -> Kriged:
    """`fields` (seen nodes, count) are independent draws around one mean. `seen` marks their nodes."""
    mean, deviation = fields.mean(), fields.std(correction=0).clamp(min=1e-300)
    scores, inner = (fields - mean) / deviation, shapes[:, seen][:, :, seen]
    # Noise of each node's own discounts a bad station. But the likelihood also takes an unusual true one for noisy.
    choices = (False, True) if fields.shape[1] >= FEWEST_FIELDS else (False,)
    rivals = (_conditioned(shapes, seen, scores, *_likeliest(inner, scores, rounds, own)) for own in choices)
    best = min(rivals, key=lambda rival: float(rival.left_out.square().sum()))
    return Kriged(best.fields * deviation + mean, best.variances, best.left_out * deviation)


def _conditioned(shapes: Tensor, seen: Tensor, scores: Tensor, weights: Tensor, noises: Tensor) -> Kriged:
    whole = torch.tensordot(weights, shapes, 1)
    precision = _inverse(whole[seen][:, seen], noises)
    across, coefficients = whole[~seen][:, seen], precision @ scores
    variances = whole.diagonal()[~seen] + noises.mean() + LEAST_NOISE - (across @ precision * across).sum(1)
    left_out_variances = precision.diagonal().reciprocal()
    return Kriged(
        across @ coefficients, variances / left_out_variances.mean(), coefficients * left_out_variances[:, None]
    )


def _likeliest(shapes: Tensor, scores: Tensor, rounds: int, own_noise: bool) -> tuple[Tensor, Tensor]:
    """Each shape's weight and each node's own noise, by a multiplicative rule that never lowers the likelihood."""
    nodes, count = scores.shape
    sample = scores @ scores.T / count
    weights = scores.new_full((len(shapes),), 1 / len(shapes))
    noises = scores.new_full((nodes,), 1 / len(shapes) if own_noise else 0.0)
    for _ in range(rounds):
        precision = _inverse(torch.tensordot(weights, shapes, 1), noises)
        observed = precision @ sample @ precision
        weights = weights * (torch.tensordot(shapes, observed) / torch.tensordot(shapes, precision)).clamp(min=0).sqrt()
        noises = noises * (observed.diagonal() / precision.diagonal()).clamp(min=0).sqrt()
    return weights, noises


def _inverse(covariance: Tensor, noises: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance + torch.diag(noises + LEAST_NOISE))[0])
