"""pandas' DataFrames. Whoever holds one has imported pandas."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations import foreign
from tensorcomp.observations.axes import Axis, format_label
from tensorcomp.observations.frames.dating import COORDINATE, is_panel, number_distinct_rows
from tensorcomp.observations.kinds import Column, Kind

# What pandas infers a column of objects to hold.
NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def read_columns(frame: Any) -> list[Column]:
    return [_column(format_label(name), series) for name, series in frame.items()]


def read_axes(frame: Any) -> tuple[Axis, Axis]:
    rows = foreign.make_axis(frame.index.name or "row", frame.index)
    return _with_times(rows, frame.index), foreign.make_axis(frame.columns.name or "column", frame.columns, "variable")


def write_fills(frame: Any, fills: Mapping[int, ndarray], variables: Sequence[Kind]) -> Any:
    columns = {}
    for place, (_, series) in enumerate(frame.items()):
        series = series.reset_index(drop=True)  # labels may repeat
        columns[place] = _filled(series, fills[place], variables[place]) if place in fills else series
    filled = type(frame)(columns)
    filled.index, filled.columns = frame.index, frame.columns
    return filled.__finalize__(frame)


def _column(name: str, series: Any) -> Column:
    pandas, dtype = sys.modules["pandas"], series.dtype
    if dtype.kind == "c":
        raise TypeError(f'column "{name}" must be real, got {dtype}')
    if isinstance(dtype, pandas.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        levels = tuple(map(format_label, dtype.categories))
        return Column(name, "grades" if dtype.ordered else "categories", np.where(codes < 0, np.nan, codes), levels)
    inferred = pandas.api.types.infer_dtype(series) if dtype.kind not in "biuf" else ""
    if dtype.kind == "b" or inferred == "boolean":
        return Column(name, "booleans", series.to_numpy(np.float64, na_value=np.nan))
    if dtype.kind in "iuf" or inferred in NUMBERS:
        single = dtype.kind == "f" and dtype.itemsize <= 4
        return Column(name, "numbers", series.to_numpy(np.float32 if single else np.float64, na_value=np.nan))
    present = np.where(series.isna(), np.nan, 0)
    if (moments := _moments(series, inferred)) is not None:
        return Column(name, "dates", present, moments=moments)
    try:
        codes, distinct = pandas.factorize(series)
    except TypeError:  # such as lists
        return Column(name, "other", present)
    levels = tuple(map(format_label, distinct))
    if dtype.kind == "m" or len(set(levels)) < len(levels):
        return Column(name, "other", present)
    return Column(name, "text", present + codes, levels)


def _moments(values: Any, inferred: str) -> ndarray | None:
    """Of a Series or an Index, in UTC."""
    pandas = sys.modules["pandas"]
    if inferred == "period":
        return pandas.PeriodIndex(values).to_timestamp().to_numpy("datetime64[us]")
    if inferred not in ("datetime64", "datetime", "date"):
        return None
    return pandas.DatetimeIndex(pandas.to_datetime(values, utc=True)).tz_localize(None).to_numpy("datetime64[us]")


def _with_times(rows: Axis, index: Any) -> Axis:
    """An index of several levels is a panel, if one is time."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for place, level in enumerate(levels):
        moments = _moments(level, level.inferred_type)
        if level.dtype.kind == "m":
            moments = level.total_seconds().to_numpy()
        elif len(levels) > 1 and level.dtype.kind in "iuf" and COORDINATE.fullmatch(str(level.name)):
            moments = level.to_numpy(float)
        if moments is None or level.hasnans:
            continue
        if len(levels) == 1:
            return replace(rows, coordinates=moments)
        members = number_distinct_rows([other.factorize()[0] for other in levels[:place] + levels[place + 1 :]])
        if is_panel(members, moments):
            return replace(rows, coordinates=moments, members=members)
    return rows


def _filled(series: Any, fills: ndarray, variable: Kind) -> Any:
    gaps, dtype = ~np.isnan(fills), series.dtype
    values: Any = fills[gaps]
    if variable.levels:
        values = _level_values(series, variable.levels)[values.round().astype(np.int64)]
    elif dtype.kind == "b" or (dtype.kind == "O" and _column("", series).holds == "booleans"):
        values = values > 0.5
    elif dtype.kind in "iu":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        values = values.round().clip(limits.min, np.nextafter(limits.max + 1.0, 0)).astype(limits.dtype)
    elif dtype.kind != "f" and dtype != np.dtype(object):  # numbers that are held as text or as categories
        values = np.array([format_label(value) for value in values], object)
    if hasattr(series, "cat"):
        series = series.cat.add_categories(
            [each for each in dict.fromkeys(values) if each not in series.cat.categories]
        )
    cells = series.array.copy()
    cells[gaps] = sys.modules["pandas"].array(values, dtype=series.dtype)
    return type(series)(cells, dtype=series.dtype)


def _level_values(series: Any, levels: Sequence[str]) -> ndarray:
    """Each level as the column would hold it."""
    own = series.cat.categories if hasattr(series, "cat") else series.dropna().unique()
    known = {format_label(int(value) if series.dtype.kind == "b" else value): value for value in own}
    parse = float if series.dtype.kind in "biuf" else str
    return np.array([known[level] if level in known else parse(level) for level in levels], object)
