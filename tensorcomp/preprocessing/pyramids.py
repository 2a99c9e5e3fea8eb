"""Planes at ever coarser scales, which tell what is observed around a pixel."""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# At each scale, the coarser one's variance counts as so many observed pixels.
PRIOR_PIXELS = 4.0
# No place counts as smoother than this share of the whole's variance.
FLATTEST = 1e-4
STRIP = 128


@dataclass(frozen=True)
class Pyramid:
    """For squares of side 2, 4, 8 and so on: how many pixels are observed, and their sum of squared deviations."""

    counts: tuple[Tensor, ...]  # each (planes, rows, columns)
    scatters: tuple[Tensor, ...]

    @classmethod
    def of(cls, planes: Tensor) -> Self:
        """For (..., rows, columns) with NaN in the gaps. A strip is halved at a time, to spare memory."""
        flat = [planes[place] for place in itertools.product(*map(range, planes.shape[:-2]))]
        count, total, scatter = (
            planes.new_empty((len(flat), *(-(-size // 2) for size in planes.shape[-2:]))) for _ in range(3)
        )
        for (place, plane), top in itertools.product(enumerate(flat), range(0, planes.shape[-2], 2 * STRIP)):
            strip, at = plane[top : top + 2 * STRIP], (place, slice(top // 2, top // 2 + STRIP))
            count[at], total[at], scatter[at] = _merged((~strip.isnan()).to(strip), strip.nan_to_num(0), None)
        counts, scatters = [count], [scatter]
        while max(count.shape[1:]) > 1:
            count, total, scatter = _merged(count, total, scatter)
            counts.append(count)
            scatters.append(scatter)
        return cls(tuple(counts), tuple(scatters))

    def around(self, planes: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The logs of about half the distance to an observed pixel, and of the deviation nearby over the whole's."""
        whole = (self.scatters[-1].sum() / self.counts[-1].sum()).clamp(min=1e-30)
        distance = torch.full_like(rows, math.log(0.5), dtype=whole.dtype)
        variance = whole.expand_as(distance)
        for level in reversed(range(len(self.counts))):
            count, scatter = _sampled(
                (self.counts[level], self.scatters[level]), 2 ** (level + 1), planes, rows, columns
            )
            distance += math.log(2) * (-count).exp()
            if level:
                variance = (scatter + PRIOR_PIXELS * variance) / ((count - 1).clamp(min=0) + PRIOR_PIXELS)
        return distance, (variance / whole + FLATTEST).log() / 2


def halved(planes: Tensor) -> Tensor:
    """The sums over squares of side 2, of (..., rows, columns)."""
    sums = torch.nn.functional.avg_pool2d(planes.reshape(-1, *planes.shape[-2:]), 2, ceil_mode=True, divisor_override=1)
    return sums.view(*planes.shape[:-2], *sums.shape[1:])


def _merged(count: Tensor, total: Tensor, scatter: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    squares = total.square().div_(count.clamp(min=1))
    squares = halved(squares if scatter is None else squares.add_(scatter))
    count, total = halved(count), halved(total)
    return count, total, squares.sub_(total.square().div_(count.clamp(min=1))).clamp_(min=0)


def _sampled(maps: tuple[Tensor, ...], side: int, planes: Tensor, rows: Tensor, columns: Tensor) -> list[Tensor]:
    """Bilinearly, between the centres of the squares."""
    height, width = maps[0].shape[1:]
    down, across = ((each.to(maps[0]) + 0.5) / side - 0.5 for each in (rows, columns))
    found = [torch.zeros_like(down) for _ in maps]
    for row, column in itertools.product((down.floor(), down.floor() + 1), (across.floor(), across.floor() + 1)):
        weights = (1 - (down - row).abs()) * (1 - (across - column).abs())
        cells = (planes.long() * height + row.long().clamp_(0, height - 1)) * width + column.long().clamp_(0, width - 1)
        for total, each in zip(found, maps, strict=True):
            total.addcmul_(each.view(-1).index_select(0, cells), weights)
    return found
