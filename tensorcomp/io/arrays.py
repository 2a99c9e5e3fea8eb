"""NumPy's .npy and .npz files."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
import torch
from numpy import ndarray

from tensorcomp.io.entry_lists import count_gaps, gaps_of
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.memory import require_memory
from tensorcomp.models import Model
from tensorcomp.observations import Observations, checks

# Names of a companion array that marks cells, and whether True in it means observed.
MASKS = {"mask": True, "observed": True, "missing": False}


def read_npy(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as stream:
        array = load_array(stream, path.stat().st_size)
    observed = _observed(array, None, options)
    data = Observations.from_dense(array, observed)
    return Source(data, ".npy", lambda model, stream: np.save(stream, model.fill(array, observed)))


def read_npz(path: Path, options: ReadOptions) -> Source:
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            arrays = {member.filename[:-4]: load_array(archive.open(member), member.file_size) for member in members}
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"not a whole .npz archive ({error})") from None
    if options.variable is None and {"indices", "values"} <= arrays.keys():
        return _entry_list(arrays, options)
    if options.variable is None and {"format", "shape", "data"} <= arrays.keys():
        return _scipy_matrix(path, options)
    return _dense(arrays, options)


def load_array(stream: IO[bytes], size: int) -> ndarray:
    """One array, once its header is known to be honest about the `size` bytes that there are."""
    try:
        version = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except ValueError as error:
        raise ValueError(f"not a NumPy array file ({error})") from None
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded. Save an array of numbers.")
    needed = math.prod(shape) * dtype.itemsize
    if needed > size - stream.tell():
        raise ValueError(f"it is cut short: an array of shape {shape} needs {needed:,} bytes")
    require_memory(needed, torch.device("cpu"), f"An array of shape {shape}", "List the observed entries instead.")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _observed(array: ndarray, mask: ndarray | None, options: ReadOptions) -> ndarray:
    observed = checks.observed_cells(checks.as_tensor(array, "the array"), mask).numpy()
    for number in options.missing_numbers:
        observed &= array != number
    return observed


def _dense(arrays: dict[str, ndarray], options: ReadOptions) -> Source:
    name = options.variable or _only_tensor(arrays)
    if name not in arrays:
        raise ValueError(f'there is no array "{name}"; variable must be one of {", ".join(arrays)}')
    array = arrays[name]
    marks = [key for key in MASKS if key in arrays and key != name]
    observed, notes = _observed(array, None, options), [f'values from "{name}"']
    for key in marks:
        marked = _observed(np.zeros(array.shape, bool), arrays[key], ReadOptions())
        observed &= marked if MASKS[key] else ~marked
        notes.append(f'True in "{key}" means {"observed" if MASKS[key] else "missing"}')

    def write(model: Model, stream: BinaryIO) -> None:
        _save(stream, arrays | {name: model.fill(array, observed)})

    return Source(Observations.from_dense(array, observed), ".npz", write, tuple(notes))


def _only_tensor(arrays: dict[str, ndarray]) -> str:
    names = [name for name, array in arrays.items() if array.ndim >= 2 and name not in MASKS]
    if not names:
        raise ValueError('it holds neither an array of two modes or more, nor "indices" and "values"')
    if len(names) > 1:
        raise ValueError(f"it holds several arrays. Choose one with variable={' or '.join(names)}")
    return names[0]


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
    known = _observed(values, None, options)
    weights = arrays["weights"][known] if "weights" in arrays else None
    data = Observations(positions[:, known], values[known], shape, weights)

    def write(model: Model, stream: BinaryIO) -> None:
        added = gaps_of(data) if known.all() else positions[:, :0]
        every = np.concatenate([positions, added], 1)
        predicted = model.predict(every).cpu().numpy()
        predicted[: len(values)][known] = values[known]
        completed = {"indices": (every.T if transposed else every) + base, "values": predicted}
        if weights is not None:
            completed["weights"] = np.pad(np.where(known, arrays["weights"], 0), (0, added.shape[1]))
        _save(stream, arrays | completed)

    return Source(data, ".npz", write if not known.all() or count_gaps(data) is not None else None)


def _scipy_matrix(path: Path, options: ReadOptions) -> Source:
    from scipy import sparse

    stored = sparse.load_npz(path).tocoo()
    stored.sum_duplicates()
    known = _observed(stored.data, None, options)
    data = Observations(np.stack(stored.coords)[:, known], stored.data[known], stored.shape)

    def write(model: Model, stream: BinaryIO) -> None:
        added = gaps_of(data)
        positions = np.concatenate([data.indices.numpy(), added], 1)
        values = torch.cat([data.values, model.predict(added).cpu()]).numpy()
        sparse.save_npz(stream, sparse.coo_array((values, tuple(positions)), data.shape))

    return Source(data, ".npz", None if count_gaps(data) is None else write, ("a SciPy sparse matrix",))


def _save(stream: BinaryIO, arrays: dict[str, ndarray]) -> None:
    with zipfile.ZipFile(stream, "w") as archive:  # np.savez cannot take an array named "file"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
