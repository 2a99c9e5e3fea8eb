"""The functions of a slice's features and coordinates that its prior mean is a sum of, and how much each counts."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import compute_eigenpairs

# The smooth functions come from a kernel at so many of the points. The roughest third of them are dropped.
MOST_KNOTS = 384
KEPT_SHARE = 2 / 3
# An eigenvalue under this share of the largest is rounding.
LEAST_EIGENVALUE = 1e-13
# The points whose kernel is worked out at once.
POINTS_AT_ONCE = 4096
# A function's own scale is drawn towards that of its group as if by so many more weights of the usual size.
POOLING = 1.0
# A variance changes by at most this factor in a round.
LARGEST_CHANGE = 4.0
# No variance falls under this share of the target's, so that a function which was dropped early can come back.
LEAST_VARIANCE = 1e-10
# The groups of the first columns. The octaves of the smooth functions follow.
CONSTANT, FEATURES, FIRST_OCTAVE = range(3)


@dataclass(frozen=True)
class SmoothFunctions:
    """The eigenfunctions of Matern's kernel on some points, the smoothest first (Williams and Seeger 2001).

    They are about orthonormal on those points, in any number of dimensions.
    """

    knots: Tensor  # (knots, dimensions), in float64 since the eigenvalues fall as the fourth power of their number
    projection: Tensor  # (knots, functions)

    @classmethod
    def fit(cls, points: Tensor) -> Self:
        """Return the functions for these points (count, dimensions)."""
        ordered = points.double().unique(dim=0)
        count = min(len(ordered), MOST_KNOTS)
        knots = ordered[torch.linspace(0, len(ordered) - 1, count, dtype=torch.float64, device=points.device).long()]
        values, vectors = compute_eigenpairs(_evaluate_kernel(knots, knots))
        order = values.argsort(descending=True)[: math.floor(KEPT_SHARE * MOST_KNOTS)]
        order = order[values[order] > LEAST_EIGENVALUE * values.max()]
        return cls(knots, vectors[:, order] / values[order] * math.sqrt(count))

    def evaluate(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """Return their values (count, functions). Outside the knots' box they go on as they are at its side."""
        inside = points.double().clamp(self.knots.amin(0), self.knots.amax(0))
        parts = (_evaluate_kernel(part, self.knots) @ self.projection for part in inside.split(POINTS_AT_ONCE))
        return torch.cat([part.to(dtype) for part in parts])


class Basis(NamedTuple):
    """A constant, the features less their means, and smooth functions of the coordinates."""

    means: Tensor | None  # of the features
    smooth: SmoothFunctions | None

    @classmethod
    def fit(cls, features: Tensor | None, points: Tensor | None, seen: Tensor) -> Self:
        """Return the basis for the slices that `seen` marks."""
        means = None if features is None else seen.to(features) @ features.nan_to_num(0) / seen.sum()
        return cls(means, None if points is None else SmoothFunctions.fit(points[seen]))

    def evaluate(self, features: Tensor | None, points: Tensor | None, like: Tensor) -> Tensor:
        """Return the functions' values (slices, functions), for as many slices as `like` has numbers.

        Where the features or the points are not given, or are NaN, their functions are zero.
        """
        columns = [torch.ones_like(like)[:, None]]
        if self.means is not None:
            given = self.means.expand(len(like), -1) if features is None else features
            columns.append((given - self.means).to(like).nan_to_num_(0))
        if self.smooth is not None and points is None:
            columns.append(like.new_zeros((len(like), self.smooth.projection.shape[1])))
        elif self.smooth is not None and points is not None:
            columns.append(self.smooth.evaluate(points, like.dtype).nan_to_num_(0))
        return torch.cat(columns, 1)

    def list_groups(self, device: torch.device) -> Tensor:
        """Return the number of each function's group. The smooth ones are grouped by octaves."""
        groups = [CONSTANT]
        if self.means is not None:
            groups += [FEATURES] * len(self.means)
        if self.smooth is not None:
            groups += [FIRST_OCTAVE + number.bit_length() for number in range(self.smooth.projection.shape[1])]
        return torch.tensor(groups, device=device)


class Relevance(NamedTuple):
    """The prior variance of a function's weight for a target: its group's for that target, times its own scale.

    The octaves' variances are a spectrum, so learning them learns the resolution.
    """

    groups: Tensor  # (functions,)
    levels: Tensor  # (groups, targets)
    scales: Tensor  # (functions,)

    @classmethod
    def guess(cls, groups: Tensor, variances: Tensor) -> Self:
        """Return a first guess for targets of these variances, in which each octave has half of the last one's."""
        counts = torch.bincount(groups).clamp(min=1).to(variances)
        octaves = (torch.arange(len(counts), device=groups.device) - FIRST_OCTAVE).clamp(min=0)
        return cls(groups, (0.5**octaves / counts / 2)[:, None] * variances, variances.new_ones(len(groups)))

    @property
    def variances(self) -> Tensor:
        """The variances (functions, targets)."""
        return self.levels[self.groups] * self.scales[:, None]

    def update(self, weights: Tensor, doubts: Tensor, sizes: Tensor) -> "Relevance":
        """Take a step of MacKay's rule (1992), from the weights' posterior means and variances.

        `sizes` are the targets' mean squares.
        """
        decided = (1 - doubts / self.variances).clamp(min=1e-6)
        ratios = weights.square() / self.variances
        totals = (kernels.add_by_group(torch.zeros_like(self.levels), self.groups, each) for each in (ratios, decided))
        changes = (next(totals) / next(totals)).nan_to_num(1).clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE)
        scales = (self.scales * (ratios / changes[self.groups]).sum(1) + POOLING) / (decided.sum(1) + POOLING)
        return Relevance(self.groups, (self.levels * changes).maximum(LEAST_VARIANCE * sizes), scales)


def _evaluate_kernel(points: Tensor, knots: Tensor) -> Tensor:
    distances = torch.cdist(points, knots, compute_mode="donot_use_mm_for_euclid_dist")
    return (1 + distances) * (-distances).exp()
