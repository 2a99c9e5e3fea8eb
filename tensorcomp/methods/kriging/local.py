"""Kriging where the Kronecker products of a grid do not serve: between scattered points, or under a shear."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from tensorcomp.losses.base import Loss
from tensorcomp.methods.base import Context, Fit, Memo, Method
from tensorcomp.methods.kriging.scattered import Parameters, Scatter, condition_field, learn_parameters
from tensorcomp.methods.side.method import SidePrior
from tensorcomp.models.forms.base import Form
from tensorcomp.models.forms.cp import CP
from tensorcomp.models.forms.detailed import Detailed
from tensorcomp.models.forms.fields import Sites
from tensorcomp.observations.entries import Observations, get_axes, thin_entries
from tensorcomp.side.ordering import are_neighbours_alike, find_sheared_modes, has_sparse_mode


class Tiling(NamedTuple):
    """How large the tiles of some entries are."""

    work: float
    least: int

    def choose_size(self, data: Observations, effort: float) -> int:
        """Return the entries in a tile."""
        return round(min(max(math.sqrt(self.work / data.count), self.least), LARGEST_TILE) * math.sqrt(effort))


# The steps of learning at an effort of 1. They grow as its root.
STEPS = 60
# The work of all the solves is the entries times a tile's size squared. That sets the size, above a least one.
FULL_TILES = Tiling(work=1e10, least=128)
# A fold need only tell whether the method is of use, and a probation whether it may be.
TRIAL_TILES = Tiling(work=1e9, least=256)
PROBATION_TILES = Tiling(work=2e8, least=96)
LARGEST_TILE = 640
# For `cost`: the covariances that are worked out and solved with in a second.
PAIRS_A_SECOND = 1e8
# Learning is given up if the error is these multiples of the best, early on and halfway.
HOPELESS = (2.0, 1.3)
# So many entries tell the error on the fitted ones.
SCORED = 2000


@dataclass(frozen=True)
class LocalKriging(Method):
    """The mean plus a Gaussian process in the slices' coordinates, conditioned on the entries near each cell.

    Slices of a mode with no coordinates share a learned part of the process, and have the rest to themselves.
    """

    side: SidePrior  # lends the fit that stands in where slices are averaged
    _places: Memo[tuple[Tensor, ...] | None] = field(default_factory=Memo)
    _parameters: Memo[Parameters | None] = field(default_factory=Memo)
    _stand_in: Memo[Form] = field(default_factory=Memo)

    name = "local_kriging"
    averages_folds: ClassVar[bool] = False

    def cost(self, data: Observations) -> float:
        return 3 * data.count * FULL_TILES.choose_size(data, 1.0) / PAIRS_A_SECOND

    def takes(self, loss: Loss) -> bool:
        return loss.gaussian

    def is_promising(self, data: Observations, context: Context) -> bool:
        places = self._places.compute_once("all folds", lambda: _find_places(data, context))
        return places is not None and self._learn_once(places, data, context) is not None

    def fit(self, data: Observations, context: Context) -> Fit:
        places = self._places.compute_once("all folds", lambda: _find_places(data, context))
        parameters = None if places is None else self._learn_once(places, data, context)
        stand_in = self._stand_in.compute_once("all folds", lambda: self.side.get_best_form(data, context))
        if places is None or parameters is None:
            return Fit(stand_in)
        return _condition(places, parameters, stand_in, data, context)

    def _learn_once(self, places: tuple[Tensor, ...], data: Observations, context: Context) -> Parameters | None:
        context = context.for_method(self.name, 1.0)
        return self._parameters.compute_once("all folds", lambda: _learn(places, data, context))


def _find_places(data: Observations, context: Context) -> tuple[Tensor, ...] | None:
    """Return each mode's points or slice numbers, or None if no mode has points whose neighbours may be alike."""
    points = {}
    for mode, axis in enumerate(get_axes(data)):
        if axis.points is None:
            continue
        if has_sparse_mode(data) or any(are_neighbours_alike(data, mode, each) for each in axis.points.T):
            points[mode] = axis.points.to(data.dtype)
    if len(points) < 2 and len(context.structure.ordered_modes) < 2:  # a picture's patches follow its edges already
        for mode in find_sheared_modes(data) or ():
            steps = torch.linspace(-math.sqrt(3), math.sqrt(3), data.shape[mode], dtype=data.dtype, device=data.device)
            points.setdefault(mode, steps[:, None])
    if not points:
        return None
    numbers = (torch.arange(size, dtype=torch.int32, device=data.device) for size in data.shape)
    return tuple(points.get(mode, each) for mode, each in enumerate(numbers))


def _scatter_entries(places: tuple[Tensor, ...], data: Observations) -> tuple[Scatter, Tensor]:
    """Return the entries less their mean at their sites, and that mean."""
    sites = Sites.join([each[index] for each, index in zip(places, data.indices, strict=True)])
    noises = torch.ones_like(data.values) if data.weights is None else 1 / data.weights
    mean = data.values.mean()
    return Scatter(sites, data.values - mean, noises), mean


def _learn(places: tuple[Tensor, ...], data: Observations, context: Context) -> Parameters | None:
    """Return the covariance, or None if it cannot come near the best method so far."""
    entries, mean = _scatter_entries(places, data)

    def is_hopeless(parameters: Parameters, tilings: int) -> bool:
        if tilings > len(HOPELESS):
            return False
        size = PROBATION_TILES.choose_size(data, context.effort)
        found = context.valid and condition_field(entries, parameters, size, context.exhausted)
        if not found:
            return False
        trend = CP.constant(data.shape, mean)
        return context.score(Detailed.wrap(trend, found, trend, places)) > HOPELESS[tilings - 1] * context.best_error

    steps = math.ceil(STEPS * math.sqrt(context.effort))
    return learn_parameters(entries, steps, context.generator, is_hopeless, context.exhausted)


def _condition(
    places: tuple[Tensor, ...], parameters: Parameters, stand_in: Form, data: Observations, context: Context
) -> Fit:
    entries, mean = _scatter_entries(places, data)
    size = FULL_TILES.choose_size(data, context.effort)
    if context.is_trial and context.valid is not None:
        size = min(size, TRIAL_TILES.choose_size(data, context.effort))
    found = condition_field(entries, parameters, size, context.exhausted)
    if found is None:
        return Fit(stand_in, context.exhausted() or "stopped")
    form = Detailed.wrap(CP.constant(data.shape, mean), found, stand_in, places)
    context.record(thin_entries(data, SCORED), form)
    return Fit(form, refit=partial(_condition, places, parameters, stand_in))
