"""A VariationalCP fit that has settled in a bad place starts over."""

from dataclasses import replace

import numpy as np
import pytest

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp.engine.loop import Loop
from tensorcomp.engine.monitor import Monitor
from tensorcomp.engine.problem import Problem
from tensorcomp.methods.variational import growth
from tensorcomp.observations.splits import hold_out_scattered


@pytest.fixture
def attempts(monkeypatch):
    """Each attempt takes the first number from this list, and has its held-out predictions moved by that."""
    moves, grow_rank = [], growth.grow_rank

    def spoiled(loop):
        move = moves.pop(0)
        for outcome in grow_rank(loop):
            yield outcome._replace(
                iterate=replace(outcome.iterate, held_out=outcome.iterate.held_out + move, error=None)
            )

    monkeypatch.setattr(growth, "grow_rank", spoiled)
    return moves


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_components_are_found_from_three_entries_a_parameter(seed):
    rng = np.random.default_rng(seed)
    truth = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 30, 2)))
    array = np.where(rng.random(truth.shape) < 0.022, rng.normal(truth, 0.02), np.nan)
    assert rms(tc.complete(array, tc.VariationalCP(), seed=seed).to_dense().numpy() - truth) < 0.05


@pytest.mark.parametrize(("moves", "left", "error"), [([0, 9], [9], 0), ([3, 0, 9], [9], 0), ([5, 2, 3, 4, 6], [], 2)])
def test_a_lost_fit_starts_over_and_the_best_attempt_is_kept(attempts, moves, left, error):
    attempts += moves
    train, held = hold_out_scattered(planted().data, generator())
    loop = Loop(tc.VariationalCP(), Problem(train, 0.0, generator()), held, Monitor(2000))
    *_, best = growth.grow_with_restarts(loop)
    assert attempts == left
    assert loop.measure_valid_error(best.iterate) == pytest.approx(error, abs=0.05)
    assert loop.iterate.state.form is best.iterate.state.form


def test_noise_that_two_attempts_agree_on_is_accepted(attempts):
    attempts += [0] * 5
    model = tc.complete(planted(noise=0.5, seen=0.8).array, tc.VariationalCP())
    assert len(attempts) == 3
    assert model.ranks == (2, 2, 2)
