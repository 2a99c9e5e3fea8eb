"""Turning coordinates, or labels that are measurements, into standardised points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.side.tables import SideTable, convert_to_numbers, count_seconds
from tensorcomp.support.packing import Saved

# More dimensions than this are features, since no neighbourhood in them holds enough slices.
MOST_DIMENSIONS = 8


@dataclass(frozen=True)
class CoordinateEncoding(Saved, tag="side.coordinates"):
    """Gives each dimension the mean 0 and the deviation 1."""

    means: Tensor  # float64
    deviations: Tensor
    label_kind: str | None = None  # "number" or "date" if a slice's label is its coordinate

    @classmethod
    def fit(cls, table: SideTable, option: str, label_kind: str | None = None) -> Self:
        """Return the encoding for the table. `option` names it in errors."""
        points = _stack_points(table, option)
        deviations = points.std(0, correction=0)
        return cls(points.mean(0), deviations.where(deviations > 0, 1), label_kind)

    def encode(self, table: SideTable, option: str) -> Tensor:
        """Return the points (rows, dimensions), in float64 on the CPU."""
        points = _stack_points(table, option)
        if points.shape[1] != len(self.means):
            raise ValueError(f"{option} must have {len(self.means)} columns, as in the fit, got {points.shape[1]}")
        return (points - self.means.cpu()) / self.deviations.cpu()


def read_label_positions(labels: Sequence[str] | range, kind: str | None) -> ndarray:
    """Return the number that each label is, or the seconds of its date. It is NaN for one that is neither."""
    if isinstance(labels, range):
        return np.arange(labels.start, labels.stop, dtype=float)
    try:
        if kind == "date":
            return count_seconds(np.array(list(labels), "datetime64[us]"))
        return np.array(list(labels) if kind == "number" else [np.nan] * len(labels), float)
    except ValueError:
        if len(labels) == 1:
            return np.full(1, np.nan)
        return np.concatenate([read_label_positions([label], kind) for label in labels])


def _stack_points(table: SideTable, option: str) -> Tensor:
    points = table.matrix
    if points is None:
        points = np.stack([convert_to_numbers(column, option) for column in table.columns], 1)
    if not isinstance(points, ndarray) or points.shape[1] > MOST_DIMENSIONS:
        raise ValueError(f"{option} must be dense, with at most {MOST_DIMENSIONS} columns. Pass more as features.")
    if not np.isfinite(points).all():
        row = int((~np.isfinite(points)).any(1).argmax())
        place = f"row {row}" if table.labels is None else f'the row of "{table.labels[row]}"'
        raise ValueError(f"{option} must be finite, but {place} has {', '.join(map(str, points[row]))}")
    return torch.tensor(points, dtype=torch.float64, device="cpu")
