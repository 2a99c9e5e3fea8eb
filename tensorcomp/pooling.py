"""Rubin's rules: one estimate and its uncertainty, from the same analysis of several imputations."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorcomp.observations import checks, foreign
from tensorcomp.support.errors import require_number


class Pooled(NamedTuple):
    """What `pool` returns. Each field has the shape of one estimate, and is a tensor, a Series or an array as that is.

    Attributes:
        estimate: the mean of the estimates.
        variance: its variance: the mean within the imputations, plus (1 + 1 / count) times that between them.
        degrees_of_freedom: those of the Student distribution that the estimate has.
        missing_information: the share of the information on the estimate that the gaps have lost.

    Example:
        >>> float(tc.pool([1.0, 3.0], [0.5, 0.5]).variance)
        3.5
    """

    estimate: Any
    variance: Any
    degrees_of_freedom: Any
    missing_information: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Bound the true value.

        Args:
            level: the probability with which the bounds should hold it.

        Returns:
            The lower and the upper bounds.

        Raises:
            ValueError: if the level is not between 0 and 1.

        Example:
            >>> [round(float(end), 2) for end in tc.pool([2.0, 2.0], [1.0, 1.0]).interval(0.95)]
            [0.04, 3.96]
        """
        from scipy.stats import t

        require_number("level", level, above=0)
        if level >= 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level!r}")
        multiples = t.ppf((1 + level) / 2, _stack([self.degrees_of_freedom], "degrees_of_freedom")[0].numpy())
        reach = _convert_like(torch.as_tensor(multiples, device="cpu"), self.estimate) * self.variance**0.5
        return self.estimate - reach, self.estimate + reach


def pool(estimates: Any, variances: Any, degrees_of_freedom: float | None = None) -> Pooled:
    """Combine the results of one analysis of each imputation from `Model.draw`, by the rules of Rubin 1987.

    An analysis of a single fill takes the fills for measurements, and so its intervals are far too narrow.

    Args:
        estimates: one for each imputation, such as a regression's coefficients: numbers, or arrays or Series of one
            shape.
        variances: their squared standard errors, in the same shape.
        degrees_of_freedom: those that the analysis would have with no gaps. Giving them matters in small samples
            (Barnard and Rubin 1999).

    Returns:
        The pooled `estimate` and its `variance`, with an `interval`.

    Raises:
        ValueError: if there are fewer than two imputations, the shapes differ, or a variance is negative.

    Example:
        >>> pooled = tc.pool([1.0, 1.2, 1.1], [0.04, 0.05, 0.03])
        >>> round(float(pooled.estimate), 2), round(float(pooled.variance), 4)
        (1.1, 0.0533)
    """
    values, squares = _stack(estimates, "estimates"), _stack(variances, "variances")
    if len(values) < 2:
        raise ValueError("pool needs the estimates of at least two imputations, and five or more are usual")
    if values.shape != squares.shape:
        raise ValueError(
            f"variances must have the shape of estimates, {tuple(values.shape)}, got {tuple(squares.shape)}"
        )
    if (squares < 0).any():
        raise ValueError("variances must not be negative")

    count = len(values)
    between = (1 + 1 / count) * values.var(0)
    total = squares.mean(0) + between
    share = (between / total).nan_to_num(0)
    freedom = (count - 1) / share.square()
    if degrees_of_freedom is not None:
        require_number("degrees_of_freedom", degrees_of_freedom, above=0)
        observed = (degrees_of_freedom + 1) / (degrees_of_freedom + 3) * degrees_of_freedom * (1 - share)
        freedom = 1 / (1 / freedom + 1 / observed)
    missing = share + 2 * (1 - share) / (freedom + 3)
    first = _list_rows(estimates, "estimates")[0]
    return Pooled(*(_convert_like(each, first) for each in (values.mean(0), total, freedom, missing)))


def _list_rows(results: Any, name: str) -> list[Any]:
    if foreign.is_instance_of(results, "pandas", "DataFrame"):
        return [row for _, row in results.iterrows()]
    if isinstance(results, str) or not hasattr(results, "__len__"):
        raise TypeError(f"{name} must be a list with one result for each imputation, got {results!r}")
    return list(results)


def _stack(results: Any, name: str) -> Tensor:
    """Return the results as one tensor (imputations, ...) in float64 on the CPU."""
    rows = _list_rows(results, name)
    if rows and foreign.is_instance_of(rows[0], "pandas", "Series"):
        if not all(rows[0].index.equals(getattr(row, "index", None)) for row in rows):
            raise ValueError(f"all of {name} must have the same labels, in the same order")
        rows = [row.to_numpy() for row in rows]
    tensors = [
        checks.as_tensor(row if isinstance(row, Tensor) else np.asarray(row), name).cpu().double() for row in rows
    ]
    if len({each.shape for each in tensors}) != 1:
        raise ValueError(f"{name} must have one result of the same shape for each imputation")
    stacked = torch.stack(tensors)
    if stacked.isnan().any():
        raise ValueError(f"{name} must not be NaN")
    return stacked


def _convert_like(values: Tensor, like: Any) -> Any:
    if isinstance(like, Tensor):
        return values.to(like.device)
    if foreign.is_instance_of(like, "pandas", "Series"):
        return type(like)(values.numpy(), like.index)
    return values.numpy()[()]
