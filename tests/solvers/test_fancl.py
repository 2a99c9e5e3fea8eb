"""FaNCL, and robust PCA on it."""

import itertools

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import planted, rms
from reference import proximal_average
from tensorcomp.regularizers import LSP, MCP, SCAD, TNN, CappedL1, Nuclear, Penalty


@pytest.mark.parametrize("accelerated", [True, False])
@pytest.mark.parametrize("regularizer", [Nuclear(), CappedL1(), LSP(), TNN(2), SCAD(), MCP()], ids=repr)
def test_the_solution_equals_that_of_full_svds(regularizer, accelerated):
    case = planted((40, 30), noise=0.05)
    solver = tc.FaNCL(regularizer=regularizer, strength=1.0, accelerated=accelerated, tol=1e-11)
    model, scale = tc.complete(case.data, solver, dtype=torch.float64), rms(case.array[case.seen])
    observed, mask = torch.from_numpy(np.nan_to_num(case.array) / scale), torch.from_numpy(case.seen)
    penalty = Penalty(regularizer, 1.0, 1.0 / case.seen.mean())
    dense = proximal_average(observed, mask, penalty, {0: 1.0}, False, torch.from_numpy(case.truth) / scale)
    torch.testing.assert_close(model.to_dense(), scale * next(itertools.islice(dense, 200, None)), atol=2e-3, rtol=0)
    assert model.ranks == (2, 2)


def test_the_objective_never_rises():
    history = tc.complete(planted((40, 30), noise=0.3).data, tc.FaNCL(strength=1.0, accelerated=False)).summary.history
    assert (np.diff([record.objective for record in history]) < 1e-4).all()


def test_offsets_take_row_and_column_effects_out_of_the_rank():
    case, rng = planted((90, 80), noise=0.3), np.random.default_rng(1)
    effects = rng.standard_normal((90, 1)) + rng.standard_normal(80)
    model = tc.complete(case.array + effects, tc.FaNCL(offsets=True, regularizer=MCP(), strength=3.0))
    assert model.ranks == (2, 2)
    assert rms(model.to_dense().numpy() - case.truth - effects) < 0.25


def corrupted(shape=(80, 60)):
    rng = np.random.default_rng(0)
    low_rank = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1]))
    sparse = 5 * np.abs(low_rank).max() * rng.choice([-1, 0, 1], shape, p=[0.02, 0.96, 0.02])
    return low_rank, sparse, low_rank + sparse + rng.normal(0, 0.1, shape)


@pytest.mark.parametrize("seen", [1.0, 0.7])
def test_robust_pca_finds_the_rank_and_the_exact_support(seen):
    low_rank, sparse, matrix = corrupted()
    mask = np.random.default_rng(1).random(matrix.shape) < seen
    found = tc.robust_pca(np.where(mask, matrix, np.nan))
    assert found.rank == 3
    np.testing.assert_array_equal(found.sparse != 0, (sparse != 0) & mask)
    assert rms(found.low_rank - low_rank) < 0.06


@pytest.mark.parametrize("noise", [0, 0.01])
def test_robust_pca_takes_a_moving_block_off_a_video(noise):
    rng = np.random.default_rng(0)
    background, moving = rng.uniform(0, 0.5, (24, 30, 1)) * np.linspace(1, 1.2, 40), np.zeros((24, 30, 40), bool)
    for frame in range(40):
        moving[8:12, frame * 2 // 3 : frame * 2 // 3 + 4, frame] = True
    video = torch.tensor(np.where(moving, 1, background) + rng.normal(0, noise, moving.shape), dtype=torch.float32)
    low_rank, sparse = tc.robust_pca(video, axis=-1)
    assert (low_rank.dtype, low_rank.shape) == (video.dtype, video.shape)
    np.testing.assert_allclose(low_rank, background, atol=0.03)
    np.testing.assert_array_equal(sparse.abs() > 0.1, moving)


def test_labels_with_offsets_report_an_auc():
    case = planted((60, 50))
    labels = tc.Observations.from_dense(case.truth > 0, case.seen)
    assert tc.complete(labels, tc.FaNCL(offsets=True, loss=tc.losses.Logistic())).summary.valid_auc > 0.9


def test_a_gain_from_less_shrinkage_is_not_credited_to_noise_components():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((500, 5)) @ rng.standard_normal((5, 500))
    noisy = np.where(rng.random(truth.shape) < 0.124, rng.normal(truth, 0.1), np.nan)
    assert tc.complete(noisy, tc.FaNCL(accelerated=False)).ranks == (5, 5)


@pytest.mark.parametrize(("size", "rank", "count", "seed"), [(3000, 2, 75_000, 0), (12_000, 3, 360_000, 1)])
def test_a_very_sparse_matrix_gets_its_rank(size, rank, count, seed):
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, size, rank))
    cells = np.unique(rng.integers(size, size=(2, count)), axis=1)
    data = tc.Observations(cells, rng.normal((left[cells[0]] * right[cells[1]]).sum(1), 0.1), (size, size))
    model = tc.complete(data, tc.FaNCL(max_iter=400))
    assert model.ranks == (rank, rank)
    assert model.summary.valid_error < 0.12
