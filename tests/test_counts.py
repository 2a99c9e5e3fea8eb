"""The likelihoods of counts, against SciPy's distributions and planted rates."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import tensorcomp as tc
from tensorcomp.losses import NegativeBinomial, Poisson
from tensorcomp.losses.counts import Rates, estimate_dispersion


def plant(level=3.0, dispersion=0.0, shape=(24, 20, 16), seed=0):
    random = np.random.default_rng(seed)
    rates = np.exp(0.6 * np.einsum("ir,jr,kr->ijk", *(random.uniform(-1.5, 1.5, (size, 2)) for size in shape)))
    rates *= level / rates.mean()
    counts = random.poisson(rates * (random.gamma(1 / dispersion, dispersion, shape) if dispersion else 1))
    return np.where(random.random(shape) < 0.6, counts, np.nan), counts, rates


@pytest.mark.parametrize("loss", [Poisson(0.5), NegativeBinomial(0.7, 0.5), Rates(0.0, 2.0), Rates(0.7, 2.0)])
def test_the_loss_is_scipys_likelihood_and_its_bound_has_its_slope(loss):
    scores = torch.linspace(0.1, 3, 30, dtype=torch.float64, requires_grad=True)
    counts = (torch.arange(30.0) * 7 % 11).double()
    means = (2 * scores if isinstance(loss, Rates) else (scores + 0.5).exp()).detach().numpy()

    def measure(means):
        if not getattr(loss, "dispersion", 0):
            return stats.poisson.logpmf(counts, means)
        return stats.nbinom.logpmf(counts, 1 / 0.7, 1 / (1 + 0.7 * means))

    losses = loss.pointwise(scores, counts)
    np.testing.assert_allclose(losses.detach(), measure(counts.numpy()) - measure(means), atol=1e-9)
    (slopes,), scores = torch.autograd.grad(losses.sum(), scores), scores.detach()
    bound = loss.majorise(scores, tc.Observations.from_dense(counts))
    torch.testing.assert_close(loss.derivative(scores, counts), slopes)
    torch.testing.assert_close(bound.weights * (scores - bound.values), slopes)


@pytest.mark.parametrize("dispersion", [0.05, 0.5, 4.0])
def test_the_dispersion_is_estimated(dispersion):
    _, counts, rates = plant(10, dispersion)
    found = estimate_dispersion(torch.from_numpy(rates).flatten(), torch.from_numpy(counts).flatten())
    assert found == pytest.approx(dispersion, rel=0.15)


@pytest.mark.parametrize("solver", [tc.Auto, tc.VariationalCP, tc.CoreNORT, tc.GCG])
@pytest.mark.parametrize(("loss", "level", "dispersion"), [(Poisson(), 300, 0), (NegativeBinomial(), 8, 0.2)])
def test_rates_are_found_and_intervals_and_draws_are_counts(solver, loss, level, dispersion, tmp_path):
    given, counts, rates = plant(level, dispersion)
    tc.complete(given, solver(loss=loss)).save(tmp_path / "model")
    model, gaps = tc.load(tmp_path / "model"), np.isnan(given)
    means = model.fill(given)[gaps]
    assert np.linalg.norm(means - rates[gaps]) < (0.3 if dispersion else 0.03) * np.linalg.norm(rates[gaps])
    deviance = 2 * np.mean(stats.poisson.logpmf(counts[gaps], counts[gaps]) - stats.poisson.logpmf(counts[gaps], means))
    assert (model.summary.measure, model.summary.valid_error) == ("deviance", pytest.approx(deviance, rel=0.25))

    low, high = (end.numpy() for end in model.interval(gaps.nonzero(), 0.9))
    drawn = model.draw(given, 1)[0][gaps]
    assert all((each == np.abs(each.round())).all() for each in (low, high, drawn))
    assert 0.86 < np.mean((low <= counts[gaps]) & (counts[gaps] <= high)) < 0.97
    assert np.mean((drawn - means) ** 2) == pytest.approx(np.mean((counts[gaps] - means) ** 2), rel=0.4)


def test_auto_takes_the_likelihood_where_it_wins_and_still_states_an_rmse():
    given, counts, _ = plant(30)
    model, gaps = tc.complete(given), np.isnan(given)
    assert "log link" in str(model.summary)
    assert model.summary.valid_error == pytest.approx(
        np.sqrt(np.mean((model.fill(given) - counts)[gaps] ** 2)), rel=0.2
    )
    more = np.where(np.random.default_rng(1).random(given.shape) < 0.3, counts, given)
    for solver in (None, tc.Auto(), tc.GCG()):
        later = tc.complete(more, solver, start=model)
        assert np.abs(later.to_dense().numpy() - counts).mean() < 8


@pytest.mark.filterwarnings("ignore:mode 0 has no observation")
@pytest.mark.parametrize("kind", ["sums", "series", "frame"])
def test_no_draw_of_counts_is_negative_or_a_fraction_whatever_fitted_them(kind):
    random = np.random.default_rng(0)
    rates = np.einsum("ir,jr,kr->ijk", *(random.gamma(0.7, size=(size, 2)) for size in (20, 15, 10)))
    if kind != "sums":
        rates = (1 + np.sin(np.arange(200) / 9))[:, None] * [1, 2, 0.5]
    given = np.where(random.random(rates.shape) < 0.7, random.poisson(rates), np.nan)
    given = pd.DataFrame(given) if kind == "frame" else given
    model = tc.complete(given)
    for each in (model.draw(given, 1)[0], *model.interval(np.isnan(np.asarray(given)).nonzero())):
        assert (np.asarray(each) == np.abs(np.asarray(each).round())).all()


def test_new_slices_of_counts_are_folded_in():
    given, _, rates = plant(30)
    folded = tc.complete(given[:20], tc.VariationalCP(loss=Poisson())).fold_in(given[20:])
    assert np.linalg.norm(folded.to_dense() - torch.from_numpy(rates[20:])) < 0.1 * np.linalg.norm(rates[20:])


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"counts must not be negative, but entry 1 at \(0, 1\) has -2"):
        tc.complete([[1, -2], [3, 4]], tc.Auto(loss=Poisson()))
    with pytest.raises(ValueError, match="NORT takes no likelihood of counts"):
        tc.complete([[1, 2], [3, 4]], tc.NORT(loss=Poisson()))
    with pytest.raises(ValueError, match="dispersion must be finite and above 0"):
        NegativeBinomial(0)
