"""Reading the binary array files of NumPy, SciPy and PyTorch."""

import io
import math
import pickle
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.io.entries import MASKS, choose_variable, make_array_source, make_list_source
from tensorcomp.io.guards import (
    measure_unpacked_size,
    report_damage,
    require_bytes,
    require_cells,
    require_sizes,
)
from tensorcomp.io.source import ReadOptions, Source


def read_npy(path: Path, options: ReadOptions) -> Source:
    """Read a NumPy file of one dense array."""
    with path.open("rb") as stream:
        return make_array_source(load_array(stream, path.stat().st_size), options, ".npy", np.save)


def read_npz(path: Path, options: ReadOptions) -> Source:
    """Read a NumPy archive, which holds a list of entries, a SciPy sparse matrix, or dense arrays."""
    arrays = _load_archive(path)
    if options.variable is None and {"indices", "values"} <= arrays.keys():
        return _read_entry_list(arrays, options)
    if options.variable is None and {"format", "shape", "data"} <= arrays.keys():
        return _read_scipy_matrix(path, options)
    shapes = {key: each.shape for key, each in arrays.items() if each.dtype.kind in "biuf"}
    name = choose_variable(shapes, options.variable)

    def save(path: Path, filled: ndarray) -> None:
        _save_archive(path, arrays | {name: filled})

    return make_array_source(arrays[name], options, ".npz", save, (f'values from "{name}"',), arrays)


def load_array(stream: IO[bytes], size: int) -> ndarray:
    """Load one array from a stream of `size` bytes, after checking that its header claims no more than that."""
    with report_damage("a NumPy array file"):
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
    with report_damage("a whole NumPy array file"):
        return np.lib.format.read_array(stream, allow_pickle=False)


def _load_archive(path: Path) -> dict[str, ndarray]:
    with report_damage("a whole .npz archive"):
        archive = zipfile.ZipFile(path)
    with archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        with report_damage("a whole .npz archive"):
            streams = [archive.open(member) for member in members]
        pairs = zip(members, streams, strict=True)
        return {member.filename.removesuffix(".npy"): load_array(stream, member.file_size) for member, stream in pairs}


def _read_entry_list(arrays: dict[str, ndarray], options: ReadOptions) -> Source:
    """Read an archive of "indices" and "values", which may also have a "shape" and "weights"."""
    indices, values = arrays["indices"], arrays["values"]
    if values.ndim != 1 or indices.ndim != 2 or len(values) not in indices.shape or indices.dtype.kind not in "iu":
        raise ValueError(
            f'"indices" must be integers of shape (order, count) and "values" of shape (count,), '
            f"got {indices.dtype} {indices.shape} and {values.shape}"
        )
    transposed = indices.shape[1] != len(values)
    base = options.index_base or 0
    positions = (indices.T if transposed else indices).astype(np.int64) - base
    shape = options.shape or arrays.get("shape", positions.max(1, initial=0) + 1).tolist()
    weights = arrays.get("weights")
    if weights is not None and weights.shape != values.shape:
        raise ValueError(f'"weights" must have the shape of "values", {values.shape}, got {weights.shape}')

    def save(path: Path, every: ndarray, filled: ndarray) -> None:
        completed = {"indices": (every.T if transposed else every) + base, "values": filled}
        if weights is not None:
            completed["weights"] = np.pad(np.where(np.isnan(values), 0, weights), (0, len(filled) - len(values)))
        _save_archive(path, arrays | completed)

    return make_list_source(positions, values, shape, options, ".npz", save, base=base, weights=weights)


def _read_scipy_matrix(path: Path, options: ReadOptions) -> Source:
    from scipy import sparse

    with report_damage("a SciPy sparse matrix"):
        stored = sparse.load_npz(path)
        if hasattr(stored, "check_format"):
            stored.check_format()
    require_sizes(stored.shape)
    stored = stored.tocoo()
    stored.sum_duplicates()

    def save(path: Path, indices: ndarray, values: ndarray) -> None:
        sparse.save_npz(path, sparse.coo_array((values, tuple(indices)), stored.shape))

    notes = ("a SciPy sparse matrix",)
    return make_list_source(np.stack(stored.coords), stored.data, stored.shape, options, ".npz", save, notes)


def _save_archive(path: Path, arrays: dict[str, ndarray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:  # np.savez cannot take an array named "file"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_torch(path: Path, options: ReadOptions) -> Source:
    """Read a dense or sparse tensor from `torch.save`, with torch's loader for weights, which runs no code."""
    require_bytes(measure_unpacked_size(path, "a file from torch.save"), "Reading it")
    with report_damage("a file from torch.save"), torch.sparse.check_sparse_tensor_invariants():
        try:
            stored = torch.load(path, "cpu", weights_only=True)
        except pickle.UnpicklingError:
            stored = None
    if not isinstance(stored, Tensor | dict):
        raise ValueError(
            "it must hold a tensor or a dictionary of them. Other objects are pickles, which are never loaded."
        )
    named: dict[Any, Any] = stored if isinstance(stored, dict) else {"tensor": stored}
    shapes = {key: each.shape for key, each in named.items() if isinstance(each, Tensor)}
    name = choose_variable(shapes, options.variable)
    tensor = named[name].detach()
    notes = (f'values from "{name}"',) if isinstance(stored, dict) else ()

    def save(path: Path, filled: Tensor | ndarray) -> None:
        filled = filled if isinstance(filled, Tensor) else torch.tensor(filled)
        filled = filled.to(tensor.dtype) if tensor.is_floating_point() else filled
        content = io.BytesIO()  # torch's own writer reports a full disk as a failed assertion
        torch.save(stored | {name: filled} if isinstance(stored, dict) else filled, content)
        path.write_bytes(content.getbuffer())

    if tensor.layout == torch.strided:
        require_cells(tensor.shape)
        masks = {key: named[key] for key in MASKS if key in named and key != name}
        return make_array_source(_to_numpy(tensor), options, path.suffix, save, notes, masks)

    def save_list(path: Path, indices: ndarray, values: ndarray) -> None:
        parts = torch.tensor(indices), torch.tensor(values)
        save(path, torch.sparse_coo_tensor(*parts, tensor.shape, check_invariants=True).coalesce())

    entries = tensor.to_sparse_coo().coalesce()
    indices, values = entries.indices().numpy(), _to_numpy(entries.values())
    return make_list_source(indices, values, tensor.shape, options, path.suffix, save_list, notes)


def _to_numpy(tensor: Tensor) -> ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
