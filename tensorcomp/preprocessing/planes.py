"""Finding the two modes of a picture or a map, and viewing a tensor as a stack of such planes."""

import math
import re
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Axis, Observations, arranged, arrangement_of, densify, mark_observed
from tensorcomp.observations.times import TIME_NAME, read_coordinates
from tensorcomp.preprocessing.transform import Transform
from tensorcomp.support.memory import count_free_bytes

SPACE_NAME = re.compile(r"(?i)(row|col|column|[xy]|lat|lon|latitude|longitude|height|width|northing|easting)s?")
# Sparser data have too few neighbours to go by.
SPARSEST = 0.08
# The shortest side of a plane whose modes are named as such, and of one that is only smooth.
SHORTEST_NAMED, SHORTEST = 8, 32
# Neighbours must have this correlation along both modes, and in an unnamed plane differ within this factor.
ALIKE, ISOTROPIC = 0.4, 6.0
# So many cells are looked at.
SAMPLED = 2**21
# The dense copies of the tensor that a fit holds.
DENSE_COPIES = 8
# Places that no frame has are set apart if there are this many times as many as chance would leave.
FEWEST_FRAMES, BEYOND_CHANCE = 3, 3.0


@dataclass(frozen=True)
class Planes(Transform):
    """It only marks the entries, and tells the model of places that are never observed."""

    modes: tuple[int, int]
    unobserved: Tensor | None

    @classmethod
    def fit(cls, data: Observations, automatic: bool) -> Self | None:
        if not automatic or data.density < SPARSEST or any(axis.kind == "variable" for axis in data.axes or ()):
            return None
        if DENSE_COPIES * math.prod(data.shape) * data.dtype.itemsize > count_free_bytes(data.device):
            return None
        modes = _plane(data)
        return None if modes is None else cls(modes, _unobserved(data, modes))

    def apply(self, data: Observations) -> Observations:
        return arranged(data, replace(arrangement_of(data), plane=self.modes))

    def invert(self, fitted: FittedParts) -> FittedParts:
        if self.unobserved is None:
            return fitted
        note = f"{int(self.unobserved.sum()):,} places are observed in no frame, so they are not taken for gaps."
        return fitted._replace(unobserved=self.unobserved, summary=fitted.summary.noting(note))


def planes_of(tensor: Tensor, data: Observations) -> Tensor:
    """A tensor of the entries' shape as (planes, rows, columns)."""
    modes = arrangement_of(data).plane
    assert modes is not None
    return tensor.movedim(modes, (-2, -1)).reshape(-1, *(data.shape[mode] for mode in modes)).contiguous()


def from_planes(planes: Tensor, data: Observations) -> Tensor:
    """The inverse of `planes_of`, as a view."""
    modes = arrangement_of(data).plane
    assert modes is not None
    others = [size for mode, size in enumerate(data.shape) if mode not in modes]
    return planes.view(*others, *planes.shape[1:]).movedim((-2, -1), modes)


def _plane(data: Observations) -> tuple[int, int] | None:
    """Two modes that are named as those of a map, or else the smooth, adjacent pair with the most cells."""
    named = [mode for mode, axis in enumerate(data.axes or ()) if SPACE_NAME.fullmatch(axis.name) and _is_even(axis)]
    if len(named) == 2:
        pairs, shortest, factor = [(named[0], named[1])], SHORTEST_NAMED, math.inf
    else:
        free = [data.axes is None or _may_be_space(data.axes[mode]) for mode in range(data.order)]
        pairs = [(mode, mode + 1) for mode in range(data.order - 1) if free[mode] and free[mode + 1]]
        shortest, factor = SHORTEST, ISOTROPIC
    pairs = [pair for pair in pairs if min(data.shape[mode] for mode in pair) >= shortest]
    dense = densify(data) if pairs else data.values
    for pair in sorted(pairs, key=lambda pair: -data.shape[pair[0]] * data.shape[pair[1]]):
        smoothest, roughest = sorted(_roughness(dense, pair))
        if roughest < 1 - ALIKE and roughest <= factor * max(smoothest, 1e-12):
            return pair
    return None


def _may_be_space(axis: Axis) -> bool:
    return _is_even(axis) and not TIME_NAME.search(axis.name) and axis.name != "frame"


def _is_even(axis: Axis) -> bool:
    """Whether its labels are numbers in order, in either direction."""
    if isinstance(axis.labels, range):
        return True
    numbers = read_coordinates(axis) if axis.kind == "number" else None
    return numbers is not None and len(set(numbers[1:] > numbers[:-1])) <= 1


def _roughness(dense: Tensor, modes: tuple[int, int]) -> list[float]:
    """Along each of the modes: one less the correlation of neighbours, within the planes."""
    planes = dense.movedim(modes, (-2, -1))
    while planes.numel() > SAMPLED:
        longest = max(range(planes.ndim), key=lambda mode: planes.shape[mode])
        planes = planes.narrow(longest, planes.shape[longest] // 4, planes.shape[longest] // 2)
    variance = (planes - planes.nanmean((-2, -1), keepdim=True)).square_().nanmean()
    return [float((planes.diff(dim=mode).square_().nanmean() / (2 * variance)).nan_to_num(1)) for mode in (-2, -1)]


def _unobserved(data: Observations, plane: tuple[int, int]) -> Tensor | None:
    """For a stack over time: one whose frames come before the plane, or are named as times."""
    others = [mode for mode in range(data.order) if mode not in plane]
    timed = [
        mode
        for mode in others
        if data.axes and (TIME_NAME.search(data.axes[mode].name) or data.axes[mode].kind == "date")
    ]
    frames = timed or [mode for mode in others if mode < plane[0] and data.shape[mode] > 4][:1]
    if not frames or data.shape[frames[0]] < FEWEST_FRAMES or (data.axes and data.axes[frames[0]].name == "frame"):
        return None  # a hole that a video has throughout is one that the user marked
    mask = mark_observed(data)
    unobserved = ~mask.any(others, keepdim=True)
    missing = 1 - mask.count_nonzero(list(plane)) / (~unobserved).sum()
    by_chance = missing.movedim(others.index(frames[0]), 0).reshape(data.shape[frames[0]], -1).mean(1).prod()
    return unobserved if unobserved.float().mean() > BEYOND_CHANCE * by_chance else None
