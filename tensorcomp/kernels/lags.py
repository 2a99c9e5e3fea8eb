"""The pass over series that an autoregression makes."""

import torch
from torch import Tensor

from tensorcomp.kernels.backends import find_compiled_loops

# Up to so many numbers, all the shifted copies are formed together, which takes a few launches however many they are.
MOST_COPIED = 2**24


def subtract_lagged(target: Tensor, source: Tensor, coefficients: Tensor, lags: tuple[int, ...]) -> Tensor:
    """Take from each step of `target` the sum over l of coefficients[series, l] * source[series, step - lags[l]].

    Both are (series, steps), and the source is zero outside its steps. A negative lag looks ahead. The target must be
    contiguous, and is changed in place and returned.
    """
    if loops := find_compiled_loops(source):
        loops.subtract_lagged(target, source, coefficients.to(source), lags)
        return target
    reach, length = max(map(abs, lags)), source.shape[1]
    padded = torch.nn.functional.pad(source, (reach, reach))
    copies = [padded[:, reach - lag : reach - lag + length] for lag in lags]
    if source.numel() * len(lags) <= MOST_COPIED:
        target[:, None].baddbmm_(coefficients[:, None].to(source), torch.stack(copies, 1), alpha=-1)
        return target
    for copy, own in zip(copies, coefficients.split(1, 1), strict=True):
        target.addcmul_(copy, own, value=-1)
    return target
