"""Pictures and maps: the smooth fill against a sparse solve, and the whole call against planted patterns."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
import xarray as xr
from scipy.ndimage import binary_erosion, gaussian_filter

import tensorcomp as tc
from planted import generator, rms
from tensorcomp.observations import densify, entries, get_pattern, split_by_cells, thin_entries
from tensorcomp.structures.pictures import methods, smooth
from tensorcomp.structures.pictures.gaps import copy_damage
from tensorcomp.structures.pictures.patches import Patches, Scale

RNG, (ROWS, COLUMNS) = np.random.default_rng(0), np.indices((72, 80))
CLOUD = gaussian_filter(RNG.normal(size=(72, 80)), 3) * 10
HOLES = (ROWS % 30 > 19) & (COLUMNS % 34 > 23)
# Bent, so that it has no low rank as a whole.
STRIPES = np.sign(np.sin((ROWS + COLUMNS / 2 + (COLUMNS / 25) ** 2) / 1.5))


def smoothed(*planes):
    planes = torch.tensor(np.stack(planes))
    smooth.fill_smoothly(planes)
    return planes


def test_a_refit_that_runs_late_does_not_replace_a_finished_trial(monkeypatch):
    gaps = np.random.default_rng(1).random(CLOUD.shape) < 0.2
    now, fill_smoothly = [0.0], methods.fill_smoothly

    def fill_late_if_refitting(planes, is_late):
        if planes.isnan().sum() == gaps.sum():
            now[0] = 100.0
        fill_smoothly(planes, is_late)

    monkeypatch.setattr("tensorcomp.support.clock.read_clock", lambda: now[0])
    monkeypatch.setattr(methods, "fill_smoothly", fill_late_if_refitting)
    given = np.where(gaps, np.nan, CLOUD)
    model = tc.complete(given, tc.Auto(blend={"smooth": 1}), structure="picture", time_limit=10)
    assert model.summary.status == "time_limit"
    assert rms((model.fill(given) - CLOUD)[gaps]) < 2 * model.summary.expected_error


def test_the_smooth_fill_minimises_the_plates_energy(monkeypatch):
    monkeypatch.setattr(smooth, "STEPS", 400)
    gaps = HOLES | (COLUMNS == 0)
    changes = [scipy.sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size)) for size in (80, 72)]
    laplacian = scipy.sparse.kronsum(*(each.T @ each for each in changes))
    energy, unknown = (laplacian @ laplacian + smooth.TENSION * laplacian).tocsr(), gaps.ravel()
    expected = scipy.sparse.linalg.spsolve(energy[unknown][:, unknown], -energy[unknown][:, ~unknown] @ CLOUD[~gaps])
    np.testing.assert_allclose(smoothed(np.where(gaps, np.nan, CLOUD))[0][gaps], expected, atol=1e-5)


def test_a_plane_borrows_detail_from_one_that_is_like_it():
    gapped = np.where(HOLES, np.nan, STRIPES)
    alone, beside = smoothed(gapped)[0], smoothed(gapped, 5 - 2 * STRIPES)[0]
    assert rms((beside.numpy() - STRIPES)[HOLES]) < 0.2 * rms((alone.numpy() - STRIPES)[HOLES])


def test_patches_carry_a_pattern_across_holes_and_work_only_where_they_are_wanted():
    planes, gaps = smoothed(np.where(HOLES, np.nan, STRIPES)), torch.tensor(HOLES)
    before, wanted = planes.clone(), gaps & torch.tensor(ROWS < 35)
    list(Patches(Scale(12, 6, 8, 1.0, 0.05), gaps[None], wanted).fill(planes, torch.linspace(0, 1, 30)))
    assert rms((planes[0].numpy() - STRIPES)[wanted]) < 0.6 * rms((before[0].numpy() - STRIPES)[wanted])
    assert torch.equal(planes[0][~gaps], before[0][~gaps])
    assert torch.equal(planes[0, 58:], before[0, 58:])


def test_held_out_pixels_have_the_shape_of_the_damage():
    holes = copy_damage(torch.tensor(~HOLES).repeat(3, 1, 1), 0.1, generator())[0].numpy()
    assert binary_erosion(holes, np.ones((6, 6))).any()
    specks = copy_damage(torch.tensor(CLOUD.ravel().argsort().reshape(1, 72, 80) % 3 > 0), 0.1, generator())[0]
    assert specks.any()
    assert not binary_erosion(specks.numpy(), np.ones((3, 3))).any()


def test_missing_rows_are_held_out_as_whole_rows():
    seen = torch.tensor(ROWS % 9 != 4)[None]
    held = copy_damage(seen, 0.1, generator())[0]
    assert held.any()
    assert torch.equal(held.any(1), held.all(1))


def test_a_picture_is_filled_with_intervals_that_widen_into_its_holes(tmp_path):
    truth = np.dstack([CLOUD, CLOUD + 1, -CLOUD]) + 0.2 * STRIPES[..., None]
    gaps = np.dstack([HOLES | (COLUMNS == 12)] * 3)
    given = np.where(gaps, np.nan, truth)
    tc.complete(given, tc.Auto(effort=0.5)).save(tmp_path / "model")
    model = tc.load(tmp_path / "model")
    assert rms((model.fill(given) - truth)[:, 12]) < 0.15
    low, high = (each.numpy() for each in model.interval(np.nonzero(gaps)))
    assert 0.75 < np.mean((low < truth[gaps]) & (truth[gaps] < high)) < 0.99
    middle = np.dstack([binary_erosion(HOLES, np.ones((7, 7)))] * 3)[gaps]
    assert (high - low)[middle].mean() > 1.2 * (high - low)[~middle].mean()
    assert 0.03 < rms((model.draw(given, 1)[0] - model.fill(given))[gaps]) < 1
    assert rms((tc.complete(given, start=model).fill(given) - truth)[:, 12]) < 0.15


@pytest.mark.filterwarnings("always::tensorcomp.DataWarning")
def test_land_stays_empty_in_a_file_unless_it_is_asked_for(run):
    days, land = np.arange(8)[:, None, None], (ROWS + COLUMNS < 12)[:24, :24]
    truth = 15 + CLOUD[:24, :24] * np.cos(days / 5) + days / 4
    clouds = (np.random.default_rng(0).random((8, 6, 6)) < 0.2).repeat(4, 1).repeat(4, 2) & ~land
    field = xr.DataArray(
        np.where(land | clouds, np.nan, truth),
        {"time": pd.date_range("2024", periods=8)},
        ["time", "lat", "lon"],
        "sst",
    )
    field.to_netcdf("sea.nc", engine="h5netcdf")
    assert "dataset.fill_unobserved=true" in run("sea.nc", "output=out", "solver.effort=0.3").err
    kept = xr.load_dataarray("out/completed.nc").to_numpy()
    assert (np.isnan(kept) == land).all()
    assert rms((kept - truth)[clouds]) < 0.15
    run("sea.nc", "output=all", "solver.effort=0.3", "dataset.fill_unobserved=true")
    assert xr.load_dataarray("all/completed.nc").notnull().all()
    with pytest.warns(tc.DataWarning, match=f"{land.sum()} places are never observed"):
        tc.load("out/model.safetensors").fill(field)


def test_a_large_array_keeps_a_mask_in_place_of_indices(monkeypatch):
    given, marks = np.where(HOLES, np.nan, CLOUD), torch.tensor(ROWS % 7 == 0)
    listed = tc.Observations.from_dense(given)
    filled = tc.complete(given, tc.Auto(blend={"smooth": 1})).fill(given)
    monkeypatch.setattr(entries, "MANY_CELLS", 1000)
    monkeypatch.setattr("tensorcomp.support.devices.CHUNK", 700)
    masked = tc.Observations.from_dense(given)
    np.testing.assert_array_equal(densify(masked), given)
    assert torch.equal(get_pattern(masked).count_slice_entries(1), get_pattern(listed).count_slice_entries(1))
    assert "indices" not in vars(get_pattern(masked))
    for ours, theirs in zip(
        *([*split_by_cells(each, marks), thin_entries(each, 100), each] for each in (masked, listed)), strict=True
    ):
        assert torch.equal(ours.indices, theirs.indices)
        assert torch.equal(ours.values, theirs.values)
    np.testing.assert_allclose(tc.complete(given, tc.Auto(blend={"smooth": 1})).fill(given), filled, atol=1e-5)
