"""Losses that give only their values: those of a user, and those of torch.nn."""

import numpy as np
import pytest
import torch
from torch import nn

import tensorcomp as tc
from planted import planted, rms
from tensorcomp.losses.adapted import RoundedLoss

CASE = planted((20, 18, 16), noise=0.3)


class Pinball(tc.extend.Loss):
    def __init__(self, level=0.9):
        self.level = level

    def pointwise(self, predicted, values):
        return torch.maximum(self.level * (values - predicted), (self.level - 1) * (values - predicted))


class Quartic(tc.extend.Loss):
    def pointwise(self, predicted, values):
        return 50 * (predicted - values) ** 4


class Counts(tc.extend.Loss):
    link = tc.extend.LogLink()

    def pointwise(self, predicted, values):
        return predicted.exp() - values * predicted


@pytest.mark.parametrize("loss", [Pinball(), Quartic()], ids=repr)
def test_the_rounded_loss_is_continuous_and_has_its_derivative(loss):
    rounded, predicted = RoundedLoss(loss, 0.5), torch.linspace(-1, 1, 4001, dtype=torch.float64)
    values = torch.full_like(predicted, 0.1)
    slopes = rounded.derivative(predicted, values)
    differences = rounded.pointwise(predicted, values).diff() / predicted.diff()
    torch.testing.assert_close(differences, (slopes[1:] + slopes[:-1]) / 2, atol=2e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tc.Auto, tc.VariationalCP, tc.CoreNORT, tc.GCG])
def test_a_pinball_loss_gives_a_quantile(kind):
    model = kind(loss=Pinball(0.8))(CASE.array)
    fresh = CASE.truth + 0.3 * np.random.default_rng(1).standard_normal(CASE.truth.shape)
    assert 0.68 < (fresh < model.to_dense().numpy())[~CASE.seen].mean() < 0.86


@pytest.mark.parametrize("loss", [Quartic(), nn.L1Loss(), nn.HuberLoss(delta=20.0)], ids=repr)
@pytest.mark.parametrize("kind", [tc.VariationalCP, tc.CoreNORT, tc.GCG])
def test_a_symmetric_loss_recovers_the_tensor(kind, loss):
    model = kind(loss=loss, tol=1e-3, max_rank=6)(100 * CASE.array + 5000)
    assert rms((model.to_dense().numpy() - 5000) / 100 - CASE.truth) < 0.17


def test_the_absolute_loss_ignores_spikes_states_the_mae_and_goes_on_from_a_file(tmp_path):
    rng = np.random.default_rng(0)
    spikes = 20 * (rng.random(CASE.truth.shape) < 0.05)
    model = tc.Auto(loss=nn.L1Loss())(CASE.array + spikes)
    assert CASE.error(model) < 0.15
    assert model.summary.expected_error == pytest.approx(0.05 * 20 + 0.25, rel=0.35)
    model.save(tmp_path / "model")
    assert CASE.error(tc.complete(CASE.array + spikes[::-1], start=tc.load(tmp_path / "model"))) < 0.15


def test_a_module_has_its_threshold_in_the_units_of_the_data():
    spiked = 1000 * (CASE.array + 20 * (np.random.default_rng(0).random(CASE.truth.shape) < 0.05))
    tight, loose = (tc.VariationalCP(loss=nn.HuberLoss(delta=delta))(spiked) for delta in (300.0, 1e6))
    assert (
        rms(tight.to_dense().numpy() / 1000 - CASE.truth)
        < 0.15
        < 0.5
        < rms(loose.to_dense().numpy() / 1000 - CASE.truth)
    )


@pytest.mark.parametrize("loss", [Counts(), nn.PoissonNLLLoss()], ids=["own", "torch"])
def test_a_likelihood_of_counts_recovers_the_rates(loss):
    rates = 5 * np.exp(0.4 * CASE.truth.clip(-4, 4))
    counts = np.where(CASE.seen, np.random.default_rng(0).poisson(rates), np.nan)
    assert rms(tc.Auto(loss=loss)(counts).to_dense().numpy() - rates) < 0.4 * rates.std()


def test_the_modules_that_equal_a_built_in_loss_become_it():
    assert tc.CoreNORT(loss=nn.MSELoss()).loss == tc.losses.Square()
    assert tc.Auto(loss=nn.BCEWithLogitsLoss()).loss == tc.losses.Logistic()


@pytest.mark.parametrize("module", [nn.CrossEntropyLoss(), nn.TripletMarginLoss(), nn.BCELoss(torch.ones(2))])
def test_a_module_that_is_not_elementwise_is_refused(module):
    with pytest.raises((TypeError, ValueError), match=type(module).__name__):
        tc.CoreNORT(loss=module)
