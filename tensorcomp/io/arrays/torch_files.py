"""Files from `torch.save`, opened by torch's loader for weights, which runs no code."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.io.arrays.dense import MASKS, array_source, choose_variable
from tensorcomp.io.entry_lists import list_source
from tensorcomp.io.guards import parsing, require_bytes, require_cells
from tensorcomp.io.source import ReadOptions, Source


def read_torch(path: Path, options: ReadOptions) -> Source:
    with parsing("a file from torch.save"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    require_bytes(unpacked, "Reading it")
    with parsing("a file from torch.save"), torch.sparse.check_sparse_tensor_invariants():
        try:
            stored = torch.load(path, "cpu", weights_only=True)
        except pickle.UnpicklingError:
            stored = None
    if not isinstance(stored, Tensor | dict):
        raise ValueError(
            "it must hold a tensor or a dictionary of them. Other objects are pickles, which are never loaded."
        )
    named: dict[Any, Any] = stored if isinstance(stored, dict) else {"tensor": stored}
    name = choose_variable(
        {key: each.shape for key, each in named.items() if isinstance(each, Tensor)}, options.variable
    )
    tensor, notes = named[name].detach(), (f'values from "{name}"',) * isinstance(stored, dict)

    def save(path: Path, filled: Tensor) -> None:
        filled = filled.to(tensor.dtype) if tensor.is_floating_point() else filled
        torch.save(stored | {name: filled} if isinstance(stored, dict) else filled, path)

    if tensor.layout == torch.strided:
        require_cells(tensor.shape)
        masks = {key: named[key] for key in MASKS if key in named and key != name}
        return array_source(
            _array(tensor), options, path.suffix, lambda to, filled: save(to, torch.tensor(filled)), notes, masks
        )

    def save_list(path: Path, indices: ndarray, values: ndarray) -> None:
        parts = torch.tensor(indices), torch.tensor(values)
        save(path, torch.sparse_coo_tensor(*parts, tensor.shape, check_invariants=True).coalesce())

    entries = tensor.to_sparse_coo().coalesce()
    return list_source(
        entries.indices().numpy(), _array(entries.values()), tensor.shape, options, path.suffix, save_list, notes
    )


def _array(tensor: Tensor) -> ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
