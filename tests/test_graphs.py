"""Graphs, and the Laplacian loss."""

import numpy as np
import pytest
import scipy.sparse
import torch

import tensorcomp as tc
from planted import generator, iterates, planted, rms
from reference import threshold
from tensorcomp import graphs
from tensorcomp.engine.problem import GraphOptions, Problem, Smoothing, build_roughness
from tensorcomp.losses import Laplacian
from tensorcomp.regularizers import LSP, Nuclear, Penalty

PATH = np.eye(4, k=1) + np.eye(4, k=-1)


def dense_laplacian(affinity):
    degrees = affinity.sum(1)
    return (np.diag(degrees) - affinity) / degrees.mean()


def chained(size):
    return torch.from_numpy(dense_laplacian(np.eye(size, k=1) + np.eye(size, k=-1)))


@pytest.mark.parametrize(
    "graph",
    [
        graphs.chain(4),
        graphs.from_affinity(PATH + 9 * np.eye(4)),
        graphs.from_affinity(scipy.sparse.csr_array(3 * PATH)),
        graphs.from_affinity(torch.tensor(PATH).to_sparse()),
        graphs.from_edges([[0, 1], [2, 1], [2, 3], [1, 0]], 4),
        graphs.from_edges(np.stack(PATH.nonzero()), 4, np.full(6, 2.0)),
    ],
)
def test_every_spelling_of_a_path_gives_its_laplacian(graph):
    np.testing.assert_allclose(graph.build_laplacian(None).toarray(), dense_laplacian(PATH))


def test_coordinates_give_great_circle_distances():
    graph = graphs.from_coordinates([0, 0, 90], [179.5, -179.5, 12])
    np.testing.assert_allclose(graph.lengths, [111.195, 10007.5, 10007.5], rtol=1e-4)


def test_features_join_the_nearest_by_an_exponential_kernel():
    expected = np.zeros((4, 4))
    expected[[0, 1, 2], [1, 2, 3]] = np.exp(-np.array([1, 2, 4]) / 2)
    found = graphs.from_features([0, 1, 3, 7], neighbours=1).build_laplacian(2.0).toarray()
    np.testing.assert_allclose(found, dense_laplacian(expected + expected.T))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Laplacian({0: np.ones((2, 3))}), "must be square"),
        (lambda: Laplacian({0: -PATH}), r"not be negative, but \[0, 1\] has -1"),
        (lambda: Laplacian({0: np.triu(PATH)}), r"symmetric, but \(0, 1\) is 1 and \(1, 0\) is 0"),
        (lambda: Laplacian({0: PATH * np.nan}), "finite"),
        (lambda: Laplacian({0: PATH}, power=3), "1 or 2"),
        (lambda: graphs.from_edges([[0, 1], [1, 0], [1, 2]], 3, [1, 2, 1]), "symmetric"),
        (lambda: graphs.from_edges([[0, 5]], 3), "index 5"),
        (lambda: graphs.from_coordinates([120, 121], [30, 31]), "swapped"),
        (lambda: tc.complete(planted().data, tc.NORT(loss=Laplacian({1: PATH}))), "4 nodes, but the mode has size 12"),
        (lambda: tc.complete(planted().data, tc.NORT(loss=Laplacian({3: PATH}))), "modes 0 to 2"),
    ],
)
def test_a_bad_graph_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def dense_loss(case, tensor, matrices):
    observed, mask = torch.from_numpy(np.nan_to_num(case.array)), torch.from_numpy(case.seen)
    unfolded = {mode: tensor.movedim(mode, 0).flatten(1) for mode in matrices}
    rough = sum(torch.trace(unfolded[mode].T @ matrix @ unfolded[mode]) for mode, matrix in matrices.items())
    return ((mask * (tensor - observed)).square().sum() + rough) / 2


def smoothed_problem(case, strength):
    shape, like = case.truth.shape, case.data.values
    options, every = GraphOptions(0.2, 0, 1, None), [torch.ones(size, dtype=torch.bool) for size in shape]
    terms = {mode: build_roughness(graphs.chain(shape[mode]), options, every[mode], 1.0, like) for mode in (0, 1)}
    return Problem(case.data, strength, generator(), smoothing=Smoothing(terms)), {
        mode: 0.2 * chained(shape[mode]) for mode in terms
    }


def test_norts_structured_step_equals_a_dense_one_by_autograd():
    case = planted((70, 4, 5))
    problem, matrices = smoothed_problem(case, 2.0)
    penalty, length = Penalty(LSP(), 2.0, problem.shrinkage), 1 / problem.lipschitz
    point = torch.zeros(case.truth.shape, dtype=torch.float64)
    for iterate in iterates(tc.NORT(regularizer=LSP(), momentum=False, probes=70), problem, 5):
        target = point - length * torch.func.grad(lambda tensor: dense_loss(case, tensor, matrices))(point)
        point = sum(threshold(target, mode, penalty, length) for mode in range(3)) / 3
        torch.testing.assert_close(iterate, point, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    "solver",
    [tc.CoreNORT(regularizer=Nuclear()), tc.FaNCL(regularizer=Nuclear()), tc.GCG(), tc.GCG(accelerated=False)],
    ids=["CoreNORT", "FaNCL", "GCG", "GCG by L-BFGS"],
)
def test_solvers_reach_the_dense_optimum_of_the_convex_problem(solver):
    case = planted((20, 15), noise=0.05)
    problem, matrices = smoothed_problem(case, 1.5)
    point, penalty = torch.zeros(case.truth.shape, dtype=torch.float64), Penalty(Nuclear(), 1.5, 1.0)
    for _ in range(200):
        gradient = torch.func.grad(lambda tensor: dense_loss(case, tensor, matrices))(point)
        point = threshold(point - gradient / 2, 0, penalty, 0.5)
    state = solver.start(problem)
    for iteration in range(40):
        state = solver.step(problem, (iteration % 8 == 0 and solver.grow(problem, state)) or state)
    expected = dense_loss(case, point, matrices) + 1.5 * torch.linalg.matrix_norm(point, "nuc")
    assert solver.objective(problem, state) == pytest.approx(float(expected), rel=2e-3)


def test_eliminating_empty_slices_leaves_the_least_roughness():
    seen, slices = torch.tensor([0, 1, 0, 0, 1, 1], dtype=torch.bool), torch.tensor([[1.0], [4], [2]]).double()
    term = build_roughness(graphs.chain(6), GraphOptions(1, 0, 1, None), seen, 1.0, slices)
    extended = term.extension @ slices
    assert extended.flatten().tolist() == pytest.approx([1, 1, 2, 3, 4, 2])
    torch.testing.assert_close(slices.T @ term.matrix @ slices, extended.T @ chained(6) @ extended)


@pytest.mark.parametrize("solver", [tc.NORT, tc.CoreNORT, tc.FaNCL, tc.GHOI, tc.GCG])
def test_empty_slices_are_predicted_from_their_neighbours(solver):
    rng = np.random.default_rng(0)
    truth = np.sin(np.linspace(0, 2 * np.pi, 30))[:, None] * np.kron(rng.standard_normal(6), rng.standard_normal(4))
    truth = truth if solver is tc.FaNCL else truth.reshape(30, 6, 4)
    array = np.where(rng.random(truth.shape) < 0.8, rng.normal(truth, 0.02), np.nan)
    array[[3, 10, 11, 20]] = np.nan
    loss = Laplacian({0: graphs.chain(30)}, weight=1e-4, decay=0, power=None if solver is tc.GCG else 2)
    model = tc.complete(array, solver(loss=loss, tol=1e-4, max_rank=5))
    assert rms((model.to_dense().numpy() - truth)[[3, 10, 11, 20]]) < 0.03
    assert model.summary.settings["graphs"]["0"]["power"] == 2
