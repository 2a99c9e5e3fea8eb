"""Tables of pandas, polars and Arrow: to numbers with axes, and back with their gaps filled.

A polars DataFrame goes by way of Arrow. Whoever holds a table has already imported its library.
"""

import itertools
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import Axis, format_label
from tensorcomp.observations.foreign import is_instance_of, make_axis
from tensorcomp.observations.kind_inference import infer_kinds
from tensorcomp.observations.kinds import Column, GivenKinds, Kind, convert_column
from tensorcomp.observations.times import COORDINATE, date_rows, is_panel, number_distinct_rows

# What pandas infers a column of objects to hold.
NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
DATES = ("datetime64", "datetime", "date", "period")


def is_frame(thing: object) -> bool:
    """Return whether `thing` is a DataFrame of pandas or polars, or an Arrow table."""
    return is_instance_of(thing, "pandas", "DataFrame") or _is_arrow_or_polars(thing)


def read_columns(frame: Any) -> list[Column]:
    """Return the table's columns, or raise if it is empty."""
    if 0 in frame.shape:
        raise ValueError(f"a table needs rows and columns, got one of shape {tuple(frame.shape)}")
    if not _is_arrow_or_polars(frame):
        return [_read_pandas_column(format_label(name), series) for name, series in frame.items()]
    table = _to_arrow(frame)
    return [read_column(name, cells) for name, cells in zip(table.column_names, table.columns, strict=True)]


def read_index_columns(frame: Any) -> list[Column]:
    """Return the levels of a pandas index as columns. One that has no name and holds no dates only numbers the rows."""
    if _is_arrow_or_polars(frame):
        return []
    index, taken = frame.index, set(map(format_label, frame.columns))
    if index.nlevels == 1 and index.name is None and index.inferred_type not in DATES:
        return []
    names = [f"level {level}" if name is None else format_label(name) for level, name in enumerate(index.names)]
    levels = ((name, index.get_level_values(level).to_series()) for level, name in enumerate(names))
    return [_read_pandas_column(name, series) for name, series in levels if name not in taken]


def read_exact_integers(frame: Any, name: str) -> Column | None:
    """Return the column or index level of this name as text, which keeps every digit; or None unless it is integers."""
    if _is_arrow_or_polars(frame):
        table = _to_arrow(frame)
        cells = table.column(table.column_names.index(name))
        return read_column(name, cells.cast("string")) if sys.modules["pyarrow"].types.is_integer(cells.type) else None
    levels = ((each, frame.index.get_level_values(at).to_series()) for at, each in enumerate(frame.index.names))
    for label, series in itertools.chain(frame.items(), levels):
        if format_label(label) == name and sys.modules["pandas"].api.types.infer_dtype(series) == "integer":
            return _read_pandas_column(name, series.astype("string"))
    return None


def read_axes(frame: Any) -> tuple[Axis, Axis]:
    """Return the labels of the rows and of the columns."""
    if _is_arrow_or_polars(frame):
        names = frame.columns if is_instance_of(frame, "polars", "DataFrame") else frame.column_names
        return Axis("row", range(len(frame)), "number"), Axis("column", tuple(names), "variable")
    rows = _attach_index_times(make_axis(frame.index.name or "row", frame.index), frame.index)
    return rows, make_axis(frame.columns.name or "column", frame.columns, "variable")


def read_frame(frame: Any, kinds: GivenKinds | None = None) -> tuple[ndarray, tuple[Axis, Axis]]:
    """Return a matrix of the table's shape, with the numbers of the levels in place of categories, and its axes."""
    columns = read_columns(frame)
    rows, names = read_axes(frame)
    rows, variables = date_rows(rows, columns, infer_kinds(columns, kinds), declared=set(map(str, kinds or ())))
    return stack_columns(columns, variables), (rows, replace(names, variables=variables))


def stack_columns(columns: Sequence[Column], variables: Sequence[Kind]) -> ndarray:
    """Return the columns as one matrix of numbers, which is in float32 if they all are."""
    return np.stack([convert_column(column, variable) for column, variable in zip(columns, variables, strict=True)], 1)


def write_fills(frame: Any, fills: Mapping[int, ndarray], variables: Sequence[Kind]) -> Any:
    """Return a copy of the table with the same dtypes, and the `fills` written in.

    `fills` maps the places of some columns to a number for each row, which is NaN where the cell is to stay.
    """
    if _is_arrow_or_polars(frame):
        return _write_arrow_fills(frame, fills, variables)
    return _write_pandas_fills(frame, fills, variables)


def _write_pandas_fills(frame: Any, fills: Mapping[int, ndarray], variables: Sequence[Kind]) -> Any:
    columns = {}
    for place, (_, series) in enumerate(frame.items()):
        series = series.reset_index(drop=True)  # labels may repeat
        columns[place] = _fill_series(series, fills[place], variables[place]) if place in fills else series
    filled = type(frame)(columns)
    filled.index, filled.columns = frame.index, frame.columns
    return filled.__finalize__(frame)


def _read_pandas_column(name: str, series: Any) -> Column:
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
    if (moments := _read_datetimes(series, inferred)) is not None:
        return Column(name, "dates", present, moments=moments)
    try:
        codes, distinct = pandas.factorize(series)
    except TypeError:  # such as lists
        return Column(name, "other", present)
    levels = tuple(map(format_label, distinct))
    if dtype.kind == "m" or len(set(levels)) < len(levels):
        return Column(name, "other", present)
    return Column(name, "text", present + codes, levels)


def _read_datetimes(values: Any, inferred: str) -> ndarray | None:
    """Return the dates of a Series or an Index in UTC, or None if it holds something else."""
    pandas = sys.modules["pandas"]
    if inferred == "period":
        return pandas.PeriodIndex(values).to_timestamp().to_numpy("datetime64[us]")
    if inferred not in DATES:
        return None
    return pandas.DatetimeIndex(pandas.to_datetime(values, utc=True)).tz_localize(None).to_numpy("datetime64[us]")


def _attach_index_times(rows: Axis, index: Any) -> Axis:
    """Return the rows' axis with the times in a pandas index. One of several levels is a panel, if a level is time."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for place, level in enumerate(levels):
        moments = _read_datetimes(level, level.inferred_type)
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


def _fill_series(series: Any, fills: ndarray, variable: Kind) -> Any:
    """Return a copy of the Series with the `fills` where those are not NaN, in its own dtype."""
    gaps, dtype = ~np.isnan(fills), series.dtype
    values: Any = fills[gaps]
    if variable.levels:
        values = _convert_levels(series, variable.levels)[values.round().astype(np.int64)]
    elif dtype.kind == "b" or (dtype.kind == "O" and _read_pandas_column("", series).holds == "booleans"):
        values = values > 0.5
    elif dtype.kind in "iu":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        values = values.round().clip(limits.min, np.nextafter(limits.max + 1.0, 0)).astype(limits.dtype)
    elif dtype.kind != "f" and dtype != np.dtype(object):  # numbers that are held as text or as categories
        values = np.array([format_label(value) for value in values], object)
    if hasattr(series, "cat"):
        new = [each for each in dict.fromkeys(values) if each not in series.cat.categories]
        series = series.cat.add_categories(new)
    cells = series.array.copy()
    cells[gaps] = sys.modules["pandas"].array(values, dtype=series.dtype)
    return type(series)(cells, dtype=series.dtype)


def _convert_levels(series: Any, levels: Sequence[str]) -> ndarray:
    """Return each level as the column would hold it."""
    own = series.cat.categories if hasattr(series, "cat") else series.dropna().unique()
    known = {format_label(int(value) if series.dtype.kind == "b" else value): value for value in own}
    parse = float if series.dtype.kind in "biuf" else str
    return np.array([known[level] if level in known else parse(level) for level in levels], object)


def _is_arrow_or_polars(thing: object) -> bool:
    return is_instance_of(thing, "pyarrow", "Table") or is_instance_of(thing, "polars", "DataFrame")


def _write_arrow_fills(frame: Any, fills: Mapping[int, ndarray], variables: Sequence[Kind]) -> Any:
    table = _to_arrow(frame)
    changed = {place: fill_cells(table.column(place), each, variables[place]) for place, each in fills.items()}
    if table is not frame:
        series = sys.modules["polars"].Series
        return frame.with_columns(
            series(frame.columns[place], cells).cast(frame.dtypes[place]) for place, cells in changed.items()
        )
    for place, cells in changed.items():
        table = table.set_column(place, table.field(place), restore_type(cells, table.column(place)))
    return table


def read_column(name: str, cells: Any) -> Column:
    """Return an Arrow chunked array as a column."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = cells.type
    if pa.types.is_boolean(kind):
        return Column(name, "booleans", np.asarray(cells.cast(pa.float64())))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        floats = kind if kind == pa.float32() else pa.float64()
        return Column(name, "numbers", np.asarray(cells.cast(floats, safe=False)))
    present = np.where(np.asarray(cells.is_null()), np.nan, 0)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return Column(name, "dates", present, moments=np.asarray(cells).astype("datetime64[us]"))
    if pa.types.is_dictionary(kind):
        encoded = cells.combine_chunks()
        holds = "grades" if kind.ordered else "categories"
    elif pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        encoded = pc.dictionary_encode(cells.cast(pa.large_string())).combine_chunks()
        holds = "text"
    else:
        return Column(name, "other", present)
    levels = tuple(map(format_label, encoded.dictionary.to_pylist()))
    return Column(name, holds, np.asarray(encoded.indices.cast(pa.float64())), levels)  # type: ignore[arg-type]


def fill_cells(cells: Any, fills: ndarray, variable: Kind) -> Any:
    """Return Arrow `cells` with the `fills` where those are not NaN. A dictionary comes back as its values."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    if pa.types.is_string_view(kind):
        kind = pa.large_string()
    if pa.types.is_null(kind):
        kind = pa.large_string() if variable.levels else pa.float64()
    new = pa.array(fills, from_pandas=True)
    if variable.levels:
        new = pa.array(variable.levels).take(pc.round(new).cast(pa.int64()))
    elif pa.types.is_integer(kind):
        limits = np.iinfo(kind.to_pandas_dtype())
        new = pa.array(fills.round().clip(limits.min, np.nextafter(limits.max + 1.0, 0)), from_pandas=True)
    elif pa.types.is_boolean(kind):
        new = pc.greater(new, 0.5)
    return pc.coalesce(new.cast(kind, safe=False), cells.cast(kind))


def restore_type(cells: Any, old: Any) -> Any:
    """Return the result of `fill_cells` in the type of the `old` chunked array. A dictionary keeps its order."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_null(old.type):
        return cells
    if not pa.types.is_dictionary(old.type):
        return cells.cast(old.type)
    cells = pa.chunked_array([cells]).combine_chunks() if isinstance(cells, pa.Array) else cells.combine_chunks()
    dictionary = pa.concat_arrays([old.combine_chunks().dictionary.cast(cells.type), cells.drop_null()]).unique()
    indices = pc.index_in(cells, dictionary).cast(old.type.index_type)
    return pa.DictionaryArray.from_arrays(indices, dictionary.cast(old.type.value_type), ordered=old.type.ordered)


def _to_arrow(frame: Any) -> Any:
    return frame.to_arrow() if is_instance_of(frame, "polars", "DataFrame") else frame
