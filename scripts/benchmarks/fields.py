"""Series, tables, pictures and maps, each beside the best everyday tool of its field."""

import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from PIL import Image
from scipy.io import netcdf_file

import tensorcomp as tc
from benchmarks.harness import Row, timed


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


# Each with the best peer that we know, with its defaults, and that peer's error.
Cases = dict[str, tuple[Callable[[Path], Case], str, float]]
STL, BOOSTED, FORESTS, FSR = "STL and interpolation", "Chained LightGBM", "Chained forests", "OpenCV's FSR"
SERIES: Cases = {
    "air-faults": (air, STL, 26.23),
    "transformer-scattered": (lambda f: with_random_gaps(dated(f / "ett/ETTh1.csv.gz")), "Interpolation", 0.289),
    "transformer-outages": (lambda f: with_outages(dated(f / "ett/ETTh1.csv.gz"), 0.15, 48), BOOSTED, 0.4636),
    "flux-outages": (flux, BOOSTED, 0.4315),
    "chlorine-outages": (
        lambda f: with_outages(undated(f / "series/chlorine_normal.txt.gz"), 0.2, 100),
        BOOSTED,
        0.2036,
    ),
    "power-blackouts": (
        lambda f: with_outages(undated(f / "series/electricity_normal.txt.gz"), 0.1, 24, True),
        "Interpolation",
        0.9778,
    ),
    "ammonium": (lambda f: single(f / "series/tsNH4.csv", "2010-11-30 16:10", "10min"), STL, 1.97),
    "airline": (lambda f: single(f / "series/tsAirgap.csv", "1949", "MS"), STL, 11.72),
}
TABLES: Cases = {
    "concrete": (lambda f: records(f / "tables/concrete.csv"), BOOSTED, 0.6292),
    "wine": (lambda f: records(f / "tables/wine_white.csv"), BOOSTED, 0.7484),
    "housing": (lambda f: records(f / "tables/california.csv.gz"), FORESTS, 0.7496),
    "letters": (lambda f: records(f / "tables/letter.csv.gz", -1), FORESTS, 0.4793),
    "penguins": (lambda f: records(f / "tables/penguins.csv"), FORESTS, 0.4731),
    "credit": (lambda f: records(f / "tables/german.csv", header=None), FORESTS, 0.9051),
}
PICTURES: Cases = {
    "coffee-holes": (lambda f: damaged(f / "images/coffee.png", holes), FSR, 0.09407),
    "astronaut-scratches": (lambda f: damaged(f / "images/astronaut.png", scratches), FSR, 0.06025),
    "coffee-20-seen": (lambda f: damaged(f / "images/coffee.png", lambda shape: at_random(shape, 0.8)), FSR, 0.04768),
    "barbara-50-seen": (
        lambda f: damaged(f / "images/barbara.png", lambda shape: at_random(shape, 0.5), True),
        FSR,
        0.02497,
    ),
    "brick-holes": (lambda f: damaged(f / "images/brick.png", holes), FSR, 0.05979),
    "caption": (caption, FSR, 0.0246),
}
MAPS: Cases = {"sea-clouds": (sea, "Biharmonic inpainting by day", 0.2862)}


def beside_their_tools(folder: Path) -> Iterator[Row]:
    """`complete(data)`, with the error over the best peer's."""
    for field, cases in {"series": SERIES, "tables": TABLES, "pictures": PICTURES, "maps": MAPS}.items():
        for name, (make, peer, its_error) in cases.items():
            case = make(folder)
            model, seconds = timed(tc.complete, case.given)
            error = case.error(model.fill(case.given))
            yield {
                "Case": f"{field}: {name}",
                "Error": error,
                "Best peer": peer,
                "Ratio": f"{error / its_error:.2f}",
                "In the 90% interval": _coverage(model, case),
                "Seconds": round(seconds, 1),
            }


def _coverage(model: tc.Model, case: Case) -> str:
    truth, cells = np.asarray(case.whole), np.nonzero(case.scored)
    if truth.dtype == object or len(cells[0]) < 200:
        return ""
    low, high = (end.numpy() for end in model.interval(cells))
    return f"{np.mean((low <= truth[cells]) & (truth[cells] <= high)):.0%}"
