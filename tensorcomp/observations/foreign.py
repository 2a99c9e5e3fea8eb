"""Other libraries' arrays. Whoever holds one has imported its library, so none is imported here."""

import sys
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import Axis, LabelKind, format_dates, format_label


def is_instance_of(thing: object, module: str, kind: str) -> bool:
    """Whether it is of another library's class, without importing that library."""
    return isinstance(thing, getattr(sys.modules.get(module), kind, ()))


def is_labelled(thing: object) -> bool:
    return (
        is_instance_of(thing, "pandas", "DataFrame")
        or is_instance_of(thing, "pandas", "Series")
        or is_instance_of(thing, "xarray", "DataArray")
    )


def as_column(array: Any) -> Any:
    """A single series as a matrix of one column. Anything else is left as it is."""
    if is_instance_of(array, "pandas", "Series"):
        return array.to_frame() if array.index.nlevels == 1 else array
    if getattr(array, "ndim", None) != 1:
        return array
    if is_instance_of(array, "xarray", "DataArray"):
        return array.expand_dims("series", 1)
    return array[:, None]


def from_column(column: Any, series: Any) -> Any:
    """The inverse of `as_column(series)`, for other values."""
    if column.ndim == series.ndim:
        return column
    if is_instance_of(series, "pandas", "Series"):
        return column.iloc[:, 0].rename(series.name).__finalize__(series)
    return column[:, 0]


def read_numbers(labelled: Any) -> ndarray:
    """The values of a DataFrame, Series or DataArray, with NaN for every kind of missing."""
    if is_instance_of(labelled, "xarray", "DataArray"):
        return labelled.to_numpy()
    frame = labelled.to_frame() if labelled.ndim == 1 else labelled
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            raise TypeError(f'column "{name}" holds {dtype}, not numbers. If it labels the rows, use set_index.')
    single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in frame.dtypes)
    return labelled.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def read_array_axes(array: Any) -> tuple[Axis, ...]:
    """Of a DataArray."""
    return tuple(make_axis(name, array.get_index(name)) for name in array.dims)


def read_series_positions(series: Any) -> tuple[ndarray, tuple[Axis, ...]]:
    """The indices (order, count) and axes of a Series with a level of its index for each mode."""
    index = series.index.remove_unused_levels()
    if (indices := np.stack(index.codes)).min(initial=0) < 0:
        raise ValueError(f"row {int(indices.min(0).argmin())} of the Series has a missing label")
    return indices, tuple(make_axis(level.name or f"level {mode}", level) for mode, level in enumerate(index.levels))


def replace_values(labelled: Any, values: ndarray) -> Any:
    """A copy of a DataArray or a Series with new `values`. Floats keep their precision."""
    if is_instance_of(labelled, "xarray", "DataArray"):
        return labelled.copy(data=values)
    if labelled.dtype.kind in "iub":
        values = values.round()
    return type(labelled)(values, labelled.index, name=labelled.name).astype(labelled.dtype).__finalize__(labelled)


def read_stored_entries(array: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """The indices, values and shape of a sparse array of SciPy, pydata sparse or torch_sparse. Repeats are summed."""
    if is_instance_of(array, "torch_sparse", "SparseTensor"):
        summed = array.coalesce().to_torch_sparse_coo_tensor().coalesce()
        return summed.indices(), summed.values(), tuple(array.sizes())
    if is_instance_of(array, "sparse", "SparseArray"):
        summed = array.asformat("coo")
        return summed.coords, summed.data, summed.shape
    summed = array.tocoo(copy=True)
    summed.sum_duplicates()
    return np.stack(summed.coords), summed.data, summed.shape


def is_foreign_sparse(array: object) -> bool:
    kinds = ("scipy.sparse", "sparray"), ("scipy.sparse", "spmatrix"), ("sparse", "SparseArray")
    return any(is_instance_of(array, *kind) for kind in (*kinds, ("torch_sparse", "SparseTensor")))


def make_axis(name: object, index: Any, kind: LabelKind | None = None) -> Axis:
    kind = kind or ("number" if index.dtype.kind in "iuf" else "date" if index.dtype.kind == "M" else "text")
    if is_instance_of(index, "pandas", "RangeIndex") and index.step == 1 and index.start >= 0:
        return Axis(str(name), range(index.start, index.stop), kind)
    if index.dtype.kind == "M" and getattr(index, "tz", None) is None and not index.hasnans:
        return Axis(str(name), format_dates(index.to_numpy()), kind)
    return Axis(str(name), tuple(map(format_label, index)), kind)
