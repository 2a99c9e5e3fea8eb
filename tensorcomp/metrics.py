"""Scores for predicted labels, and for factors that are known only up to order, sign and size."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from tensorcomp.observations import checks

__all__ = ["auc", "congruence", "factor_error", "log_loss"]


def auc(scores: Any, labels: Any) -> float:
    """Compute the area under the ROC curve.

    Args:
        scores: one number for each label.
        labels: of the same shape: booleans, 0 and 1, or -1 and 1.

    Returns:
        The chance that a positive entry scores above a negative one. Ties count half.

    Raises:
        ValueError: if the shapes differ, a score is NaN, or the labels are not of both classes.

    Example:
        >>> tc.metrics.auc([0.1, 0.4, 0.35, 0.8], [0, 0, 1, 1])
        0.75
    """
    values, positive = _convert_scores(scores, labels)
    if positive.all() or not positive.any():
        raise ValueError("AUC needs both positive and negative labels")
    _, group, counts = values.unique(return_inverse=True, return_counts=True)
    ranks = (counts.cumsum(0) - (counts.double() - 1) / 2)[group[positive]]
    return (float(ranks.mean()) - (len(ranks) + 1) / 2) / (len(values) - len(ranks))


def log_loss(probabilities: Any, labels: Any) -> float:
    """Compute the log loss of predicted probabilities.

    Args:
        probabilities: for each label, the probability that it is positive.
        labels: as for `auc`.

    Returns:
        The mean negative logarithm of the probability that was given to the true label.

    Raises:
        ValueError: if the shapes differ, or a probability is not between 0 and 1.

    Example:
        >>> round(tc.metrics.log_loss([0.5, 0.5], [0, 1]), 3)
        0.693
    """
    values, positive = _convert_scores(probabilities, labels)
    if ((values < 0) | (values > 1)).any():
        raise ValueError("probabilities must be between 0 and 1")
    least = torch.finfo(torch.float32).eps / 4  # a float32 probability rounds to 1 long before the model is certain
    return -float(torch.where(positive, values, 1 - values).clamp(min=least).log().mean())


def congruence(factors: Sequence[Any], truth: Sequence[Any]) -> Tensor:
    """Match estimated CP components to the true ones, and measure how alike each pair is.

    Args:
        factors, truth: each is one (size, rank) matrix for each mode. Their ranks may differ.

    Returns:
        For each true component, the product over modes of its absolute cosines with its match: (rank,). A component
        that is left without a match scores 0.

    Raises:
        ValueError: if the two differ in their modes or sizes.

    Example:
        >>> truth = [torch.eye(3)[:, :2], torch.eye(4)[:, :2]]
        >>> tc.metrics.congruence([-2 * factor[:, 1:] for factor in truth], truth).tolist()
        [0.0, 1.0]
    """
    if len(factors) != len(truth):
        raise ValueError(f"both models must have the same modes, got {len(factors)} and {len(truth)} factors")
    cosines = []
    for factor, true in zip(factors, truth, strict=True):
        estimated, wanted = (torch.nn.functional.normalize(matrix, dim=0) for matrix in _convert_factors(factor, true))
        cosines.append((wanted.T @ estimated).abs())
    scores = torch.stack(cosines).prod(0)
    rows, columns = solve_assignment(-scores)
    return scores.new_zeros(len(scores)).index_put((rows,), scores[rows, columns])


def factor_error(factor: Any, truth: Any, norm: Literal["frobenius", "row", "entry"] = "frobenius") -> float:
    """Measure the error of one factor with its columns in the order nearest the truth (Cai et al. 2019, equation 9).

    Args:
        factor, truth: matrices (size, rank). Absent columns count as zeros.
        norm: "frobenius" measures the whole matrix, "row" its largest row, and "entry" its largest entry.

    Returns:
        The norm of the difference over that of the truth.

    Raises:
        ValueError: if the matrices differ in their number of rows, or the norm is not one of those.

    Example:
        >>> tc.metrics.factor_error([[0.0, 1.0], [1.5, 0.0]], torch.eye(2), norm="entry")
        0.5
    """
    norms = {"frobenius": Tensor.norm, "row": lambda m: m.norm(dim=1).max(), "entry": lambda m: m.abs().max()}
    if norm not in norms:
        raise ValueError(f"norm must be one of {', '.join(norms)}, got {norm!r}")
    pair = _convert_factors(factor, truth)
    rank = max(matrix.shape[1] for matrix in pair)
    estimated, wanted = (torch.nn.functional.pad(matrix, (0, rank - matrix.shape[1])) for matrix in pair)
    order = solve_assignment(-wanted.T @ estimated)[1]
    return float(norms[norm](estimated[:, order] - wanted) / norms[norm](wanted))


def is_clearly_lower(errors: Tensor, rivals: Tensor, standard_errors: float = 2.0) -> bool:
    """Return whether the mean of `errors` is below that of `rivals` by so many standard errors, in a paired test."""
    gains = (rivals - errors).double()
    return len(gains) > 2 and float(gains.mean()) > standard_errors * float(gains.std()) / math.sqrt(len(gains))


def root_mean_square(values: Tensor) -> float:
    """Return the root mean square, with no risk of overflow."""
    peak = float(values.abs().max())
    if peak == 0:
        return 0.0
    return peak * float((values.double() / peak).square().mean().sqrt())


def solve_assignment(costs: Tensor) -> tuple[Tensor, ...]:
    """Return the rows and the columns of the matching that has the least total cost."""
    from scipy.optimize import linear_sum_assignment

    return tuple(map(torch.from_numpy, linear_sum_assignment(costs.numpy())))


def _convert_factors(factor: Any, truth: Any) -> list[Tensor]:
    """Check that two factors have the same rows, and return them in float64 on the CPU."""
    pair = [checks.as_tensor(matrix, "a factor").cpu().double() for matrix in (factor, truth)]
    if any(matrix.ndim != 2 for matrix in pair) or len(pair[0]) != len(pair[1]):
        shapes = " and ".join(str(tuple(matrix.shape)) for matrix in pair)
        raise ValueError(f"factors must be matrices with the same number of rows, got {shapes}")
    return pair


def _convert_scores(scores: Any, labels: Any) -> tuple[Tensor, Tensor]:
    """Check the user's scores and labels. Return the scores (count,) in float64, and which labels are positive."""
    values = checks.as_tensor(scores, "scores").cpu().double()
    marks = checks.as_tensor(labels, "labels").cpu()
    if values.shape != marks.shape:
        raise ValueError(f"there must be one score a label, got shapes {tuple(values.shape)} and {tuple(marks.shape)}")
    if values.isnan().any():
        raise ValueError("scores must not be NaN")
    return values.flatten(), checks.mark_positive_labels(marks.flatten())
