"""Reading MATLAB files, with Tensor Toolbox's `tensor` and `sptensor` objects.

SciPy reads the versions up to 7. Version 7.3 is HDF5, with the axes of each array reversed.
"""

import shutil
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy import ndarray

from tensorcomp.io.entries import MASKS, UNLISTED, choose_variable, make_array_source, make_list_source
from tensorcomp.io.guards import report_damage, require_cells, require_self_contained, require_sizes
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.support import extras

# SciPy's numbers for the versions of the format.
TAGGED = 1  # MATLAB 5 to 7
HDF5 = 2  # MATLAB 7.3
# The text and the version that come before a tagged file's first element.
HEADER_BYTES = 128
# The types of element in a tagged file. The plain ones hold numbers or characters.
MATRIX = 14
COMPRESSED = 15
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of array. Those outside this range hold matrices.
CHARACTERS = 4
SPARSE = 5
LAST_NUMERIC = 15
COMPLEX_FLAG = 0x800


def read_matlab(path: Path, options: ReadOptions) -> Source:
    """Read one variable of a MATLAB file of any version."""
    with report_damage("a MATLAB file"), path.open("rb") as stream:
        version = scipy.io.matlab.matfile_version(stream)[0]
        listed = [] if version == HDF5 else scipy.io.whosmat(stream)
    if version == HDF5:
        return _read_hdf5(path, options)
    for _, shape, kind in listed:
        if kind in ("sparse", "logical"):
            require_sizes(shape)
        else:
            require_cells(shape)
    with report_damage("a MATLAB file"), path.open("rb") as stream:
        if version == TAGGED:
            _check_tags(path.read_bytes())
        stored = {name: each for name, each in scipy.io.loadmat(stream).items() if not name.startswith("__")}
    shapes = {key: shape for key, each in stored.items() if (shape := _find_variable_shape(each))}
    name = choose_variable(shapes, options.variable)

    def save(path: Path, variable: Any) -> None:
        unwritable = scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabOpaque
        kept = {key: each for key, each in stored.items() if not isinstance(each, unwritable)}
        scipy.io.savemat(path, kept | {name: variable}, long_field_names=True, do_compression=True)

    return _make_variable_source(stored[name], stored, options, save, f'values from "{name}"')


def _make_variable_source(
    variable: Any, stored: dict[str, Any], options: ReadOptions, save: Callable[[Path, Any], None], note: str
) -> Source:
    """Return the source for a sparse matrix, a Tensor Toolbox object, a cell array or a plain array."""
    shape = _find_variable_shape(variable)
    fields = _get_toolbox_fields(variable)
    if scipy.sparse.issparse(variable):
        with report_damage("a MATLAB file"):
            variable.check_format()
        entries = variable.tocoo()

        def save_matrix(path: Path, indices: ndarray, values: ndarray) -> None:
            save(path, scipy.sparse.csc_array((values, tuple(indices)), shape))

        indices = np.stack(entries.coords)
        return make_list_source(indices, entries.data, shape, options, ".mat", save_matrix, (note, UNLISTED), 1)
    if "subs" in fields:

        def save_list(path: Path, indices: ndarray, values: ndarray) -> None:
            save(path, _with_fields(variable, subs=indices.T + 1.0, vals=values[:, None].astype(float)))

        indices = fields["subs"].astype(np.int64).T - 1
        return make_list_source(indices, fields["vals"].ravel(), shape, options, ".mat", save_list, (note, UNLISTED), 1)

    def save_array(path: Path, filled: ndarray) -> None:
        if variable.dtype == object:
            cells = np.empty(variable.size, object)
            cells[:] = list(np.moveaxis(filled, -1, 0))
            filled = cells.reshape(variable.shape)
        save(path, _with_fields(variable, data=filled) if fields else filled)

    if fields:
        array = fields["data"].reshape(shape, order="F")
    elif variable.dtype == object:
        array = np.stack(variable.ravel(), -1)
    else:
        array = variable
    return make_array_source(array, options, ".mat", save_array, (note,), stored)


def _get_toolbox_fields(variable: Any) -> dict[str, ndarray]:
    """Return the fields of a Tensor Toolbox object, or of a struct like one. Anything else has none."""
    if not isinstance(variable, ndarray) or variable.size != 1:
        return {}
    names = set(variable.dtype.names or ())
    if {"data", "size"} <= names or {"subs", "vals", "size"} <= names:
        return {name: variable[name].item() for name in names}
    return {}


def _find_variable_shape(variable: Any) -> tuple[int, ...]:
    """Return the shape of a tensor of numbers, or () for anything else.

    A cell array of equal matrices is a tensor, with the cells as its last mode.
    """
    if fields := _get_toolbox_fields(variable):
        return tuple(int(size) for size in fields["size"].ravel())
    if not hasattr(variable, "dtype"):
        return ()
    if variable.dtype == object and len(shapes := set(map(_find_variable_shape, variable.ravel()))) == 1:
        plain = all(type(each) is ndarray and each.dtype.kind in "biuf" for each in variable.ravel())
        return (*shapes.pop(), variable.size) if plain and variable.size > 1 and variable.flat[0].size > 1 else ()
    return variable.shape if variable.dtype.kind in "biuf" else ()


def _with_fields(variable: ndarray, **fields: ndarray) -> ndarray:
    changed = variable.copy()
    for name, value in fields.items():
        changed[name][(0,) * variable.ndim] = value
    return changed


def _read_hdf5(path: Path, options: ReadOptions) -> Source:
    """Read one variable of a file of version 7.3. It is completed in a copy of the file."""
    h5py = extras.import_extra("h5py")
    require_self_contained(path)
    with report_damage("a MATLAB file"), h5py.File(path) as file:
        nodes = ((name, node) for name, node in file.items() if not name.startswith("#"))
        shapes = {name: shape for name, node in nodes if (shape := _find_node_shape(node))}
    name = choose_variable(shapes, options.variable)
    shape = shapes[name]
    notes = (f'values from "{name}"',)
    with h5py.File(path) as file:
        node = file[name]
        if hasattr(node, "keys"):
            parts = {f"{name}/{key}": node[key] for key in node if key in ("data", "subs", "vals", "ir", "jc")}
        else:
            parts = {name: node}
        parts |= {key: file[key] for key in MASKS if key in shapes and hasattr(file[key], "shape")}
        for each in parts.values():
            require_cells(each.shape)
        with report_damage("a MATLAB file"):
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
        indices = arrays[f"{name}/subs"].astype(np.int64).T - 1
        values = arrays[f"{name}/vals"].ravel()
    elif f"{name}/ir" in arrays:
        rows, starts, values = (arrays[f"{name}/{key}"].ravel() for key in ("ir", "jc", "data"))
        columns = np.searchsorted(starts, np.arange(len(rows), dtype=starts.dtype), "right") - 1
        indices = np.stack([rows.astype(np.int64), columns])
    else:
        key = name if name in arrays else f"{name}/data"
        array = arrays[key].reshape(shape, order="F")
        return make_array_source(array, options, ".mat", lambda to, filled: save(to, {key: filled}), notes, arrays)
    return make_list_source(indices, values, shape, options, ".mat", save_list, (*notes, UNLISTED), 1)


def _find_node_shape(node: Any) -> tuple[int, ...]:
    """Return the shape of the tensor of numbers in an HDF5 dataset or group, or () if it holds none."""
    if not hasattr(node, "keys"):
        if node.dtype.kind not in "biuf":
            return ()
        is_encoded = node.attrs.get("MATLAB_class") == b"char" or "MATLAB_object_decode" in node.attrs
        return () if is_encoded else node.shape[::-1]
    if "MATLAB_sparse" in node.attrs and "ir" in node:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if "size" in node and node["size"].size < 100 and ("data" in node or ("subs" in node and "vals" in node)):
        return tuple(int(size) for size in node["size"][()].ravel())
    return ()


def _check_tags(content: bytes) -> None:
    """Raise unless each array of numbers in a MATLAB 5 file has the elements that its class calls for.

    SciPy's reader trusts the tags, and a wrong one crashes the interpreter.
    """
    order = "<" if content[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    _check_matrices(memoryview(content)[HEADER_BYTES:], order)


def _check_matrices(content: memoryview, order: str) -> None:
    for kind, body in _iterate_elements(content, order):
        if kind == COMPRESSED:
            _check_matrices(memoryview(zlib.decompressobj().decompress(body)), order)
        elif kind == MATRIX and len(body):
            _check_matrix(body, order)


def _check_matrix(body: memoryview, order: str) -> None:
    (flags,) = struct.unpack_from(f"{order}I", body, 8)
    array_class = flags & 0xFF
    rest = body[16:]
    if not CHARACTERS <= array_class <= LAST_NUMERIC:
        _check_matrices(rest, order)
        return
    needed = 5 if array_class == SPARSE else 3  # the size, the name, any row indices and column starts, and the values
    if flags & COMPLEX_FLAG and array_class != CHARACTERS:
        needed += 1
    elements = list(_iterate_elements(rest, order))
    if len(elements) != needed or any(kind not in PLAIN_TYPES for kind, _ in elements) or not len(elements[0][1]):
        raise ValueError("an array lacks a part")


def _iterate_elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each element. `order` is the byte order, as `struct` spells it."""
    place = 0
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, place)
        if kind >> 16:  # up to four bytes share the tag with their number
            size, kind = divmod(kind, 2**16)
            begin, following = place + 4, place + 8
        else:
            begin = place + 8
            following = begin + size + (0 if kind == COMPRESSED else -size % 8)
        if begin + size > min(following, len(content)):
            raise ValueError("an element is cut short")
        yield kind, content[begin : begin + size]
        place = following
