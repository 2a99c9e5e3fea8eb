"""The parts in outsider.py, from Python and through Hydra."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch

import tensorcomp as tc
from cases import as_hourly, series
from outsider import DiagonalMeans, HardImpute, Laplace, Poisson, PseudoHuber, Ring, Share, Toeplitz
from planted import planted, rms
from tensorcomp import extend

MATRIX, TENSOR = planted((30, 25), seen=0.7), planted()
RNG = np.random.default_rng(0)
BANDS = scipy.linalg.toeplitz(RNG.normal(size=40), RNG.normal(size=36))
GAPPED = np.where(RNG.random(BANDS.shape) < 0.6, BANDS, np.nan)
# The corners' diagonals are too short to be sure of an observation.
INNER = np.isnan(GAPPED) & (abs(np.subtract(*np.indices(BANDS.shape))) < 25)


def reloaded(model, folder):
    model.save(folder / "model.safetensors")
    loaded = tc.load(folder / "model.safetensors")
    assert torch.equal(loaded.to_dense(), model.to_dense())
    assert loaded.summary == model.summary
    return loaded


def test_a_solver_fits_saves_and_goes_on_from_its_model(tmp_path):
    model = reloaded(tc.complete(MATRIX.array, HardImpute(rank=2)), tmp_path)
    assert MATRIX.error(model) < 0.02
    warm = tc.complete(MATRIX.array, start=model)
    assert (warm.summary.solver, warm.summary.settings["rank"]) == ("HardImpute", 2)
    assert warm.summary.iterations < model.summary.iterations / 2
    assert MATRIX.error(warm) < 0.02


@pytest.mark.parametrize("solver", [tc.CoreNORT, tc.ADMM])
def test_a_regularizer_finds_the_rank_and_is_rebuilt_from_the_settings(solver, tmp_path):
    model = reloaded(tc.complete(TENSOR.array, solver(regularizer=Laplace(1.5))), tmp_path)
    assert TENSOR.error(model) < 0.02
    assert solver(**model.summary.settings).regularizer == Laplace(1.5)


@pytest.mark.parametrize("step", [0.05, 0.5, 2.0, 6.0])
def test_a_regularizers_proximal_map_needs_no_formula(step):
    values, grid = torch.linspace(0, 9, 70).double(), torch.linspace(0, 9, 4001).double()[:, None]

    def cost(points):
        return (points - values).square() / 2 + step * Laplace().pointwise(points)

    assert (cost(Laplace().prox(values, step)) <= cost(grid).min(0).values + 1e-5).all()


def test_a_loss_resists_outliers_and_is_rebuilt_from_the_settings(tmp_path):
    array = TENSOR.array + 3 * (np.random.default_rng(1).random(TENSOR.array.shape) < 0.03)
    model = reloaded(tc.complete(array, tc.GCG(loss=PseudoHuber(0.2), max_rank=2, tol=1e-3)), tmp_path)
    assert TENSOR.error(model) < 0.6 * TENSOR.error(tc.complete(array, tc.GCG(max_rank=2, tol=1e-3)))
    assert tc.GCG(**model.summary.settings).loss.delta == 0.2


def test_a_method_alone_gets_intervals_and_a_file(tmp_path):
    model = reloaded(tc.complete(GAPPED, DiagonalMeans()), tmp_path)
    assert rms((model.fill(GAPPED) - BANDS)[INNER]) < 0.01
    assert model.summary.valid_error < 0.3
    assert tc.complete(GAPPED, start=model).summary.solver == "DiagonalMeans"


def test_a_method_wins_the_race_where_it_is_best_and_the_settings_repeat_the_fit(tmp_path):
    model = reloaded(tc.complete(GAPPED, tc.Auto(extra_methods=[DiagonalMeans(0.02)])), tmp_path)
    assert model.summary.settings["blend"]["DiagonalMeans"] > 0.9
    again = tc.complete(GAPPED, tc.Auto(**json.loads(json.dumps(model.summary.settings))))
    torch.testing.assert_close(again.to_dense(), model.to_dense())


def test_a_method_that_does_not_apply_is_left_out_of_a_race_and_refused_alone():
    model = tc.complete(TENSOR.array, tc.Auto(effort=0.1, extra_methods=[DiagonalMeans()]))
    assert [trial.method for trial in model.summary.trials] == ["VariationalCP", "effects"]
    with pytest.raises(ValueError, match="DiagonalMeans does not apply"):
        tc.complete(TENSOR.array, DiagonalMeans())


def test_a_method_that_costs_too_much_is_left_out(monkeypatch):
    monkeypatch.setattr(DiagonalMeans, "cost", lambda *_: 3600.0)
    model = tc.complete(GAPPED, tc.Auto(effort=0.1, extra_methods=[DiagonalMeans()]))
    assert [trial.method for trial in model.summary.trials] == ["VariationalCP", "effects"]


@pytest.mark.parametrize("solver", [tc.GCG(tol=1e-3), HardImpute()], ids=["GCG", "HardImpute"])
def test_any_solver_can_enter_the_race(solver):
    name = type(solver).__name__
    model = tc.complete(MATRIX.array, tc.Auto(extra_methods=[solver], blend={name: 1}))
    assert MATRIX.error(model) < 0.03
    assert type(tc.Auto(**model.summary.settings).extra_methods[0]) is type(solver)


def test_a_form_with_only_values_serves_empty_slices_new_slices_and_autograd():
    array = GAPPED.copy()
    array[8:] = np.nan
    with pytest.warns(tc.DataWarning):
        model = tc.complete(array, DiagonalMeans())
    torch.testing.assert_close(model.to_dense()[-1], model.to_dense()[:8].mean(0))
    whole = tc.complete(GAPPED, DiagonalMeans())
    assert whole.fold_in(GAPPED[:2]).shape == (2, 36)
    whole([[0], [0]]).backward()
    assert sum(int(each.grad.count_nonzero()) for each in whole.parameters()) == 1


def test_the_settings_repeat_a_race_with_a_given_loss():
    labels = np.where(MATRIX.seen, MATRIX.truth > 0, np.nan)
    model = tc.complete(labels, tc.Auto(effort=0.1, loss=tc.losses.Logistic()))
    assert torch.equal(tc.complete(labels, tc.Auto(**model.summary.settings)).to_dense(), model.to_dense())


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["+solver._target_=outsider.HardImpute", "+solver.rank=2"], {"rank": 2}),
        (["+regularizer._target_=outsider.Laplace", "+regularizer.theta=1.5"], {"regularizer": "Laplace(theta=1.5)"}),
        (["solver=gcg", "solver.tol=1e-3", "+loss._target_=outsider.PseudoHuber"], {"loss": "PseudoHuber(delta=0.3)"}),
        (["+solver._target_=outsider.DiagonalMeans"], {"method": "DiagonalMeans(prior=0.01)"}),
        (
            ["solver.extra_methods=[{_target_:outsider.DiagonalMeans,prior:0.5}]"],
            {"extra_methods": ["DiagonalMeans(prior=0.5)"]},
        ),
    ],
    ids=["solver", "regularizer", "loss", "method", "entrant"],
)
def test_each_part_works_through_hydra(run, arguments, expected):
    diagonal = any("DiagonalMeans" in argument for argument in arguments)
    array, truth, scored = (GAPPED, BANDS, INNER) if diagonal else (MATRIX.array, MATRIX.truth, ~MATRIX.seen)
    np.save("matrix.npy", array)
    run("matrix.npy", "output=out", *arguments)
    assert expected.items() <= tc.load("out/model.safetensors").summary.settings.items()
    assert rms((np.load("out/completed.npy") - truth)[scored]) < 0.1


@pytest.mark.slow
def test_a_file_with_an_unknown_form_says_what_to_import(tmp_path):
    tc.complete(GAPPED, DiagonalMeans()).save(tmp_path / "model")
    command = [sys.executable, "-c", "import tensorcomp; tensorcomp.load('model')"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert '"outsider.toeplitz"; import the module that defines it' in done.stderr


def test_a_form_needs_a_tag_of_its_own():
    with pytest.raises(TypeError, match="needs a name for saved files"):
        type("Nameless", (extend.Form,), {})
    with pytest.raises(ValueError, match='the tag "cp" belongs to'):
        type("Thief", (extend.Form,), {}, tag="cp")


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (torch.zeros(40, 36), TypeError, "must return Fit"),
        (extend.Fit(Toeplitz(torch.zeros(5), 3)), ValueError, "shape"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(result, error, message):
    @dataclass
    class Careless(extend.Method):
        def fit(self, data, context):
            return result

    with pytest.raises(error, match=f"Careless.fit.*{message}"):
        tc.complete(GAPPED, Careless())


@pytest.mark.parametrize(
    "text", ["__import__('os').getcwd()", "Square(Path('x').touch())", "Huber(scale=open('x', 'w'))"]
)
def test_settings_from_a_file_are_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError), match=r"must be an object|cannot be rebuilt"):
        tc.complete(MATRIX.array, tc.GCG(loss=text))
    assert not Path("x").exists()


def test_a_structure_brings_its_methods_and_its_ordered_mode(tmp_path):
    angles = 2 * np.pi * np.arange(40)[:, None] / 40
    truth = np.cos(angles + np.arange(6)) + np.sin(3 * angles) * np.arange(6)
    array = truth.copy()
    array[[0, 17, 39]] = np.nan  # which no low-rank model could fill, and which is no cause for a warning
    model = reloaded(
        tc.complete(array + 0.01 * np.sin(np.arange(240) ** 2).reshape(40, 6), structure=Ring(0)), tmp_path
    )
    assert model.summary.structure == "ring"
    assert "RingSmoothing" in model.summary.settings["blend"]
    assert rms((model.fill(array) - truth)[[0, 17, 39]]) < 0.1 * rms(truth)
    assert tc.complete(array, start=model).summary.structure == "ring"
    with pytest.raises(ValueError, match="a ring is a matrix"):
        tc.complete(TENSOR.array, structure=Ring)


def test_a_method_finds_the_time_mode_and_its_dates_after_every_transform():
    seen = []

    class Spy(DiagonalMeans):
        def fit(self, data, context):
            seen.append((data.axes, context.structure.ordered_modes))
            return super().fit(data, context)

    frame = as_hourly(series(steps=100).array).iloc[::-1].assign(**{"sensor 2": 7.0})
    tc.complete(frame.drop(frame.index[[40, 41]]), tc.Auto(effort=0.1, extra_methods=[Spy()]))
    (rows, columns), ordered_modes = seen[0]
    assert ordered_modes == (0,)
    assert list(columns.labels) == ["sensor 0", "sensor 1", "sensor 3"]
    np.testing.assert_array_equal(np.delete(rows.coordinates, [58, 59]), frame.index[::-1].delete([58, 59]))


def test_a_kind_is_fitted_on_its_own_scale_and_filled_within_its_range(tmp_path):
    rng = np.random.default_rng(0)
    cause = rng.normal(size=300)
    truth = pd.DataFrame({"cause": cause, "share": 1 / (1 + np.exp(-4 * cause - 0.1 * rng.normal(size=300)))})
    frame = truth.assign(share=truth.share.mask(np.arange(300) % 4 == 0))
    model = reloaded(tc.complete(frame, kinds={"share": Share()}), tmp_path)
    assert model.axes[1].variables[1] == Share()
    assert "share: share" in str(model.summary)
    for filled in (model.fill(frame), *model.draw(frame, 1), model.fold_in(frame).fill(frame)):
        assert rms(np.log(filled.share / truth.share)) < 0.15
    low, high = model.interval([np.arange(0, 300, 4), np.ones(75, int)])
    assert 0 < low.min() <= high.max() < 1
    with pytest.raises(ValueError, match="cause is no share"):
        tc.complete(frame, kinds={"cause": Share()})


@pytest.mark.slow
@pytest.mark.parametrize("solver", [tc.Auto, tc.VariationalCP, tc.GCG])
def test_a_loss_with_a_log_link_predicts_means_and_bounds_and_draws_no_negative_count(solver, tmp_path):
    rng = np.random.default_rng(0)
    means = 6 * np.exp(0.3 * planted((24, 20, 16)).truth)
    counts, gaps = rng.poisson(means), rng.random(means.shape) < 0.4
    array = np.where(gaps, np.nan, counts)
    model = reloaded(tc.complete(array, solver(loss=Poisson())), tmp_path)
    by_squares = tc.complete(array, solver(loss=tc.losses.Square()))
    assert rms((model.fill(array) - means)[gaps]) < rms((by_squares.fill(array) - means)[gaps]) < 0.4 * means.std()
    assert model.summary.valid_error == pytest.approx(rms((model.fill(array) - counts)[gaps]), rel=0.4)
    low, high = (end.numpy() for end in model.interval(np.nonzero(gaps)))
    assert np.mean((low <= counts[gaps]) & (counts[gaps] <= high)) == pytest.approx(0.9, abs=0.05)
    assert min(low.min(), model.draw(array, 1)[0].min()) >= 0
    assert rms(model.fold_in(array[:3]).to_dense().numpy() - means[:3]) < 0.4 * means.std()
    assert rms((tc.complete(array, start=model).fill(array) - means)[gaps]) < 0.35 * means.std()
    with pytest.raises(ValueError, match=r"must not be negative, but entry 0 at \(0, 0\)"):
        tc.complete([[-1.0, 2.0], [3.0, 4.0]], solver(loss=Poisson()))
