"""Series, tables, pictures and maps, with some of their values hidden."""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from PIL import Image
from scipy.io import netcdf_file


class Case(NamedTuple):
    whole: Any
    hidden: ndarray
    by_column: bool = False

    @property
    def given(self) -> Any:
        if isinstance(self.whole, pd.DataFrame):
            return self.whole.mask(self.hidden)
        return np.where(self.hidden, np.nan, self.whole)

    @property
    def scored(self) -> ndarray:
        return self.hidden & np.asarray(pd.notna(self.whole))

    def error(self, filled: Any) -> float:
        """The RMSE; or the mean over the columns of the error, over that of the column's mean or commonest level."""
        if not self.by_column:
            return rms((np.asarray(filled) - np.asarray(self.whole))[self.scored])
        given, ratios = self.given, []
        for name, rows in zip(self.whole, self.scored.T, strict=True):
            truth, ours = self.whole[name][rows], filled[name][rows]
            if rows.any() and truth.dtype.kind in "iuf":
                ratios.append(rms(ours - truth) / rms(given[name].mean() - truth))
            elif rows.any():
                ratios.append((ours != truth).mean() / (truth != given[name].mode()[0]).mean())
        return statistics.fmean(ratios)


def rms(errors: Any) -> float:
    return float(np.linalg.norm(errors) / len(errors) ** 0.5)


def at_random(shape: tuple[int, ...], share: float) -> ndarray:
    return np.random.default_rng(0).random(shape) < share


def with_outages(frame: pd.DataFrame, share: float, longest: int, blackouts: bool = False) -> Case:
    random, hidden = np.random.default_rng(0), np.zeros(frame.shape, bool)
    while hidden.sum() < share * hidden.size:
        first = random.integers(len(frame))
        steps = slice(first, first + random.integers(longest // 4, longest + 1))
        if blackouts:
            hidden[steps] = True
        else:
            hidden[steps, random.integers(frame.shape[1])] = True
    return Case(frame, hidden, by_column=True)


def with_random_gaps(frame: pd.DataFrame) -> Case:
    return Case(frame, at_random(frame.shape, 0.3), by_column=True)


def dated(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0, parse_dates=True)


def undated(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep=r"\s+", header=None, float_precision="round_trip").add_prefix("")


def air(folder: Path) -> Case:
    ground, faults = dated(folder / "aqi36/pm25_ground.txt.gz"), dated(folder / "aqi36/pm25_missing.txt.gz").isna()
    return Case(ground, faults.mul(ground.index.month % 3 == 0, axis=0).to_numpy(bool))


def flux(folder: Path) -> Case:
    frame = pd.read_table(folder / "flux/Example_DETha98.txt", skiprows=[1], na_values=[-9999])
    frame.index = pd.Timestamp("1998") + pd.to_timedelta(30 * (frame.index + 1), "min")
    return with_outages(frame.drop(columns=["Year", "DoY", "Hour"]), 0.1, 96)


def single(path: Path, start: str, step: str) -> Case:
    both = pd.read_csv(path)
    return Case(
        both[["complete"]].set_index(pd.date_range(start, periods=len(both), freq=step)),
        both[["gappy"]].isna().to_numpy(),
    )


def records(path: Path, columns: int | None = None, **options: Any) -> Case:
    shuffled = pd.read_csv(path, **options).iloc[:, :columns].sample(frac=1, random_state=0, ignore_index=True)
    return with_random_gaps(shuffled.add_prefix(""))


def damaged(path: Path, damage: Callable[[tuple[int, ...]], ndarray], whole: bool = False) -> Case:
    """The 256 x 256 pixels at the centre, unless it is taken `whole`."""
    pixels = np.array(Image.open(path)) / 255
    if not whole:
        pixels = pixels[tuple(slice((size - 256) // 2, (size + 256) // 2) for size in pixels.shape[:2])]
    return Case(pixels, np.broadcast_to(damage(pixels.shape[:2]).T, pixels.T.shape).T)


def holes(shape: tuple[int, ...]) -> ndarray:
    corners = np.random.default_rng(0).integers(0, [size - 20 for size in shape], (16, 2))
    offsets = np.indices(shape) - corners[..., None, None]
    return ((offsets >= 0) & (offsets < 20)).all(1).any(0)


def scratches(shape: tuple[int, ...]) -> ndarray:
    lines = np.random.default_rng(0).random((12, 3))[..., None, None]
    normals = np.stack([np.cos(np.pi * lines[:, 2]), np.sin(np.pi * lines[:, 2])], 1)
    offsets = np.indices(shape) - lines[:, :2] * np.reshape(shape, (2, 1, 1))
    return (abs((offsets * normals).sum(1)) < 2).any(0)


def caption(folder: Path) -> Case:
    letters = np.array(Image.open(folder / "images/kate_mask.png").convert("L")) < 128
    return damaged(folder / "images/kate.png", lambda _: letters, whole=True)


def sea(folder: Path) -> Case:
    """The three clearest days get the clouds of the fifth to the seventh clearest."""
    with netcdf_file(folder / "sea-temperature/alboranSST_small.nc", mmap=False) as file:
        days, water = (np.array(file.variables[name][:], float) for name in ("SST", "mask"))
    days = np.where((days <= 1000) & (water > 0), days, np.nan)
    clearest, clouds = np.isnan(days).sum((1, 2)).argsort(), np.zeros(days.shape, bool)
    clouds[clearest[:3]] = np.isnan(days)[clearest[4:7]]
    return Case(days, clouds)


Cases = dict[str, Callable[[Path], Case]]
SERIES: Cases = {
    "air-faults": air,
    "transformer-scattered": lambda folder: with_random_gaps(dated(folder / "ett/ETTh1.csv.gz")),
    "transformer-outages": lambda folder: with_outages(dated(folder / "ett/ETTh1.csv.gz"), 0.15, 48),
    "flux-outages": flux,
    "chlorine-outages": lambda folder: with_outages(undated(folder / "series/chlorine_normal.txt.gz"), 0.2, 100),
    "power-blackouts": lambda folder: with_outages(undated(folder / "series/electricity_normal.txt.gz"), 0.1, 24, True),
    "ammonium": lambda folder: single(folder / "series/tsNH4.csv", "2010-11-30 16:10", "10min"),
    "airline": lambda folder: single(folder / "series/tsAirgap.csv", "1949", "MS"),
}
TABLES: Cases = {
    "concrete": lambda folder: records(folder / "tables/concrete.csv"),
    "wine": lambda folder: records(folder / "tables/wine_white.csv"),
    "housing": lambda folder: records(folder / "tables/california.csv.gz"),
    "letters": lambda folder: records(folder / "tables/letter.csv.gz", -1),
    "penguins": lambda folder: records(folder / "tables/penguins.csv"),
    "credit": lambda folder: records(folder / "tables/german.csv", header=None),
}
PICTURES: Cases = {
    "coffee-holes": lambda folder: damaged(folder / "images/coffee.png", holes),
    "astronaut-scratches": lambda folder: damaged(folder / "images/astronaut.png", scratches),
    "coffee-20-seen": lambda folder: damaged(folder / "images/coffee.png", partial(at_random, share=0.8)),
    "barbara-50-seen": lambda folder: damaged(folder / "images/barbara.png", partial(at_random, share=0.5), True),
    "brick-holes": lambda folder: damaged(folder / "images/brick.png", holes),
    "caption": caption,
}
MAPS: Cases = {"sea-clouds": sea}
