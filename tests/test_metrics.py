import itertools

import numpy as np
import pytest

from tensorcomp import metrics


@pytest.mark.parametrize("seed", range(4))
def test_auc_equals_a_count_over_all_pairs(seed):
    rng = np.random.default_rng(seed)
    scores, labels = rng.integers(6, size=40), rng.random(40) < 0.4
    expected = np.mean(np.sign(scores[labels, None] - scores[~labels])) / 2 + 0.5
    assert metrics.auc(scores, [labels, labels * 1, labels * 2 - 1, labels * 1.0][seed]) == pytest.approx(expected)


def test_log_loss_equals_its_formula():
    assert metrics.log_loss([0.8, 0.4], [1, 0]) == pytest.approx(-np.log(0.8 * 0.6) / 2)


def test_congruence_ignores_order_sign_and_size():
    truth = list(np.random.default_rng(0).standard_normal((3, 30, 4)))
    found = [factor[:, [2, 0, 3]] * [-1, 5, 0.1] for factor in truth]
    np.testing.assert_allclose(metrics.congruence(found, truth), [1, 0, 1, 1])


def test_factor_error_equals_the_least_over_all_permutations():
    truth, found = np.random.default_rng(0).standard_normal((2, 10, 4))
    nearest = min((found[:, order] - truth for order in itertools.permutations(range(4))), key=np.linalg.norm)
    assert metrics.factor_error(found, truth) == pytest.approx(np.linalg.norm(nearest) / np.linalg.norm(truth))
    assert metrics.factor_error(found, truth, "entry") == pytest.approx(np.abs(nearest).max() / np.abs(truth).max())
