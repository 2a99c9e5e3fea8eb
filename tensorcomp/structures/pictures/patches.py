"""Groups of similar patches are matrices of low rank (Gu, Zhang, Zuo and Feng 2014). Shrinking them fills the gaps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.regularizers import LSP

# The patches in a group.
MEMBERS = 24
# The fill gets this share of its last change again, which carries structure into wide holes.
MOMENTUM = 0.85
# Groups and their filters are kept for so many iterations.
KEPT = 3
# For singular values in units of the noise's. Large ones are hardly shrunk, and those below about 1.5 become zero.
REGULARIZER = LSP(0.5)
# The numbers in a batch of groups. On a CPU they stay in the cache.
BATCH_NUMBERS = 2**20


class Scale(NamedTuple):
    """The sizes of patches and of their groups, in pixels, and the noise that is taken out of them."""

    side: int  # of a patch
    stride: int  # between groups
    reach: int  # within which a group's patches lie of its first
    first_noise: float  # the noise that is taken out falls between these shares of the planes' deviation
    last_noise: float


class Groups(NamedTuple):
    """A batch of groups of similar patches."""

    corners: Tensor  # (groups, members): the flat cell at which each patch begins
    filters: Tensor  # (groups, members, members): each patch becomes this mix of the group's


@dataclass(frozen=True)
class Patches:
    """The patches of some planes that have gaps in them. Work goes only to those, and the pixels around them."""

    scale: Scale
    gaps: Tensor  # (planes, rows, columns)
    wanted: Tensor  # (rows, columns): the gaps to work at. Those near them are changed too.

    @property
    def side(self) -> int:
        """The side of a patch."""
        return self.scale.side

    def fill(self, planes: Tensor, levels: Tensor) -> Iterator[None]:
        """Improve a first fill in place, and yield after each of the `levels`: 0 is the first noise, and 1 the last."""
        flat, gappy = planes.view(len(planes), -1), self.gaps.any(0)
        cells, firsts = gappy.view(-1).nonzero()[:, 0], self._place_groups()
        if firsts.shape[1] == 0:
            return
        slots = torch.full_like(gappy.view(-1), len(cells), dtype=torch.int32)  # the last takes the observed pixels
        slots[cells] = torch.arange(len(cells), dtype=torch.int32, device=planes.device)
        unknown, current = self.gaps.view(len(planes), -1)[:, cells], flat[:, cells]
        deviation = float(flat[:, :: math.ceil(flat.shape[1] / 10**5) | 1].var(1, correction=0).mean().sqrt()) or 1.0
        previous, batches = current, list[Groups]()
        for number, level in enumerate(levels.tolist()):
            noise = deviation * self.scale.first_noise ** (1 - level) * self.scale.last_noise**level
            flat[:, cells] = current + MOMENTUM * (current - previous)
            if number % KEPT == 0:
                size = max(BATCH_NUMBERS // (MEMBERS * self.side**2 * len(planes)), 1)
                batches = [self._build_groups(planes, gappy, part, noise) for part in firsts.split(size, 1)]
                covers = self._sum_patches(None, batches, slots, len(cells))
            averaged = self._sum_patches(flat, batches, slots, len(cells)) / covers
            previous, current = current, torch.where(unknown & ~averaged.isnan(), averaged, current)
            flat[:, cells] = current
            yield

    def _place_groups(self) -> Tensor:
        """Return the row and the column (2, groups) of each patch on a grid that has a gap in it."""
        gappy, stride = self.wanted, self.scale.stride
        ends = [size - self.side for size in gappy.shape]
        rows, columns = (torch.arange(0, end + stride, stride, device=gappy.device).clamp_(max=end) for end in ends)
        touched = gappy.unfold(0, self.side, 1)[rows].any(2).unfold(1, self.side, 1)[:, columns].any(2).nonzero().T
        return torch.stack([rows[touched[0]], columns[touched[1]]])

    def _build_groups(self, planes: Tensor, gappy: Tensor, firsts: Tensor, noise: float) -> Groups:
        """Find each group's patches, and the filter that shrinks their singular values."""
        corners = self._find_similar(planes, gappy, firsts, noise)
        patches = self._gather_patches(planes.view(len(planes), -1), self._list_cells(corners))
        patches -= patches.mean(2, keepdim=True)
        members = corners.shape[1]
        squares, vectors = torch.linalg.eigh((patches @ patches.mT).sum(0) / (noise**2 * members * len(planes)))
        values = squares.clamp_(min=1e-6).sqrt_()
        filters = vectors * (REGULARIZER.prox(values, 1.0) / values)[:, None] @ vectors.mT
        return Groups(corners, filters - filters.mean(2, keepdim=True) + 1 / members)

    def _find_similar(self, planes: Tensor, gappy: Tensor, firsts: Tensor, noise: float) -> Tensor:
        """Find the patches nearest to each first, in the planes' mean. A filled pixel counts as off by the `noise`."""
        side, reach, shape = self.side, self.scale.reach, planes.shape[1:]
        height, width = (min(side + 2 * reach, size) for size in shape)
        tops, lefts = (firsts[0] - reach).clamp_(0, shape[0] - height), (firsts[1] - reach).clamp_(0, shape[1] - width)
        windows = planes.unfold(1, height, 1).unfold(2, width, 1)[:, tops, lefts].mean(0)
        own = planes.unfold(1, side, 1).unfold(2, side, 1)[:, firsts[0], firsts[1]].mean(0)
        level = own.mean((1, 2), keepdim=True)  # so that the sums below do not cancel
        windows, own = windows - level, own - level
        costs = windows.square() + noise**2 * gappy.unfold(0, height, 1).unfold(1, width, 1)[tops, lefts]
        spectra = torch.fft.rfft2(windows) * torch.fft.rfft2(own, (height, width)).conj()
        products = torch.fft.irfft2(spectra, (height, width))[:, : height - side + 1, : width - side + 1]
        distances = (
            _build_box_filter(height, side, costs).T @ costs @ _build_box_filter(width, side, costs) - 2 * products
        )
        distances[torch.arange(len(own), device=own.device), firsts[0] - tops, firsts[1] - lefts] = -math.inf
        nearest = distances.flatten(1).topk(min(MEMBERS, distances[0].numel()), largest=False, sorted=False).indices
        return (
            (tops[:, None] + nearest // distances.shape[2]) * shape[1] + lefts[:, None] + nearest % distances.shape[2]
        )

    def _sum_patches(self, flat: Tensor | None, batches: list[Groups], slots: Tensor, count: int) -> Tensor:
        """Return, at each gap, the sum of the filtered patches that cover it; or with no planes, their number."""
        totals = batches[0].filters.new_zeros((1 if flat is None else len(flat), count + 1))
        for corners, filters in batches:
            cells = self._list_cells(corners)
            places = slots.index_select(0, cells.flatten()).long().expand(len(totals), -1)
            if flat is None:
                totals.scatter_add_(1, places, totals.new_ones(()).expand_as(places))
                continue
            filtered = (filters @ self._gather_patches(flat, cells)).flatten(1)
            if flat.is_cpu:  # which adds in order, and is faster along rows
                totals.scatter_add_(1, places, filtered)
            else:
                add_by_group(totals.T, places[0], filtered.T)
        return totals[:, :-1]

    def _list_cells(self, corners: Tensor) -> Tensor:
        """Return the flat cells (groups, members, pixels) of the patches with these corners."""
        steps = torch.arange(self.side, dtype=torch.int32, device=corners.device)
        return corners.int()[..., None] + (steps[:, None] * self.gaps.shape[2] + steps).flatten()

    @staticmethod
    def _gather_patches(flat: Tensor, cells: Tensor) -> Tensor:
        """Return the patches (planes, groups, members, pixels) at these cells."""
        patches = flat.new_empty((len(flat), cells.numel()))
        for plane, into in zip(flat, patches, strict=True):
            torch.index_select(plane, 0, cells.flatten(), out=into)
        return patches.view(len(flat), *cells.shape)


def _build_box_filter(size: int, side: int, like: Tensor) -> Tensor:
    """Return the matrix that sums each run of `side` among so many numbers."""
    offsets = torch.arange(size, device=like.device)[:, None] - torch.arange(size - side + 1, device=like.device)
    return ((offsets >= 0) & (offsets < side)).to(like)
