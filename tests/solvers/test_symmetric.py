import itertools

import numpy as np
import pytest
import torch

import tensorcomp as tc

SIZE = 40


def symmetric(seen=0.2, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((SIZE, 3))
    indices = np.array(list(itertools.combinations_with_replacement(range(SIZE), 3)))
    indices = indices[rng.random(len(indices)) < seen].T
    return factor, indices, rng.normal(factor[indices].prod(0).sum(1), noise)


def fit(indices, values, **options):
    return tc.complete(tc.Observations(indices, values, (SIZE,) * 3), tc.SymmetricGD(**options))


@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"rank": 3, "accelerated": False}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_noiseless_factors_are_recovered_exactly(options, seed):
    factor, indices, values = symmetric(seed=seed)
    model = fit(indices, values, **options)
    assert model.ranks == (3, 3, 3)
    assert tc.metrics.factor_error(model.factors[0], factor) < 1e-5


def test_the_papers_descent_converges_linearly():
    _, indices, values = symmetric()
    errors = np.log([record.train_error for record in fit(indices, values, rank=3, accelerated=False).summary.history])
    assert np.corrcoef(np.arange(len(errors))[10:], errors[10:])[0, 1] < -0.99


def test_the_error_is_proportional_to_the_noise():
    cases = [symmetric(noise=noise) for noise in (0.01, 0.1)]
    low, high = (tc.metrics.factor_error(fit(indices, values).factors[0], factor) for factor, indices, values in cases)
    assert high / low == pytest.approx(10, rel=0.1)


def test_one_permutation_of_each_entry_or_all_give_the_same_model():
    _, indices, values = symmetric(noise=0.1)
    every = np.concatenate([indices[list(order)] for order in itertools.permutations(range(3))], 1)
    every, first = np.unique(every, axis=1, return_index=True)
    shuffled = np.random.default_rng(0).permuted(indices, axis=0)
    one, full = fit(shuffled, values).to_dense(), fit(every, np.tile(values, 6)[first]).to_dense()
    assert torch.equal(one, full)
    torch.testing.assert_close(one, one.permute(1, 2, 0), atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning")
def test_data_that_are_not_symmetric_are_refused():
    with pytest.raises(ValueError, match=r"symmetric data, but \(0, 1, 2\) is 1 and \(2, 0, 1\) is 1.5"):
        fit([[0, 2], [1, 0], [2, 1]], [1.0, 1.5])


@pytest.mark.parametrize(
    ("options", "message"), [({"strength": 1}, "no penalty"), ({"loss": tc.losses.Huber()}, "use GCG")]
)
def test_senseless_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(*symmetric()[1:], **options)
