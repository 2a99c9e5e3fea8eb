"""The shares stay near the usual blend until the held-out entries tell the methods apart."""

import numpy as np
import torch

from planted import generator
from tensorcomp.selection.blend import choose_shares, count_deciding

USUAL = {"usual": 1.0}


def choose_rival_share(count, rival_error, seed, usual=USUAL, block=1):
    """Both methods predict zeros, with errors that are the same throughout a block."""
    errors = torch.randn(2, count // block, generator=generator(seed)).repeat_interleave(block, 1)
    predictions = {"usual": errors[0], "rival": rival_error * errors[1]}
    blocks = torch.arange(count) // block
    shares = choose_shares(predictions, torch.square, torch.tensor(9.0), 10.0, generator(), blocks, usual)
    return shares.get("rival", 0.0)


def test_few_entries_move_the_shares_less_than_without_a_usual_blend():
    wary, free = ([choose_rival_share(6, 1.5, seed, usual) for seed in range(20)] for usual in (USUAL, {}))
    assert np.mean(wary) < 0.8 * np.mean(free)
    assert max(wary) < max(free)


def test_many_entries_give_the_best_shares():
    assert abs(choose_rival_share(3000, 0.5, 0) - 1 / (1 + 0.5**2)) < 0.06


def test_a_usual_blend_that_errs_many_times_as_much_is_left_on_few_entries():
    assert min(choose_rival_share(12, 0.02, seed) for seed in range(10)) > 0.9


def test_entries_that_err_together_count_as_one():
    alone, together = (choose_rival_share(6 * block, 1.0, 0, block=block) for block in (1, 50))
    assert abs(alone - together) < 0.1


def test_normal_errors_all_count_and_one_large_error_leaves_few():
    squares = torch.randn(4000, generator=generator()).square()
    assert count_deciding(squares) > 3600
    squares[0] = 1e6
    assert count_deciding(squares) < 4
