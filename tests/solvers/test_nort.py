"""The three solvers of NORT's objective, against a dense reference and against each other."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, iterates, planted, rms
from reference import proximal_average, unfold
from tensorcomp.engine.loop import Loop, StoppingRule
from tensorcomp.engine.monitor import Monitor
from tensorcomp.engine.problem import Problem
from tensorcomp.regularizers import LSP, MCP, SCAD, TNN, CappedL1, Nuclear, Penalty

OVERLAPPED = [tc.NORT, tc.CoreNORT, tc.ADMM]
REGULARIZERS = [Nuclear(), CappedL1(), LSP(), TNN(1), SCAD(), MCP()]


def dense_iterates(case, regularizer, strength, shares, momentum):
    penalty = Penalty(regularizer, strength, strength / case.seen.mean())
    observed, mask = torch.from_numpy(np.nan_to_num(case.array)), torch.from_numpy(case.seen)
    return proximal_average(observed, mask, penalty, shares, momentum)


@pytest.mark.parametrize("momentum", [True, False])
@pytest.mark.parametrize(
    ("shape", "regularizer", "shares"),
    [
        ((9, 8, 7), LSP(), {0: 1 / 3, 1: 1 / 3, 2: 1 / 3}),
        ((30, 4, 5), Nuclear(), {2: 0.25, 0: 0.75}),
        ((5, 6, 4, 7), SCAD(), {0: 0.1, 1: 0.2, 2: 0.3, 3: 0.4}),
        ((4, 3, 5, 4, 3), CappedL1(), dict.fromkeys(range(5), 0.2)),
        ((4, 3, 5, 4, 3), TNN(1), {1: 0.5, 3: 0.5}),
    ],
)
def test_iterates_equal_the_dense_proximal_average(shape, regularizer, shares, momentum, device):
    case = planted(shape)
    options = {"modes": list(shares), "mode_weights": list(shares.values()), "momentum": momentum}
    ours = iterates(
        tc.NORT(regularizer=regularizer, probes=30, **options), Problem(case.data.to(device), 2.0, generator()), 12
    )
    for iterate, expected in zip(ours, dense_iterates(case, regularizer, 2.0, shares, momentum), strict=False):
        torch.testing.assert_close(iterate.cpu(), expected, atol=1e-7, rtol=0)
    assert len(ours) == 12


def test_a_thin_subspace_gives_the_dense_iterates_when_it_has_converged():
    case, shares = planted((24, 22, 20)), dict.fromkeys(range(3), 1 / 3)
    ours = iterates(tc.NORT(regularizer=LSP(), probes=3, power_steps=25), Problem(case.data, 22.0, generator()), 6)
    for iterate, expected in zip(ours, dense_iterates(case, LSP(), 22.0, shares, True), strict=False):
        torch.testing.assert_close(iterate, expected, atol=1e-6, rtol=0)
    assert ours[-1].norm() > 10


def test_one_power_step_reaches_the_dense_fixed_point():
    case, shares = planted((24, 22, 20)), dict.fromkeys(range(3), 1 / 3)
    ours = iterates(tc.NORT(regularizer=LSP()), Problem(case.data, 8.0, generator()), 60)
    *_, (last, expected) = zip(ours, dense_iterates(case, LSP(), 8.0, shares, False), strict=False)
    torch.testing.assert_close(last, expected, atol=1e-5, rtol=0)


def test_momentum_saves_iterations():
    data, fast, slow = planted((20, 20, 20), seen=0.15).data, Monitor(1000), Monitor(1000)
    for momentum, monitor in ((True, fast), (False, slow)):
        loop = Loop(tc.NORT(momentum=momentum), Problem(data, 4.0, generator()), None, monitor)
        assert loop.run(StoppingRule("fit", 1e-5)).status == "converged"
    assert len(fast.history) < 0.7 * len(slow.history)


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", REGULARIZERS, ids=repr)
@pytest.mark.parametrize("solver", OVERLAPPED)
def test_every_regularizer_recovers_a_planted_tensor(solver, regularizer):
    case = planted()
    bound = 0.2 if regularizer == Nuclear() else 0.04  # the convex penalty shrinks the signal too
    assert case.error(tc.complete(case.data, solver(regularizer=regularizer, strength=0.3, tol=1e-4))) < bound


@pytest.mark.parametrize(("modes", "weights"), [(None, None), ([0, 2], [3, 1])])
@pytest.mark.slow
def test_admm_and_core_nort_reach_the_same_convex_optimum(modes, weights):
    case = planted(noise=0.1)
    options = {"regularizer": Nuclear(), "strength": 3.0, "modes": modes, "mode_weights": weights, "tol": 1e-8}
    fits = [tc.complete(case.data, solver(**options), dtype=torch.float64) for solver in (tc.ADMM, tc.CoreNORT)]
    shares = {0: 0.75, 2: 0.25} if modes else dict.fromkeys(range(3), 1 / 3)

    def objective(model):
        tensor, observed = (array / rms(case.array[case.seen]) for array in (model.to_dense(), case.array))
        norms = sum(share * torch.linalg.matrix_norm(unfold(tensor, mode), "nuc") for mode, share in shares.items())
        return np.nansum((tensor.numpy() - observed) ** 2) / 2 + 3.0 * float(norms)

    assert objective(fits[1]) == pytest.approx(objective(fits[0]), rel=2e-3)
    assert fits[1].summary.history[-1].objective == pytest.approx(objective(fits[1]), rel=1e-6)


@pytest.mark.parametrize("solver", OVERLAPPED)
def test_a_full_matrix_gets_its_singular_values_soft_thresholded(solver):
    matrix = planted((15, 12), rank=3, seen=1, noise=0.05).array
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    expected = left * np.maximum(values - 2 * rms(matrix), 0) @ right
    model = tc.complete(matrix, solver(regularizer=Nuclear(), strength=2.0, tol=1e-12), dtype=torch.float64)
    np.testing.assert_allclose(model.to_dense(), expected, atol=1e-4)


@pytest.mark.parametrize("solver", OVERLAPPED)
def test_the_ranks_of_a_tucker_tensor_are_found(solver):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal(sizes) for sizes in ((20, 2), (18, 3), (16, 4))]
    truth = np.einsum("abc,ia,jb,kc->ijk", rng.standard_normal((2, 3, 4)), *factors)
    array = np.where(rng.random(truth.shape) < 0.5, truth + 0.05 * rng.standard_normal(truth.shape), np.nan)
    assert tc.complete(array, solver(regularizer=MCP())).ranks == (2, 3, 4)


def test_core_nort_never_raises_its_objective_at_a_fixed_rank():
    model = tc.complete(planted(noise=0.3).data, tc.CoreNORT(strength=1.0, max_rank=2, tol=1e-9), dtype=torch.float64)
    objectives = [record.objective for record in model.summary.history if record.phase == "fit"]
    assert len(objectives) > 2
    assert (np.diff(objectives) <= 1e-9).all()


def test_core_nort_grows_to_a_rank_far_above_its_first():
    case = planted((30, 30, 30), rank=11, seen=0.4)
    model = tc.complete(case.data, tc.CoreNORT())
    assert model.ranks == (11, 11, 11)
    assert case.error(model) < 0.01


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"modes": [0, 3]}, ValueError, "distinct modes from 0 to 2"),
        ({"modes": [1, 1]}, ValueError, "distinct modes"),
        ({"modes": []}, ValueError, "one or more"),
        ({"modes": 1}, TypeError, "modes must be a list"),
        ({"mode_weights": [1, 2]}, ValueError, "each of 3 modes"),
        ({"mode_weights": [1, 0, 1]}, ValueError, "above 0"),
        ({"regularizer": "lsp"}, TypeError, "regularizers.LSP"),
        ({"regularizer": LSP}, TypeError, "regularizers.LSP"),
    ],
)
def test_wrong_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        tc.complete(planted().data, tc.ADMM(**options))


@pytest.mark.parametrize("solver", [tc.NORT, tc.ADMM])
def test_a_tensor_too_large_for_the_method_is_refused_with_advice(solver):
    data = tc.Observations([[0, 1], [0, 1], [0, 1]], [1.0, 2.0], (10**6, 10**6, 10**6))
    with pytest.raises(ValueError, match=r"needs about .* GB.*CoreNORT"):
        tc.complete(data, solver())


def test_nort_adapts_to_a_lopsided_pattern_and_to_no_other():
    rng = np.random.default_rng(0)
    relations = np.minimum(rng.zipf(1.5, 4000), 200) - 1
    cells = np.unique([rng.integers(150, size=4000), relations, rng.integers(150, size=4000)], axis=1)
    links = tc.Observations(cells, rng.normal(size=cells.shape[1]), (150, 200, 150))
    adapted = tc.NORT().adapt_options(links)
    assert (adapted.modes, adapted.regularizer.theta < 0.03) == ([0, 2], True)
    given = tc.NORT(modes=[0, 1], regularizer=LSP(0.3))
    assert given.adapt_options(links).settings() == given.settings()
    assert tc.NORT().adapt_options(planted().data).settings() == tc.NORT().settings()
