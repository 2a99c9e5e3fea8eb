"""Fitting and growing the CP model with side information, as an entrant of the race."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.engine.problem import get_resolution
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.losses.base import Loss
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.methods.side.regression import Regression
from tensorcomp.methods.variational.methods import Variational
from tensorcomp.models.forms.cp import CP
from tensorcomp.models.slice_prior import SlicePrior
from tensorcomp.observations.axes import Axis
from tensorcomp.observations.entries import Observations, get_axes, get_pattern
from tensorcomp.observations.totals import weigh
from tensorcomp.side.ordering import is_sparse_mode
from tensorcomp.side.sides import Clues
from tensorcomp.solvers.shared.posterior import LeastSquares, Posterior, build_mean_form
from tensorcomp.solvers.variational import count_sweep_work

# Each growth adds so many components. Another follows if it has lowered the held-out error by this share.
GROWTH = 8
FRUITFUL = 0.02
MOST_GROWTHS = 6
# The fit is given up if its error after a growth is this multiple of the best.
HOPELESS = 2.0
# A new component starts with this share of the noise's variance.
FIRST_SIZE = 0.1
# It gets some sweeps with that variance divided by this, or it would die before it is aligned.
WARM_UP = 8.0
WARM_UP_SWEEPS = 4
# At an effort of 1: the most sweeps after a growth, and those of a refit.
SWEEPS = 30
REFIT_SWEEPS = 8
# The sweeps end when so many have lowered the held-out error by less than this share.
PATIENCE = 4
LEAST_GAIN = 0.003
MOMENTUM = 0.5
# The multiplications in a sweep at an effort of 1, which bound the rank.
SWEEP_WORK = 6e8
# A component whose squared size is under this many noise variances explains nothing.
NEGLIGIBLE = 0.5


class SideState(NamedTuple):
    """An iterate. The modes with no side information have the priors of `VariationalCP`."""

    modes: tuple[Posterior, ...]
    priors: dict[int, Regression]
    noise: Tensor  # its variance
    squares: LeastSquares

    @property
    def form(self) -> CP:
        """The posterior mean."""
        return build_mean_form(self.modes)

    def plus(self, factors: Sequence[Tensor]) -> "SideState":
        """Return the state with the columns of these factors as further components."""
        sizes = [factor.square().mean(0) + get_resolution(self.squares.data) ** 2 for factor in factors]
        modes = tuple(mode.plus(*added) for mode, *added in zip(self.modes, factors, sizes, strict=True))
        return self._replace(modes=modes, priors={mode: each.plus(sizes[mode]) for mode, each in self.priors.items()})


@dataclass(frozen=True)
class SidePrior(Method):
    """Variational Bayes for a CP model in which a factor is U = basis @ W + E, where its mode has side information.

    The basis holds the features, and smooth functions of the coordinates. The variances of W and E are learned for each
    component, so the data decide how much the features count, at what resolution, and how much is a slice's own.
    """

    base: Variational  # lends its components
    _forms: dict[Observations, CP] = field(default_factory=dict)  # of each fold

    name = "side_prior"

    def get_best_form(self, data: Observations, context: Context) -> CP:
        """Return its fit to a fold if it was fitted there, and otherwise that of the base model."""
        return self._forms.get(data) or self.base.get_model(data, context).form

    def applies(self, data: Observations) -> bool:
        return any(map(has_side_information, get_axes(data)))

    def takes(self, loss: Loss) -> bool:
        return not loss.robust

    def is_promising(self, data: Observations, context: Context) -> bool:
        """The base model's slices must follow the side information, unless they have too few entries to show that."""
        base, axes = self.base.get_model(data, context), get_axes(data)
        modes = [mode for mode, axis in enumerate(axes) if has_side_information(axis)]
        if any(is_sparse_mode(data, mode) for mode in modes):
            return True
        if base.is_outrun:
            return False
        return base.form.rank == 0 or any(_explains_slices(base.form, data, mode) for mode in modes)

    def fit(self, data: Observations, context: Context) -> Fit:
        most = context.max_rank or _find_affordable_rank(data, context.effort)
        state = _start_state(data, self.base.get_model(data, context).form, most, context.loss)
        best, error = state, math.inf
        for _ in range(MOST_GROWTHS):
            state, earlier = _converge(_grow(best, data, most, context), data, context), error
            error = _measure_error(state, data, context)
            if error < earlier or not math.isfinite(earlier):
                best = state
            if not error < (1 - FRUITFUL) * earlier or best.form.rank >= most or context.exhausted():
                break
            if error > HOPELESS * context.best_error:
                return Fit(best.form, "stopped")
        self._forms[data] = best.form
        return Fit(best.form, context.exhausted() or "converged", partial(_refit, best))


def has_side_information(axis: Axis) -> bool:
    """Return whether the mode has features or coordinates."""
    return axis.features is not None or axis.points is not None


def sweep(state: SideState, data: Observations, loss: Loss, momentum: float, sharpening: float = 1.0) -> SideState:
    """Update each mode in turn, the longest first, and then the noise. Drop the components that explain nothing."""
    squares, modes, priors = state.squares, list(state.modes), dict(state.priors)
    if state.form.rank == 0:
        return state
    if not loss.gaussian:
        squares = LeastSquares.from_data(loss.majorise(state.form.values(data.indices), data), squares)
    doubt, precision = torch.zeros_like(state.noise), sharpening / state.noise
    for mode in sorted(range(data.order), key=lambda mode: -data.shape[mode]):
        statistics = squares.sum_statistics(modes, mode, False)
        if mode in priors:
            priors[mode], modes[mode] = priors[mode].refit(modes[mode], statistics, precision, momentum)
        else:
            modes[mode] = modes[mode].refit(statistics, squares.features[mode], precision, momentum)[0]
        doubt += (modes[mode].covariance * statistics.typical).sum()
    noise = _estimate_noise(build_mean_form(modes), doubt, data, loss)
    sizes = torch.stack([mode.products.diagonal() for mode in modes]).prod(0)
    kept = (sizes * data.count > NEGLIGIBLE * noise).nonzero()[:, 0]
    if len(kept) < len(sizes):
        modes = [mode.select(kept) for mode in modes]
        priors = {mode: prior.select(kept) for mode, prior in priors.items()}
    return SideState(tuple(modes), priors, noise, squares)


def _start_state(data: Observations, base: CP, most: int, loss: Loss) -> SideState:
    """Return the base model's largest components, with room for a growth."""
    base = base.normalise()
    base = base.select(base.weights.argsort(descending=True)[: max(most - GROWTH, most // 2)])
    squares = LeastSquares.from_data(data)
    modes = tuple(Posterior.empty(size, data.values) for size in data.shape)
    priors = {
        mode: Regression.empty(axis, squares.masses[mode] > 0, squares.features[mode])
        for mode, axis in enumerate(get_axes(data))
        if has_side_information(axis)
    }
    return SideState(modes, priors, _estimate_noise(base, 0.0, data, loss), squares).plus(base.balance_factors())


def _grow(state: SideState, data: Observations, most: int, context: Context) -> SideState:
    """Add faint random components, and align them. Along coordinates they are waves, which a smooth prior keeps."""
    count, factors = min(GROWTH, most - state.form.rank), []
    for axis in get_axes(data):
        if axis.points is None:
            factors.append(draw_gaussian(len(axis), count, data.values, context.generator))
            continue
        numbers = draw_gaussian(1 + axis.points.shape[1], count, data.values, context.generator)
        factors.append(math.sqrt(2) * (axis.points.to(numbers) @ numbers[1:] + numbers[0]).cos())
    state = state.plus([factor * (FIRST_SIZE * state.noise) ** (0.5 / data.order) for factor in factors])
    noise = state.noise
    for _ in range(WARM_UP_SWEEPS):
        if not context.exhausted():
            state = sweep(state._replace(noise=noise.minimum(state.noise)), data, context.loss, 0.0, WARM_UP)
    return state


def _converge(state: SideState, data: Observations, context: Context) -> SideState:
    """Sweep until the held-out error stalls."""
    errors: list[float] = []
    for _ in range(math.ceil(SWEEPS * max(context.effort, 1))):
        if context.exhausted():
            break
        state = sweep(state, data, context.loss, MOMENTUM)
        context.record(data, state.form)
        errors.append(_measure_error(state, data, context))
        if len(errors) > PATIENCE and not min(errors[-PATIENCE:]) < (1 - LEAST_GAIN) * min(errors[:-PATIENCE]):
            break
    return state


def _refit(state: SideState, data: Observations, context: Context) -> Fit:
    state = state._replace(squares=LeastSquares.from_data(data))
    for number in range(math.ceil(REFIT_SWEEPS * max(context.effort, 1))):
        if status := context.exhausted():
            return Fit(state.form, status)
        state = sweep(state, data, context.loss, MOMENTUM if number else 0.0)
        context.record(data, state.form)
    return Fit(state.form)


def _measure_error(state: SideState, data: Observations, context: Context) -> float:
    """Return the held-out error; or if nothing is held out, that on the entries."""
    if context.valid is None:
        return context.loss.measure_error(context.link, state.form.values(data.indices), data)
    return context.score(state.form)


def _estimate_noise(form: CP, doubt: Tensor | float, data: Observations, loss: Loss) -> Tensor:
    if loss.has_fixed_scale:
        return data.values.new_ones(())
    return weigh((form.values(data.indices) - data.values).square(), data).mean() + doubt + get_resolution(data) ** 2


def _explains_slices(form: CP, data: Observations, mode: int) -> bool:
    axis, counts = get_axes(data)[mode], get_pattern(data).count_slice_entries(mode)
    prior = SlicePrior.fit(form, mode, counts, Clues(len(axis), axis.features, axis.points))
    return prior.regression is not None and prior.regression.is_telling


def _find_affordable_rank(data: Observations, effort: float) -> int:
    """Return the highest rank within the budget. A row with a regression takes three times the work of another."""
    regressed = sum(len(axis) for axis in get_axes(data) if has_side_information(axis))
    rank = GROWTH
    while count_sweep_work(data, rank + 1) + 2 * regressed * (rank + 1) ** 2 * (rank + 31) <= effort * SWEEP_WORK:
        rank += 1
    return rank
