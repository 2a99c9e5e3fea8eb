"""The methods for pictures, as entrants of a race."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp.methods.base import Fit, InterpolatingMethod
from tensorcomp.methods.context import Context
from tensorcomp.methods.pictures.patches import KEPT, Patches, Scale
from tensorcomp.methods.pictures.smooth import fill_smoothly
from tensorcomp.models.forms import Dense, Patched
from tensorcomp.observations import Observations, arrangement_of, densify, mark_observed
from tensorcomp.observations.pattern import unravel_cells
from tensorcomp.preprocessing.damage import is_clustered
from tensorcomp.preprocessing.planes import from_planes, planes_of
from tensorcomp.preprocessing.surroundings import surroundings_of

# For scattered pixels, scratches, and holes. A patch must span a hole, and its structure must be drawn from afar.
SCATTERED, THIN, WIDE = Scale(8, 6, 14, 1.0, 0.04), Scale(12, 6, 16, 1.0, 0.05), Scale(16, 7, 32, 2.5, 0.15)
# Gaps are wide from this distance on, which squares of 12 pixels have. Beyond the second, patches cannot reach.
WIDE_DISTANCE, FURTHEST = 1.05, 5.0
# At an effort of 1. Both the iterations and the groups grow as its root.
ITERATIONS = 30
# The planes that are in a patch together, if they are not a picture's colours.
PLANES_TOGETHER = 4
# For `cost`: the gaps that are filled in a second, and how many times as long large patches take.
GAPS_A_SECOND, LARGE_COST = 60_000, 2.0


class PictureMethod(InterpolatingMethod):
    """A method for data with a plane."""

    def applies(self, data: Observations) -> bool:
        return arrangement_of(data).plane is not None


class Smooth(PictureMethod):
    """The fill u that minimises the sum of (Laplacian u)^2 + tension |gradient u|^2, coupled across the planes."""

    name = "smooth"

    def fit(self, data: Observations, context: Context) -> Fit:
        form = _form(_smooth(data, context), data)
        context.record(data, form)
        return Fit(form)


@dataclass(frozen=True)
class PatchGroups(PictureMethod):
    """Shrinks the singular values of groups of similar patches by the log-sum penalty, less and less.

    Args:
        large: for wide holes. Large patches carry a regular pattern across them, and small ones an edge.
    """

    large: bool = False

    @property
    def name(self) -> str:
        return "large_patches" if self.large else "patches"

    def cost(self, data: Observations) -> float:
        """A single picture is always worth it."""
        planes = math.prod(data.shape) // math.prod(data.shape[mode] for mode in arrangement_of(data).plane or ())
        if planes <= PLANES_TOGETHER:
            return 0.0
        return (math.prod(data.shape) - data.count) / GAPS_A_SECOND * (LARGE_COST if self.large else 1)

    def is_promising(self, data: Observations, context: Context) -> bool:
        if self.large and (context.effort < 0.5 or not _has_wide_holes(data, context)):
            return False
        return _distance(data, context) < FURTHEST

    def fit(self, data: Observations, context: Context) -> Fit:
        """A trial works only at the held-out pixels. Going on from it would keep its errors, so a refit starts over."""
        smooth, gaps = _smooth(data, context), ~mark_observed(data)
        wanted, cells = gaps, gaps.view(-1).nonzero()[:, 0]
        if context.is_trial and context.valid is not None:
            wanted = mark_observed(context.valid)
        planes, gaps, wanted = smooth.clone(), planes_of(gaps, data), planes_of(wanted, data)
        indices, tensor = tuple(unravel_cells(cells, data.shape)), from_planes(planes, data)

        pace = math.sqrt(context.effort)
        scale = THIN if is_clustered(gaps) else SCATTERED
        if self.large:
            scale = WIDE
        side = min(scale.side, *(size // 2 for size in planes.shape[1:]))
        scale = scale._replace(side=side, stride=min(max(round(scale.stride / math.sqrt(pace)), 2), side))
        levels = torch.linspace(0, 1, KEPT * math.ceil(ITERATIONS * pace / KEPT), device="cpu")
        parts = (each.split(_planes_together(data)) for each in (planes, gaps, wanted))
        fills = [Patches(scale, own, at.any(0)).fill(each, levels) for each, own, at in zip(*parts, strict=True)]

        for done in range(1, len(levels) + 1):
            for fill in fills:
                next(fill, None)
            status = context.exhausted()
            if done % KEPT == 0 or status:
                form = Patched(_form(smooth, data), cells, tensor[indices])
                context.record(data, form)
            if status:
                # Halfway, it is better than the smooth fill.
                return Fit(form, "early_stop" if 2 * done > len(levels) else status)
        return Fit(form)


def _has_wide_holes(data: Observations, context: Context) -> bool:
    """Few scattered pixels are far apart too, but large patches find no pattern in their smooth fill."""
    return _distance(data, context) >= WIDE_DISTANCE and is_clustered(planes_of(~mark_observed(data), data))


def _distance(data: Observations, context: Context) -> float:
    """Of a typical held-out pixel, by `Pyramid.around`, as a geometric mean."""
    held = context.valid
    assert held is not None
    return context.cached(("distance", data), lambda: float(surroundings_of(data).at(held.indices)[:, 0].mean().exp()))


def _smooth(data: Observations, context: Context) -> Tensor:
    def filled() -> Tensor:
        planes = planes_of(densify(data), data)
        fill_smoothly(planes)
        return planes

    return context.cached(("smooth", data), filled)


def _planes_together(data: Observations) -> int:
    last = data.order - 1
    coloured = last not in (arrangement_of(data).plane or ()) and 1 < data.shape[last] <= PLANES_TOGETHER
    return data.shape[last] if coloured else PLANES_TOGETHER


def _form(planes: Tensor, data: Observations) -> Dense:
    return Dense(from_planes(planes, data), data.shape)
