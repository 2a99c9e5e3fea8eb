"""Groups of similar patches are matrices of low rank (Gu, Zhang, Zuo and Feng 2014). Shrinking them fills the gaps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels

# The patches in a group.
MEMBERS = 24
# The fill gets this share of its last change again, which carries structure into wide holes.
MOMENTUM = 0.85
# Groups and their filters are kept for so many iterations.
KEPT = 3
# A direction of a group is kept by half if its squared singular value is this many times the noise's. Weaker ones
# fade fast, and stronger ones are hardly shrunk.
HALF_KEPT = 2.3
SHARPENINGS = 3
# Strong directions lose this multiple of what Wiener's filter would take, as they do under the log-sum penalty.
TAIL = 0.45


class Scale(NamedTuple):
    """The sizes of patches and of their groups, in pixels, and the noise that is taken out of them."""

    side: int  # of a patch
    stride: int  # between groups
    reach: int  # within which a group's patches lie of its first
    first_noise: float  # the noise that is taken out falls between these shares of the planes' deviation
    last_noise: float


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
        gap_counts, totals = _count_in_patches(gappy, self.side, planes), torch.zeros_like(planes)
        unknown, current = self.gaps.view(len(planes), -1)[:, cells], flat[:, cells]
        deviation = float(flat[:, :: math.ceil(flat.shape[1] / 10**5) | 1].var(1, correction=0).mean().sqrt()) or 1.0
        previous = current
        for number, level in enumerate(levels.tolist()):
            noise = deviation * self.scale.first_noise ** (1 - level) * self.scale.last_noise**level
            flat[:, cells] = current + MOMENTUM * (current - previous)
            if number % KEPT == 0:
                groups = self._find_groups(planes, gap_counts, firsts, noise)
                filters = _build_filters(kernels.compute_patch_grams(planes, groups), noise**2 * len(planes))
                covers = _sum_at_cells(totals[:1], None, groups, filters, cells)
            averaged = _sum_at_cells(totals, planes, groups, filters, cells) / covers
            previous, current = current, torch.where(unknown & (covers > 0), averaged, current)
            flat[:, cells] = current
            yield

    def _place_groups(self) -> Tensor:
        """Return the row and the column (2, groups) of each patch on a grid that has a gap in it."""
        gappy, stride = self.wanted, self.scale.stride
        ends = [size - self.side for size in gappy.shape]
        rows, columns = (torch.arange(0, end + stride, stride, device=gappy.device).clamp_(max=end) for end in ends)
        touched = gappy.unfold(0, self.side, 1)[rows].any(2).unfold(1, self.side, 1)[:, columns].any(2).nonzero().T
        return torch.stack([rows[touched[0]], columns[touched[1]]])

    def _find_groups(self, planes: Tensor, gap_counts: Tensor, firsts: Tensor, noise: float) -> kernels.PatchGroups:
        """Find the patches nearest to each first, in the planes' mean. A filled pixel counts as off by the `noise`."""
        side, reach = self.side, self.scale.reach
        members = min(MEMBERS, math.prod(min(2 * reach, size - side) + 1 for size in planes.shape[1:]))
        corners = kernels.find_similar_patches(planes.mean(0), noise**2 * gap_counts, firsts, side, reach, members)
        is_whole = gap_counts.view(-1)[corners] == 0
        corners = corners.gather(1, is_whole.to(torch.uint8).argsort(dim=1, stable=True))
        return kernels.PatchGroups(corners, members - is_whole.sum(1), firsts[0].contiguous(), side, reach)


def _count_in_patches(marks: Tensor, side: int, like: Tensor) -> Tensor:
    """Return how many of the marks lie in the patch that begins at each cell."""
    padded = torch.nn.functional.pad(marks.to(like), (0, side - 1, 0, side - 1))
    return padded.unfold(0, side, 1).sum(2).unfold(1, side, 1).sum(2)


def _build_filters(grams: Tensor, variance: float) -> Tensor:
    """Return the mixes (groups, members, members) that shrink each group's singular values, and keep its mean.

    They are Wiener's filter, sharpened by McWeeny's polynomial 3 W^2 - 2 W^3. That needs no eigenvectors.
    """
    members = grams.shape[1]
    ridges = grams.new_ones(grams.shape[:2])
    systems = kernels.Systems(grams, ridges, ridges[:, 0] / (HALF_KEPT * variance * members), ridges)
    removed = kernels.unpack_symmetric(kernels.invert_rows(systems, ridges).inverses)
    filters = torch.eye(members, dtype=grams.dtype, device=grams.device) - removed
    for _ in range(SHARPENINGS):
        squares = filters @ filters
        filters = torch.baddbmm(squares, squares, filters, beta=3, alpha=-2)
    filters = torch.baddbmm(filters, filters, removed, alpha=-TAIL)
    return filters.sub_(filters.mean(2, keepdim=True) - 1 / members)


def _sum_at_cells(
    totals: Tensor, planes: Tensor | None, groups: kernels.PatchGroups, filters: Tensor, cells: Tensor
) -> Tensor:
    """Return the sum of the filtered patches that cover each of the cells; or with no planes, their number."""
    flat = totals.flatten(1).index_fill_(1, cells, 0)
    kernels.add_filtered_patches(totals, planes, groups, filters)
    return flat.index_select(1, cells)
