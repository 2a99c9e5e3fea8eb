"""Local kriging and the effects of pairs, against dense formulas and planted answers."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from sklearn.gaussian_process.kernels import RBF, Matern

import tensorcomp as tc
from tensorcomp.methods.kriging.scattered import Parameters, Scatter, condition_field
from tensorcomp.models.forms.fields import Sites
from tensorcomp.models.forms.tiles import Tiles
from tensorcomp.side.ordering import are_neighbours_alike, find_sheared_modes


def compute_dense_covariance(covariance, left, right):
    total = 0
    for number, kernel in enumerate([RBF(0.5**0.5), Matern(3**0.5), Matern(3**0.5)]):
        linear, shared = covariance.maps[number].numpy(), float(covariance.shared[number, 0])
        same = (left.labels == right.labels.T).numpy()
        distances = kernel(left.points.numpy() @ linear, right.points.numpy() @ linear)
        total = total + float(covariance.variances[number]) * distances * (shared + (1 - shared) * same)
    return total


@pytest.mark.parametrize(("size", "tolerance"), [(600, 1e-6), (300, 0.05)])
def test_the_field_is_the_mean_of_the_dense_process(size, tolerance):
    generator = torch.Generator().manual_seed(0)
    points = torch.rand(700, 2, generator=generator, dtype=torch.float64) * 3.5
    sites = Sites(points, torch.randint(2, (700, 1), generator=generator).int())
    known, asked = sites.take(torch.arange(600)), sites.take(torch.arange(600, 700))
    values = (2 * known.points).sin().prod(1) + 0.3 * known.labels[:, 0]
    entries = Scatter(known, values, 1 + torch.rand(600, generator=generator, dtype=torch.float64))
    parameters = Parameters.guess(entries)
    parameters = parameters._replace(shears=parameters.shears + 0.4)
    field = condition_field(entries, parameters, size, lambda: False)
    matrix = compute_dense_covariance(field.covariance, known, known) + np.diag(parameters.noise * entries.noises)
    expected = compute_dense_covariance(field.covariance, asked, known) @ np.linalg.solve(matrix, values.numpy())
    assert np.abs(field.evaluate([asked.points, asked.labels[:, 0]]).numpy() - expected).mean() < tolerance


@pytest.mark.parametrize("seed", range(5))
def test_each_point_is_in_the_tile_that_it_falls_into_and_no_tile_repeats_one(seed):
    generator = torch.Generator().manual_seed(seed)
    points = torch.randn(101 + 333 * seed, 1 + seed % 3, generator=generator) ** 3
    tiles = Tiles.build(points, 100)
    assert (tiles.members[tiles.find_leaves(points)] == torch.arange(len(points))[:, None]).any(1).all()
    assert (tiles.members.sort().values.diff() > 0).all()
    slots = tiles.group_points(points, 7)
    assert torch.equal(slots.members.flatten()[slots.places], torch.arange(len(points)))


def test_travelling_waves_are_told_from_a_plain_field_and_an_order_from_none():
    random = np.random.default_rng(0)
    field = ndimage.gaussian_filter(random.normal(size=(60, 200)), (6, 1.5), mode="wrap")
    waves = np.stack([np.roll(row, number) for number, row in enumerate(field)])
    plain, sheared = (tc.Observations.from_dense(each, random.random(each.shape) < 0.5) for each in (field, waves))
    assert find_sheared_modes(plain) is None
    assert find_sheared_modes(sheared) == (0, 1)
    assert are_neighbours_alike(plain, 0, torch.arange(60))
    assert not are_neighbours_alike(plain, 0, torch.tensor(random.permutation(60)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:mode . has no observation")
def test_effects_of_pairs_are_found_in_a_very_sparse_tensor(tmp_path):
    random = np.random.default_rng(0)
    pairs = random.integers(0, 300, (2, 600))
    chosen = random.integers(0, 600, 4000)
    indices, first = np.unique(np.vstack([pairs[:, chosen], random.integers(0, 300, 4000)]), axis=1, return_index=True)
    truth = random.normal(size=600)[chosen[first]]
    is_seen = random.random(len(truth)) < 0.85
    values = truth + 0.3 * random.normal(size=len(truth))
    data = tc.Observations(indices[:, is_seen], values[is_seen], (300, 300, 300))
    model = tc.complete(data, tc.Auto(blend={"pair_effects": 1}))
    model.save(tmp_path / "model.safetensors")
    predicted = tc.load(tmp_path / "model.safetensors").predict(indices[:, ~is_seen]).numpy()
    assert "pair_effects" in tc.complete(data).summary.settings["blend"]
    assert np.sqrt(np.mean((predicted - truth[~is_seen]) ** 2)) < 0.25
