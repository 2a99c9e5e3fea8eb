"""Positive-only data: the row solves against dense least squares, and planted tastes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from tensorcomp.losses import Implicit
from tensorcomp.models.forms import CP
from tensorcomp.structures.implicit.structure import list_positives
from tensorcomp.structures.implicit.weak_zeros import WeakZeros

QUICK = tc.Auto(effort=0.1)


def shop(users=150, items=80, kinds=4):
    """Each buys eight things, mostly of one kind; and one more, which is held back."""
    rng = np.random.default_rng(0)
    bought, held = np.zeros((users, items), bool), np.zeros(users, int)
    for user in range(users):
        odds = np.where(np.arange(items) % kinds == user % kinds, 40.0, 1.0)
        held[user], *rest = rng.permutation(rng.choice(items, 9, replace=False, p=odds / odds.sum()))
        bought[user, rest] = True
    return bought, held


BOUGHT, HELD = shop()
LIST = tc.Observations(np.nonzero(BOUGHT), None, BOUGHT.shape)


def hit_rate(scores, users=slice(None)):
    """By popularity it is about 0.2."""
    top = np.argsort(np.where(BOUGHT[users], np.inf, -np.asarray(scores)), 1)[:, :15]
    return (top == HELD[users, None]).any(1).mean()


@pytest.fixture(scope="module")
def model():
    return tc.complete(LIST, QUICK)


@pytest.mark.parametrize("shape", [(7, 6), (5, 4, 6)])
def test_rows_and_objective_equal_dense_least_squares(shape, device):
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.5, shape).astype(float)
    factors = [torch.tensor(rng.normal(size=(size, 3))) for size in shape]
    data, zeros = list_positives(tc.Observations.from_dense(counts)).to(device), WeakZeros(0.3, 0.05)
    confidences = torch.tensor(np.log2(1 + counts / np.median(counts[counts > 0])))

    def objective(factors):
        dense = (
            CP(torch.ones(3).double(), tuple(factors))
            .differentiable_values(torch.tensor(np.indices(shape)).flatten(1))
            .view(shape)
        )
        total = (confidences * (dense - 1) ** 2).sum() + 0.3 * dense.square().sum()
        for mode, factor in enumerate(factors):
            listed = (confidences > 0).movedim(mode, 0).flatten(1)
            total = total + 0.05 * (listed.sum(1).double() + 0.3 * listed.shape[1]) @ factor.square().sum(1)
        return total / 2

    model = CP(torch.ones(3, device=device).double(), tuple(each.to(device) for each in factors))
    ours = Implicit().value(model.values(data.indices), data) + zeros.compute_penalty(data, model)
    assert float(ours) == pytest.approx(float(objective(factors)))
    for mode in range(len(shape)):
        solved = [each.cpu().clone().requires_grad_() for each in zeros.improve_factor(data, model, mode, 3).factors]
        assert torch.autograd.grad(objective(solved), solved[mode])[0].abs().max() < 1e-6


def test_a_list_with_no_values_gets_suggestions(model):
    assert hit_rate(model.to_dense()) > 0.8
    assert (model.summary.measure, model.summary.valid_auc > 0.8) == ("miss rate", True)
    assert "Ranking by popularity" in str(model.summary)


@pytest.mark.parametrize(
    ("data", "solver"),
    [
        (tc.Observations(np.nonzero(BOUGHT), np.full(BOUGHT.sum(), 5.0), BOUGHT.shape), QUICK),
        (np.where(BOUGHT, 1, np.nan), QUICK),
        (BOUGHT * np.random.default_rng(0).integers(1, 9, BOUGHT.shape), tc.Auto(effort=0.1, loss=Implicit())),
        (LIST, tc.VariationalCP(loss=Implicit(weight=0.5), max_rank=8)),
    ],
    ids=["equal values", "pivot table", "counts with zeros", "by name"],
)
def test_other_ways_to_say_it(data, solver):
    assert hit_rate(tc.complete(data, solver).to_dense()) > 0.8


def test_a_constant_array_with_gaps_is_still_that_constant():
    np.testing.assert_allclose(tc.complete(np.where(BOUGHT, 7, np.nan), QUICK).to_dense(), 7)


def test_a_third_mode_changes_the_suggestions():
    rng, (users, items, days) = np.random.default_rng(0), np.indices((40, 30, 4))
    liked = (users + days) % 3 == items % 3
    seen = liked & (rng.random(liked.shape) < 0.4)
    scores = tc.complete(tc.Observations(np.nonzero(seen), None, seen.shape), tc.Auto(effort=0.25)).to_dense().numpy()
    assert tc.metrics.auc(scores[~seen], liked[~seen]) > 0.95


def test_new_users_are_folded_in_or_fitted_from_a_saved_model(tmp_path):
    tc.complete(np.where(BOUGHT, 1, np.nan)[:100], QUICK).save(tmp_path / "model")
    earlier, new = tc.load(tmp_path / "model"), slice(100, None)
    assert hit_rate(earlier.fold_in(BOUGHT[new] * 1.0).to_dense(), new) > 0.8
    assert hit_rate(tc.complete(LIST, start=earlier).to_dense()[new], new) > 0.8


def test_a_user_with_no_entry_gets_the_mean_scores():
    with pytest.warns(tc.DataWarning, match="no observation in 1"):
        scores = tc.complete(tc.Observations(np.nonzero(BOUGHT), None, (151, 80)), QUICK).to_dense()
    torch.testing.assert_close(scores[-1], scores[:-1].mean(0))


def test_the_seed_and_the_limits_hold(model):
    assert torch.equal(tc.complete(LIST, QUICK).to_dense(), model.to_dense())
    assert not torch.equal(tc.complete(LIST, QUICK, seed=1).to_dense(), model.to_dense())
    summary = tc.complete(LIST, QUICK, time_limit=1e-9).summary
    assert (summary.status, summary.iterations) == ("time_limit", 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda _: tc.complete(np.array([[1, -2.0], [0, 3]]), tc.Auto(loss=Implicit())),
            r"must not be negative.*\(0, 1\)",
        ),
        (lambda _: tc.complete(np.zeros((3, 3)), tc.Auto(loss=Implicit())), "above zero"),
        (lambda _: tc.complete(LIST, tc.GCG(loss=Implicit())), "Auto and VariationalCP do"),
        (lambda _: tc.complete(LIST, tc.Auto(loss=Implicit(), root=True)), "no root"),
        (lambda _: Implicit(weight=0), "weight"),
        (lambda model: model.interval(LIST.indices), "no intervals"),
        (lambda model: model.draw(np.where(BOUGHT, 1, np.nan)), "no draws"),
    ],
)
def test_what_makes_no_sense_is_refused(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


@pytest.mark.parametrize("layout", ["names", "numbers", "with a one", "with a time", "repeats"])
def test_the_command_suggests_from_a_list(run, layout):
    rows = pd.DataFrame(np.argwhere(BOUGHT), columns=["customer", "product"])
    if layout != "numbers":
        rows = "n" + rows.astype(str)
    extra = {"with a one": {"bought": 1}, "with a time": {"timestamp": 1.7e9 + np.arange(len(rows))}}.get(layout, {})
    pd.concat([rows.assign(**extra), rows[: 99 * (layout == "repeats")]]).to_csv("sales.csv", index=False)
    printed = run("sales.csv", "solver.effort=0.1", "output=o", reporting=layout == "names")
    top = pd.read_csv("o/top.csv", dtype=str)
    users, items = (top[name].str.lstrip("n").astype(int) for name in ("customer", "product"))
    assert (len(top), printed.err) == (1500, "")
    assert not BOUGHT[users, items].any()
    assert (HELD[users] == items).sum() > 0.6 * len(HELD)
    assert json.loads(Path("o/metrics.json").read_text())["valid_miss_rate"] < 0.7
