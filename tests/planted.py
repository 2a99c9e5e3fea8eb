"""Tensors of known rank, and the solvers that every shared test runs on."""

from typing import NamedTuple

import numpy as np
import tensorly
import torch

import tensorcomp as tc

SOLVERS = [tc.NORT, tc.CoreNORT, tc.ADMM]


class Planted(NamedTuple):
    truth: np.ndarray
    seen: np.ndarray
    array: np.ndarray  # noisy, with NaN where unseen

    @property
    def data(self):
        return tc.Observations.from_dense(self.array)

    def error(self, model):
        """On the unseen entries, relative to the size of the truth."""
        return rms((model.to_dense().cpu().numpy() - self.truth)[~self.seen]) / self.truth.std()


def planted(shape=(14, 12, 10), rank=2, seen=0.5, noise=0.01, seed=0):
    """A CP tensor of size 1 with orthonormal factors."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.standard_normal((max(size, rank), rank)))[0][:size] for size in shape]
    truth = tensorly.cp_to_tensor((np.linspace(1, 0.5, rank), factors))
    truth /= rms(truth)
    mask = rng.random(shape) < seen
    return Planted(truth, mask, np.where(mask, truth + noise * rng.standard_normal(shape), np.nan))


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values, dtype=float)))))


def generator(seed=0):
    return torch.Generator("cpu").manual_seed(seed)
