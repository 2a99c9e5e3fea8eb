import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import tensorcomp as tc


def test_the_rules_by_hand():
    pooled = tc.pool([1.0, 2.0, 6.0], [1.0, 2.0, 3.0])
    freedom = 2 * (1 + 2 / (28 / 3)) ** 2
    assert pooled[:3] == pytest.approx((3, 2 + 28 / 3, freedom))
    assert pooled.interval(0.9) == pytest.approx(stats.t.interval(0.9, freedom, 3, np.sqrt(34 / 3)))
    assert tc.pool([1.0, 1.0], [1.0, 1.0], degrees_of_freedom=9).degrees_of_freedom == pytest.approx(9 * 10 / 12)


@pytest.mark.parametrize("convert", [np.array, torch.tensor, lambda row: pd.Series(row, ["slope", "level"])])
def test_results_have_the_type_of_an_estimate(convert):
    rows = [convert([1.0, 2.0]), convert([3.0, 2.0])]
    pooled = tc.pool(rows, rows)
    assert {type(each) for each in (*pooled, *pooled.interval())} == {type(rows[0])}
    np.testing.assert_allclose(pooled.variance, [5, 2])


@pytest.mark.slow
def test_pooled_intervals_of_a_slope_hold_where_those_of_one_fill_do_not():
    def regress(table):
        line = stats.linregress(*table.T[:2])
        return line.slope, line.stderr**2

    held = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        table = random.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 300)
        table[random.random(300) < 0.5, 0] = np.nan
        model = tc.complete(table)
        low, high = tc.pool(*zip(*map(regress, model.draw(table, 10)), strict=True)).interval(0.95)
        slope, variance = regress(model.fill(table))
        held.append((low < 0.5 < high, abs(slope - 0.5) < 1.96 * variance**0.5))
    pooled, single = np.mean(held, 0)
    assert pooled >= 0.85 > 0.6 > single


@pytest.mark.parametrize(
    ("estimates", "variances", "words"),
    [
        ([1], [1], "at least two"),
        ([1, 2], [1], "the shape of"),
        ([1, 2], [1, -1], "negative"),
        ([1, np.nan], [1, 1], "NaN"),
    ],
)
def test_bad_input_is_refused(estimates, variances, words):
    with pytest.raises(ValueError, match=words):
        tc.pool(estimates, variances)
