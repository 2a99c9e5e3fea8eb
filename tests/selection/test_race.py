"""The race, the blend and the calibration by themselves, on methods whose errors are planted."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import torch

import tensorcomp as tc
from tensorcomp.engine.monitor import Monitor
from tensorcomp.losses.links import IdentityLink
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.models.forms import Dense
from tensorcomp.observations.splits import HeldOut, split_at_random
from tensorcomp.selection import blend, gating
from tensorcomp.selection.calibration import begin_calibration, calibrate
from tensorcomp.selection.folds import make_folds
from tensorcomp.selection.race import Race
from tensorcomp.structures.records.structure import Records
from tensorcomp.structures.tensor import PlainTensor

SHAPE = (1000, 10)


def noise(seed, shape=SHAPE):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


TRUTH = noise(0)
GAPS = noise(1) > 1
DATA = tc.Observations.from_dense(TRUTH, ~GAPS)


@dataclass(frozen=True, eq=False)
class Planted(Method):
    """The truth plus a fixed error. It lists the number of entries of each fit."""

    label: str
    error: torch.Tensor
    status: str = "converged"
    seconds: float = 0.0
    bases: tuple = ()
    fitted: list = field(default_factory=list)

    name = property(lambda self: self.label)
    builds_on = property(lambda self: self.bases)

    def cost(self, data):
        return self.seconds

    def fit(self, data, context):
        self.fitted.append(data.count)
        return Fit(Dense(TRUTH + self.error, SHAPE), self.status)


class Interpolating(Planted):
    interpolates = True


def run(*methods, shares=None, structure=None, time_limit=None):
    generator, structure = torch.Generator().manual_seed(0), structure or PlainTensor()
    monitor = Monitor(None, time_limit)
    context = Context(tc.losses.Square(), generator, None, 1.0, None, structure, 0, monitor, IdentityLink())
    return Race(methods, shares).run(DATA, make_folds(DATA, context)[0], context)


def test_independent_errors_are_averaged_and_only_the_methods_of_the_blend_are_refitted():
    methods = Planted("a", 0.2 * noise(2)), Planted("b", 0.2 * noise(3)), Planted("poor", 3 * noise(4))
    result = run(*methods)
    assert result.settings["blend"] == pytest.approx({"a": 0.5, "b": 0.5}, abs=0.1)
    assert float((result.form.dense() - TRUTH).std()) == pytest.approx(0.2 / 2**0.5, rel=0.05)
    assert [trial.valid_error for trial in result.trials] == pytest.approx([0.2, 0.2, 3], rel=0.1)
    assert [DATA.count in method.fitted for method in methods] == [True, True, False]
    torch.testing.assert_close(result.held_out.predicted, result.form.values(result.held_out.entries.indices))


def test_a_method_that_is_cut_short_or_too_dear_gets_no_share():
    methods = (
        Planted("a", noise(2) / 2),
        Planted("late", 0 * TRUTH, "time_limit"),
        Planted("dear", 0 * TRUTH, seconds=1e3),
    )
    assert [(trial.method, trial.share, trial.dropped) for trial in run(*methods).trials] == [
        ("a", 1.0, False),
        ("late", 0.0, True),
    ]


@pytest.mark.parametrize(("seconds", "raced"), [(0, ["a", "base", "built"]), (1e3, ["a"])])
def test_a_method_races_after_the_one_that_it_builds_on_and_only_if_that_did(seconds, raced):
    base = Planted("base", noise(3), seconds=seconds)
    result = run(Planted("a", noise(2)), Planted("built", noise(4), bases=(base,)), base)
    assert [trial.method for trial in result.trials] == raced


@pytest.mark.parametrize(("time_limit", "fits"), [(15, 1), (25, 2)])
def test_a_refit_that_cannot_end_in_time_is_not_begun(time_limit, fits, monkeypatch):
    class Slow(Planted):
        def fit(self, data, context):
            fit = super().fit(data, context)
            context.record(data, fit.form)
            return fit

    method = Slow("slow", noise(2) / 10)
    monkeypatch.setattr("tensorcomp.support.clock.read_clock", lambda: 10 * len(method.fitted))
    monkeypatch.setattr("tensorcomp.observations.splits.MOST_FOLDS", 1)
    run(method, time_limit=time_limit)
    assert len(method.fitted) == fits


def test_given_shares_are_kept_and_other_methods_are_not_fitted():
    methods = Planted("a", 0 * TRUTH), Planted("b", 1 + 0 * TRUTH), Planted("c", 0 * TRUTH)
    torch.testing.assert_close(run(*methods, shares={"a": 1, "b": 3}).form.dense(), TRUTH + 0.75)
    assert methods[2].fitted == []


def test_the_mean_wins_if_nothing_beats_it_and_there_is_no_evidence_of_structure():
    class Doubtful(Planted):
        def fit(self, data, context):
            return replace(super().fit(data, context), evidence=0.0)

    result = run(Doubtful("a", 2 * noise(2)))
    assert not result.found_structure
    torch.testing.assert_close(result.form.dense(), DATA.values.mean().expand(SHAPE))


def test_a_gate_gives_each_variable_to_the_method_that_is_good_at_it():
    left = torch.arange(10) < 5
    methods = Interpolating("left", noise(2) * (0.05 + ~left)), Interpolating("right", noise(3) * (0.05 + left))
    errors = run(*methods, structure=Records()).form.dense() - TRUTH
    assert errors[GAPS].std() < 0.15  # and even shares would leave 0.5
    assert errors[~GAPS].abs().max() < 1e-6


def test_the_sizes_of_errors_are_regressed_on_the_features_and_the_variables():
    features, variables = noise(2, (20_000, 2)), torch.arange(20_000) % 2
    errors = noise(3, (20_000,)) * (0.7 * features[:, 1] + 1.5 * variables).exp()
    held = gating.HeldGaps(features - torch.tensor([1.0, 0.0]), variables)
    slopes, levels = gating.regress_error_sizes(errors, held, Records().measure_gaps(DATA), torch.ones(2))
    assert [*slopes.tolist(), float(levels.diff())] == pytest.approx([0, 0.7, 1.5], abs=0.04)


def test_shares_follow_the_inverse_variances_of_independent_errors():
    errors = noise(2, (3, 20_000)) * torch.tensor([[1], [2**0.5], [30]])
    shares = blend.select_ensemble(errors, torch.square, torch.Generator().manual_seed(0))
    assert shares.tolist() == pytest.approx([2 / 3, 1 / 3, 0], abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_calibrated_intervals_cover_skewed_errors_in_quiet_and_noisy_columns_alike(seed):
    rng, sizes = np.random.default_rng(seed), np.geomspace(0.1, 3, 10)
    fitted, fresh = (torch.tensor(sizes * (rng.exponential(size=(2000, 10)) - 1)).float() for _ in range(2))
    data, form = tc.Observations.from_dense(fitted), Dense(torch.zeros(2000, 10), (1, 1))
    train, held = split_at_random(data, 4000, torch.Generator().manual_seed(seed))
    held_out = HeldOut(form.values(held.indices), held)
    calibration = calibrate(begin_calibration(train, None), form, IdentityLink(), train, held_out)
    for level in (0.5, 0.9, 0.99):
        reach = (calibration.compute_sizes(data.indices) * calibration.find_quantile(level)).view(2000, 10)
        covered = (fresh.abs() <= reach).float().mean(0)
        assert float(covered.mean()) == pytest.approx(level, abs=0.03)
        assert float((covered - level).abs().max()) < 0.12


def test_the_quantile_is_the_conformal_one_and_goes_on_beyond_the_sample():
    data = tc.Observations.from_dense(torch.arange(1.0, 20.0)[None])
    form = Dense(torch.zeros(1, 19), (0, 0))
    calibration = calibrate(
        begin_calibration(data, [torch.zeros(1), torch.zeros(19)]), form, IdentityLink(), data, None
    )
    assert [float(calibration.find_quantile(level)) for level in (0.5, 0.9, 0.95)] == [10, 18, 19]
    assert float(calibration.find_quantile(0.99)) == pytest.approx(19 * 2.5758 / 1.96, rel=1e-3)
