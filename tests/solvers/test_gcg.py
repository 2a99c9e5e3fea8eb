"""GCG, and multitask regression on it."""

import numpy as np
import pytest
import tensorly
import torch

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp import kernels
from tensorcomp.observations import get_pattern
from tensorcomp.regularizers import Nuclear

both_variants = pytest.mark.parametrize("accelerated", [True, False])


@pytest.mark.parametrize("shape", [(9, 8), (6, 9, 8), (3, 4, 9, 8)], ids=str)
def test_the_slicing_oracle_finds_the_slice_of_largest_spectral_norm(shape, monkeypatch):
    monkeypatch.setattr(kernels.slices, "POWER_STEPS", 200)
    case = planted(shape, noise=3)
    dense = np.nan_to_num(case.array)
    vectors = kernels.find_best_slice(get_pattern(case.data), case.data.values, None, generator())
    atom = tensorly.cp_to_tensor((None, [(vector / vector.norm()).numpy() for vector in vectors]))
    assert (atom * dense).sum() == pytest.approx(np.linalg.norm(dense, 2, axis=(-2, -1)).max())


@both_variants
@pytest.mark.parametrize("loss", [tc.losses.Square(), tc.losses.Huber(scale=1.0)], ids=repr)
def test_the_objective_never_rises(accelerated, loss):
    solver = tc.GCG(strength=0.8, loss=loss, accelerated=accelerated, tol=1e-4)
    data = planted(rank=3, noise=0.2).data
    history = tc.complete(data, solver, valid=data).summary.history  # so that the same entries are fitted throughout
    assert (np.diff([record.objective for record in history]) < 1e-4).all()


@both_variants
def test_on_a_matrix_it_reaches_the_optimum_of_the_nuclear_norm(accelerated):
    data, options = planted((30, 25), noise=0.3).data, {"strength": 1.5, "tol": 1e-7}
    ours, theirs = (
        tc.complete(data, solver)
        for solver in (tc.GCG(accelerated=accelerated, **options), tc.FaNCL(regularizer=Nuclear(), **options))
    )
    assert ours.summary.history[-1].objective == pytest.approx(theirs.summary.history[-1].objective, rel=1e-4)
    assert theirs.ranks[0] > 2
    assert rms(ours.to_dense() - theirs.to_dense()) < 0.01


def test_the_factors_are_the_planted_ones_in_the_datas_units():
    rng = np.random.default_rng(0)
    factors = [rng.random((size, 3)) ** 3 for size in (20, 18, 16)]
    truth = 1000 * tensorly.cp_to_tensor((None, factors))
    model = tc.complete(np.where(rng.random(truth.shape) < 0.3, rng.normal(truth, 1), np.nan), tc.GCG())
    assert model.ranks == (3, 3, 3)
    assert tc.metrics.congruence(model.factors, factors).min() > 0.999
    assert rms(tensorly.cp_to_tensor((None, [factor.numpy() for factor in model.factors])) - truth) < 0.5


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    weights = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((size, 2)) for size in (8, 20, 3)))
    features, tasks = (
        rng.standard_normal((1500, 8)),
        np.stack([rng.integers(20, size=1500), rng.integers(3, size=1500)]),
    )
    targets = 50 + (features * weights[:, tasks[0], tasks[1]].T).sum(1)
    features = 100 * features + 7
    model = tc.multitask.fit(features[:500], tasks[:, :500], rng.normal(targets[:500], 0.1))
    return model, features[500:], tasks[:, 500:], targets[500:]


def test_multitask_learns_from_as_few_samples_a_task_as_features(regression):
    model, features, tasks, targets = regression
    assert rms(model.predict(features, tasks).numpy() - targets) < 0.1
    by_hand = (features * model.weights[:, tasks[0], tasks[1]].T.numpy()).sum(1) + model.intercepts[
        tuple(tasks)
    ].numpy()
    np.testing.assert_allclose(model.predict(features, tasks.T), by_hand)


def test_an_unseen_task_is_the_mean_of_the_others(regression):
    model, features, _, _ = regression
    each = model.predict(features[[0] * 21], [[*range(20), 99], [1] * 21])
    assert float(each[-1]) == pytest.approx(float(each[:-1].mean()))


def test_a_saved_multitask_model_predicts_the_same(regression, tmp_path):
    model, features, tasks, _ = regression
    model.save(tmp_path / "model")
    assert torch.equal(tc.multitask.load(tmp_path / "model").predict(features, tasks), model.predict(features, tasks))
    with pytest.raises(ValueError, match="8 features and 2 modes of tasks, got 8 and 1"):
        model.predict(features, tasks[0])


@pytest.mark.parametrize("seed", [1, 4])  # those on which the search keeps faint components unless it prunes
def test_the_search_ends_at_the_true_rank(seed):
    rng = np.random.default_rng(seed)
    truth = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 100, 10)), optimize=True)
    seen = rng.random(truth.shape) < 0.02
    array = np.where(seen, rng.normal(truth / truth.std(), 0.1), np.nan)
    assert tc.complete(array.astype(np.float32), tc.GCG()).ranks == (10, 10, 10)
