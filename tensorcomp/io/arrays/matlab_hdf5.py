"""MATLAB files of version 7.3, which are HDF5 with the axes of each array reversed."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray

from tensorcomp.io.arrays.dense import MASKS, array_source, choose_variable
from tensorcomp.io.entry_lists import UNLISTED, list_source
from tensorcomp.io.guards import parsing, require_cells, require_self_contained
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.support import extras

KIND = "a MATLAB file"


def read_hdf5(path: Path, options: ReadOptions) -> Source:
    h5py = extras.import_extra("h5py")
    require_self_contained(path)
    with parsing(KIND), h5py.File(path) as file:
        shapes = {name: shape for name, node in file.items() if not name.startswith("#") and (shape := _shape(node))}
    name = choose_variable(shapes, options.variable)
    shape, notes = shapes[name], (f'values from "{name}"',)
    with h5py.File(path) as file:
        node = file[name]
        parts = (
            {f"{name}/{key}": node[key] for key in node if key in ("data", "subs", "vals", "ir", "jc")}
            if hasattr(node, "keys")
            else {name: node}
        )
        parts |= {key: file[key] for key in MASKS if key in shapes and hasattr(file[key], "shape")}
        for each in parts.values():
            require_cells(each.shape)
        with parsing(KIND):
            arrays = {key: each[()].T for key, each in parts.items()}

    def save(target: Path, changed: Mapping[str, ndarray]) -> None:
        shutil.copyfile(path, target)
        with h5py.File(target, "r+") as file:
            for key, array in changed.items():
                attributes = dict(file[key].attrs)
                if array.dtype.kind == "f" and "MATLAB_class" in attributes:
                    attributes = {"MATLAB_class": np.bytes_("single" if array.dtype == np.float32 else "double")}
                del file[key]
                file.create_dataset(key, data=array.T).attrs.update(attributes)

    def save_list(target: Path, indices: ndarray, values: ndarray) -> None:
        if f"{name}/subs" in arrays:
            save(target, {f"{name}/subs": indices.T + 1.0, f"{name}/vals": values[:, None].astype(float)})
        else:
            matrix = scipy.sparse.csc_array((values.astype(float), tuple(indices)), shape)
            parts = {"data": matrix.data, "ir": matrix.indices.astype(np.uint64), "jc": matrix.indptr.astype(np.uint64)}
            save(target, {f"{name}/{key}": part for key, part in parts.items()})

    if f"{name}/subs" in arrays:
        indices, values = arrays[f"{name}/subs"].astype(np.int64).T - 1, arrays[f"{name}/vals"].ravel()
    elif f"{name}/ir" in arrays:
        rows, starts, values = (arrays[f"{name}/{key}"].ravel() for key in ("ir", "jc", "data"))
        columns = np.searchsorted(starts, np.arange(len(rows), dtype=starts.dtype), "right") - 1
        indices = np.stack([rows.astype(np.int64), columns])
    else:
        key = name if name in arrays else f"{name}/data"
        array = arrays[key].reshape(shape, order="F")
        return array_source(array, options, ".mat", lambda target, filled: save(target, {key: filled}), notes, arrays)
    return list_source(indices, values, shape, options, ".mat", save_list, (*notes, UNLISTED), 1)


def _shape(node: Any) -> tuple[int, ...]:
    """Empty unless it is a tensor of numbers."""
    if not hasattr(node, "keys"):
        numeric = (
            node.dtype.kind in "biuf"
            and node.attrs.get("MATLAB_class") != b"char"
            and "MATLAB_object_decode" not in node.attrs
        )
        return node.shape[::-1] if numeric else ()
    if "MATLAB_sparse" in node.attrs and "ir" in node:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if "size" in node and node["size"].size < 100 and ("data" in node or ("subs" in node and "vals" in node)):
        return tuple(int(size) for size in node["size"][()].ravel())
    return ()
