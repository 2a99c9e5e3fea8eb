"""Finding the length of a cycle from the data."""

import math

import torch
from torch import Tensor

from tensorcomp.preprocessing.series import interpolated, standardised

# A cycle must come so many times to be learned.
FEWEST_REPEATS = 3
# Its peak in the autocorrelation must be this high, and so many standard errors.
LEAST_PEAK, STANDARD_ERRORS = 0.1, 4.0
# A whole fraction of the highest peak's lag is a cycle too, if its own peak has this share of the height.
HARMONIC = 0.6
# Jumps are cut to so many deviations, and so many series are looked at.
LARGEST_JUMP, MOST_SERIES = 3.0, 200


def cycles_in(series: Tensor) -> tuple[int, ...]:
    """At most two, the shorter first, from the autocorrelation of the differences."""
    length = series.shape[1]
    if length < 4 * FEWEST_REPEATS:
        return ()
    series = series[:: math.ceil(len(series) / MOST_SERIES)]
    jumps = standardised(interpolated(series).diff(dim=1))[0].clamp_(-LARGEST_JUMP, LARGEST_JUMP)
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
