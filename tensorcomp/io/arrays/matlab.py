"""MATLAB files up to version 7, with Tensor Toolbox's `tensor` and `sptensor` objects."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy import ndarray

from tensorcomp.io.arrays.dense import array_source, choose_variable
from tensorcomp.io.arrays.matlab_tags import check_tags
from tensorcomp.io.entry_lists import UNLISTED, list_source
from tensorcomp.io.guards import parsing, require_cells, require_sizes
from tensorcomp.io.source import ReadOptions, Source

# SciPy's numbers for the files of MATLAB 5 to 7, and of 7.3.
TAGGED, HDF5 = 1, 2


def read_matlab(path: Path, options: ReadOptions) -> Source:
    with parsing("a MATLAB file"), path.open("rb") as stream:
        version = scipy.io.matlab.matfile_version(stream)[0]
        hdf5 = version == HDF5
        listed = [] if hdf5 else scipy.io.whosmat(stream)
    if hdf5:
        from tensorcomp.io.arrays.matlab_hdf5 import read_hdf5

        return read_hdf5(path, options)
    for _, shape, kind in listed:
        (require_sizes if kind in ("sparse", "logical") else require_cells)(shape)
    with parsing("a MATLAB file"), path.open("rb") as stream:
        if version == TAGGED:
            check_tags(path.read_bytes())
        stored = {name: each for name, each in scipy.io.loadmat(stream).items() if not name.startswith("__")}
    name = choose_variable({key: shape for key, each in stored.items() if (shape := _shape(each))}, options.variable)

    def save(path: Path, variable: Any) -> None:
        unwritable = scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabOpaque
        kept = {key: each for key, each in stored.items() if not isinstance(each, unwritable)}
        scipy.io.savemat(path, kept | {name: variable}, long_field_names=True, do_compression=True)

    return _source(stored[name], stored, options, save, f'values from "{name}"')


def _source(
    variable: Any, stored: dict[str, Any], options: ReadOptions, save: Callable[[Path, Any], None], note: str
) -> Source:
    shape, fields = _shape(variable), _fields(variable)
    if scipy.sparse.issparse(variable):
        with parsing("a MATLAB file"):
            variable.check_format()
        entries = variable.tocoo()

        def save_matrix(path: Path, indices: ndarray, values: ndarray) -> None:
            save(path, scipy.sparse.csc_array((values, tuple(indices)), shape))

        return list_source(
            np.stack(entries.coords), entries.data, shape, options, ".mat", save_matrix, (note, UNLISTED), 1
        )
    if "subs" in fields:

        def save_list(path: Path, indices: ndarray, values: ndarray) -> None:
            save(path, _with_fields(variable, subs=indices.T + 1.0, vals=values[:, None].astype(float)))

        indices = fields["subs"].astype(np.int64).T - 1
        return list_source(indices, fields["vals"].ravel(), shape, options, ".mat", save_list, (note, UNLISTED), 1)

    def save_array(path: Path, filled: ndarray) -> None:
        if variable.dtype == object:
            cells = np.empty(variable.size, object)
            cells[:] = list(np.moveaxis(filled, -1, 0))
            filled = cells.reshape(variable.shape)
        save(path, _with_fields(variable, data=filled) if fields else filled)

    array = (
        fields["data"].reshape(shape, order="F")
        if fields
        else np.stack(variable.ravel(), -1)
        if variable.dtype == object
        else variable
    )
    return array_source(array, options, ".mat", save_array, (note,), stored)


def _fields(variable: Any) -> dict[str, ndarray]:
    """Of a Tensor Toolbox object, or of a struct like one."""
    names = set(variable.dtype.names or ()) if isinstance(variable, ndarray) and variable.size == 1 else set()
    return (
        {name: variable[name].item() for name in names}
        if {"data", "size"} <= names or {"subs", "vals", "size"} <= names
        else {}
    )


def _shape(variable: Any) -> tuple[int, ...]:
    """Empty unless it is a tensor of numbers. A cell array of equal matrices is one, with cells as its last mode."""
    if fields := _fields(variable):
        return tuple(int(size) for size in fields["size"].ravel())
    if not hasattr(variable, "dtype"):
        return ()
    if variable.dtype == object and len(shapes := set(map(_shape, variable.ravel()))) == 1:
        plain = all(type(each) is ndarray and each.dtype.kind in "biuf" for each in variable.ravel())
        return (*shapes.pop(), variable.size) if plain and variable.size > 1 and variable.flat[0].size > 1 else ()
    return variable.shape if variable.dtype.kind in "biuf" else ()


def _with_fields(variable: ndarray, **fields: ndarray) -> ndarray:
    changed = variable.copy()
    for name, value in fields.items():
        changed[name][(0,) * variable.ndim] = value
    return changed
