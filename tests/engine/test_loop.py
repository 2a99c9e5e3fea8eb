"""Limits, callbacks and statuses, through `complete`."""

import itertools
from dataclasses import replace

import pytest
import torch

import tensorcomp as tc
from planted import planted

CASE = planted()


@pytest.mark.parametrize("strength", [None, 0.1])
@pytest.mark.parametrize("max_iter", [1, 7])
def test_running_out_of_iterations_warns(max_iter, strength):
    with pytest.warns(tc.ConvergenceWarning, match=f"NORT did not converge within max_iter={max_iter}"):
        summary = tc.complete(CASE.data, tc.NORT(max_iter=max_iter, strength=strength)).summary
    assert (summary.status, summary.iterations) == ("max_iter", max_iter)


def test_the_time_limit_returns_the_best_so_far(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("tensorcomp.support.clock.read_clock", lambda: clock[0])
    model = tc.complete(CASE.data, tc.ADMM(), time_limit=70, progress=lambda _: clock.append(clock.pop() + 1))
    assert (model.summary.status, model.summary.iterations) == ("time_limit", 70)
    assert CASE.error(model) < 0.5


def test_a_callback_sees_each_iteration_and_can_stop_the_fit():
    records = []

    def watch(record):
        records.append(record)
        if record.iteration == 4:
            raise StopIteration

    summary = tc.complete(CASE.data, tc.NORT(), progress=watch).summary
    assert (summary.status, summary.history) == ("stopped", tuple(records))
    assert [record.iteration for record in records] == [1, 2, 3, 4]


def test_progress_true_prints_a_line_an_iteration(capsys):
    model = tc.complete(CASE.data, tc.CoreNORT(), progress=True)
    assert len(capsys.readouterr().err.splitlines()) == model.summary.iterations


def test_an_overflow_keeps_the_last_finite_iterate():
    class Overflowing(tc.CoreNORT):
        steps = itertools.count()

        def step(self, problem, state):
            state = super().step(problem, state)
            return state if next(self.steps) < 3 else replace(state, predicted=state.predicted * torch.inf)

    with pytest.warns(tc.ConvergenceWarning, match="overflowed"):
        model = tc.complete(CASE.data, Overflowing())
    assert (model.summary.status, model.summary.iterations) == ("diverged", 3)
    assert model.summary.train_error < 0.6


def test_the_strength_only_falls_and_the_last_fit_has_every_entry():
    history = tc.complete(CASE.data, tc.CoreNORT()).summary.history
    search = [record.strength for record in history if record.phase == "search"]
    assert search == sorted(search, reverse=True)
    assert (history[-1].phase, history[-1].valid_error) == ("fit", None)


def test_the_reported_strength_repeats_the_fit():
    searched = tc.complete(CASE.data, tc.CoreNORT())
    repeated = tc.complete(CASE.data, tc.CoreNORT(strength=searched.summary.settings["strength"]))
    torch.testing.assert_close(repeated.to_dense(), searched.to_dense(), atol=5e-3, rtol=0)


def test_validation_entries_stop_a_fit_that_gets_worse():
    case = planted((30, 25), noise=0.5)
    valid = tc.Observations.from_dense(case.truth, ~case.seen)
    stopped, unchecked = (tc.complete(case.data, tc.NORT(strength=0.05), part) for part in (valid, None))
    assert stopped.summary.status == "early_stop"
    assert case.error(stopped) < 0.9 * case.error(unchecked)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"solver": tc.NORT}, TypeError, r"solver must be an object such as tensorcomp.CoreNORT\(\)"),
        ({"solver": tc.NORT(strength=0)}, ValueError, "strength must be finite and above 0, got 0"),
        ({"solver": tc.NORT(max_rank=2.5)}, TypeError, "max_rank must be an integer"),
        ({"solver": tc.NORT(max_iter=0)}, ValueError, "max_iter must be at least 1"),
        ({"solver": tc.NORT(loss="square")}, TypeError, "loss must be an object"),
        ({"valid": CASE.array[:5]}, ValueError, "valid must have the data's shape"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"dtype": torch.float16}, ValueError, "dtype"),
    ],
)
def test_wrong_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        tc.complete(CASE.data, **options)
