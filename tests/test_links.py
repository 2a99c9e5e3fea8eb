"""What every link promises."""

import math

import numpy as np
import pytest
import torch

import tensorcomp as tc
from tensorcomp.losses.counts import CountLink
from tensorcomp.losses.links import IdentityLink, Link, LogitLink, LogLink, RootLink
from tensorcomp.observations.splits import HeldOut
from tensorcomp.support.packing import pack, unpack

COUNTS = np.random.default_rng(0).poisson(20, (30, 20)).astype(float)
VALUES = {IdentityLink: COUNTS - 100, RootLink: COUNTS, LogLink: COUNTS, LogitLink: 1.0 * (COUNTS > 22)}
every_link = pytest.mark.parametrize("kind", VALUES, ids=lambda kind: kind.__name__)
SCORES = torch.linspace(-2, 2, 9, dtype=torch.float64)


def fitted(kind, gain=1.0):
    data = tc.Observations.from_dense(gain * VALUES[kind])
    link = kind().fit(data, centres_beyond=0.5)
    return data, link, link.encode_entries(data, torch.float64)


def test_every_link_of_the_package_is_tested():
    own = {kind for kind in Link.__subclasses__() if kind.__module__.startswith("tensorcomp")}
    assert own == {*VALUES, CountLink}  # its values are whole, so it has its own tests in test_counts.py


@every_link
def test_encoded_values_are_of_size_one_and_are_restored(kind):
    data, link, entries = fitted(kind)
    assert float(entries.values.square().mean()) == pytest.approx(1, abs=0.1)
    torch.testing.assert_close(link.restore(entries.values), data.values)


@pytest.mark.parametrize("kind", [IdentityLink, RootLink, LogLink])
def test_encoded_values_do_not_depend_on_the_units_and_errors_are_in_them(kind):
    data, link, entries = fitted(kind, gain=1e-9)
    torch.testing.assert_close(entries.values, fitted(kind)[2].values)
    scores = torch.linspace(-0.5, 0.5, data.count, dtype=torch.float64)
    loss = type("Own", (tc.losses.Square,), {"link": link})()
    expected = (link.mean(scores) - data.values).square().mean().sqrt()
    assert loss.measure_error(link, scores, entries) == pytest.approx(float(expected), rel=1e-9, abs=0)


@every_link
def test_the_constant_score_predicts_the_mean(kind):
    data, link, entries = fitted(kind)
    score = link.find_constant_score(entries)
    link = link.remove_bias(HeldOut(score.expand(data.count), entries))
    assert float(link.mean(score)) == pytest.approx(float(data.values.mean()), rel=5e-3)


@every_link
def test_the_mean_rises_with_the_score_and_stays_within_bounds(kind):
    link = fitted(kind)[1]
    means = link.mean(SCORES)
    assert (means.diff() > 0).all()
    low, high = float(means[2]), float(means[6])
    torch.testing.assert_close(link.with_bounds((low, high)).mean(SCORES), means.clamp(low, high))
    assert link.with_bounds((-math.inf, None)) == link


@every_link
def test_a_values_own_error_leads_back_to_it(kind):
    data, link, entries = fitted(kind)
    scores = SCORES.repeat(67)[: data.count]
    errors = link.measure_errors(scores, entries.values) * (data.values - link.decode(scores)).sign()
    torch.testing.assert_close(link.add_errors(scores, errors), data.values)


@every_link
def test_draws_are_values_that_could_be_observed(kind):
    data, link, _ = fitted(kind)
    normal = torch.randn(4000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    drawn = link.draw(torch.zeros_like(normal), normal, 0.1 * normal)
    torch.testing.assert_close(link.restore(link.encode(drawn, torch.float64)), drawn)
    assert float(drawn.mean()) == pytest.approx(float(data.values.mean()), rel=0.1)


@every_link
def test_least_squares_on_the_linearised_entries_finds_the_constant_score(kind):
    _, link, entries = fitted(kind)
    score = torch.tensor(1.5, dtype=torch.float64)
    for _ in range(60):
        squares = link.linearise(score.expand(entries.count), entries)
        weights = torch.ones_like(squares.values) if squares.weights is None else squares.weights
        score = weights @ squares.values / weights.sum()
    assert float(link.expect(score)) == pytest.approx(float(entries.values.mean()), abs=1e-6)


@every_link
def test_a_link_comes_back_from_its_layout(kind):
    link = fitted(kind)[1].with_bounds((0, None))
    assert unpack(*pack(link)) == link
