"""The methods for pictures, as entrants of a race."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tensorcomp.methods.base import Context, Fit, InterpolatingMethod, Memo
from tensorcomp.models.forms import Dense, Patched
from tensorcomp.observations import Observations, densify, mark_observed
from tensorcomp.observations.pattern import unravel_cells
from tensorcomp.structures.pictures.gaps import from_planes, is_clustered, measure_plane_gaps, to_planes
from tensorcomp.structures.pictures.patches import KEPT, Patches, Scale
from tensorcomp.structures.pictures.smooth import fill_smoothly

# For scattered pixels, scratches, and holes. A patch must span a hole, and its structure must be drawn from afar.
SCATTERED = Scale(8, 6, 14, 1.0, 0.04)
THIN = Scale(12, 6, 16, 1.0, 0.05)
WIDE = Scale(16, 7, 32, 2.5, 0.15)
# Gaps are wide from this distance on, which squares of 12 pixels have.
WIDE_DISTANCE = 1.05
# Beyond this distance, patches cannot reach.
FURTHEST = 5.0
# At an effort of 1. Both the iterations and the groups grow as its root.
ITERATIONS = 30
# The planes that are in a patch together, if they are not a picture's colours.
PLANES_TOGETHER = 4
# For `cost`: the gaps that are filled in a second, and how many times as long large patches take.
GAPS_A_SECOND = 60_000
LARGE_COST = 2.0
# The share of its time by which a trial of the smooth fill must be done, since blending a large picture is slow too.
SMOOTH_SHARE = 0.6


@dataclass(frozen=True)
class Smooth(InterpolatingMethod):
    """The fill u that minimises the sum of (Laplacian u)^2 + tension |gradient u|^2, coupled across the planes."""

    plane: tuple[int, int]
    _fills: Memo[Tensor] = field(default_factory=Memo)
    _distances: Memo[float] = field(default_factory=Memo)

    name = "smooth"

    def fit(self, data: Observations, context: Context) -> Fit:
        """A refit that ran late is coarse. Its status says so, and the trial, whose error is known, then stays."""
        form = self.make_form(self.fill_planes(data, context), data)
        context.record(data, form)
        is_refit = context.is_trial and context.valid is None
        if is_refit and context.monitor.is_late(1.0):
            return Fit(form, "time_limit")
        return Fit(form)

    def fill_planes(self, data: Observations, context: Context) -> Tensor:
        """Return the filled planes, which the methods that go on from them share and must not change."""

        def fill() -> Tensor:
            planes = to_planes(densify(data), self.plane)
            share = SMOOTH_SHARE if context.is_trial and context.valid is not None else 1.0
            fill_smoothly(planes, lambda: context.monitor.exhausted(share) or context.monitor.is_late(share))
            return planes

        return self._fills.compute_once(data, fill)

    def measure_distance(self, data: Observations, held: Observations) -> float:
        """Return about half the distance from a typical held-out pixel to an observed one, as a geometric mean."""

        def measure() -> float:
            return float(measure_plane_gaps(data, self.plane).at(held.indices)[:, 0].mean().exp())

        return self._distances.compute_once(data, measure)

    def make_form(self, planes: Tensor, data: Observations) -> Dense:
        """Return filled planes as a form of the entries' shape."""
        return Dense(from_planes(planes, data.shape, self.plane), data.shape)


@dataclass(frozen=True)
class PatchGroups(InterpolatingMethod):
    """Shrinks the singular values of groups of similar patches, less and less.

    Args:
        base: gives the first fill.
        large: for wide holes. Large patches carry a regular pattern across them, and small ones an edge.
    """

    base: Smooth
    large: bool = False

    @property
    def name(self) -> str:
        return "large_patches" if self.large else "patches"

    def cost(self, data: Observations) -> float:
        """A single picture is always worth it."""
        planes = math.prod(data.shape) // math.prod(data.shape[mode] for mode in self.base.plane)
        if planes <= PLANES_TOGETHER:
            return 0.0
        return (math.prod(data.shape) - data.count) / GAPS_A_SECOND * (LARGE_COST if self.large else 1)

    def is_promising(self, data: Observations, context: Context) -> bool:
        assert context.valid is not None
        if self.large and context.effort < 0.5:
            return False
        distance = self.base.measure_distance(data, context.valid)
        if not self.large:
            return distance < FURTHEST
        # Few scattered pixels are far apart too, but large patches find no pattern in their smooth fill.
        return WIDE_DISTANCE <= distance < FURTHEST and is_clustered(to_planes(~mark_observed(data), self.base.plane))

    def fit(self, data: Observations, context: Context) -> Fit:
        """A trial works only at the held-out pixels. Going on from it would keep its errors, so a refit starts over."""
        smooth, gaps, plane = self.base.fill_planes(data, context), ~mark_observed(data), self.base.plane
        wanted, cells = gaps, gaps.view(-1).nonzero()[:, 0]
        if context.is_trial and context.valid is not None:
            wanted = mark_observed(context.valid)
        planes, gaps, wanted = smooth.clone(), to_planes(gaps, plane), to_planes(wanted, plane)
        indices, tensor = tuple(unravel_cells(cells, data.shape)), from_planes(planes, data.shape, plane)

        pace = math.sqrt(context.effort)
        scale = THIN if is_clustered(gaps) else SCATTERED
        if self.large:
            scale = WIDE
        side = min(scale.side, *(size // 2 for size in planes.shape[1:]))
        scale = scale._replace(side=side, stride=min(max(round(scale.stride / math.sqrt(pace)), 2), side))
        levels = torch.linspace(0, 1, KEPT * math.ceil(ITERATIONS * pace / KEPT), device="cpu")
        parts = (each.split(_count_planes_together(data.shape, plane)) for each in (planes, gaps, wanted))
        fills = [Patches(scale, own, at.any(0)).fill(each, levels) for each, own, at in zip(*parts, strict=True)]

        for done in range(1, len(levels) + 1):
            for fill in fills:
                next(fill, None)
                if context.exhausted():  # a video has many planes, so one level of them all may take long
                    break
            status = context.exhausted()
            if done % KEPT == 0 or status:
                form = Patched(self.base.make_form(smooth, data), cells, tensor[indices])
                context.record(data, form)
            if status:
                # Halfway, it is better than the smooth fill.
                return Fit(form, "early_stop" if 2 * done > len(levels) else status)
        return Fit(form)


def _count_planes_together(shape: tuple[int, ...], plane: tuple[int, int]) -> int:
    """Return how many planes share a patch: a picture's colours, or else a few frames."""
    is_coloured = len(shape) - 1 not in plane and 1 < shape[-1] <= PLANES_TOGETHER
    return shape[-1] if is_coloured else PLANES_TOGETHER
