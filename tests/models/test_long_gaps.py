import json
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import tensorcomp as tc
from planted import QUICK, planted

FAST = tc.Auto(effort=0.1)
HOURS = pd.date_range("2024-03-01", periods=144, freq="h", name="time")
VALUES = np.sin(np.arange(144)[:, None] * np.pi / 12 + np.arange(3)) + np.random.default_rng(0).normal(9, 0.1, (144, 3))
for column, start, length in [(0, 0, 7), (0, 40, 6), (1, 20, 1), (1, 70, 12), (2, 100, 3), (2, 140, 4)]:
    VALUES[start : start + length, column] = np.nan
FRAME = pd.DataFrame(VALUES, HOURS, list("abc"))


def mark_long_runs(frame, most):
    runs = frame.apply(lambda column: column.isna().groupby(column.notna().cumsum()).transform("sum"))
    return (frame.isna() & (runs > most)).to_numpy()


LONG = mark_long_runs(FRAME, 6)


@pytest.fixture(scope="module")
def model():
    return tc.complete(FRAME, FAST)


@pytest.mark.parametrize(
    ("max_gap", "steps"),
    [(0, 0), (3, 3), (6, 6), (999, 999), ("6h", 6), ("5h 30min", 5), (timedelta(hours=4), 4), (pd.Timedelta("1D"), 24)],
)
def test_longer_gaps_stay_empty_and_the_rest_are_filled_as_usual(model, max_gap, steps):
    expected = model.fill(FRAME).mask(mark_long_runs(FRAME, steps))
    pd.testing.assert_frame_equal(model.fill(FRAME, max_gap=max_gap), expected)


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
def test_arrays_masks_and_draws_keep_the_long_gaps(model, convert):
    masked = model.fill(convert(np.nan_to_num(VALUES)), convert(~np.isnan(VALUES)), max_gap=6)
    for filled in (model.fill(convert(VALUES), max_gap=6), masked, *model.draw(convert(VALUES), 2, max_gap=6)):
        np.testing.assert_array_equal(np.isnan(np.asarray(filled)), LONG)


def test_gaps_are_measured_in_time_whatever_the_order_of_the_rows(model):
    order = np.random.default_rng(0).permutation(len(FRAME))
    np.testing.assert_array_equal(model.fill(FRAME.iloc[order], max_gap=6).isna(), LONG[order])


def test_steps_with_no_row_count_towards_a_gap():
    frame = FRAME.drop(HOURS[21:31])
    filled = tc.complete(frame, FAST).fill(frame, max_gap="6h")
    assert np.isnan(filled.loc[HOURS[20], "b"])
    assert filled.loc[HOURS[40:46], "a"].notna().all()


@pytest.mark.parametrize("max_gap", [-1, 1.5, True, "6m", "soon"])
def test_a_length_that_makes_no_sense_is_refused(model, max_gap):
    with pytest.raises((TypeError, ValueError), match="max_gap must"):
        model.fill(FRAME, max_gap=max_gap)


def test_max_gap_needs_a_time_and_a_duration_needs_dates():
    cube = planted().array
    with pytest.raises(ValueError, match="this model has none"):
        tc.complete(cube, FAST).fill(cube, max_gap=3)
    with pytest.raises(ValueError, match="has no dates"):
        tc.complete(VALUES, FAST, structure="series").fill(VALUES, max_gap="6h")


def save_long(path):
    FRAME.rename_axis(columns="sensor").stack().dropna().rename("x").to_csv(path)


FORMATS = {
    "wide.csv": (FRAME.to_csv, lambda path: pd.read_csv(path, index_col=0)[list("abc")]),
    "long.csv": (save_long, lambda path: pd.read_csv(path).pivot(index="time", columns="sensor", values="x")),
    "wide.parquet": (FRAME.to_parquet, lambda path: pd.read_parquet(path)[list("abc")]),
    "wide.xlsx": (FRAME.to_excel, lambda path: pd.read_excel(path)[list("abc")]),
    "array.npy": (lambda path: np.save(path, VALUES), np.load),
    "array.nc": (xr.DataArray(FRAME, name="x").to_netcdf, lambda path: xr.load_dataset(path)["x"]),
}


@pytest.mark.parametrize("name", FORMATS)
def test_the_command_leaves_long_gaps_empty_and_counts_them(run, name):
    save, load = FORMATS[name]
    save(name)
    printed = run(name, "output=out", "max_gap=6", "structure=series", "interval=0.9", "draws=1", QUICK).out
    for stem in ("completed", "draw-1"):
        np.testing.assert_array_equal(np.isnan(np.asarray(load(f"out/{stem}{Path(name).suffix}"))), LONG)
    assert f"{LONG.sum()} cells stay empty" in printed
    assert json.loads(Path("out/metrics.json").read_text())["left_empty"] == LONG.sum()


def test_a_cell_that_stays_empty_is_not_marked_as_filled(run):
    FRAME.to_csv("wide.csv")
    run("wide.csv", "output=out", "max_gap=6h", "mark=true", QUICK)
    np.testing.assert_array_equal(pd.read_csv("out/completed.csv").filter(like="filled"), FRAME.isna() & ~LONG)
