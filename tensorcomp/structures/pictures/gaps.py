"""The gaps of planes: shifted copies of the damage to hold pixels out in, and what is observed around each."""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.structure import GapFeatures
from tensorcomp.observations import Observations, densify, mark_observed
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.structures.series.copies import copy_gaps

# Damage is scattered if a pixel's being missing says less than this of its neighbours'.
CLUSTERED = 0.3
# Other damage is copied a square of this side at a time, or of half a small plane, in up to so many shifts.
SIDE = 48
MOST_SHIFTS = 30
# Whole rows or columns are held out only if so many have a pixel.
FEWEST_LINES = 4
# The copies are as large as the damage itself, within these numbers of pixels, since the work follows them.
FEWEST_PIXELS = 5000
MOST_PIXELS = 12_000
# At each scale, the coarser one's variance counts as so many observed pixels.
PRIOR_PIXELS = 4.0
# No place counts as smoother than this share of the whole's variance.
FLATTEST = 1e-4
STRIP = 128


def copy_damage(seen: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Mark at most about this `share` of the `seen` cells (planes, rows, columns), in shifted copies of the gaps.

    Rows and columns that no plane has are copied whole, since a method may do well on all other gaps and fail there.
    """
    anywhere = seen.any(0)
    rows, columns = anywhere.any(1), anywhere.any(0)
    gaps = seen.numel() - int(seen.count_nonzero())
    held, rest = torch.zeros_like(seen), 1.0
    for mode, lines in ((1, rows), (2, columns)):
        part = int((~lines).sum()) * (seen.numel() // len(lines)) / max(gaps, 1)
        if part > 0 and lines.sum() >= FEWEST_LINES:
            held |= _copy_lines(lines, share * part, generator).unsqueeze(2 - mode) & seen
            rest -= part
    if rest == 1 or not held.any():
        return _copy_patches(seen, share, generator).expand_as(seen)
    if rest > 0:
        inner = _copy_patches(seen[:, rows][..., columns], share * rest, generator)
        held[:, rows[:, None] & columns] |= inner.flatten(1)
    return held


def _copy_lines(seen: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Mark some of the `seen` rows or columns in copies of the missing ones, and at least one."""
    held = copy_gaps(seen[None], share, generator).held[0]
    if not held.any():
        held[seen.nonzero()[int(torch.randint(int(seen.sum()), (), generator=generator, device="cpu"))]] = True
    return held


def _copy_patches(seen: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Mark cells in shifted copies of holes and scratches, or else at random. One plane may stand for all."""
    count, together = int(seen.count_nonzero()), bool((seen == seen[:1]).all())
    if together:  # as a pixel's colours are
        gaps, seen, count = ~seen[:1], seen[:1], count // len(seen)
    else:
        gaps = ~seen & (seen.any(0) | (len(seen) <= 4))  # land in a map of the sea is no damage
    size = int(gaps.count_nonzero())
    most = MOST_PIXELS if together else math.inf
    wanted, held = min(share * count, max(size, FEWEST_PIXELS), most), torch.zeros_like(seen)
    for _ in range(MOST_SHIFTS if is_clustered(gaps) else 0):
        lacking = wanted - int(held.count_nonzero())
        if lacking < 0.2 * wanted:
            break
        chosen = _mark_squares(seen, lacking * seen.numel() / (size * count), generator)
        shifts = [int(torch.randint(side, (), generator=generator, device="cpu")) for side in seen.shape]
        held |= (gaps & chosen).roll(shifts, (0, 1, 2)) & seen
    if not 0 < int(held.count_nonzero()) < count / 2:
        held = seen & (torch.rand(seen.shape, generator=generator, device="cpu").to(seen.device) < share)
        fewer = held & _mark_squares(seen, FEWEST_PIXELS / (share * count) if together else 1, generator)
        held = fewer if fewer.any() else held
    return held


def _mark_squares(like: Tensor, chance: float, generator: torch.Generator) -> Tensor:
    """Mark squares at random: the same in each colour, and others in each frame."""
    planes, height, width = like.shape
    side = min(SIDE, math.ceil(max(height, width) / 2))
    shape = planes if planes > 4 else 1, math.ceil(height / side), math.ceil(width / side)
    chosen = torch.rand(shape, generator=generator, device="cpu").to(like.device) < chance
    return chosen.repeat_interleave(side, 1).repeat_interleave(side, 2)[:, :height, :width]


def is_clustered(gaps: Tensor) -> bool:
    """Return whether the gaps (planes, rows, columns) are holes or scratches, and not single pixels."""
    marks = gaps, gaps[:, 1:] & gaps[:, :-1], gaps[..., 1:] & gaps[..., :-1]
    share, down, across = torch.stack([each.count_nonzero().double() / each.numel() for each in marks]).tolist()
    both = max(down, across)
    return both - share**2 > CLUSTERED * share * (1 - share)


@dataclass(frozen=True)
class Pyramid:
    """Planes at ever coarser scales. For squares of side 2, 4, 8 and so on, it has their pixels' count and scatter."""

    counts: tuple[Tensor, ...]  # each (planes, rows, columns)
    scatters: tuple[Tensor, ...]

    @classmethod
    def from_planes(cls, planes: Tensor) -> Self:
        """Build it for (..., rows, columns) with NaN in the gaps. A strip is halved at a time, to spare memory."""
        flat = [planes[place] for place in itertools.product(*map(range, planes.shape[:-2]))]
        count, total, scatter = (
            planes.new_empty((len(flat), *(-(-size // 2) for size in planes.shape[-2:]))) for _ in range(3)
        )
        for (place, plane), top in itertools.product(enumerate(flat), range(0, planes.shape[-2], 2 * STRIP)):
            strip, at = plane[top : top + 2 * STRIP], (place, slice(top // 2, top // 2 + STRIP))
            count[at], total[at], scatter[at] = _merge_squares((~strip.isnan()).to(strip), strip.nan_to_num(0), None)
        counts, scatters = [count], [scatter]
        while max(count.shape[1:]) > 1:
            count, total, scatter = _merge_squares(count, total, scatter)
            counts.append(count)
            scatters.append(scatter)
        return cls(tuple(counts), tuple(scatters))

    def measure_around(self, planes: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logs of about half the distance to an observed pixel, and of the relative deviation nearby."""
        whole = (self.scatters[-1].sum() / self.counts[-1].sum()).clamp(min=1e-30)
        distance = torch.full_like(rows, math.log(0.5), dtype=whole.dtype)
        variance = whole.expand_as(distance)
        for level in reversed(range(len(self.counts))):
            count, scatter = _sample_bilinearly(
                (self.counts[level], self.scatters[level]), 2 ** (level + 1), planes, rows, columns
            )
            distance += math.log(2) * (-count).exp()
            if level:
                variance = (scatter + PRIOR_PIXELS * variance) / ((count - 1).clamp(min=0) + PRIOR_PIXELS)
        return distance, (variance / whole + FLATTEST).log() / 2


def sum_squares_of_two(planes: Tensor) -> Tensor:
    """Return the sums of planes (..., rows, columns) over squares of side 2."""
    sums = torch.nn.functional.avg_pool2d(planes.reshape(-1, *planes.shape[-2:]), 2, ceil_mode=True, divisor_override=1)
    return sums.view(*planes.shape[:-2], *sums.shape[1:])


def _merge_squares(count: Tensor, total: Tensor, scatter: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the counts, the sums and the scatters of squares of twice the side."""
    squares = total.square().div_(count.clamp(min=1))
    squares = sum_squares_of_two(squares if scatter is None else squares.add_(scatter))
    count, total = sum_squares_of_two(count), sum_squares_of_two(total)
    return count, total, squares.sub_(total.square().div_(count.clamp(min=1))).clamp_(min=0)


def _sample_bilinearly(
    maps: tuple[Tensor, ...], side: int, planes: Tensor, rows: Tensor, columns: Tensor
) -> list[Tensor]:
    """Return each map at these pixels, interpolated between the centres of its squares."""
    height, width = maps[0].shape[1:]
    down, across = ((each.to(maps[0]) + 0.5) / side - 0.5 for each in (rows, columns))
    found = [torch.zeros_like(down) for _ in maps]
    for row, column in itertools.product((down.floor(), down.floor() + 1), (across.floor(), across.floor() + 1)):
        weights = (1 - (down - row).abs()) * (1 - (across - column).abs())
        cells = (planes.long() * height + row.long().clamp_(0, height - 1)) * width + column.long().clamp_(0, width - 1)
        for total, each in zip(found, maps, strict=True):
            total.addcmul_(each.view(-1).index_select(0, cells), weights)
    return found


def measure_plane_gaps(data: Observations, modes: tuple[int, int]) -> GapFeatures:
    """Return the features of each pixel: its distance from the data, the roughness there, and what else is missing."""
    others = [mode for mode in range(data.order) if mode not in modes]
    pyramid = Pyramid.from_planes(densify(data).movedim(modes, (-2, -1)))
    seen = mark_observed(data).movedim(modes, (-2, -1))
    counts = seen.reshape(-1, *seen.shape[-2:]).sum(0, dtype=torch.int32)
    anywhere = counts > 0
    has_row, has_column = anywhere.any(1), anywhere.any(0)

    def at(indices: Tensor) -> Tensor:
        rows, columns = indices[modes[0]], indices[modes[1]]
        planes = ravel_indices(indices[others], tuple(data.shape[mode] for mode in others)) if others else 0 * rows
        missing = 1 - counts[rows, columns] / seen.shape[:-2].numel()
        in_empty_line = ~(has_row[rows] & has_column[columns])
        around = pyramid.measure_around(planes, rows, columns)
        return torch.stack([*around, missing.to(data.dtype), in_empty_line.to(data.dtype)], 1)

    extent = math.sqrt(int(has_row.sum()) * int(has_column.sum()))
    return GapFeatures(at, slopes=(0.3, 0.7, 0.0, 0.0), least_slopes=(0.05, 0.0, 0.0, 0.0), extent=extent)


def to_planes(tensor: Tensor, plane: tuple[int, int]) -> Tensor:
    """Return a tensor as a stack (planes, rows, columns), where `plane` holds the modes of the rows and the columns."""
    return tensor.movedim(plane, (-2, -1)).reshape(-1, *(tensor.shape[mode] for mode in plane)).contiguous()


def from_planes(planes: Tensor, shape: tuple[int, ...], plane: tuple[int, int]) -> Tensor:
    """Return a view of a stack as a tensor of this shape. This is the inverse of `to_planes`."""
    others = [size for mode, size in enumerate(shape) if mode not in plane]
    return planes.view(*others, *planes.shape[1:]).movedim((-2, -1), plane)
