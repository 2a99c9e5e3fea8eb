"""The losses of single entries: their mathematics, and what they do for a fit."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, planted, rms, suited
from tensorcomp.losses import CappedL1, Huber, Laplacian, Logistic, Square
from tensorcomp.observations import weigh
from tensorcomp.regularizers import LSP, MCP, SCAD, TNN, Nuclear

LOSSES = [Square(), Logistic(0.3), Huber(scale=0.5), CappedL1(scale=0.5, cap=4)]
GENERAL = [tc.NORT, tc.CoreNORT, tc.FaNCL, tc.GCG]


def entries():
    noise = torch.randn(3, 200, generator=generator(), dtype=torch.float64)
    return tc.Observations([range(200), [0] * 200], noise[0].sign(), (200, 1), noise[1].exp()), 2 * noise[2]


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_gradients_equal_autograd(loss):
    data, predicted = entries()
    (expected,) = torch.autograd.grad(loss.value(predicted.requires_grad_(), data), predicted)
    torch.testing.assert_close(loss.gradient(predicted.detach(), data), expected)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_the_least_squares_bound_touches_the_loss_and_lies_above_it(loss):
    data, predicted = entries()
    bound = loss.majorise(predicted, data)
    torch.testing.assert_close(Square().gradient(predicted, bound), loss.gradient(predicted, data))
    for move in (-5, -0.3, 0.3, 5):
        rise, allowed = (
            weigh(each.pointwise(predicted + move, part.values) - each.pointwise(predicted, part.values), part)
            for each, part in ((loss, data), (Square(), bound))
        )
        assert (rise <= allowed + 1e-9).all()


def test_the_log_loss_is_stable_for_large_scores():
    data, scores = tc.Observations([[0, 1], [0, 0]], np.float32([1, -1]), (2, 1)), torch.tensor([1e4, 1e4])
    assert Logistic().pointwise(scores, data.values).tolist() == [0, 1e4]
    assert Logistic().gradient(scores, data).tolist() == [0, 1]
    assert Logistic().majorise(scores, data).values.isfinite().all()


def labelled(solver):
    case = planted((70, 60) if solver is tc.FaNCL else (18, 16, 14), rank=1)
    chances = 1 / (1 + np.exp(-4 * case.truth))
    return case.seen, chances, np.random.default_rng(1).random(chances.shape) < chances


@pytest.mark.parametrize("solver", GENERAL)
def test_the_log_loss_gives_calibrated_probabilities(solver):
    seen, chances, labels = labelled(solver)
    model = tc.complete(tc.Observations.from_dense(labels, seen), solver(loss=Logistic()))
    assert rms(model.to_dense().numpy() - chances) < 0.1
    assert model.summary.valid_auc == pytest.approx(tc.metrics.auc(chances, labels), abs=0.06)
    assert model.summary.train_error == pytest.approx(
        tc.metrics.log_loss(model.to_dense()[seen], labels[seen]), rel=1e-4
    )


def test_every_spelling_of_the_labels_gives_the_same_model():
    seen, _, labels = labelled(tc.CoreNORT)
    spellings = labels, np.uint8(labels), np.float32(labels * 2 - 1)
    fits = [tc.complete(tc.Observations.from_dense(each, seen), tc.CoreNORT(loss=Logistic())) for each in spellings]
    assert all(torch.equal(fit.to_dense(), fits[0].to_dense()) for fit in fits)


@pytest.mark.parametrize(
    ("labels", "message"), [([0, 1, 2], "there is a 2"), ([-1, 0, 1], "0 beside -1"), ([1, 0.5, 0], "0.5")]
)
def test_other_labels_are_refused(labels, message):
    with pytest.raises(ValueError, match=f"labels must be.*{message}"):
        tc.complete(np.array([labels]), tc.GCG(loss=Logistic()))


@pytest.mark.parametrize("loss", [Huber(), CappedL1()], ids=repr)
@pytest.mark.parametrize("solver", GENERAL)
def test_robust_losses_ignore_outliers_and_name_them(solver, loss):
    case, rng = suited(solver, seen=0.8), np.random.default_rng(1)
    moves = rng.choice([-1, 0, 1], case.seen.shape, p=[0.05, 0.9, 0.05]) * rng.uniform(3, 1000, case.seen.shape)
    model = tc.complete(case.array + moves, solver(loss=loss))
    assert case.error(model) < 0.012
    assert (model.outliers(case.array + moves) != (case.seen & (moves != 0))).sum() <= 2


TABLE = [
    *(
        (solver, {"regularizer": each})
        for solver in (tc.NORT, tc.CoreNORT, tc.ADMM, tc.FaNCL)
        for each in (Nuclear(), tc.regularizers.CappedL1(), LSP(), TNN(1), SCAD(), MCP())
    ),
    *((solver, {}) for solver in (tc.GHOI, tc.GCG, tc.SymmetricGD, tc.VariationalCP)),
]


@pytest.mark.filterwarnings("ignore::tensorcomp.ConvergenceWarning")
@pytest.mark.parametrize("name", ["Square", "Logistic", "Huber", "CappedL1", "Laplacian"])
@pytest.mark.parametrize(("solver", "options"), TABLE, ids=lambda value: getattr(value, "__name__", str(value)))
def test_every_cell_of_the_table_learns_or_is_refused(solver, options, name):
    case = suited(solver, rank=1, seen=0.8)
    graph = {0: tc.graphs.chain(len(case.truth))}
    loss = Laplacian(graph, weight=0.05, decay=0, power=1) if name == "Laplacian" else getattr(tc.losses, name)()
    data = tc.Observations.from_dense(case.array > 0 if name == "Logistic" else case.array, case.seen)
    configured = solver(loss=loss, max_iter=8, **options)
    if (solver is tc.SymmetricGD and name != "Square") or (solver is tc.ADMM and name == "Laplacian"):
        with pytest.raises(ValueError, match=r"takes .*CoreNORT"):
            tc.complete(data, configured)
        return
    configured.strength = None if solver in (tc.SymmetricGD, tc.VariationalCP) else 2.0
    predicted = tc.complete(data, configured).to_dense().numpy()
    assert tc.metrics.auc(predicted[~case.seen], case.truth[~case.seen] > 0) > 0.9
