import numpy as np
import pytest
import tensorly
import torch

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp.engine.problem import Problem
from tensorcomp.regularizers import LSP, Nuclear
from tensorcomp.solvers.shared.ranks import find_rank_at_gap


def tucker(shape, ranks, seen):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal(sizes) for sizes in zip(shape, ranks, strict=True)]
    truth = tensorly.tucker_to_tensor((rng.standard_normal(ranks), factors))
    return truth / rms(truth), rng.random(shape) < seen


def test_the_papers_iteration_equals_its_dense_form():
    case, solver = planted(noise=0.1), tc.GHOI(accelerated=False)
    problem = Problem(case.data, 0.01, generator())
    state = solver.grow(problem, solver.start(problem))
    core, factors = state.form.core.numpy(), [factor.numpy() for factor in state.form.factors]
    filled, anchor = np.where(case.seen, case.array, state.form.dense()), core  # equation 15

    def project(skip=None):
        return tensorly.tenalg.multi_mode_dot(filled, factors, transpose=True, skip=skip)

    for mode in range(3):
        blend = tensorly.unfold(project() + anchor, mode)
        left, _, right = np.linalg.svd(tensorly.unfold(project(mode), mode) @ blend.T, full_matrices=False)
        factors[mode] = left @ right
    expected = tensorly.tucker_to_tensor(((project() + anchor) / 2, factors))  # equation 20
    np.testing.assert_allclose(solver.step(problem, state).form.dense(), expected, atol=1e-8)


@pytest.mark.parametrize("accelerated", [True, False])
def test_it_reaches_the_convex_optimum_of_admm(accelerated):
    data, options = planted(noise=0.1).data, {"strength": 4.0, "mode_weights": [2, 1, 1], "tol": 1e-7}
    ours = tc.complete(data, tc.GHOI(accelerated=accelerated, **options))
    convex = tc.complete(data, tc.ADMM(regularizer=Nuclear(), **options))
    assert rms(ours.to_dense() - convex.to_dense()) < 0.02


def test_the_error_is_flat_in_the_rank_bound():
    truth, seen = tucker((24, 24, 24), (2, 3, 4), 0.4)
    noisy = np.where(seen, np.random.default_rng(1).normal(truth, 0.1), np.nan)
    for bound in (4, 20):
        model = tc.complete(noisy, tc.GHOI(max_rank=bound))
        assert rms(model.to_dense().numpy() - truth) < 0.025
    rebuilt = tensorly.tucker_to_tensor((model.core.numpy(), [factor.numpy() for factor in model.factors]))
    np.testing.assert_allclose(rebuilt + model.offset, model.to_dense(), atol=1e-4)


def test_the_noiseless_model_fits_the_entries_exactly():
    truth, seen = tucker((9, 9, 9, 9), (2, 2, 2, 2), 0.7)
    model = tc.complete(np.where(seen, truth, np.nan), tc.GHOI(noiseless=True, max_rank=3))
    torch.testing.assert_close(model.to_dense(), torch.from_numpy(truth), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"regularizer": LSP()}, "use CoreNORT"), ({"noiseless": True, "strength": 1}, "no strength")],
)
def test_senseless_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(planted().data, tc.GHOI(**options))


def test_a_loose_bound_on_the_rank_is_not_filled():
    rng = np.random.default_rng(0)
    truth = np.einsum(
        "abcd,ia,jb,kc,ld->ijkl", rng.standard_normal((3,) * 4), *rng.standard_normal((4, 14, 3)), optimize=True
    )
    assert tc.complete(np.where(rng.random(truth.shape) < 0.1, truth, np.nan), tc.GHOI(max_rank=4)).ranks == (3,) * 4


@pytest.mark.parametrize(
    ("sizes", "rank"),
    [([9, 8, 7], 3), ([9, 8, 0.5, 0.4], 2), ([50, 9, 8, 0.01], 3), ([9, 2, 2], 3), ([9], 1), ([9, 0, 0], 1)],
)
def test_a_gap_needs_a_steep_fall_and_a_faint_tail(sizes, rank):
    assert find_rank_at_gap(torch.tensor(sizes).float()) == rank
