"""Other libraries' arrays. Whoever holds one has imported its library, so only torch and NumPy are imported."""

import sys
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.observations.axes import Axis, LabelKind, format_dates, format_label

# The kind of the labels of each kind of NumPy dtype. Any other is text.
LABEL_KINDS: dict[str, LabelKind] = {"i": "number", "u": "number", "f": "number", "M": "date"}
# The module and the class of each sparse array that is not torch's.
SPARSE_CLASSES = (
    ("scipy.sparse", "sparray"),
    ("scipy.sparse", "spmatrix"),
    ("sparse", "SparseArray"),
    ("torch_sparse", "SparseTensor"),
)


def is_instance_of(thing: object, module: str, kind: str) -> bool:
    """Return whether `thing` is of another library's class, without importing that library."""
    return isinstance(thing, getattr(sys.modules.get(module), kind, ()))


def is_labelled(thing: object) -> bool:
    """Return whether `thing` is a pandas DataFrame or Series, or an xarray DataArray."""
    return (
        is_instance_of(thing, "pandas", "DataFrame")
        or is_instance_of(thing, "pandas", "Series")
        or is_instance_of(thing, "xarray", "DataArray")
    )


def as_column(array: Any) -> Any:
    """Return a single series as a matrix of one column. Anything else is left as it is."""
    if is_instance_of(array, "pandas", "Series"):
        return array.to_frame() if array.index.nlevels == 1 else array
    if is_instance_of(array, "polars", "Series"):
        return array.to_frame()
    if getattr(array, "ndim", None) != 1:
        return array
    if is_instance_of(array, "xarray", "DataArray"):
        return array.expand_dims("series", 1)
    return array[:, None]


def from_column(column: Any, series: Any) -> Any:
    """Return a matrix of one column in the form of `series`, which undoes `as_column`."""
    if is_instance_of(series, "polars", "Series"):
        return column.to_series()
    if column.ndim == series.ndim:
        return column
    if is_instance_of(series, "pandas", "Series"):
        return column.iloc[:, 0].rename(series.name).__finalize__(series)
    return column[:, 0]


def read_numbers(labelled: Any) -> ndarray:
    """Return the values of a DataFrame, Series or DataArray, with NaN for every kind of missing."""
    if is_instance_of(labelled, "xarray", "DataArray"):
        return labelled.to_numpy()
    frame = labelled.to_frame() if labelled.ndim == 1 else labelled
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            raise TypeError(f'column "{name}" holds {dtype}, not numbers. If it labels the rows, use set_index.')
    single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in frame.dtypes)
    return labelled.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def read_array_axes(array: Any) -> tuple[Axis, ...]:
    """Return the axes of a DataArray."""
    return tuple(make_axis(name, array.get_index(name)) for name in array.dims)


def read_series_positions(series: Any) -> tuple[ndarray, tuple[Axis, ...]]:
    """Return the indices (order, count) and axes of a Series with a level of its index for each mode."""
    index = series.index.remove_unused_levels()
    if (indices := np.stack(index.codes)).min(initial=0) < 0:
        raise ValueError(f"row {int(indices.min(0).argmin())} of the Series has a missing label")
    return indices, tuple(make_axis(level.name or f"level {mode}", level) for mode, level in enumerate(index.levels))


def replace_values(labelled: Any, values: ndarray) -> Any:
    """Return a copy of a DataArray or a Series with new `values`. Floats keep their precision."""
    if is_instance_of(labelled, "xarray", "DataArray"):
        return labelled.copy(data=values)
    if labelled.dtype.kind in "iub":
        values = values.round()
    return type(labelled)(values, labelled.index, name=labelled.name).astype(labelled.dtype).__finalize__(labelled)


def read_stored_entries(array: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Return the indices, values and shape of a sparse array. Repeats are summed.

    The array is of torch, SciPy, pydata sparse or torch_sparse.
    """
    if isinstance(array, Tensor):
        if array.dense_dim():
            raise ValueError(f"every mode of a sparse tensor must be sparse, but {array.dense_dim()} are dense")
        summed = array.detach().to_sparse_coo().coalesce()
        return summed.indices(), summed.values(), tuple(array.shape)
    if is_instance_of(array, "torch_sparse", "SparseTensor"):
        summed = array.coalesce().to_torch_sparse_coo_tensor().coalesce()
        return summed.indices(), summed.values(), tuple(array.sizes())
    if is_instance_of(array, "sparse", "SparseArray"):
        coo = array.asformat("coo")
        return coo.coords, coo.data, coo.shape
    coo = array.tocoo(copy=True)
    coo.sum_duplicates()
    return np.stack(coo.coords), coo.data, coo.shape


def is_sparse(array: object) -> bool:
    """Return whether `array` is a sparse tensor of torch, SciPy, pydata sparse or torch_sparse."""
    if isinstance(array, Tensor):
        return array.layout != torch.strided
    return any(is_instance_of(array, *kind) for kind in SPARSE_CLASSES)


def make_axis(name: object, index: Any, kind: LabelKind | None = None) -> Axis:
    """Return an axis with the labels of a pandas index. Their kind follows its dtype, unless it is given."""
    kind = kind or LABEL_KINDS.get(index.dtype.kind, "text")
    if is_instance_of(index, "pandas", "RangeIndex") and index.step == 1 and index.start >= 0:
        return Axis(str(name), range(index.start, index.stop), kind)
    if index.dtype.kind == "M" and getattr(index, "tz", None) is None and not index.hasnans:
        return Axis(str(name), format_dates(index.to_numpy()), kind)
    return Axis(str(name), tuple(map(format_label, index)), kind)
