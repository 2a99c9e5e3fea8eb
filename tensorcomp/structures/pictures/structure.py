"""Pictures, maps and stacks of them: data with two modes that form a plane."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.methods.base import Method
from tensorcomp.models.folding import NewSlices
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import GapFeatures, Structure
from tensorcomp.observations import Axis, Observations, densify, get_axes, mark_observed, split_by_cells
from tensorcomp.observations.splits import Splits, choose_held_out_share
from tensorcomp.observations.times import TIME_NAME, read_coordinates
from tensorcomp.structures.new_slices import NewTable, make_slice_fill, race_fills
from tensorcomp.structures.pictures.gaps import (
    copy_damage,
    from_planes,
    is_clustered,
    measure_plane_gaps,
    to_planes,
)
from tensorcomp.structures.pictures.methods import PatchGroups, Smooth
from tensorcomp.structures.pictures.smooth import fill_smoothly
from tensorcomp.structures.series.grid import LONGER
from tensorcomp.structures.series.structure import FOR_LESS_MEMORY, SHIFTED_COPIES, Series
from tensorcomp.support.devices import require_memory
from tensorcomp.transforms.base import Transform

SPACE_NAME = re.compile(r"(?i)(row|col|column|[xy]|lat|lon|latitude|longitude|height|width|northing|easting)s?")
# Sparser data have too few neighbours to go by.
SPARSEST = 0.08
# The shortest side of a plane whose modes are named as such, or that the user gave.
SHORTEST_NAMED = 8
# The shortest side of a plane that is only smooth.
SHORTEST = 32
# Or this, if there is nothing beside it but colours, and it is not so long as to be series.
SHORTEST_ALONE = 12
# So large a share of the values at each end are clipped before such a plane is judged, so that no peak decides.
CLIPPED = 0.05
# Small pictures get up to so many folds, so that about so many pixels take part in all of them together.
MOST_FOLDS = 4
FOLDED_PIXELS = 24_000
# Neighbours must have this correlation along both modes.
ALIKE = 0.4
# In an unnamed plane, their roughness along the two modes differs within this factor.
ISOTROPIC = 6.0
# So many cells are looked at.
SAMPLED = 2**21
# The dense copies of the tensor that a fit holds.
DENSE_COPIES = 8
# A mode of at most this size is of colours.
MOST_COLOURS = 4
# Places that no frame has are set apart if there are so many frames, and this many times as many as chance would leave.
FEWEST_FRAMES = 3
BEYOND_CHANCE = 3.0
# The pixels of a square of this side err together.
SQUARE = 16
# In a plane with more of its cells observed, near neighbours tell all that a covariance could.
SPARSE_PLANE = 0.35
# The mean shares on photographs, rounded. Those of methods that did not race go to the others.
USUAL_BLEND = {"patches": 0.5, "large_patches": 0.3, "smooth": 0.2}


@dataclass(frozen=True)
class Picture(Structure, tag="structure.picture"):
    """Planes whose neighbouring pixels are alike. A bright point is a normal part of one, so it has no outliers."""

    plane: tuple[int, int]  # the modes of the rows and the columns
    unobserved: Tensor | None = None  # marks the places that no frame of a stack has, and broadcasts over the frames
    series: Series | None = None  # if the frames are steps of time

    method_names: ClassVar[tuple[str, ...]] = ("smooth", "patches", "large_patches")
    may_hold_counts = False

    @classmethod
    def detect(cls, data: Observations) -> Self | None:
        """Find two modes along which neighbours are alike: named as a plane, or adjacent, long and equally smooth.

        A mode of variables is no side of the plane, but may lie beside it, as a satellite's bands do.
        """
        axes = get_axes(data)
        if data.density < SPARSEST:
            return None
        plane = _detect_plane(data) or _detect_lone_plane(data)
        if plane is None or any(axes[mode].graph is not None for mode in plane):  # a graph says how slices are related
            return None
        return cls._from_plane(plane, data)

    @classmethod
    def impose(cls, data: Observations) -> Self:
        """The plane is the pair of modes along which the values are smoothest."""
        if (found := cls.detect(data)) is not None:
            return found
        axes = get_axes(data)
        modes = [mode for mode, axis in enumerate(axes) if len(axis) >= SHORTEST_NAMED and axis.graph is None]
        modes = [mode for mode in modes if axes[mode].first_columns is None]
        if len(modes) < 2:
            raise ValueError(
                f"a picture needs two modes of at least {SHORTEST_NAMED} pixels, with no graph and no categories, but "
                f'the data have shape {data.shape}. Leave structure out, or pass "tensor".'
            )
        _require_memory(data)
        dense = densify(data)
        plane = min(itertools.combinations(modes, 2), key=lambda pair: max(_measure_roughness(dense, pair)))
        return cls._from_plane(plane, data)

    @classmethod
    def _from_plane(cls, plane: tuple[int, int], data: Observations) -> Self:
        return cls(plane, mark_unobserved(data, plane), Series.detect(data, excluded=plane))

    def check(self, data: Observations) -> None:
        _require_memory(data)
        if self.series is not None:
            self.series.check(data)

    def describe(self, axes: Sequence[Axis]) -> str:
        words = f"a picture over {' and '.join(axes[mode].name for mode in self.plane)}"
        if self.series is None:
            return words
        return f"{words}, and {self.series.describe(axes)}"

    @property
    def ordered_modes(self) -> tuple[int, ...]:
        if self.series is None:
            return self.plane
        return *self.plane, *self.series.ordered_modes

    @property
    def smooth_modes(self) -> tuple[int, ...]:
        return self.plane

    @property
    def usual_blend(self) -> Mapping[str, float]:
        return USUAL_BLEND

    def build_transforms(self, data: Observations) -> Sequence[Transform]:
        return () if self.series is None else self.series.build_transforms(data)

    def build_methods(self) -> Sequence[Method]:
        smooth = Smooth(self.plane)
        methods: list[Method] = [smooth, PatchGroups(base=smooth), PatchGroups(base=smooth, large=True)]
        if self.series is not None:
            methods += self.series.build_methods()
        return methods

    def hold_out(self, data: Observations, effort: float, generator: torch.Generator) -> Splits:
        """Pixels are held out in shifted copies of the damage. A block is a square of a plane, with all its colours."""
        seen, share = to_planes(mark_observed(data), self.plane), choose_held_out_share(data.count)
        sides = [size if size <= MOST_COLOURS else 1 for size in data.shape]
        pixels, folds = data.count / math.prod(sides), []
        for _ in range(max(int(effort * min(FOLDED_PIXELS / pixels, MOST_FOLDS)), 1)):
            held = copy_damage(seen, share, generator).contiguous()
            folds.append(split_by_cells(data, from_planes(held, data.shape, self.plane)))
        for mode in self.plane:
            sides[mode] = SQUARE
        return Splits(folds, tuple(sides), SHIFTED_COPIES)

    def measure_gaps(self, data: Observations) -> GapFeatures:
        return measure_plane_gaps(data, self.plane)

    def suits_kriging(self, data: Observations) -> bool:
        return data.density < SPARSE_PLANE and not is_clustered(to_planes(~mark_observed(data), self.plane))

    def list_notes(self) -> Sequence[str]:
        if self.unobserved is None:
            return ()
        return (f"{int(self.unobserved.sum()):,} places are observed in no frame, so they are not taken for gaps.",)

    def mark_outside_cells(self) -> Tensor | None:
        return self.unobserved

    def fold_in(self, parts: FittedParts, new: NewSlices) -> FittedParts:
        """New frames or colours are filled from their own pixels too."""
        if new.mode in self.plane or new.entries is None or not parts.link.is_additive:
            return super().fold_in(parts, new)._replace(structure=Picture(self.plane))

        def fill_planes(values: Tensor) -> Tensor:
            planes = to_planes(values, self.plane).clone()
            fill_smoothly(planes)
            return from_planes(planes, values.shape, self.plane)

        table = NewTable.encode(parts, new)
        return race_fills(table, Picture(self.plane), {"slices": make_slice_fill(table, fill_planes)})


def _require_memory(data: Observations) -> None:
    needed = DENSE_COPIES * math.prod(data.shape) * data.dtype.itemsize
    require_memory(needed, data.device, "A fit of these data as a picture", FOR_LESS_MEMORY)


def _detect_plane(data: Observations) -> tuple[int, int] | None:
    """Return two smooth modes that are named as those of a map, or else the smooth, adjacent pair with most cells."""
    axes = get_axes(data)
    named = [mode for mode, axis in enumerate(axes) if SPACE_NAME.fullmatch(axis.name) and _is_in_order(axis)]
    if len(named) == 2:
        pairs, shortest, factor = [(named[0], named[1])], SHORTEST_NAMED, math.inf
    else:
        free = [_may_be_space(axis) for axis in axes]
        pairs = [(mode, mode + 1) for mode in range(data.order - 1) if free[mode] and free[mode + 1]]
        shortest, factor = SHORTEST, ISOTROPIC
    pairs = [pair for pair in pairs if min(data.shape[mode] for mode in pair) >= shortest]
    if not pairs:
        return None
    dense = densify(data)
    for pair in sorted(pairs, key=lambda pair: -data.shape[pair[0]] * data.shape[pair[1]]):
        smoothest, roughest = sorted(_measure_roughness(dense, pair))
        if roughest < 1 - ALIKE and roughest <= factor * max(smoothest, 1e-12):
            return pair
    return None


def _detect_lone_plane(data: Observations) -> tuple[int, int] | None:
    """Return the modes of a matrix, perhaps in colours, in which the order of both the rows and the columns matters.

    It may be small, or smoother one way. So neighbours are compared with the other pixels of their own line.
    """
    axes, modes = get_axes(data), [mode for mode, size in enumerate(data.shape) if size > MOST_COLOURS]
    if len(modes) != 2 or data.order > 3 or not all(_may_be_space(axes[mode]) for mode in modes):
        return None
    shorter, longer = sorted(data.shape[mode] for mode in modes)
    if shorter < SHORTEST_ALONE or longer >= LONGER * shorter or math.prod(data.shape) > SAMPLED:
        return None
    values = data.values.double()
    dense = densify(data).double().clamp_(values.quantile(CLIPPED), values.quantile(1 - CLIPPED))
    for mode in modes:
        variance = (dense - dense.nanmean(mode, keepdim=True)).square_().nanmean()
        if not dense.diff(dim=mode).square_().nanmean() < 2 * (1 - ALIKE) * variance:
            return None
    return modes[0], modes[1]


def _may_be_space(axis: Axis) -> bool:
    return _is_in_order(axis) and not TIME_NAME.search(axis.name) and axis.name != "frame"


def _is_in_order(axis: Axis) -> bool:
    """Return whether the labels are numbers in order, in either direction, and not those of variables."""
    if isinstance(axis.labels, range) and axis.kind != "variable":
        return True
    numbers = read_coordinates(axis) if axis.kind == "number" else None
    return numbers is not None and len(set(numbers[1:] > numbers[:-1])) <= 1


def _measure_roughness(dense: Tensor, modes: tuple[int, int]) -> list[float]:
    """Return, along each of the two modes, one less the correlation of neighbours within the planes."""
    planes = dense.movedim(modes, (-2, -1))
    while planes.numel() > SAMPLED:
        longest = max(range(planes.ndim), key=lambda mode: planes.shape[mode])
        planes = planes.narrow(longest, planes.shape[longest] // 4, planes.shape[longest] // 2)
    variance = (planes - planes.nanmean((-2, -1), keepdim=True)).square_().nanmean()
    return [float((planes.diff(dim=mode).square_().nanmean() / (2 * variance)).nan_to_num(1)) for mode in (-2, -1)]


def mark_unobserved(data: Observations, plane: tuple[int, int]) -> Tensor | None:
    """Mark the places that no frame has, in a stack whose frames come before the plane or are named as times."""
    axes, others = get_axes(data), [mode for mode in range(data.order) if mode not in plane]
    timed = [mode for mode in others if TIME_NAME.search(axes[mode].name) or axes[mode].kind == "date"]
    frames = timed or [mode for mode in others if mode < plane[0] and data.shape[mode] > MOST_COLOURS]
    if not frames or data.shape[frames[0]] < FEWEST_FRAMES:
        return None
    if axes[frames[0]].name == "frame":  # a hole that a video has throughout is one that the user marked
        return None
    mask = mark_observed(data)
    unobserved = ~mask.any(others, keepdim=True)
    missing = 1 - mask.count_nonzero(list(plane)) / (~unobserved).sum()
    by_chance = missing.movedim(others.index(frames[0]), 0).reshape(data.shape[frames[0]], -1).mean(1).prod()
    if unobserved.float().mean() > BEYOND_CHANCE * by_chance:
        return unobserved
    return None
