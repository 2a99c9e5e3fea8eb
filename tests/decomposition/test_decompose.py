"""Decompositions, against planted factors, SciPy's solvers and TensorLy's forms."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import nnls

import tensorcomp as tc
from benchmarks.components import measure_congruence
from tensorcomp.decomposition import diagnostics, solver
from tensorcomp.models.forms import CP


def plant(rank=3, shape=(16, 14, 12), noise=0.05, seen=0.5, seed=0, positive=False):
    random = np.random.default_rng(seed)
    factors = [(random.exponential if positive else random.normal)(size=(size, rank)) for size in shape]
    signal = CP(torch.ones(rank).double(), tuple(map(torch.from_numpy, factors))).dense().numpy()
    given = np.where(random.random(shape) < seen, random.normal(signal, noise * signal.std()), np.nan)
    return given, signal, factors


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "nonnegative"), [(1, False), (3, False), (4, True)])
def test_the_planted_rank_and_factors_are_found(rank, nonnegative):
    given, _, factors = plant(rank, positive=nonnegative)
    parts = tc.decompose(given, nonnegative=nonnegative)
    assert parts.rank == rank
    assert measure_congruence(parts.factors, factors) > 0.99
    assert [trial.is_supported for trial in parts.trials[rank - 1 :]] == [True, False, False]
    assert parts.trials[rank - 1].core_consistency > 95
    assert "chosen" in str(parts).splitlines()[rank]


def test_the_components_are_the_model_in_a_standard_form(device, tmp_path):
    given, signal, _ = plant()
    parts = tc.decompose(torch.from_numpy(given + 5 * signal.std()).to(device), 4)
    weights, factors = parts
    dense = CP(weights, factors).dense()
    assert (weights.diff() <= 0).all()
    torch.testing.assert_close(
        torch.stack([each.norm(dim=0) for each in factors]), torch.ones_like(weights).expand(3, 4)
    )
    torch.testing.assert_close(dense, parts.model.to_dense(), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(parts.to_tensorly().to_tensor(), dense.cpu(), atol=1e-9)
    assert parts.model.offset == 0
    parts.model.save(tmp_path / "model")
    torch.testing.assert_close(tc.load(tmp_path / "model").to_dense(), parts.model.to_dense().cpu())


def test_seeds_and_units_change_no_factor():
    given = plant()[0]
    first, second = tc.decompose(given, 3), tc.decompose(1e6 * given, 3, seed=5)
    for ours, theirs in zip(first.factors, second.factors, strict=True):
        torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=0)
    torch.testing.assert_close(first.weights * 1e6, second.weights, rtol=2e-3, atol=0)


@pytest.mark.parametrize("seed", range(5))
def test_the_standard_form_ignores_order_scale_and_signs(seed):
    generator = torch.Generator().manual_seed(seed)
    form = CP(torch.randn(3, generator=generator), tuple(torch.randn(7, 3, generator=generator) for _ in range(3)))
    gains = torch.randn(2, 3, generator=generator)
    scaled = form.factors[0] * gains[0], form.factors[1] * gains[1], form.factors[2] / gains.prod(0)
    ours, theirs = (
        diagnostics.standardise_components(each, ()) for each in (form, CP(form.weights, scaled).select([2, 0, 1]))
    )
    torch.testing.assert_close(ours.dense(), form.dense())
    torch.testing.assert_close(ours.factors, theirs.factors)


def test_a_matrix_gives_its_singular_triplets():
    given, _, _ = plant(3, (30, 12), seen=1)
    parts = tc.decompose(given)
    left, values, _ = np.linalg.svd(given)
    np.testing.assert_allclose(parts.weights, values[:3], rtol=1e-3)
    np.testing.assert_allclose(np.abs(parts.factors[0].numpy().T @ left[:, :3]), np.eye(3), atol=1e-2)
    assert parts.trials[2].core_consistency is None


def test_coordinate_descent_reaches_scipys_non_negative_least_squares():
    random = np.random.default_rng(0)
    designs, targets = torch.tensor(random.normal(size=(20, 15, 4))), torch.tensor(random.normal(size=(20, 15, 1)))
    rows = torch.zeros(20, 4).double()
    for _ in range(20):
        rows = solver.descend_coordinates(designs.mT @ designs, (designs.mT @ targets)[..., 0], rows)
    np.testing.assert_allclose(rows, [nnls(*pair)[0] for pair in zip(designs, targets[..., 0], strict=True)], atol=1e-8)


def test_only_the_named_modes_are_non_negative():
    _, _, factors = plant(2, positive=True)
    factors[1] -= 1
    parts = tc.decompose(np.einsum("ir,jr,kr->ijk", *factors), 2, nonnegative=[0, "mode 2"])
    assert [bool(each.min() >= 0) for each in parts.factors] == [True, False, True]
    assert measure_congruence(parts.factors, factors) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", [0, 0.3])
def test_counts_are_split_into_rates(dispersion):
    _, rates, factors = plant(2, (25, 20, 15), positive=True)
    random = np.random.default_rng(1)
    counts = random.poisson(2 * rates * (random.gamma(1 / dispersion, dispersion, rates.shape) if dispersion else 1))
    given = np.where(random.random(rates.shape) < 0.7, counts, np.nan)
    parts = tc.decompose(given, loss=tc.losses.NegativeBinomial() if dispersion else tc.losses.Poisson())
    assert parts.rank == 2
    assert measure_congruence(parts.factors, factors) > 0.96
    assert float(CP(*parts).dense().mean()) == pytest.approx(2 * rates.mean(), rel=0.05)
    (drawn,) = parts.model.draw(given, 1)
    assert (drawn == np.abs(drawn.round())).all()
    if dispersion:
        assert tc.VariationalCP(loss=parts.model.summary.settings["loss"]).loss.dispersion == pytest.approx(
            0.3, rel=0.25
        )


def test_a_robust_loss_ignores_spikes():
    given, _, factors = plant(2)
    given[np.random.default_rng(0).random(given.shape) < 0.02] = 40
    assert measure_congruence(tc.decompose(given, 2, loss=tc.losses.Huber()).factors, factors) > 0.99


def test_the_intervals_of_the_factors_hold_the_planted_ones():
    given, _, factors = plant(2, (30, 25, 20), noise=0.3)
    parts = tc.decompose(given, 2)
    truth = diagnostics.align_components(CP(torch.ones(2).double(), tuple(map(torch.from_numpy, factors))), CP(*parts))
    lows, highs, true = (torch.cat(each) for each in (*parts.interval(0.9), truth.factors))
    assert 0.8 < ((lows <= true) & (true <= highs)).double().mean() < 0.97


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The components were still")
def test_components_that_cancel_are_warned_of():
    first, second = np.eye(6)[:2] + 0.2
    terms = (first, first, second), (first, second, first), (second, first, first)  # of rank 3, and a limit of rank 2
    with pytest.warns(tc.ConvergenceWarning, match="degenerate"):
        tc.decompose(sum(np.einsum("i,j,k", *each) for each in terms), 2)


def test_factors_carry_their_labels():
    table = pd.DataFrame(np.outer([1.5, 2, 3], [1, 2.5]), pd.Index(list("abc"), name="shop"), ["tea", "jam"])
    frames = tc.decompose(table, 1).to_frames()
    assert frames["column"]["component 1"].to_dict() == pytest.approx({"tea": 0.3714, "jam": 0.9285}, abs=1e-3)
    assert frames["shop"].index.tolist() == ["a", "b", "c"]


@pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning", "ignore::tensorcomp.ConvergenceWarning")
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(
    ("given", "rank"),
    [
        (np.full((4, 3, 2), 7.0), None),
        (np.arange(1.0, 6.0), None),
        (np.arange(1.0, 13.0).reshape(4, 1, 3), 2),
        (np.ones((3, 3, 3)), 5),
        (np.where(np.arange(5)[:, None, None] == 2, np.nan, np.ones((5, 4, 3))), 1),
    ],
)
def test_odd_data_get_the_rank_that_was_asked_for(given, rank, nonnegative):
    parts = tc.decompose(given, rank, nonnegative)
    assert parts.rank == (rank or 1)
    assert all(torch.allclose(each.norm(dim=0), torch.ones(parts.rank).double()) for each in parts.factors)
    fitted = parts.model.to_dense().numpy().reshape(given.shape)
    np.testing.assert_allclose(fitted[~np.isnan(given)], given[~np.isnan(given)], rtol=0.02)
    assert all(each.isfinite().all() for each in parts.interval()[0])


def test_a_time_limit_ends_the_search():
    parts = tc.decompose(plant()[0], time_limit=1e-6)
    assert (parts.rank, parts.model.summary.status) == (1, "time_limit")
    assert "No rank above 1" in str(parts)


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        (np.eye(3), {"rank": 0}, "rank must be at least 1"),
        (np.eye(3), {"rank": 4}, "at most 3 components"),
        (np.eye(3), {"nonnegative": [2]}, "the modes are 0 to 1"),
        (-np.eye(3), {"nonnegative": True}, "no value is above zero"),
        (np.eye(3), {"loss": tc.losses.Logistic()}, "real values or of counts"),
        (1 - 2 * np.eye(3), {"loss": tc.losses.Poisson()}, r"at \(0, 0\) has -1"),
        (pd.DataFrame({"a": [1.5, 2, 3, 4], "b": list("xyxy")}), {"key_columns": []}, '"b" is categorical'),
    ],
)
def test_bad_input_is_refused(given, options, words):
    with pytest.raises(ValueError, match=words):
        tc.decompose(given, **options)


def test_the_plot_shows_the_factors():
    parts = tc.decompose(plant(2, (16, 14, 13))[0], 2)
    panels = tc.report.components(parts).axes
    assert len(panels) == 6
    np.testing.assert_array_equal(panels[4].lines[-1].get_ydata(), parts.factors[1][:, 1])
    np.testing.assert_array_equal(
        tc.report.factors(parts.model).axes[1].lines[0].get_ydata(), parts.model.factors[0][:, 0]
    )


@pytest.mark.slow
def test_the_command_writes_the_factors(run):
    np.save("cube.npy", plant(2, positive=True)[0])
    assert "chosen" in run("cube.npy", "task=decompose", "nonnegative=true", "interval=0.9", "output=out").out
    header, *rows = csv.reader(Path("out/factor-1.csv").read_text().splitlines())
    assert header[:4] == ["mode 1", "component 1", "component 1 low", "component 1 high"]
    np.testing.assert_allclose(np.linalg.norm(np.array(rows, float)[:, [1, 4]], axis=0), 1, rtol=1e-5)
    assert len(json.loads(Path("out/metrics.json").read_text())["trials"]) == 4
    assert "2 components explain" in Path("out/report.html").read_text()
    with pytest.raises(SystemExit, match="options of task=decompose"):
        run("cube.npy", "rank=2")
    with pytest.raises(SystemExit, match="draws is not an option"):
        run("cube.npy", "task=decompose", "draws=2")
