"""Side graphs in the automatic choice and in `VariationalCP`, against a Gaussian process with the true covariance."""

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from planted import generator, rms
from tensorcomp.engine.problem import Problem
from tensorcomp.losses import Laplacian
from tensorcomp.methods import graph_kriging
from tensorcomp.methods.penalised.graph_options import GraphChoice

EMPTY = [3, 11, 12, 30, 41]
PLACES = np.random.default_rng(0).random((50, 2))
GRAPH = tc.graphs.from_features(PLACES)
SEEN = np.setdiff1d(range(50), EMPTY)


def field(reach, noise, count=150):
    """Draws at the places, and the error of the best prediction for the empty ones."""
    kernel = np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=2) / reach) + noise * np.eye(50)
    draws = np.linalg.cholesky(kernel) @ np.random.default_rng(1).standard_normal((50, count))
    best = kernel[EMPTY][:, SEEN] @ np.linalg.solve(kernel[SEEN][:, SEEN], draws[SEEN])
    return draws, rms(best - draws[EMPTY])


def without_stations(truth, gaps=0.0):
    array = np.where(np.random.default_rng(2).random(truth.shape) < gaps, np.nan, truth)
    array[EMPTY] = np.nan
    return array


def auto(graph=GRAPH, mode=0):
    return tc.Auto(loss=Laplacian({mode: graph}), effort=0.25, max_rank=6)


def test_each_variable_is_kriged_nearly_as_by_its_true_covariance():
    fields = [field(2.0, 0.001), field(0.2, 0.3)]
    truth = np.stack([draws for draws, _ in fields], 2)
    model = tc.complete(without_stations(truth), auto())
    errors = (model.to_dense().numpy() - truth)[EMPTY]
    for variable, (_, best) in enumerate(fields):
        assert rms(errors[..., variable]) < 1.04 * best
    assert model.summary.expected_error == pytest.approx(rms(errors), rel=0.15)
    cells = np.nonzero(np.isnan(without_stations(truth)))
    low, high = (end.numpy() for end in model.interval(cells))
    assert 0.84 < np.mean((low < truth[cells]) & (truth[cells] < high)) < 0.96


def test_leaving_out_equals_predicting_each_node_from_the_rest():
    shapes, scores = graph_kriging.build_covariance_shapes(GRAPH, "cpu"), torch.tensor(field(0.5, 0.1, 5)[0])
    weights, noises, every = torch.linspace(0.1, 1, len(shapes)).double(), torch.zeros(50).double(), torch.arange(50)
    whole = graph_kriging._condition_on_seen(shapes, every >= 0, scores, weights, noises)
    without = graph_kriging._condition_on_seen(shapes, every != 7, scores[every != 7], weights, noises[1:])
    torch.testing.assert_close(whole.left_out[7], scores[7] - without.fields[0])


@pytest.mark.parametrize("way", ["edges alone", "too many nodes", "other gaps"])
def test_empty_slices_follow_their_neighbours(way, monkeypatch, tmp_path):
    truth, best = field(1.0, 0.01)
    graph = tc.graphs.from_edges(GRAPH.ends, 50, GRAPH.lengths**-2) if way == "edges alone" else GRAPH
    if way == "too many nodes":
        monkeypatch.setattr(graph_kriging, "MOST_NODES", 10)
    tc.complete(without_stations(truth, 0.1 * (way == "other gaps")), auto(graph)).save(tmp_path / "model")
    assert rms((tc.load(tmp_path / "model").to_dense().numpy() - truth)[EMPTY]) < 1.4 * best < 0.5 * rms(truth)


def test_a_station_with_no_reading_in_a_table_of_series():
    truth, best = field(1.0, 0.01)
    frame = pd.DataFrame(20 + without_stations(truth, 0.02).T, pd.date_range("2024", periods=150)).add_prefix("s")
    assert rms((tc.complete(frame, auto(mode=1)).fill(frame).to_numpy().T - 20 - truth)[EMPTY]) < 1.2 * best


def thinly_seen():
    """A field of rank 2 that is smooth over the places, many of which have one reading or two."""
    rng = np.random.default_rng(0)
    truth = np.stack([np.sin(3 * PLACES[:, 0]), np.cos(3 * PLACES[:, 1])], 1) @ rng.standard_normal((2, 40))
    seen = rng.random(truth.shape) < np.where(np.arange(50) % 2, 0.6, 0.0)[:, None]
    seen[np.arange(50), rng.integers(40, size=50)] = True
    return truth, np.where(seen, rng.normal(truth, 0.2), np.nan)


def test_a_graph_helps_variational_cp_where_slices_have_few_entries():
    truth, array = thinly_seen()
    smooth, plain = (
        tc.complete(array, tc.VariationalCP(loss=loss)) for loss in (Laplacian({0: GRAPH}), tc.losses.Square())
    )
    assert rms(smooth.to_dense().numpy() - truth) < 0.7 * rms(plain.to_dense().numpy() - truth)
    assert tc.complete(array, auto()).summary.settings["blend"]["graph_prior"] > 0


def test_variational_cp_with_a_strong_graph_has_the_penalised_means():
    """With little noise the priors hardly count, so the gradient of the loss with its graph is nearly zero."""
    rng = np.random.default_rng(0)
    data = tc.Observations.from_dense(np.outer(1 + PLACES[:, 0], rng.standard_normal(200)))
    loss = Laplacian({0: GRAPH}, weight=0.5, decay=0, power=1)
    smoothing = GraphChoice.from_loss(loss).build_smoothing({0: torch.ones(50, dtype=torch.bool)}, data, 1.0)
    problem, solver = Problem(data, 0.0, generator(), smoothing=smoothing), tc.VariationalCP(max_rank=1)
    state = solver.grow(problem, solver.start(problem))
    for _ in range(60):
        state = solver.step(problem, state)
    expected = np.linalg.solve(
        np.eye(50) + 0.5 * GRAPH.build_laplacian(GRAPH.spacing).toarray(), data.values.view(50, 200).numpy()
    )
    assert rms(state.form.dense().numpy() - expected) < 0.05 * rms(data.values.view(50, 200).numpy() - expected)


def test_variational_cp_predicts_empty_slices_along_its_graph():
    truth = thinly_seen()[0]
    model = tc.complete(
        without_stations(np.random.default_rng(0).normal(truth, 0.05)), tc.VariationalCP(loss=Laplacian({0: GRAPH}))
    )
    assert rms((model.to_dense().numpy() - truth)[EMPTY]) < 0.25 * rms(truth)
