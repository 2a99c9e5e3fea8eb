"""Inputs that have broken other libraries, through the whole fit. See also test_observations.py."""

import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorcomp as tc
from planted import SOLVERS, planted, rms, suited

every_solver = pytest.mark.parametrize("solver", SOLVERS)
any_pattern = pytest.mark.parametrize("solver", [solver for solver in SOLVERS if solver is not tc.SymmetricGD])


def sampled(shape, count, factors, seed=0):
    """Entries of a CP tensor that is never formed."""
    indices = np.unique(np.random.default_rng(seed).integers(0, shape, (count, len(shape))), axis=0).T
    return indices, math.prod(factor[index] for factor, index in zip(factors, indices, strict=True)).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "count"), [((60, 60, 60), 10_000), ((1500, 1500, 1500), 330_000)], ids=["95", "99.99"]
)
def test_nearly_everything_missing_still_gives_an_accurate_fit(shape, count):
    factors = np.random.default_rng(1).standard_normal((3, shape[0], 2))
    indices, values = sampled(shape, count, factors)
    noise = 0.01 * np.random.default_rng(2).standard_normal(len(values))
    model = tc.complete(tc.Observations(indices, values + noise, shape))
    indices, values = sampled(shape, 2000, factors, seed=3)
    assert rms(model.predict(indices).numpy() - values) < 0.005


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        self.size = max([self.size, *(leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))])
        return result


@pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning", "ignore::tensorcomp.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(15000, 15000, 10000), (512, 3, 3, 512), (500000, 375), (10000,) * 5], ids=str)
@pytest.mark.parametrize("solver", [tc.CoreNORT, tc.GHOI, tc.GCG])
def test_memory_follows_the_entries_and_factors(shape, solver):
    solver = tc.FaNCL if solver is tc.GHOI and len(shape) == 2 else solver
    indices, values = sampled(shape, 10_000, [np.random.default_rng(0).random((size, 1)) for size in shape])
    with LargestTensor() as largest:
        model = tc.complete(tc.Observations(indices, values, shape), solver(max_iter=2, max_rank=3))
    assert largest.size < min(10**7 + 32 * max(shape), math.prod(shape) / 2)
    assert model.predict(indices).isfinite().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning")
@pytest.mark.parametrize("solver", [None, tc.Auto(blend={"kriging": 1, "sampling": 1})])
def test_more_than_2_to_the_63_cells_are_fitted(solver, tmp_path):
    case, size = planted((6, 5, 6, 5, 6), rank=1), 10_000
    inside = case.data
    model = tc.complete(tc.Observations(size - 1 - inside.indices, inside.values, (size,) * 5), solver)
    model.save(tmp_path / "model")
    model = tc.load(tmp_path / "model")
    assert size**5 > 2**63
    assert rms(model.predict(size - 1 - np.stack(np.nonzero(~case.seen))).numpy() - case.truth[~case.seen]) < 0.02
    with pytest.raises(ValueError, match="Use predict"):
        model.to_dense()


@any_pattern
@pytest.mark.filterwarnings("ignore::tensorcomp.ConvergenceWarning")
def test_an_empty_slice_is_the_mean_of_the_others_with_a_warning(solver):
    array = suited(solver).array + 3
    array[:, 4] = np.nan
    with pytest.warns(
        tc.DataWarning, match="mode 1 has no observation in 1 of its .. slices, such as slice 4"
    ) as caught:
        dense = tc.complete(array, solver(max_iter=25)).to_dense().numpy()
    leaning = 0.15 * (solver is tc.VariationalCP)  # towards the neighbours, as far as it finds that they are alike
    np.testing.assert_allclose(dense[:, 4], np.delete(dense, 4, 1).mean(1), atol=1e-4 + leaning)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("solver", [solver for solver in SOLVERS if solver not in (tc.FaNCL, tc.SymmetricGD)])
def test_a_mode_of_size_1_and_a_rank_bound_above_every_size(solver):
    case = planted((25, 1, 20), rank=1)
    model = tc.complete(case.data, solver(max_rank=100))
    assert case.error(model) < 0.03
    assert model.ranks == (1, 1, 1)


@every_solver
@pytest.mark.parametrize("value", [0.0, -7.5, 1e-30])
def test_constant_data_give_that_constant(solver, value):
    array = np.where(suited(solver).seen, value, np.nan)
    assert (tc.complete(array, solver()).to_dense() == value).all()


@any_pattern
@pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning")
@pytest.mark.parametrize(
    "array", [[[2.0]], [[1.0, np.nan], [np.nan, np.nan]], [[1.0, 2.0], [3.0, np.nan]], [[1.0, 2, 4]]]
)
def test_the_smallest_inputs_give_finite_predictions_in_range(solver, array):
    dense = tc.complete(np.array(array), solver()).to_dense()
    assert ((dense > 0) & (dense < 8)).all()


@every_solver
@pytest.mark.filterwarnings("ignore::tensorcomp.ConvergenceWarning")
def test_units_do_not_change_the_fit(solver):
    case = suited(solver)
    fits = {unit: tc.complete(unit * case.array, solver(max_iter=30)).to_dense() / unit for unit in (1e-8, 1e200)}
    torch.testing.assert_close(*fits.values(), atol=1e-3, rtol=0)


@every_solver
def test_a_large_offset_costs_little_accuracy(solver):
    case = suited(solver, seen=0.6)
    assert rms(tc.complete(case.array + 1e8, solver()).to_dense().numpy() - 1e8 - case.truth) < 0.015


@every_solver
def test_repeated_singular_values_and_singular_grams_give_no_nan(solver):
    blocks = np.zeros((3, 3, 3), np.float32)
    blocks[range(3), range(3), range(3)] = 1
    truth = np.kron(blocks, np.ones((5, 5, 5), np.float32))
    truth = np.kron(truth.max(2), np.ones((2, 2), np.float32)) if solver is tc.FaNCL else truth
    model = tc.complete(np.where(planted(truth.shape, seen=0.7).seen, truth, np.nan), solver())
    np.testing.assert_allclose(model.to_dense(), truth, atol=0.01)


@every_solver
@pytest.mark.filterwarnings("ignore::tensorcomp.ConvergenceWarning")
def test_a_seed_gives_the_same_factors_whatever_the_global_state(solver):
    def fit(global_seed):
        torch.manual_seed(global_seed)
        before = torch.get_rng_state()
        model = tc.complete(suited(solver).data, solver(max_iter=20), seed=5)
        assert torch.equal(torch.get_rng_state(), before)
        return model.state_dict()

    torch.testing.assert_close(fit(1), fit(2), atol=0, rtol=0)
