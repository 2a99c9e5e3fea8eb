import math

import numpy as np
import pytest
import torch

from tensorcomp.regularizers import LSP, MCP, SCAD, TNN, CappedL1, Nuclear, Penalty

SHAPES = [Nuclear(), CappedL1(0.25), CappedL1(2), LSP(0.1), LSP(2), SCAD(1.5), SCAD(), MCP(0.5), MCP()]


@pytest.mark.parametrize(
    ("regularizer", "expected"),
    [
        (Nuclear(), 7.5),
        (CappedL1(1.5), 1.5 + 1.5 + 0.5),
        (LSP(2), math.log(3.5 * 2 * 1.25)),
        (TNN(1), 2.5),
        (SCAD(3), 2 + (-4 + 12 - 1) / 4 + 0.5),
        (MCP(4), 2 + (2 - 4 / 8) + (0.5 - 0.25 / 8)),
    ],
    ids=repr,
)
def test_values_equal_the_formulas(regularizer, expected):
    assert float(regularizer.value(torch.tensor([5, 2, 0.5]))) == pytest.approx(expected)


@pytest.mark.parametrize("step", [0.05, 0.5, 2.0, 6.0])
@pytest.mark.parametrize("regularizer", SHAPES, ids=repr)
def test_prox_is_as_good_as_a_brute_force_search(regularizer, step):
    values = torch.from_numpy(np.random.default_rng(0).uniform(0, 9, 60))
    grid = torch.linspace(0, 9, 4001, dtype=torch.float64)[:, None]

    def cost(points):
        return (points - values).square() / 2 + step * regularizer.pointwise(points)

    assert (cost(regularizer.prox(values, step)) <= cost(grid).min(0).values + 1e-12).all()


def test_tnn_spares_the_largest_values():
    assert TNN(2).prox(torch.tensor([5, 0.75, 0.5, 0.125]), 0.25).tolist() == [5, 0.75, 0.25, 0]


@pytest.mark.parametrize("regularizer", [*SHAPES, TNN(2)], ids=repr)
def test_slopes_equal_autograd_and_start_at_the_strength(regularizer):
    penalty = Penalty(regularizer, strength=0.7, unit=3.0)
    values = torch.linspace(20, 1e-9, 37, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(penalty.value(values), values)
    torch.testing.assert_close(penalty.derivative(values.detach()), gradient)
    assert float(gradient[-1]) == pytest.approx(0.7)


@pytest.mark.parametrize(("kind", "theta"), [(LSP, 0), (CappedL1, -1), (SCAD, 1), (MCP, math.nan), (TNN, 1.5)])
def test_a_theta_out_of_range_is_refused(kind, theta):
    with pytest.raises((ValueError, TypeError), match=f"{kind.__name__}'s theta must be"):
        kind(theta)
