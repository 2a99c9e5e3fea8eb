"""Cutting points into tiles of near ones by a k-d tree, so that work on neighbours is linear in their number."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.support.packing import Saved

# A tile has about this many times the points of its leaf, so that a point at the leaf's edge has neighbours all round.
OVERLAP = 3
# A tile's points are sought in so many of the nearest leaves.
SEARCHED_LEAVES = 16
# The distances that are held at once.
MOST_DISTANCES = 2**21


class Slots(NamedTuple):
    """Points in groups of equal size, each within one leaf. A group that is not full repeats a point."""

    leaves: Tensor  # (groups,)
    members: Tensor  # (groups, size): the points' numbers
    places: Tensor  # (points,): where each lies among the flattened members


@dataclass(frozen=True)
class Tiles(Saved, tag="tiles"):
    """A balanced k-d tree, and for each of its leaves the points in it and around it."""

    dimensions: Tensor  # (nodes,): which one each node splits. The children of node n are 2n + 1 and 2n + 2.
    thresholds: Tensor  # (nodes,)
    members: Tensor  # (leaves, size): the points' numbers

    @classmethod
    def build(cls, points: Tensor, size: int) -> Self:
        """Return tiles of at most `size` of the points (count, dimensions) each."""
        count = len(points)
        order = torch.arange(count, device=points.device)
        if count <= size:
            return cls(order[:0], points[:0, 0], order[None].int())
        dimensions, thresholds = [], []
        lows, highs = points.amin(0, keepdim=True), points.amax(0, keepdim=True)
        for level in range(round(math.log2(OVERLAP * count / size))):
            order, widest, middles = _split_nodes(points, order, 2**level)
            dimensions.append(widest)
            thresholds.append(middles)
            lows = torch.stack([lows, lows.scatter(1, widest[:, None], middles[:, None])], 1).flatten(0, 1)
            highs = torch.stack([highs.scatter(1, widest[:, None], middles[:, None]), highs], 1).flatten(0, 1)
        members = _surround_leaves(points, order, lows, highs, size)
        return cls(torch.cat(dimensions), torch.cat(thresholds), members.int())

    def find_leaves(self, points: Tensor) -> Tensor:
        """Return the leaf that each of the points (count, dimensions) falls into."""
        nodes = torch.zeros(len(points), dtype=torch.int64, device=points.device)
        for _ in range(len(self.members).bit_length() - 1):
            is_above = points.gather(1, self.dimensions[nodes, None])[:, 0] >= self.thresholds[nodes]
            nodes = 2 * nodes + 1 + is_above
        return nodes - len(self.thresholds)

    def group_points(self, points: Tensor, most: int) -> Slots:
        """Return the points in groups of at most `most`, by their leaves."""
        leaves, order = self.find_leaves(points).sort(stable=True)
        counts = torch.bincount(leaves, minlength=len(self.members))
        size = min(math.ceil(len(points) / len(self.members) / 2), most)
        groups = (counts + size - 1) // size
        starts = size * (groups.cumsum(0) - groups) - (counts.cumsum(0) - counts)
        places = torch.empty_like(order)
        places[order] = torch.arange(len(points), device=points.device) + starts[leaves]
        owners = torch.repeat_interleave(groups)
        members = order.new_zeros(len(owners) * size)
        members[places] = torch.arange(len(points), device=points.device)
        return Slots(owners, members.view(-1, size), places)


def _find_starts(count: int, nodes: int, device: torch.device) -> Tensor:
    """Return where each of so many nodes begins among the ordered points, and where the last one ends."""
    return torch.arange(nodes + 1, device=device) * count // nodes


def _split_nodes(points: Tensor, order: Tensor, nodes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sort each node's points along its widest dimension. Return the order, those dimensions and the medians."""
    sizes = _find_starts(len(order), nodes, order.device).diff()
    owners = torch.repeat_interleave(sizes, output_size=len(order))
    ordered, spreads = points[order], []
    for column in ordered.T:
        means = kernels.sum_groups(owners, column.contiguous(), nodes) / sizes
        spreads.append(kernels.sum_groups(owners, (column - means[owners]).square(), nodes))
    widest = torch.stack(spreads).argmax(0)
    keys = ordered.gather(1, widest[owners, None])[:, 0]
    by_key = keys.argsort(stable=True)
    within = by_key[owners[by_key].argsort(stable=True)]
    middles = _find_starts(len(order), 2 * nodes, order.device)[1::2]
    return order[within], widest, (keys[within[middles - 1]] + keys[within[middles]]) / 2


def _surround_leaves(points: Tensor, order: Tensor, lows: Tensor, highs: Tensor, size: int) -> Tensor:
    """Return for each leaf the `size` points that are nearest to its box, which has these corners."""
    leaves = len(lows)
    starts = _find_starts(len(order), leaves, order.device)
    places = starts[:-1, None] + torch.arange(math.ceil(len(order) / leaves), device=order.device)
    is_spare = places >= starts[1:, None]
    own = order[places.minimum(starts[1:, None] - 1)]
    centres, halves = (lows + highs) / 2, (highs - lows) / 2
    searched, tiles = min(SEARCHED_LEAVES, leaves), []
    step = max(MOST_DISTANCES // max(leaves, searched * own.shape[1]), 1)
    for centre, half in zip(centres.split(step), halves.split(step), strict=True):
        offsets = (centres - centre[:, None]).abs()
        # Among the leaves that touch it, those with the nearest centres come first.
        distances = (offsets - halves - half[:, None]).clamp(min=0).norm(dim=2) + offsets.norm(dim=2) / OVERLAP
        nearest = distances.topk(searched, largest=False).indices
        candidates = own[nearest].flatten(1)
        distances = ((points[candidates] - centre[:, None]).abs() - half[:, None]).clamp(min=0).square().sum(2)
        distances.masked_fill_(is_spare[nearest].flatten(1), math.inf)
        tiles.append(candidates.gather(1, distances.argsort(dim=1, stable=True)[:, :size]))
    return torch.cat(tiles)
