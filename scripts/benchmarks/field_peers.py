"""The everyday tools of each field, with their defaults. Each fills the NaN in a copy of its data."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from benchmarks.harness import OPTIONS

Peers = dict[str, Callable[[Any], Any]]

THREADS = 2
# missForest's own settings: 100 trees, the root of the columns tried at a split, and leaves of 5 for numbers.
FOREST = {"n_estimators": 100, "max_features": "sqrt", "random_state": 0, "n_jobs": THREADS}
# On larger tables the R package would take most of the benchmark's time.
MOST_ROWS_IN_R = 5000
MISS_FOREST = """
path <- commandArgs(TRUE)[1]
set.seed(0)
filled <- missForest::missForest(read.csv(path, na.strings = "", stringsAsFactors = TRUE))$ximp
write.csv(filled, path, row.names = FALSE)
""".strip().replace("\n", ";")
MONTHS = 12
# Errors of R packages on these same cases, where they beat the peers that are run here. conda-forge lacks them.
QUOTED = {
    "ammonium": ("imputeTS 3.4, na_seadec", 1.87),
    "airline": ("imputeTS 3.4, with auto.arima", 5.82),
    "concrete": ("missRanger 2.6.2", 0.600),
}


def for_series(frame: pd.DataFrame) -> Peers:
    peers: Peers = {"Interpolation": _interpolated}
    if isinstance(frame.index, pd.DatetimeIndex):
        peers["STL and interpolation"] = _interpolated_without_season
    if frame.shape[1] > 1:
        peers["IterativeImputer"] = partial(_by_scikit_learn, IterativeImputer)
        peers["Chained LightGBM"] = _chained_boosting
    return peers


def for_tables(frame: pd.DataFrame) -> Peers:
    peers: Peers = {
        "KNNImputer": partial(_by_scikit_learn, KNNImputer),
        "IterativeImputer": partial(_by_scikit_learn, IterativeImputer),
        "Chained forests": _chained_forests,
        "Chained LightGBM": _chained_boosting,
    }
    if OPTIONS.rscript and len(frame) <= MOST_ROWS_IN_R:
        peers["missForest"] = _run_miss_forest
    return peers


def for_pictures(_: ndarray) -> Peers:
    return {"Biharmonic inpainting": _biharmonic, "OpenCV's FSR": _frequency_selective}


def for_maps(_: ndarray) -> Peers:
    return {"DINEOF": _dineof, "Biharmonic inpainting by day": _biharmonic_by_day}


def _interpolated(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.interpolate().bfill()


def _interpolated_without_season(frame: pd.DataFrame) -> pd.DataFrame:
    """The scheme of imputeTS's na_seadec, on statsmodels' STL. The season is a day, or for monthly data a year."""
    from statsmodels.tsa.seasonal import STL

    step = frame.index[1] - frame.index[0]
    period = MONTHS if step >= pd.Timedelta(days=28) else round(pd.Timedelta(days=1) / step)
    seasons = _interpolated(frame)
    for name in frame:
        seasons[name] = STL(seasons[name].to_numpy(), period, seasonal=11, robust=True).fit().seasonal
    return seasons + _interpolated(frame - seasons)


def _by_scikit_learn(imputer: type, frame: pd.DataFrame) -> pd.DataFrame:
    """On standard scores, and on an indicator for each level of a category."""
    numbers, categories = frame.select_dtypes("number"), frame.select_dtypes(exclude="number")
    coded = {"numbers": (numbers - numbers.mean()) / numbers.std()}
    for name, column in categories.items():
        coded[f"levels of {name}"] = pd.get_dummies(column.dropna(), dtype=float).reindex(frame.index)
    matrix = pd.concat(coded, axis=1)
    matrix[:] = imputer().fit_transform(matrix.to_numpy())
    filled = matrix["numbers"] * numbers.std() + numbers.mean()
    for name in categories:
        filled[name] = matrix[f"levels of {name}"].idxmax(axis=1)
    return filled


def _run_miss_forest(frame: pd.DataFrame) -> pd.DataFrame:
    """The R package, with its defaults. The time includes starting R."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        categories = frame.select_dtypes(exclude="number").astype("category")
        coded = {name: "level" + column.cat.codes.astype(str) for name, column in categories.items()}
        frame.assign(**coded).mask(frame.isna()).to_csv(path, index=False)
        subprocess.run([OPTIONS.rscript, "-e", MISS_FOREST, path], check=True, capture_output=True)
        filled = pd.read_csv(path).set_axis(frame.columns, axis=1).set_axis(frame.index)
    for name, column in categories.items():
        filled[name] = column.cat.categories[filled[name].str.removeprefix("level").astype(int)]
    return filled


def _chained_forests(frame: pd.DataFrame) -> pd.DataFrame:
    """missForest's scheme on scikit-learn's forests. It is not the R package."""
    regressor = RandomForestRegressor(min_samples_leaf=5, **FOREST)
    return _chained(frame, regressor, RandomForestClassifier(**FOREST), rounds=4)


def _chained_boosting(frame: pd.DataFrame) -> pd.DataFrame:
    """missForest's scheme on LightGBM's models. It is not miceforest."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    options = {"verbose": -1, "n_jobs": THREADS}
    return _chained(frame, LGBMRegressor(**options), LGBMClassifier(n_estimators=40, **options), rounds=3)


def _chained(frame: pd.DataFrame, regressor: Any, classifier: Any, rounds: int) -> pd.DataFrame:
    """From means and commonest levels, each column is predicted from the rest, the fullest first."""
    levels = {name: column.dropna().unique() for name, column in frame.select_dtypes(exclude="number").items()}
    current, gaps = pd.DataFrame(index=frame.index), frame.isna()
    for name, column in frame.items():
        if name in levels:
            codes = column.map({level: code for code, level in enumerate(levels[name])}).astype(float)
            current[name] = codes.fillna(codes.mode()[0])
        else:
            current[name] = column.astype(float).fillna(column.mean())

    counts = gaps.sum().sort_values(kind="stable")
    for _ in range(rounds):
        for name in counts.index[counts > 0]:
            model = classifier if name in levels else regressor
            inputs, missing = current.drop(columns=name).to_numpy(), gaps[name].to_numpy()
            model.fit(inputs[~missing], current[name].to_numpy()[~missing])
            current.loc[missing, name] = model.predict(inputs[missing])

    for name, labels in levels.items():
        current[name] = np.asarray(labels)[current[name].astype(int)]
    return current


def _damage(pixels: ndarray) -> ndarray:
    return np.isnan(np.atleast_3d(pixels)).any(2)


def _biharmonic(pixels: ndarray) -> ndarray:
    from skimage.restoration import inpaint_biharmonic

    filled = inpaint_biharmonic(np.atleast_3d(np.nan_to_num(pixels)), _damage(pixels), channel_axis=2)
    return filled.reshape(pixels.shape)


def _biharmonic_by_day(days: ndarray) -> ndarray:
    return np.array([_biharmonic(day) for day in days])


def _frequency_selective(pixels: ndarray) -> ndarray:
    """Frequency-selective reconstruction in its fast profile, which takes 8-bit pictures."""
    from cv2 import xphoto

    damaged = np.rint(255 * np.nan_to_num(pixels)).astype(np.uint8)
    repaired = np.empty_like(damaged)
    xphoto.inpaint(damaged, (~_damage(pixels)).astype(np.uint8), repaired, xphoto.INPAINT_FSR_FAST)
    return repaired / 255


def _dineof(days: ndarray) -> ndarray:
    """pyDINEOF with three modes. The pixels that it leaves out get their day's mean."""
    import pydineof
    import xarray

    names = "time", "lat", "lon"
    given = xarray.DataArray(days, [(name, np.arange(size)) for name, size in zip(names, days.shape, strict=True)])
    filled = pydineof.run_2D(given, nev=3, ncv=9, seed=0).reindex_like(given)
    return filled.fillna(given.mean(names[1:])).transpose(*names).to_numpy()
