"""The passes over groups of similar patches: finding them, their Gram matrices, and adding up their filtered forms.

Planes are contiguous (planes, rows, columns). The CPU has a loop for each pass, and other devices take large batches.
"""

import math

import torch
from torch import Tensor

from tensorcomp.kernels.backends import find_compiled_loops
from tensorcomp.kernels.chunking import add_by_group
from tensorcomp.kernels.designs import PatchGroups

# The numbers in a batch's largest array.
BATCH_NUMBERS = 2**25


def find_similar_patches(
    plane: Tensor, penalties: Tensor, firsts: Tensor, side: int, reach: int, members: int
) -> Tensor:
    """Return the corners (groups, members) of the patches that are nearest to each first one, itself among them.

    Args:
        plane: (rows, columns).
        penalties: of that shape, what is added to the squared distance of the patch that begins at each cell.
        firsts: (2, groups), the row and the column at which each first patch begins.
        reach: the search is in a window of so many more cells on each side, which is moved inside the plane.
    """
    if loops := find_compiled_loops(plane):
        return loops.find_similar_patches(plane, penalties, firsts, side, reach, members)
    step = max(BATCH_NUMBERS // (4 * (side + 2 * reach) ** 2), 1)
    return torch.cat([_search_windows(plane, penalties, part, side, reach, members) for part in firsts.split(step, 1)])


def compute_patch_grams(planes: Tensor, groups: PatchGroups) -> Tensor:
    """Return the inner products (groups, members, members) of the patches less their mean, over all the planes.

    Only the lower triangles are sure to be filled in, which is all that `invert_rows` reads.
    """
    if loops := find_compiled_loops(planes):
        return loops.compute_patch_grams(planes, groups)
    grams = []
    for corners in groups.corners.split(_count_batch(planes, groups)):
        patches = planes.flatten(1)[:, _list_cells(planes, corners, groups.side)]
        patches -= patches.mean(2, keepdim=True)
        grams.append((patches @ patches.mT).sum(0))
    return torch.cat(grams)


def add_filtered_patches(totals: Tensor, planes: Tensor | None, groups: PatchGroups, filters: Tensor) -> None:
    """Add each patch that has a gap to its place in `totals`, as the mix of its group that its row of `filters` gives.

    With no planes, add ones, which counts the patches. Only the sums in the gaps mean anything.
    """
    if loops := find_compiled_loops(totals):
        loops.add_filtered_patches(totals, planes, groups, filters)
        return
    step = _count_batch(totals, groups)
    for corners, own in zip(groups.corners.split(step), filters.split(step), strict=True):
        cells = _list_cells(totals, corners, groups.side)
        filtered = totals.new_ones((1, *cells.shape)) if planes is None else own @ planes.flatten(1)[:, cells]
        add_by_group(totals.flatten(1).T, cells.flatten(), filtered.flatten(1).T)


def _count_batch(planes: Tensor, groups: PatchGroups) -> int:
    return max(BATCH_NUMBERS // (groups.corners.shape[1] * groups.side**2 * len(planes)), 1)


def _list_cells(planes: Tensor, corners: Tensor, side: int) -> Tensor:
    """Return the flat cells (groups, members, pixels) of the patches with these corners."""
    steps = torch.arange(side, device=corners.device)
    return corners[..., None] + (steps[:, None] * planes.shape[2] + steps).flatten()


def _search_windows(plane: Tensor, penalties: Tensor, firsts: Tensor, side: int, reach: int, members: int) -> Tensor:
    """Find the nearest patches by Fourier transforms of each one's window."""
    shape = plane.shape
    height, width = (min(side + 2 * reach, size) for size in shape)
    rows, columns = height - side + 1, width - side + 1
    tops, lefts = (firsts[0] - reach).clamp_(0, shape[0] - height), (firsts[1] - reach).clamp_(0, shape[1] - width)
    own = plane.unfold(0, side, 1).unfold(1, side, 1)[firsts[0], firsts[1]]
    level = own.mean((1, 2), keepdim=True)  # so that the sums below do not cancel
    windows, own = plane.unfold(0, height, 1).unfold(1, width, 1)[tops, lefts] - level, own - level
    spectra = torch.fft.rfft2(windows) * torch.fft.rfft2(own, (height, width)).conj()
    products = torch.fft.irfft2(spectra, (height, width))[:, :rows, :columns]
    distances = _build_box_filter(height, side, plane).T @ windows.square() @ _build_box_filter(width, side, plane)
    distances += penalties.unfold(0, rows, 1).unfold(1, columns, 1)[tops, lefts] - 2 * products
    distances[torch.arange(len(own), device=own.device), firsts[0] - tops, firsts[1] - lefts] = -math.inf
    nearest = distances.flatten(1).topk(members, largest=False).indices
    return (tops[:, None] + nearest // columns) * shape[1] + lefts[:, None] + nearest % columns


def _build_box_filter(size: int, side: int, like: Tensor) -> Tensor:
    """Return the matrix that sums each run of `side` among so many numbers."""
    offsets = torch.arange(size, device=like.device)[:, None] - torch.arange(size - side + 1, device=like.device)
    return ((offsets >= 0) & (offsets < side)).to(like)
