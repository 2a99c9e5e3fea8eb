"""The passes over groups of similar patches. A row of a patch is one vector, whatever its length."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels.cpu.compiling import (
    TASKS_A_THREAD,
    Fixed,
    Kernel,
    Scratch,
    Task,
    count_lanes,
    count_threads,
    split_evenly,
)
from tensorcomp.kernels.cpu.language import (
    Array,
    Number,
    Value,
    Variable,
    least,
    repeat_while,
    span,
    sum_lanes,
    when,
)
from tensorcomp.kernels.designs import PatchGroups

# So many patches are worked on together, each with so many vectors in registers.
TOGETHER = 4
VECTORS = 2
# The distances of so many vectors of neighbouring patches are summed together.
SEARCHED_VECTORS = 5


class Layout(NamedTuple):
    """The planes' sizes, and the groups."""

    corners: Any
    planes: Any
    cells: Any  # of a plane
    width: Any
    members: Any
    side: Any
    length: Any  # of a patch in the scratch, where zeros pad it to whole vectors


class Search(NamedTuple):
    """Where the patches of each group are sought."""

    firsts: Any  # (groups,): flat cells
    origins: Any  # of the windows
    width: Any  # of the plane
    rows: Any  # of the corners in a window
    columns: Any
    side: Any
    members: Any


def find_similar_patches(
    plane: Tensor, penalties: Tensor, firsts: Tensor, side: int, reach: int, members: int
) -> Tensor:
    """Return the corners (groups, members) of the nearest patches, as `patches.find_similar_patches` describes."""
    (height, width), count = plane.shape, firsts.shape[1]
    rows, columns = (min(2 * reach, size - side) + 1 for size in plane.shape)
    tops = (firsts[0] - reach).clamp_(0, height - side - rows + 1)
    lefts = (firsts[1] - reach).clamp_(0, width - side - columns + 1)
    search = Search(
        firsts[0] * width + firsts[1], tops * width + lefts, width, rows, Fixed(columns), Fixed(side), members
    )
    spare = count_lanes(plane.dtype)  # the last vector of a window's row reads beyond it
    padded = [torch.nn.functional.pad(each.flatten(), (0, spare)) for each in (plane, penalties)]
    corners, room = firsts.new_empty((count, members)), Scratch(columns + spare + members, plane.dtype)
    threads = count_threads(count * rows * columns * side**2 // spare)
    _find_similar(split_evenly(count, threads * TASKS_A_THREAD), threads, search, *padded, room, corners)
    return corners


def compute_patch_grams(planes: Tensor, groups: PatchGroups) -> Tensor:
    """Return the inner products (groups, members, members) of the patches less their mean, in their lower triangle."""
    layout, (count, members) = _lay_out(planes, groups), groups.corners.shape
    padded = TOGETHER * math.ceil(members / TOGETHER)
    grams, room = planes.new_zeros((count, padded, padded)), Scratch(padded * layout.length, planes.dtype)
    threads = count_threads(count * members**2 * layout.length // 16)
    _add_grams(split_evenly(count, threads * TASKS_A_THREAD), threads, layout, planes, room, padded, grams)
    return grams[:, :members, :members]


def add_filtered_patches(totals: Tensor, planes: Tensor | None, groups: PatchGroups, filters: Tensor) -> None:
    """Add the filtered patches with gaps to `totals`.

    The groups are taken in stripes of rows, first the even and then the odd ones, so that no two threads meet.
    """
    layout, (count, members) = _lay_out(totals, groups), groups.corners.shape
    stripe = 3 * groups.reach + groups.side
    starts = torch.searchsorted(groups.tops, torch.arange(0, totals.shape[1] + 2 * stripe, stripe, device="cpu"))
    room = Scratch((members + TOGETHER) * layout.length, totals.dtype)
    for first in range(2):
        tasks = (len(starts) - first) // 2 * len(totals)
        threads = max(min(count_threads(count * members * layout.length), tasks), 1)
        _add_filtered(
            range(tasks + 1), threads, layout, starts[first:], groups.gapped, filters.contiguous(), planes, room, totals
        )


def _lay_out(planes: Tensor, groups: PatchGroups) -> Layout:
    step = VECTORS * count_lanes(planes.dtype)
    length = step * math.ceil(groups.side**2 / step)
    sizes = len(planes), planes[0].numel(), planes.shape[2], groups.corners.shape[1]
    return Layout(groups.corners, *sizes, Fixed(groups.side), Fixed(length))


def _copy_patches(layout: Layout, plane: Array, group: Value, patches: Array) -> None:
    """Copy the group's patches. Their padding is left as it is."""
    for member in span(0, layout.members):
        source = plane.after(layout.corners[group * layout.members + member]).with_lanes(layout.side)
        for line in range(layout.side):
            patches[member * layout.length + line * layout.side] = source.vector(line * layout.width)


def _centre_patches(layout: Layout, patches: Array) -> None:
    """Take their mean from the patches."""
    for place in span(0, layout.length, patches.lanes):
        total, count = Variable(patches.zeros()), Variable(patches.zeros())
        for member in span(0, layout.members):
            total.add(patches.vector(member * layout.length + place))
            count.add(1.0)
        mean = total * (1.0 / count)
        for member in span(0, layout.members):
            patches[member * layout.length + place] = patches.vector(member * layout.length + place) - mean


def _clear(room: Array, length: Number) -> None:
    for place in span(0, length, room.lanes):
        room[place] = room.zeros()


@Kernel
def _find_similar(task: Task, search: Search, plane: Array, penalties: Array, room: Array, corners: Array) -> None:
    lanes, last = room.lanes, search.members - 1
    nearest = room.after(search.columns + lanes)  # the distances of the members so far, in rising order
    for group in span(task.begin, task.end):
        first, own = search.firsts[group], corners.after(group * search.members)
        for place in span(0, search.members):
            nearest[place], own[place] = math.inf, first
        nearest[0] = -math.inf
        for row in span(0, search.rows):
            origin = search.origins[group] + row * search.width
            for left in range(0, search.columns, SEARCHED_VECTORS * lanes):
                offsets = range(left, min(left + SEARCHED_VECTORS * lanes, search.columns), lanes)
                sums = [Variable(penalties.vector(origin + offset)) for offset in offsets]
                for line in span(0, search.side):
                    mine, theirs = plane.after(first + line * search.width), plane.after(origin + line * search.width)
                    for pixel in range(search.side):
                        value = mine[pixel]
                        for total, offset in zip(sums, offsets, strict=True):
                            difference = theirs.vector(offset + pixel) - value
                            total.add(difference * difference)
                for total, offset in zip(sums, offsets, strict=True):
                    room[offset] = total
            for column in span(0, search.columns):
                distance, apart = room[column], origin + column - first
                with when(distance < nearest[last]), when(apart * apart > 0):
                    slot = Variable(last)
                    for _ in repeat_while(lambda: distance < nearest[slot - 1]):  # noqa: B023 (emitted at once)
                        nearest[slot], own[slot] = nearest[slot - 1], own[slot - 1]
                        slot.add(-1)
                    nearest[slot], own[slot] = distance, origin + column


@Kernel
def _add_grams(task: Task, layout: Layout, planes: Array, room: Array, padded: Value, grams: Array) -> None:
    length = layout.length
    _clear(room, padded * length)
    for group in span(task.begin, task.end):
        gram = grams.after(group * padded * padded).with_lanes(TOGETHER)
        for plane in span(0, layout.planes):
            _copy_patches(layout, planes.after(plane * layout.cells), group, room)
            _centre_patches(layout, room)
            for line in span(0, padded, VECTORS):
                for column in span(0, line + 1, TOGETHER):
                    sums = [[Variable(room.zeros()) for _ in range(TOGETHER)] for _ in range(VECTORS)]
                    for place in span(0, length, room.lanes):
                        lefts = [room.vector((line + each) * length + place) for each in range(VECTORS)]
                        for each in range(TOGETHER):
                            right = room.vector((column + each) * length + place)
                            for left, own in zip(lefts, sums, strict=True):
                                own[each].add(left * right)
                    for each, own in enumerate(sums):
                        cell = (line + each) * padded + column
                        gram[cell] = gram.vector(cell) + sum_lanes(own)


@Kernel
def _add_filtered(
    task: Task,
    layout: Layout,
    starts: Array,
    gapped: Array,
    filters: Array,
    planes: Array | None,
    room: Array,
    totals: Array,
) -> None:
    members, length, side = layout.members, layout.length, layout.side
    stripe = task.number // layout.planes
    offset = (task.number - stripe * layout.planes) * layout.cells
    filtered, target = room.after(members * length), totals.after(offset).with_lanes(side)
    _clear(room, members * length)
    for group in span(starts[2 * stripe], starts[2 * stripe + 1]):
        corners = layout.corners.after(group * members)
        if planes is not None:
            _copy_patches(layout, planes.after(offset), group, room)
        for first in span(0, gapped[group], TOGETHER):
            if planes is not None:
                rows = [(group * members + least(first + each, members - 1)) * members for each in range(TOGETHER)]
                _mix_patches(layout, [filters.after(row) for row in rows], room, filtered)
            for each in span(0, least(gapped[group] - first, TOGETHER)):
                patch, corner = filtered.after(each * length).with_lanes(side), corners[first + each]
                for line in range(side):
                    cell = corner + line * layout.width
                    target[cell] = target.vector(cell) + (1.0 if planes is None else patch.vector(line * side))


def _mix_patches(layout: Layout, weights: list[Array], patches: Array, mixed: Array) -> None:
    """Write a weighted sum of the patches for each row of `weights`."""
    lanes = patches.lanes
    for place in span(0, layout.length, VECTORS * lanes):
        sums = [[Variable(patches.zeros()) for _ in range(VECTORS)] for _ in weights]
        for member in span(0, layout.members):
            vectors = [patches.vector(member * layout.length + place + each * lanes) for each in range(VECTORS)]
            for row, own in zip(weights, sums, strict=True):
                weight = row[member]
                for total, vector in zip(own, vectors, strict=True):
                    total.add(vector * weight)
        for number, own in enumerate(sums):
            for each, total in enumerate(own):
                mixed[number * layout.length + place + each * lanes] = total
