"""The methods for pictures, as entrants of a race."""

import math
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.methods.base import Fit, Method
from tensorcomp.methods.context import Context
from tensorcomp.methods.pictures.patches import KEPT, Patches
from tensorcomp.methods.pictures.smooth import fill_smoothly
from tensorcomp.models.forms import Dense, Form, Patched
from tensorcomp.observations import Observations, arrangement_of, densified, observed_mask
from tensorcomp.observations.pattern import unravelled
from tensorcomp.preprocessing.damage import is_clustered
from tensorcomp.preprocessing.planes import from_planes, planes_of
from tensorcomp.preprocessing.surroundings import surroundings_of

# The side of a patch and the distance between groups: for scattered gaps, and for holes, which a patch must span.
SCATTERED, HOLES = (8, 5), (12, 6)
# At an effort of 1. Both the iterations and the groups grow as its root.
ITERATIONS = 30
# A fit goes on to the held-out pixels through this last share of the noise levels.
REFIT_SHARE = 0.3
# The planes that are in a patch together, if they are not a picture's colours.
PLANES_TOGETHER = 4
# For `cost`: the gaps that are filled in a second.
GAPS_A_SECOND = 60_000
# Patches cannot reach into gaps that are on average this far from an observed pixel.
FURTHEST = 8.0


class PictureMethod(Method):
    """A method for data with a plane."""

    averages_folds: ClassVar[bool] = False
    interpolates: ClassVar[bool] = True

    def applies(self, data: Observations) -> bool:
        return arrangement_of(data).plane is not None

    def takes(self, loss: Loss) -> bool:
        return loss.gaussian


class Smooth(PictureMethod):
    """The fill u that minimises the sum of (Laplacian u)^2 + tension |gradient u|^2, coupled across the planes."""

    name = "smooth"

    def fit(self, data: Observations, context: Context) -> Fit:
        form = _form(_smooth(data, context), data)
        context.record(data, form)
        return Fit(form)


class PatchGroups(PictureMethod):
    """Shrinks the singular values of groups of similar patches by the log-sum penalty, less and less."""

    name = "patches"

    def cost(self, data: Observations) -> float:
        """A single picture is always worth it."""
        planes = math.prod(data.shape) // math.prod(data.shape[mode] for mode in arrangement_of(data).plane or ())
        return 0.0 if planes <= PLANES_TOGETHER else (math.prod(data.shape) - data.count) / GAPS_A_SECOND

    def is_promising(self, data: Observations, context: Context) -> bool:
        assert context.valid is not None
        return float(surroundings_of(data).at(context.valid.indices)[:, 0].mean()) < math.log(FURTHEST)

    def fit(self, data: Observations, context: Context) -> Fit:
        return self._from(None, data, context)

    def _from(self, earlier: Form | None, data: Observations, context: Context) -> Fit:
        """`earlier` is a fit to fewer of the entries."""
        smooth, gaps = _smooth(data, context), ~observed_mask(data)
        planes, cells = smooth.clone(), gaps.view(-1).nonzero()[:, 0]
        indices, tensor, gaps = unravelled(cells, data.shape), from_planes(planes, data), planes_of(gaps, data)
        if earlier is not None:
            tensor[tuple(indices)] = earlier.values(indices)

        pace = math.sqrt(context.effort)
        side, stride = HOLES if is_clustered(gaps) else SCATTERED
        side = min(side, *(size // 2 for size in planes.shape[1:]))
        stride = min(max(round(stride / math.sqrt(pace)), 2), side)
        levels = torch.linspace(
            0, 1, KEPT * math.ceil(ITERATIONS * min(pace, context.effort * 1.5) / KEPT), device="cpu"
        )
        levels = levels if earlier is None else levels[levels >= 1 - REFIT_SHARE]
        together = _planes_together(data)
        groups = zip(planes.split(together), gaps.split(together), strict=True)
        fills = [Patches(side, stride, own).fill(each, levels) for each, own in groups]

        form, status = Patched(_form(smooth, data), cells, tensor[tuple(indices)]), None
        for _ in levels:
            for fill in fills:
                next(fill, None)
            form = Patched(form.base, cells, tensor[tuple(indices)])
            context.record(data, form)
            if status := context.exhausted():
                break
        return Fit(form, status or "converged", partial(self._from, form))


def _smooth(data: Observations, context: Context) -> Tensor:
    def filled() -> Tensor:
        planes = planes_of(densified(data), data)
        fill_smoothly(planes)
        return planes

    return context.cached(("smooth", data), filled)


def _planes_together(data: Observations) -> int:
    last = data.order - 1
    coloured = last not in (arrangement_of(data).plane or ()) and 1 < data.shape[last] <= PLANES_TOGETHER
    return data.shape[last] if coloured else PLANES_TOGETHER


def _form(planes: Tensor, data: Observations) -> Dense:
    return Dense(from_planes(planes, data), data.shape)
