"""Arrow tables, and polars' DataFrames by way of them."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import Axis, format_label
from tensorcomp.observations.foreign import is_instance_of
from tensorcomp.observations.kinds import Column, Kind


def is_table(thing: object) -> bool:
    return is_instance_of(thing, "pyarrow", "Table") or is_instance_of(thing, "polars", "DataFrame")


def read_columns(frame: Any) -> list[Column]:
    table = _table(frame)
    return [read_column(name, cells) for name, cells in zip(table.column_names, table.columns, strict=True)]


def read_axes(frame: Any) -> tuple[Axis, Axis]:
    names = frame.columns if is_instance_of(frame, "polars", "DataFrame") else frame.column_names
    return Axis("row", range(len(frame)), "number"), Axis("column", tuple(names), "variable")


def write_fills(frame: Any, fills: Mapping[int, ndarray], variables: Sequence[Kind]) -> Any:
    table = _table(frame)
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
    """Of a chunked array."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = cells.type
    if pa.types.is_boolean(kind):
        return Column(name, "booleans", np.asarray(cells.cast(pa.float64())))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return Column(
            name, "numbers", np.asarray(cells.cast(kind if kind == pa.float32() else pa.float64(), safe=False))
        )
    present = np.where(np.asarray(cells.is_null()), np.nan, 0)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return Column(name, "dates", present, moments=np.asarray(cells).astype("datetime64[us]"))
    if pa.types.is_dictionary(kind):
        encoded, holds = cells.combine_chunks(), "grades" if kind.ordered else "categories"
    elif pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        encoded, holds = pc.dictionary_encode(cells.cast(pa.large_string())).combine_chunks(), "text"
    else:
        return Column(name, "other", present)
    levels = tuple(map(format_label, encoded.dictionary.to_pylist()))
    return Column(name, holds, np.asarray(encoded.indices.cast(pa.float64())), levels)  # type: ignore[arg-type]


def fill_cells(cells: Any, fills: ndarray, variable: Kind) -> Any:
    """With the `fills` where they are not NaN. A dictionary comes back as its values."""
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
    """What `fill_cells` gave, as the `old` chunked array held it. A dictionary keeps its order."""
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


def _table(frame: Any) -> Any:
    return frame.to_arrow() if is_instance_of(frame, "polars", "DataFrame") else frame
