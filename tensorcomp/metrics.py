"""Scores for predicted labels, and for factors that are known only up to order, sign and size."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from tensorcomp.observations import checks

__all__ = ["auc", "congruence", "factor_error", "log_loss"]


def auc(scores: Any, labels: Any) -> float:
    """The chance that a positive entry scores above a negative one. Ties count half."""
    values, positive = _scored(scores, labels)
    if positive.all() or not positive.any():
        raise ValueError("AUC needs both positive and negative labels")
    _, group, counts = values.unique(return_inverse=True, return_counts=True)
    ranks = (counts.cumsum(0) - (counts.double() - 1) / 2)[group[positive]]
    return (float(ranks.mean()) - (len(ranks) + 1) / 2) / (len(values) - len(ranks))


def log_loss(probabilities: Any, labels: Any) -> float:
    """The mean negative logarithm of the probability given to the true label."""
    values, positive = _scored(probabilities, labels)
    if ((values < 0) | (values > 1)).any():
        raise ValueError("probabilities must be between 0 and 1")
    # A float32 probability rounds to 1 long before the model is certain.
    return -float(torch.where(positive, values, 1 - values).clamp(min=torch.finfo(torch.float32).eps / 4).log().mean())


def congruence(factors: Sequence[Any], truth: Sequence[Any]) -> Tensor:
    """For each true CP component, the product over modes of its absolute cosines with the matching estimate.

    Both are one (size, rank) matrix a mode. A true component that is left without a match scores 0.
    """
    if len(factors) != len(truth):
        raise ValueError(f"both models must have the same modes, got {len(factors)} and {len(truth)} factors")
    cosines = []
    for factor, true in zip(factors, truth, strict=True):
        estimated, wanted = (torch.nn.functional.normalize(matrix, dim=0) for matrix in _matrices(factor, true))
        cosines.append((wanted.T @ estimated).abs())
    scores = torch.stack(cosines).prod(0)
    rows, columns = _assignment(-scores)
    return scores.new_zeros(len(scores)).index_put((rows,), scores[rows, columns])


def factor_error(factor: Any, truth: Any, norm: Literal["frobenius", "row", "entry"] = "frobenius") -> float:
    """The relative error of one factor with its columns in the order nearest the truth (Cai et al. 2019, equation 9).

    `norm` measures the whole matrix, its largest row, or its largest entry. Absent columns count as zeros.
    """
    norms = {"frobenius": Tensor.norm, "row": lambda m: m.norm(dim=1).max(), "entry": lambda m: m.abs().max()}
    if norm not in norms:
        raise ValueError(f"norm must be one of {', '.join(norms)}, got {norm!r}")
    pair = _matrices(factor, truth)
    rank = max(matrix.shape[1] for matrix in pair)
    estimated, wanted = (torch.nn.functional.pad(matrix, (0, rank - matrix.shape[1])) for matrix in pair)
    order = _assignment(-wanted.T @ estimated)[1]
    return float(norms[norm](estimated[:, order] - wanted) / norms[norm](wanted))


def is_clearly_lower(errors: Tensor, rivals: Tensor, standard_errors: float = 2.0) -> bool:
    """A paired test: whether the mean of `errors` is below that of `rivals` by so many standard errors."""
    gains = (rivals - errors).double()
    return len(gains) > 2 and float(gains.mean()) > standard_errors * float(gains.std()) / math.sqrt(len(gains))


def _assignment(costs: Tensor) -> tuple[Tensor, ...]:
    from scipy.optimize import linear_sum_assignment

    return tuple(map(torch.from_numpy, linear_sum_assignment(costs.numpy())))


def _matrices(factor: Any, truth: Any) -> list[Tensor]:
    pair = [checks.as_tensor(matrix, "a factor").cpu().double() for matrix in (factor, truth)]
    if any(matrix.ndim != 2 for matrix in pair) or len(pair[0]) != len(pair[1]):
        shapes = " and ".join(str(tuple(matrix.shape)) for matrix in pair)
        raise ValueError(f"factors must be matrices with the same number of rows, got {shapes}")
    return pair


def _scored(scores: Any, labels: Any) -> tuple[Tensor, Tensor]:
    values, marks = checks.as_tensor(scores, "scores").cpu().double(), checks.as_tensor(labels, "labels").cpu()
    if values.shape != marks.shape:
        raise ValueError(f"there must be one score a label, got shapes {tuple(values.shape)} and {tuple(marks.shape)}")
    if values.isnan().any():
        raise ValueError("scores must not be NaN")
    return values.flatten(), checks.mark_positive_labels(marks.flatten())


def root_mean_square(values: Tensor) -> float:
    """Return the root mean square, with no risk of overflow."""
    peak = float(values.abs().max())
    if peak == 0:
        return 0.0
    return peak * float((values.double() / peak).square().mean().sqrt())
