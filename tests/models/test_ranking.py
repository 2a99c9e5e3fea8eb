"""`top_k` against sorting the dense predictions."""

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from planted import QUICK, planted
from tensorcomp.models import ranking

SOLVERS = [tc.VariationalCP(), tc.CoreNORT(tol=0.1), tc.NORT(tol=0.1), tc.ADMM(tol=0.1), tc.Auto(effort=0.3)]


@pytest.mark.parametrize("shape", [(14, 205), (5, 4, 70)])
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
def test_the_best_unseen_columns_are_those_of_a_sort(solver, shape, monkeypatch):
    monkeypatch.setattr(ranking, "CPU_CELLS", 600)
    case = planted(shape, seen=0.6)
    model = solver(case.array + 3)
    rows = torch.ones(shape[:-1]).nonzero().flip(0).repeat(2, 1)
    for exclude, hidden in ((None, np.zeros(shape, bool)), (case.data, case.seen), (case.array, case.seen)):
        dense = model.to_dense().masked_fill(torch.from_numpy(hidden), -torch.inf)[tuple(rows.T)]
        scores, columns = model.top_k(rows.squeeze(1), k=3, exclude=exclude)
        torch.testing.assert_close(scores, dense.sort(descending=True).values[:, :3], atol=1e-4, rtol=0)
        torch.testing.assert_close(scores, dense.gather(1, columns), atol=1e-4, rtol=0)


def test_bounds_do_not_tie_the_order_and_a_full_row_is_padded():
    x = torch.outer(torch.arange(1.0, 7.0), torch.arange(1.0, 6.0))
    x[5, 2:] = torch.nan
    with pytest.warns(tc.DataWarning, match="outside"):
        model = tc.VariationalCP()(x, bounds=(0, 10))
    scores, columns = model.top_k([5, 0], k=4, exclude=x)
    assert columns.tolist() == [[4, 3, 2, -1], [-1] * 4]
    assert scores[0].tolist() == [10, 10, 10, -torch.inf]
    assert model.top_k([], k=2)[1].shape == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rows": [0, 1]}, "must have shape"),
        ({"rows": [[0, 1, 2], [0, 1, 2]]}, "Transpose"),
        ({"rows": [[14, 0]]}, "below the mode's size"),
        ({"rows": [[0, 0]], "k": 11}, "at most the number of columns"),
        ({"rows": [[0, 0]], "exclude": tc.Observations([[0], [0]], None, (2, 2))}, "exclude must have"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        tc.VariationalCP(max_rank=1)(planted().array).top_k(**arguments)


@pytest.mark.parametrize("seen", ["ratings.csv", "exclude=more.csv"])
def test_a_saved_model_passes_over_a_file_of_what_was_seen(run, seen):
    case = planted((20, 15))
    rows = [(f"u{user}", f"f{film}", case.array[user, film]) for user, film in np.argwhere(case.seen)]
    ratings = pd.DataFrame(rows, columns=["user", "film", "stars"])
    ratings.to_csv("ratings.csv", index=False)
    pd.DataFrame([("new", "f1", 1.0), *rows[::-1], rows[0]], columns=ratings.columns).to_csv("more.csv", index=False)
    run("ratings.csv", "top=3", "output=fit", QUICK)
    run("model=fit/model.safetensors", seen, "top=3", "output=asked")
    top = pd.read_csv("asked/top.csv")
    pd.testing.assert_frame_equal(top, pd.read_csv("fit/top.csv"))
    assert len(top) == 60
    assert top.merge(ratings).empty
