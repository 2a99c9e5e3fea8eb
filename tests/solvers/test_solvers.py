"""One list of problems for every solver."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import SOLVERS, planted, rms, suited

pytestmark = pytest.mark.parametrize("solver", SOLVERS)


@pytest.mark.parametrize("shape", [(40, 30), (16, 14, 12), (8, 9, 7, 8)], ids=str)
def test_a_planted_tensor_is_recovered_with_no_options(solver, shape):
    case = planted(shape)
    if solver is tc.SymmetricGD or (solver is tc.FaNCL and len(shape) > 2):
        with pytest.raises(ValueError, match=r"got (shape )?\(.*[Uu]se"):
            tc.complete(case.data, solver())
        return
    model = tc.complete(case.data, solver())
    assert case.error(model) < 0.015
    spare = 2 if solver is tc.ADMM else 0  # its default penalty suits real data, which have no sharp rank
    assert all(2 <= rank <= 2 + spare for rank in model.ranks)
    assert model.summary.status == "converged"
    assert model.summary.valid_error == pytest.approx(0.012, rel=0.4)


def test_noiseless_data_are_recovered_closely(solver):
    case = suited(solver, noise=0)
    assert case.error(tc.complete(case.data, solver())) < 1e-3


def test_pure_noise_is_not_fitted(solver):
    case = suited(solver, noise=1000)
    assert rms(tc.complete(case.data, solver()).to_dense().numpy()[~case.seen]) < 100


def test_max_rank_is_a_bound(solver):
    assert max(tc.complete(suited(solver, rank=4).data, solver(max_rank=2)).ranks) == 2


def test_a_rank_bound_of_1_finds_a_component_of_mean_zero(solver):
    case = suited(solver, rank=1)
    assert case.error(tc.complete(case.data, solver(max_rank=1, tol=1e-4))) < 0.02


def test_weights_discount_unreliable_entries(solver):
    case = suited(solver, seen=0.7)
    data = case.data
    mark = data.indices.square().sum(0).numpy()  # the same for every permutation
    bad = mark % 7 == 0
    values = data.values.numpy() + bad * np.sin(mark)
    weighted = tc.Observations(data.indices, values, data.shape, np.where(bad, 1e-4, 1.0))
    assert case.error(tc.complete(weighted, solver())) < 0.02


def test_the_reported_errors_equal_those_recomputed_from_the_model(solver):
    case = suited(solver, noise=0.1)
    data = tc.Observations.from_dense(100 + 7 * case.array)
    valid = tc.Observations.from_dense(100 + 7 * case.truth, ~case.seen)
    model = tc.complete(data, solver(), valid)
    train_error, valid_error = (
        rms(model.predict(part.indices) - part.values) for part in (solver().prepare(data), valid)
    )
    for report in (model.summary, model.summary.history[-1]):
        assert report.train_error == pytest.approx(train_error, rel=1e-4)
        assert report.valid_error == pytest.approx(valid_error, rel=1e-4)


@pytest.mark.filterwarnings("ignore::tensorcomp.ConvergenceWarning")
def test_a_saved_model_predicts_the_same(solver, tmp_path):
    model = tc.complete(suited(solver).data, solver(max_iter=20))
    model.save(tmp_path / "model.safetensors")
    loaded = tc.load(tmp_path / "model.safetensors")
    assert torch.equal(loaded.to_dense(), model.to_dense())
    assert (loaded.ranks, loaded.summary) == (model.ranks, model.summary)
