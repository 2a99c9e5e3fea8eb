"""A Gaussian process in real time, whose covariance is a learned sum of noise, drifts, smooth curves and seasons."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.structures.series.arrays import Timeline, interpolate_series, standardise_series

# The readings that are conditioned on together. A season needs more, so that several of its cycles are in view.
WINDOW = 64
SEASONAL_WINDOW = 160
# The numbers in the covariances of the windows that the variances are learned from, and of those solved at once.
LEARNED_NUMBERS = 2**16
BATCH_NUMBERS = 2**18
# So many time scales of drifts and of smooth curves lie evenly between a step and a few windows.
DRIFTS = 3
CURVES = 6
# A season is forgotten over so many cycles: soon, or hardly ever.
SEASON_MEMORIES = (5.0, 100.0)
# A wave is given a covariance if its power is this many times that at the frequencies around it.
WAVE_POWER = 6.0
# The rounds that fit the variances of all the series together, and then those of each by itself.
SHARED_ROUNDS = 12
OWN_ROUNDS = 4
# These degrees of freedom are added to both sides of an update, so that a few readings cannot rule a part out.
INERTIA = 0.2
# The least noise, over a series' variance. It keeps the covariance well conditioned.
LEAST_NOISE = 1e-6
# Values x may be bent to log(1 + bend * (x - least) / deviation), which evens out swings that grow with the level.
BENDS = (0.0, 0.3, 1.0, 3.0)
# A stronger bend must raise the likelihood by so many nats.
BEND_PENALTY = 1.5


@dataclass(frozen=True)
class Parts:
    """The parts of the covariance, as functions of the time between two readings. The first is white noise."""

    span: float  # the time that a window covers
    seasons: tuple[float, ...]  # the periods of cycles of any shape
    waves: tuple[float, ...]  # and those of sines

    def evaluate(self, lags: Tensor) -> Tensor:
        """Return each part's correlation (parts, ...) at these lags. That of the noise is left at zero."""
        parts = [torch.zeros_like(lags)]
        parts += [_decay(lags / scale) for scale in self._list_scales(DRIFTS)]
        for scale in self._list_scales(CURVES):  # Matérn 5/2
            reach = lags * (math.sqrt(5) / scale)
            parts.append(_decay(reach) * (1 + reach + reach.square() / 3))
        for period in self.seasons:
            apart = (lags * (math.pi / period)).sin_().square_()
            # One shape is smooth, and in the other each step of the cycle is free.
            shapes = _decay(2 * apart), _decay(apart * period**2)
            parts += [shape * _decay(lags / (memory * period)) for shape in shapes for memory in SEASON_MEMORIES]
        for period in self.waves:
            shape = (lags * (2 * math.pi / period)).cos_()
            parts += [shape * _decay(lags / (memory * period)) for memory in SEASON_MEMORIES]
        return torch.stack(parts)

    def _list_scales(self, count: int) -> list[float]:
        return [2 * (2 * self.span) ** (place / (count - 1)) for place in range(count)]


class Windows(NamedTuple):
    """Runs of consecutive readings, each (windows, width). Those of a series with too few readings are padded."""

    moments: Tensor
    values: Tensor
    is_real: Tensor
    owners: Tensor  # (windows,): the series of each

    @classmethod
    def cut(cls, scores: Tensor, moments: Tensor, width: int) -> Self:
        """Cut each series into as many windows. They overlap by half, so each gap is near the middle of one."""
        counts = (~scores.isnan()).sum(1)
        most = int(counts.max())
        each = 1 if most <= width else most // (width // 2) + 1
        width = min(width, most)
        firsts = torch.arange(each, device=scores.device) * (width // 2) - width // 4
        firsts = firsts.minimum(counts[:, None] - width).clamp_(min=0)
        ranks = (firsts[..., None] + torch.arange(width, device=scores.device)).flatten(1)
        steps = scores.isnan().byte().argsort(dim=1, stable=True).gather(1, ranks)
        values = scores.gather(1, steps).view(-1, width)
        owners = torch.arange(len(scores), device=scores.device).repeat_interleave(each)
        return cls(moments.gather(1, steps).view(-1, width), values.nan_to_num(0), ~values.isnan(), owners)

    def take(self, part: slice) -> Self:
        """Return some of the windows."""
        return type(self)(*(each[part] for each in self))

    def correlate(self, parts: Parts) -> Tensor:
        """Return the correlations (windows, parts, width, width) of the readings under each part."""
        correlations = parts.evaluate((self.moments[:, :, None] - self.moments[:, None]).abs_())
        correlations[0].diagonal(dim1=1, dim2=2).fill_(1)
        return correlations.mul_(self.is_real[:, :, None] & self.is_real[:, None]).transpose(0, 1).contiguous()

    def factorise(self, correlations: Tensor, variances: Tensor) -> Tensor:
        """Return the Cholesky factors of the covariances, for each series' `variances` (series, parts)."""
        covariances = (variances[self.owners, None] @ correlations.flatten(2)).view_as(correlations[:, 0])
        covariances.diagonal(dim1=1, dim2=2).add_(torch.where(self.is_real, LEAST_NOISE, 1.0))
        return torch.linalg.cholesky_ex(covariances)[0]


class Bent(NamedTuple):
    """Series that were bent and standardised again, with the way back."""

    scores: Tensor
    restore: Callable[[Tensor], Tensor]
    log_slopes: Tensor  # of the change, at each reading


@dataclass(frozen=True)
class Smoother:
    """A Gaussian process for each series. All is in float64, since smooth covariances are nearly singular."""

    parts: Parts
    width: int
    bend: float
    variances: Tensor  # (series, parts)

    @classmethod
    def learn(cls, series: Tensor, time: Timeline, is_late: Callable[[], object]) -> Self:
        """Fit the variances and the bend by their likelihood, until `is_late` says to stop."""
        series, moments = series.double(), time.list_moments(series)
        seasons = tuple(float((moments[0, cycle:] - moments[0, :-cycle]).median()) for cycle in time.cycles)
        waves = () if time.is_irregular else _find_waves(series, moments)
        width = SEASONAL_WINDOW if seasons else WINDOW
        readings = max(int((~series.isnan()).sum(1).max()), 1)
        parts = Parts(float(moments[:, -1].max()) * min(width / readings, 1) + 1, seasons, waves)

        every = Windows.cut(series, moments, width)
        sampled = slice(None, None, math.ceil(every.values.numel() * every.values.shape[1] / LEARNED_NUMBERS))
        correlations = every.take(sampled).correlate(parts)
        variances = series.new_full((len(series), correlations.shape[1]), 1 / correlations.shape[1])
        best = None
        for bend in BENDS:
            bent = _bend_series(series, bend)
            windows = Windows.cut(bent.scores, moments, width).take(sampled)
            for _ in range(SHARED_ROUNDS // 2 if bend else SHARED_ROUNDS):
                variances = _update_variances(variances, windows, correlations, is_shared=True)
            likelihood = _measure_likelihood(variances, windows, correlations)
            likelihood += float(Windows.cut(bent.log_slopes, moments, width).take(sampled).values.sum())
            if best is not None and not likelihood > best[0] + BEND_PENALTY:
                break
            best = likelihood, bend, variances, windows
            if is_late():
                break
        assert best is not None
        _, bend, variances, windows = best
        for _ in range(OWN_ROUNDS):
            variances = _update_variances(variances, windows, correlations, is_shared=False)
        return cls(parts, width, bend, variances)

    def fill(self, series: Tensor, time: Timeline) -> Tensor:
        """Return the series (series, steps) with each gap at its conditional mean, given the window around it."""
        bent, moments = _bend_series(series.double(), self.bend), time.list_moments(series)
        windows = Windows.cut(bent.scores, moments, self.width)
        count, width = windows.values.shape
        size, weights = max(BATCH_NUMBERS // width**2, 1), []
        for first in range(0, count, size):
            batch = windows.take(slice(first, first + size))
            factors = batch.factorise(batch.correlate(self.parts), self.variances)
            weights.append(torch.cholesky_solve(batch.values[..., None], factors)[..., 0])
        weight, each = torch.cat(weights), count // len(series)
        places = ((~series.isnan()).cumsum(1) // max(width // 2, 1)).clamp_(max=each - 1)

        filled = bent.scores.clone()
        for cells in series.isnan().nonzero().split(BATCH_NUMBERS // width):
            owners, steps = cells.T
            around = owners * each + places[owners, steps]
            correlations = self.parts.evaluate((moments[owners, steps, None] - windows.moments[around]).abs_())
            filled[owners, steps] = ((correlations * weight[around]).sum(2).T * self.variances[owners]).sum(1)
        return torch.where(series.isnan(), bent.restore(filled.nan_to_num_(0)).to(series), series)


def _decay(exponents: Tensor) -> Tensor:
    """Return exp(-exponents), but never a number so tiny that products with it are slow."""
    return exponents.clamp(max=40).neg_().exp_()


def _bend_series(series: Tensor, bend: float) -> Bent:
    """Return the series as scores, of their logarithms if `bend` is not 0."""
    scores, means, deviations = standardise_series(series)
    if not bend:
        return Bent(scores, lambda filled: filled * deviations + means, 0 * scores)
    least = scores.nan_to_num(0).amin(1, keepdim=True)
    logs = (bend * (scores - least)).log1p_()
    inner, centres, spreads = standardise_series(logs)
    highest = 2 * logs.nan_to_num(0).amax(1, keepdim=True)

    def restore(filled: Tensor) -> Tensor:
        return ((filled * spreads + centres).minimum(highest).expm1() / bend + least) * deviations + means

    is_varied = scores.nan_to_num(0).abs().amax(1, keepdim=True) > 0.5
    return Bent(inner, restore, (math.log(bend) - logs - spreads.log()) * is_varied)


def _update_variances(variances: Tensor, windows: Windows, correlations: Tensor, is_shared: bool) -> Tensor:
    """Scale each part's variance by the energy that it explains, over the expected one (Wood and Fasiolo 2017)."""
    precisions = torch.cholesky_inverse(windows.factorise(correlations, variances))
    weights = precisions @ windows.values[..., None]
    sides = torch.stack([(weights * weights.mT).flatten(1), precisions.flatten(1)], 1)
    energies = (sides @ correlations.flatten(2).mT).nan_to_num_(0).clamp_(min=0) * variances[windows.owners, None]
    energies *= windows.values.any(1)[:, None, None]  # a constant series says nothing of the others
    if is_shared:
        totals = energies.sum(0, keepdim=True)
    else:
        is_owner = windows.owners == torch.arange(len(variances), device=variances.device)[:, None]
        totals = (is_owner.to(energies) @ energies.flatten(1)).view(len(variances), 2, -1)
    return variances * ((totals[:, 0] + INERTIA) / (totals[:, 1] + INERTIA)).clamp_(0.1, 10)


def _measure_likelihood(variances: Tensor, windows: Windows, correlations: Tensor) -> float:
    """Return the log-likelihood of the windows that vary, up to a constant."""
    factors = windows.factorise(correlations, variances)
    squares = torch.linalg.solve_triangular(factors, windows.values[..., None], upper=False).square().sum((1, 2))
    each = squares / 2 + factors.diagonal(dim1=1, dim2=2).log().sum(1)
    return -float((each * windows.values.any(1)).sum())


def _find_waves(series: Tensor, moments: Tensor) -> tuple[float, ...]:
    """Return the period of the strongest sine in the series' changes, if it stands out and comes twice."""
    length = series.shape[1]
    changes = standardise_series(interpolate_series(series).diff(dim=1))[0]
    padding = 8  # so that the period is found to a fraction of a step
    power = torch.fft.rfft(changes, padding * length).abs().square_().mean(0)[2 * padding :]
    if len(power) < 2 * padding:
        return ()
    peak = int(power.argmax())
    if not power[peak] > WAVE_POWER * power[max(peak - 10 * padding, 0) : peak + 10 * padding].median():
        return ()
    return (padding * length / (peak + 2 * padding) * float(moments[0, -1]) / (length - 1),)
