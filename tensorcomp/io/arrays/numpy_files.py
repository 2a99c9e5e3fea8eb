"""NumPy's .npy and .npz files."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy import ndarray

from tensorcomp.io.arrays.dense import array_source, choose_variable
from tensorcomp.io.entry_lists import list_source
from tensorcomp.io.guards import parsing, require_cells, require_sizes
from tensorcomp.io.source import ReadOptions, Source


def read_npy(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as stream:
        return array_source(load_array(stream, path.stat().st_size), options, ".npy", np.save)


def read_npz(path: Path, options: ReadOptions) -> Source:
    arrays = _members(path)
    if options.variable is None and {"indices", "values"} <= arrays.keys():
        return _entry_list(arrays, options)
    if options.variable is None and {"format", "shape", "data"} <= arrays.keys():
        return _scipy_matrix(path, options)
    name = choose_variable(
        {key: each.shape for key, each in arrays.items() if each.dtype.kind in "biuf"}, options.variable
    )

    def save(path: Path, filled: ndarray) -> None:
        _save(path, arrays | {name: filled})

    return array_source(arrays[name], options, ".npz", save, (f'values from "{name}"',), arrays)


def load_array(stream: IO[bytes], size: int) -> ndarray:
    """One array, once its header is known to be honest about the `size` bytes that there are."""
    with parsing("a NumPy array file"):
        version = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded. Save an array of numbers.")
    needed = math.prod(shape) * dtype.itemsize
    if needed > size - stream.tell():
        raise ValueError(f"it is cut short: an array of shape {shape} needs {needed:,} bytes")
    require_cells(shape)
    stream.seek(0)
    with parsing("a whole NumPy array file"):
        return np.lib.format.read_array(stream, allow_pickle=False)


def _members(path: Path) -> dict[str, ndarray]:
    with parsing("a whole .npz archive"):
        archive = zipfile.ZipFile(path)
    with archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        with parsing("a whole .npz archive"):
            streams = [archive.open(member) for member in members]
        pairs = zip(members, streams, strict=True)
        return {member.filename.removesuffix(".npy"): load_array(stream, member.file_size) for member, stream in pairs}


def _entry_list(arrays: dict[str, ndarray], options: ReadOptions) -> Source:
    indices, values = arrays["indices"], arrays["values"]
    if values.ndim != 1 or indices.ndim != 2 or len(values) not in indices.shape or indices.dtype.kind not in "iu":
        raise ValueError(
            f'"indices" must be integers of shape (order, count) and "values" of shape (count,), '
            f"got {indices.dtype} {indices.shape} and {values.shape}"
        )
    transposed, base = indices.shape[1] != len(values), options.index_base or 0
    positions = (indices.T if transposed else indices).astype(np.int64) - base
    shape = options.shape or arrays.get("shape", positions.max(1, initial=0) + 1).tolist()
    weights = arrays.get("weights")
    if weights is not None and weights.shape != values.shape:
        raise ValueError(f'"weights" must have the shape of "values", {values.shape}, got {weights.shape}')

    def save(path: Path, every: ndarray, filled: ndarray) -> None:
        completed = {"indices": (every.T if transposed else every) + base, "values": filled}
        if weights is not None:
            completed["weights"] = np.pad(np.where(np.isnan(values), 0, weights), (0, len(filled) - len(values)))
        _save(path, arrays | completed)

    return list_source(positions, values, shape, options, ".npz", save, base=base, weights=weights)


def _scipy_matrix(path: Path, options: ReadOptions) -> Source:
    from scipy import sparse

    with parsing("a SciPy sparse matrix"):
        stored = sparse.load_npz(path)
        getattr(stored, "check_format", lambda: None)()
    require_sizes(stored.shape)
    stored = stored.tocoo()
    stored.sum_duplicates()

    def save(path: Path, indices: ndarray, values: ndarray) -> None:
        sparse.save_npz(path, sparse.coo_array((values, tuple(indices)), stored.shape))

    notes = ("a SciPy sparse matrix",)
    return list_source(np.stack(stored.coords), stored.data, stored.shape, options, ".npz", save, notes)


def _save(path: Path, arrays: dict[str, ndarray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:  # np.savez cannot take an array named "file"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
