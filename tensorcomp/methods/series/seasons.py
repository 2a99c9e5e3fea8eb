"""The mean cycle of each series."""

import torch
from torch import Tensor

from tensorcomp.preprocessing.series import interpolated, moving_mean

# A harmonic is kept if its power is this many times that of its noise. Weaker ones are left to the seasonal lags.
SIGNIFICANT = 6.0


def seasons_of(scores: Tensor, cycles: tuple[int, ...]) -> Tensor:
    """The sum of the mean cycles at every step."""
    seasons = torch.zeros_like(scores)
    for cycle in cycles:
        seasons += _mean_cycle(scores - seasons, cycle)
    return seasons


def _mean_cycle(scores: Tensor, cycle: int) -> Tensor:
    """Around a moving mean, with each harmonic shrunk by how much it varies from cycle to cycle."""
    length = scores.shape[1]
    detrended = scores - moving_mean(interpolated(scores), cycle)
    folded = torch.nn.functional.pad(detrended, (0, -length % cycle), value=torch.nan).view(len(scores), -1, cycle)
    repeats = folded.shape[1]
    mean = folded.nanmean(1).nan_to_num_(0)
    coverage = (~folded.isnan()).to(scores).mean((1, 2)).clamp_(min=1 / length)[:, None]
    noise = torch.fft.rfft((folded - mean[:, None]).nan_to_num_(0)).abs().square_().mean(1)
    noise /= (repeats * coverage - 1).clamp(min=0.01) * coverage
    harmonics = torch.fft.rfft(mean)
    gains = (1 - SIGNIFICANT * noise / harmonics.abs().square_().clamp_(min=1e-12)).clamp_(min=0)
    gains[:, 0] = 0
    return torch.fft.irfft(harmonics * gains, cycle).repeat(1, repeats)[:, :length]
