from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import tensorcomp as tc
from planted import QUICK
from tensorcomp.observations.mistakes import warn_of_gap_marks
from tensorcomp.support.errors import DataWarning

FAST = tc.Auto(effort=0.1)
SHOWS_WARNINGS = pytest.mark.filterwarnings("always::tensorcomp.support.errors.DataWarning")
SHAPE = (60, 12)
GAPS = np.random.default_rng(1).random(SHAPE) < 0.2
ROWS, COLUMNS = np.indices((40, 40))
SCRATCH = abs(ROWS - COLUMNS - 5) < 2
PHOTO = np.uint8(np.stack([128 + 70 * np.sin(np.hypot(ROWS, COLUMNS) / 5 + shift) for shift in range(3)], -1))


def save_photo(colour):
    Image.fromarray(np.where(SCRATCH[..., None], np.uint8(colour), PHOTO)).save("photo.png")


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize(
    ("mark", "draw"),
    [
        (-999, lambda rng: rng.normal(0, 5, SHAPE)),
        (9999, lambda rng: rng.gamma(3, 5, SHAPE)),
        (0, lambda rng: rng.normal(60, 8, SHAPE)),
        (0, lambda rng: rng.normal(0, 1, SHAPE)),
        (0, lambda rng: rng.choice([1, 2, 3, 4, 5], SHAPE, p=[0.04, 0.1, 0.26, 0.4, 0.2])),
        (-1, lambda rng: rng.integers(1, 6, SHAPE)),
    ],
)
def test_a_number_that_marks_gaps_is_named(mark, draw, convert):
    with pytest.warns(DataWarning, match=f"nothing to fill; but {mark} in .*make it NaN.*{mark}, np.nan"):
        warn_of_gap_marks(convert(np.where(GAPS, mark, draw(np.random.default_rng(0)))))


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.poisson(1, SHAPE),
        lambda rng: rng.poisson(5, SHAPE),
        lambda rng: rng.integers(-1, 2, SHAPE),
        lambda rng: rng.normal(0, 3, SHAPE).round(),
        lambda rng: rng.normal(200, 50, SHAPE).clip(0, 255).round(),
        lambda rng: (rng.random(SHAPE) < 0.3) * rng.gamma(0.7, 5, SHAPE).round(1),
        lambda rng: np.linalg.norm((points := rng.normal(size=(30, 8)))[:, None] - points, axis=2),
    ],
)
def test_ordinary_values_raise_no_alarm(draw, has_gaps, recwarn):
    rng = np.random.default_rng(0)
    values = draw(rng).astype(float)
    if has_gaps:
        values[rng.random(values.shape) < 0.2] = np.nan
    warn_of_gap_marks(values)
    assert not recwarn


def test_complete_and_fill_both_point_to_a_mark():
    speeds = np.where(GAPS, 0, np.random.default_rng(0).normal(60, 5, SHAPE))
    with pytest.warns(DataWarning, match="0 in the array"):
        model = tc.complete(speeds, FAST)
    assert "nothing to fill" in str(model.summary)
    with pytest.warns(DataWarning, match="0 in the array"):
        model.fill(speeds)


@SHOWS_WARNINGS
def test_the_command_advises_words_that_fill_the_zeros(run):
    np.save("speeds.npy", np.where(GAPS, 0, np.random.default_rng(0).normal(60, 5, SHAPE)))
    warned = run("speeds.npy", "output=first", QUICK).err
    assert warned.count("dataset.missing=0") == warned.count("nothing is filled") == 1
    run("speeds.npy", "output=out", "dataset.missing=0", QUICK)
    assert np.load("out/completed.npy")[GAPS].min() > 45


@SHOWS_WARNINGS
def test_counts_with_no_zeros_point_to_the_implicit_loss_and_ratings_do_not(run):
    rng = np.random.default_rng(0)
    cells = np.argwhere(rng.random((40, 30)) < 0.25)
    keys = {"customer": [f"c{row}" for row in cells[:, 0]], "product": [f"p{column}" for column in cells[:, 1]]}
    pd.DataFrame(keys | {"x": rng.geometric(0.5, len(cells))}).to_csv("counts.csv", index=False)
    pd.DataFrame(keys | {"x": rng.integers(1, 6, len(cells))}).to_csv("stars.csv", index=False)
    assert "loss=implicit" in run("counts.csv", "top=3", "output=counts", QUICK).err
    assert "Implicit()" in str(tc.load("counts/model.safetensors").summary)
    assert "implicit" not in "".join(run("stars.csv", "top=3", "output=stars", QUICK))


@SHOWS_WARNINGS
def test_a_mask_that_is_white_on_the_damage_is_questioned_and_can_be_turned(run):
    save_photo(255)
    Image.fromarray(np.uint8(255 * SCRATCH)).save("mask.png")
    assert "dataset.mask_marks=gaps" in run("photo.png", "dataset.mask=mask.png", "inspect=true").err
    assert "warning" not in run("photo.png", "dataset.mask=mask.png", "dataset.mask_marks=observed", "inspect=true").err
    assert tc.read("photo.png", mask="mask.png", mask_marks="gaps").count == 3 * (~SCRATCH).sum()


def test_a_mask_that_is_true_on_the_gaps_of_an_array_is_questioned():
    values = np.where(GAPS, 0, np.random.default_rng(0).normal(size=SHAPE))
    with pytest.warns(DataWarning, match="mask=~mask"):
        tc.Observations.from_dense(values, GAPS)
    assert tc.Observations.from_dense(values, ~GAPS).count == (~GAPS).sum()


@pytest.mark.parametrize(("name", "colour"), [("magenta", (255, 0, 255)), ("white", 255), ("black", 0)])
def test_painted_damage_is_noticed_and_its_colour_marks_it(name, colour, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_photo(colour)
    with pytest.warns(DataWarning, match=f'pass missing="{name}"'):
        tc.read("photo.png")
    seen = np.zeros(PHOTO.shape, bool)
    seen[tuple(tc.read("photo.png", missing=name).indices)] = True
    np.testing.assert_array_equal(seen.all(-1), ~SCRATCH)
    with pytest.raises(ValueError, match="a colour such as"):
        tc.read("photo.png", missing="nocolour")


def test_blown_highlights_are_not_taken_for_paint(tmp_path, recwarn):
    Image.fromarray(np.uint8((1.4 * PHOTO[..., 0]).clip(0, 255))).save(path := Path(tmp_path, "bright.png"))
    assert tc.read(path).count == SCRATCH.size
    assert not recwarn
