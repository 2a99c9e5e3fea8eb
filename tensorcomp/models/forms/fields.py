"""The mean of a Gaussian process on scattered entries, from the entries near each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.models.forms.detailed import Detail
from tensorcomp.models.forms.tiles import Tiles
from tensorcomp.support.packing import Saved

# The covariances that are worked out at once: on a CPU as many as its cache holds, and on a GPU enough to keep it busy.
PAIRS_ON_CPU = 2**18
PAIRS_ON_GPU = 2**24
# Cells are predicted in groups of at most so many.
LARGEST_GROUP = 256
# Beyond this exponent a covariance is taken for zero, since denormal numbers are a hundred times as slow.
LARGEST_EXPONENT = 30.0


class Sites(NamedTuple):
    """Where some cells lie: at a point along the modes with coordinates, and in a slice of each of the others."""

    points: Tensor  # (..., dimensions)
    labels: Tensor  # (..., modes)

    @classmethod
    def join(cls, places: Sequence[Tensor]) -> Self:
        """Return the sites of cells with these places along each mode: points (count, dimensions), or numbers."""
        points = torch.cat([each for each in places if each.ndim == 2], 1)
        labels = [each[:, None] for each in places if each.ndim == 1]
        return cls(points, torch.cat([points[:, :0].int(), *labels], 1))

    def take(self, numbers: Tensor) -> "Sites":
        """Return the sites with these numbers, in their shape."""
        return Sites(self.points[numbers], self.labels[numbers])


@dataclass(frozen=True)
class Covariance(Saved, tag="covariance"):
    """A sum of terms: variance * k(|(point - other point) @ map|), times `shared` for each mode whose slices differ.

    The first term's k is the Gaussian, and the others' is Matern's of smoothness 3/2. A map that is not diagonal is a
    shear, as of waves that travel.
    """

    variances: Tensor  # (terms,)
    maps: Tensor  # (terms, dimensions, dimensions)
    shared: Tensor  # (terms, modes with labels)

    def evaluate(self, left: Sites, right: Sites) -> Tensor:
        """Return the covariances (groups, left, right) between two sets of sites in each group."""
        origin = right.points[:, :1]  # distances come from inner products, which lose digits far from the origin
        first, second = left.points - origin, right.points - origin
        pairs = zip(left.labels.unbind(2), right.labels.unbind(2), strict=True)
        matches = [(mine[:, :, None] == theirs[:, None]).to(origin.dtype) for mine, theirs in pairs]
        terms = []
        for number, (variance, linear, shared) in enumerate(zip(self.variances, self.maps, self.shared, strict=True)):
            squares = _square_distances(first @ linear, second @ linear)
            if number == 0:
                term = (variance.log() - squares.clamp(0, LARGEST_EXPONENT)).exp()
            else:
                distances = squares.clamp(1e-12, LARGEST_EXPONENT**2).sqrt()
                decay = (variance.log() - distances).exp()
                term = decay.addcmul(decay, distances)
            for share, match in zip(shared, matches, strict=True):
                term = term * share.addcmul(1 - share, match)
            terms.append(term)
        return sum(terms[1:], terms[0])

    def embed(self, sites: Sites) -> Tensor:
        """Return points (count, dimensions) that are near each other where the sites covary much."""
        shares = self.variances / self.variances.sum()
        stretches = torch.einsum("t,tij->jti", shares.sqrt(), self.maps).flatten(0, 1)
        metric = (stretches.T @ stretches).double()
        metric = metric + 1e-9 * metric.trace() * torch.eye(len(metric), dtype=metric.dtype, device=metric.device)
        root = torch.linalg.cholesky_ex(metric)[0].to(shares)
        # The slices' order is arbitrary, so a cell's neighbours are in its own slice and in a few others.
        spacings = (1 / (shares @ self.shared).clamp(1e-3, 1) - 1).sqrt()
        return torch.cat([sites.points @ root, sites.labels * spacings], 1)


@dataclass(frozen=True)
class Field(Detail, tag="field"):
    """Each cell's covariances with the entries of its tile, times their coefficients in that tile."""

    covariance: Covariance
    points: Tensor  # of the entries, as in `Sites`
    labels: Tensor
    tiles: Tiles
    coefficients: Tensor  # (tiles, entries of each)

    def evaluate(self, places: Sequence[Tensor]) -> Tensor:
        asked, known = Sites.join(places), Sites(self.points, self.labels)
        if len(asked.points) == 0:
            return self.points[:0, 0]
        slots = self.tiles.group_points(self.covariance.embed(asked).detach(), LARGEST_GROUP)
        step = count_groups_at_once(slots.members.shape[1] * self.coefficients.shape[1], self.points)
        values = []
        for leaves, members in zip(slots.leaves.split(step), slots.members.split(step), strict=True):
            covariances = self.covariance.evaluate(asked.take(members), known.take(self.tiles.members[leaves]))
            values.append(covariances @ self.coefficients[leaves, :, None])
        return torch.cat(values).flatten()[slots.places]


def count_groups_at_once(pairs: int, like: Tensor) -> int:
    """Return how many groups with so many pairs of sites to work on together."""
    most = PAIRS_ON_CPU if like.device.type == "cpu" else PAIRS_ON_GPU
    return max(most // pairs, 1)


def _square_distances(left: Tensor, right: Tensor) -> Tensor:
    """Return the squared distances (groups, left, right), in one batched product."""
    lengths, other_lengths = left.square().sum(2, keepdim=True), right.square().sum(2, keepdim=True)
    rows = torch.cat([-2 * left, lengths, torch.ones_like(lengths)], 2)
    return rows @ torch.cat([right, torch.ones_like(other_lengths), other_lengths], 2).mT
