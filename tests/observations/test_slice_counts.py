"""The counts of a pattern that is kept as a mask."""

import numpy as np
import pytest
import torch

from tensorcomp.observations.pattern import MaskPattern
from tensorcomp.support import devices


@pytest.mark.parametrize("shape", [(50, 3), (2, 7, 30), (4, 4, 4, 4)])
def test_they_are_numpys_however_the_mask_is_cut(shape, monkeypatch):
    monkeypatch.setattr(devices, "CHUNK", 16)
    mask = np.random.default_rng(0).random(shape) < 0.7
    pattern = MaskPattern(torch.from_numpy(mask))
    for mode, size in enumerate(shape):
        np.testing.assert_array_equal(
            pattern.count_slice_entries(mode), np.moveaxis(mask, mode, 0).reshape(size, -1).sum(1)
        )
