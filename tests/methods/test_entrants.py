"""The entrants that wrap a solver, each alone in the blend, against planted answers."""

import numpy as np
import pytest

import tensorcomp as tc
from planted import planted, rms


@pytest.mark.parametrize("shift", [0.0, 5.0])
@pytest.mark.parametrize("method", ["VariationalCP", "slice_noise", "CoreNORT", "ADMM"])
def test_an_entrant_recovers_a_planted_tensor_whatever_its_mean(method, shift):
    case = planted((18, 16, 14), noise=0.05)
    model = tc.complete(case.array + shift, tc.Auto(blend={method: 1}, root=False))
    assert rms(model.to_dense().numpy() - shift - case.truth) < 0.05
    assert model.summary.valid_error == pytest.approx(0.05, rel=0.4)


def test_slice_noise_nears_least_squares_with_the_true_weights():
    case, deviations = planted((20, 16, 14), noise=0.0), np.where(np.arange(20) < 8, 0.5, 0.02)
    array = np.random.default_rng(1).normal(case.array, deviations[:, None, None])
    data = tc.Observations.from_dense(array)
    weighted = tc.Observations(data.indices, data.values, data.shape, deviations[data.indices[0]] ** -2)
    oracle, ours = tc.complete(weighted, tc.GCG(max_rank=2)), tc.complete(data, tc.Auto(blend={"slice_noise": 1}))
    assert rms(ours.to_dense()[8:].numpy() - case.truth[8:]) < 1.3 * rms(oracle.to_dense()[8:].numpy() - case.truth[8:])
