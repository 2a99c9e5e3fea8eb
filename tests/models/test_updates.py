"""Intervals, new slices and warm starts, for every kind of model."""

import functools

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import SOLVERS, planted, rms, suited

KINDS = {solver.__name__: functools.partial(solver, tol=1e-3) for solver in SOLVERS}
KINDS["Auto"] = functools.partial(tc.Auto, effort=0.1)


@functools.cache
def fitted(name):
    case = suited(getattr(tc, name), seen=0.7, noise=0.1)
    return case, tc.complete(case.array, KINDS[name]())


@pytest.mark.parametrize("name", KINDS)
def test_intervals_cover_new_measurements_at_their_level(name):
    case, model = fitted(name)
    indices = np.nonzero(~case.seen)
    measured = torch.tensor(np.random.default_rng(1).normal(case.truth[indices], 0.1, (20, len(indices[0]))))
    for level, slack in ((0.5, 0.12), (0.9, 0.07)):
        low, high = model.interval(indices, level)
        assert float(((low <= measured) & (measured <= high)).double().mean()) == pytest.approx(level, abs=slack)


@pytest.mark.parametrize("name", ["Auto", "FaNCL"])
def test_intervals_are_wider_where_there_are_fewer_data(name):
    array = planted((60, 50), noise=0.1).array
    array[0, 8:] = np.nan
    low, high = tc.complete(array, KINDS[name]()).interval(np.indices(array.shape).reshape(2, -1))
    widths = (high - low).view(array.shape).mean(1)
    assert widths[0] > 1.05 * widths[1:].median()


@pytest.mark.parametrize("level", [0, 1, 90])
def test_a_level_that_is_no_share_is_refused(level):
    with pytest.raises(ValueError, match="level"):
        fitted("Auto")[1].interval([[0], [0], [0]], level)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("mode", [0, 1])
def test_new_slices_are_completed_without_a_refit(name, mode):
    case, model = fitted(name)
    rng = np.random.default_rng(2)
    mixtures = rng.standard_normal((3, case.truth.shape[mode])) / np.sqrt(case.truth.shape[mode])
    truth = np.moveaxis(np.tensordot(mixtures, case.truth, (1, mode)), 0, mode)
    new = np.where(rng.random(truth.shape) < 0.4, truth, np.nan)
    assert rms(model.fold_in(new, mode).fill(new) - truth) < 0.1 * rms(truth)


def test_a_new_slice_with_no_entries_is_the_mean_slice_and_a_wrong_shape_is_refused():
    model = fitted("Auto")[1]
    blank = np.full((1, *model.shape[1:]), np.nan)
    np.testing.assert_allclose(model.fold_in(blank).to_dense()[0], model.to_dense().mean(0), atol=1e-5)
    with pytest.raises(ValueError, match="in all but mode 0"):
        model.fold_in(np.ones((2, 3, 4)))


@pytest.mark.parametrize("name", KINDS)
def test_a_warm_start_takes_in_more_entries_in_fewer_iterations(name):
    case, cold = fitted(name)
    fewer = np.where(suited(getattr(tc, name), seen=0.45).seen, case.array, np.nan)
    earlier = tc.complete(fewer, KINDS[name](), seed=1)
    warm = tc.complete(case.array, start=earlier)
    assert warm.summary.solver == name
    assert case.error(warm) < min(case.error(earlier), 1.3 * case.error(cold))
    assert warm.summary.iterations < cold.summary.iterations


@pytest.mark.parametrize("name", ["Auto", "CoreNORT", "ADMM", "GCG"])
def test_a_warm_start_may_add_slices(name):
    case, cold = fitted(name)
    warm = tc.complete(case.array, start=tc.complete(case.array[:11], KINDS[name]()))
    assert case.error(warm) < 1.5 * case.error(cold)
    with pytest.raises(ValueError, match="at least as large"):
        tc.complete(case.array[:5], start=cold)


@pytest.mark.parametrize("name", ["Auto", "GCG"])
def test_a_start_that_found_nothing_is_searched_anew(name):
    case = fitted(name)[0]
    nothing = tc.complete(np.ones(case.truth.shape), KINDS[name]())
    assert case.error(tc.complete(case.array, start=nothing)) < 0.05
