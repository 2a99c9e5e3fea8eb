"""The cycles of series: their lengths, their mean courses, and their phases in new data."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tensorcomp.structures.series.arrays import compute_moving_mean, interpolate_series, standardise_series

# A cycle must come so many times to be learned.
FEWEST_REPEATS = 3
# Its peak in the autocorrelation must be this high, and so many standard errors.
LEAST_PEAK = 0.1
STANDARD_ERRORS = 4.0
# A whole fraction of the highest peak's lag is a cycle too, if its own peak has this share of the height.
HARMONIC = 0.6
# Jumps are cut to so many deviations, and so many series are looked at.
LARGEST_JUMP = 3.0
MOST_SERIES = 200
# A harmonic is kept if its power is this many times that of its noise. Weaker ones are left to the seasonal lags.
SIGNIFICANT = 6.0


def detect_cycles(series: Tensor) -> tuple[int, ...]:
    """Return the lengths of at most two cycles, the shorter first, from the autocorrelation of the differences."""
    length = series.shape[1]
    if length < 4 * FEWEST_REPEATS:
        return ()
    series = series[:: math.ceil(len(series) / MOST_SERIES)]
    jumps = standardise_series(interpolate_series(series).diff(dim=1))[0].clamp_(-LARGEST_JUMP, LARGEST_JUMP)
    power = torch.fft.rfft(jumps, 2 * length).abs().square_().mean(0)
    covariances = torch.fft.irfft(power)[: length // FEWEST_REPEATS + 1]
    peaks = (covariances / covariances[0]).nan_to_num_(0).cpu()
    peaks[: int((peaks < 0).byte().argmax()) + 1] = 0  # smoothness, and no cycle yet
    longest = int(peaks.argmax())
    if peaks[longest] < max(LEAST_PEAK, STANDARD_ERRORS / math.sqrt(length)):
        return ()
    for lag in (peaks[:longest] > HARMONIC * peaks[longest]).nonzero()[:, 0].tolist():
        if longest % lag == 0 and peaks[lag] >= peaks[lag - 1 : lag + 2].max():
            return lag, longest
    return (longest,)


def fit_seasons(scores: Tensor, cycles: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Return each series' mean course (series, cycle) over each of the cycles, from the first step on."""
    seasons: tuple[Tensor, ...] = ()
    for cycle in cycles:
        seasons += (_fit_season(scores - repeat_seasons(seasons, scores), cycle),)
    return seasons


def repeat_seasons(seasons: Sequence[Tensor], like: Tensor) -> Tensor:
    """Return the sum of the seasons at every step of series of this shape."""
    total = torch.zeros_like(like)
    for season in seasons:
        total += season.repeat(1, math.ceil(like.shape[1] / season.shape[1]))[:, : like.shape[1]]
    return total


def match_phases(seasons: Sequence[Tensor], scores: Tensor) -> tuple[Tensor, ...]:
    """Return the seasons, each shifted to the phase at which its changes best match those of the series."""
    matched: tuple[Tensor, ...] = ()
    for season in seasons:
        cycle = season.shape[1]
        changes = interpolate_series(scores - repeat_seasons(matched, scores)).diff(dim=1)
        folded = torch.nn.functional.pad(changes, (0, -changes.shape[1] % cycle)).view(len(changes), -1, cycle).sum(1)
        spectra = torch.fft.rfft(season.roll(-1, 1) - season) * torch.fft.rfft(folded).conj()
        matched += (season.roll(-int(torch.fft.irfft(spectra.sum(0), cycle).argmax()), 1),)
    return matched


def _fit_season(scores: Tensor, cycle: int) -> Tensor:
    """Return the mean cycle around a moving mean, with each harmonic shrunk by how much it varies between cycles."""
    length = scores.shape[1]
    detrended = scores - compute_moving_mean(interpolate_series(scores), cycle)
    folded = torch.nn.functional.pad(detrended, (0, -length % cycle), value=torch.nan).view(len(scores), -1, cycle)
    repeats = folded.shape[1]
    mean = folded.nanmean(1).nan_to_num_(0)
    coverage = (~folded.isnan()).to(scores).mean((1, 2)).clamp_(min=1 / length)[:, None]
    noise = torch.fft.rfft((folded - mean[:, None]).nan_to_num_(0)).abs().square_().mean(1)
    noise /= (repeats * coverage - 1).clamp(min=0.01) * coverage
    harmonics = torch.fft.rfft(mean)
    gains = (1 - SIGNIFICANT * noise / harmonics.abs().square_().clamp_(min=1e-12)).clamp_(min=0)
    gains[:, 0] = 0
    return torch.fft.irfft(harmonics * gains, cycle)
