"""Tensor Toolbox's text format: a type, the order, the sizes, and then the numbers."""

import math
import re
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray

from tensorcomp.io.arrays.dense import array_source
from tensorcomp.io.entry_lists import UNLISTED, list_source
from tensorcomp.io.guards import require_cells
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.io.text import Text
from tensorcomp.models.forms import CP

KIND = re.compile(rb"\s*(sptensor|tensor|ktensor|matrix)[ \t]*\n\s*\d+[ \t]*\n")


def recognises(text: Text) -> bool:
    """Whether the text begins as the Tensor Toolbox's files do."""
    return bool(KIND.match(text.content))


def read_toolbox(text: Text, suffix: str, options: ReadOptions) -> Source:
    kind, *words = text.content.split()
    try:
        numbers = np.array([word for word in words if word != b"matrix"], float)
    except ValueError as error:
        raise ValueError(f"a Tensor Toolbox file holds only numbers after its first line ({error})") from None
    order = int(numbers[0])
    shape, rest = tuple(_whole(numbers[1 : 1 + order]).tolist()), numbers[1 + order :]
    if len(shape) < order or len(rest) == 0:
        raise ValueError("it is cut short, in its header")
    if kind == b"sptensor":
        return _listed(text, suffix, options, shape, rest)
    require_cells(shape)
    # A tensor is in column-major order, and a matrix is by rows.
    by_rows = kind == b"matrix"
    flat = None if kind == b"ktensor" else _sized(rest, math.prod(shape))
    array = _expanded(shape, rest) if flat is None else flat.reshape(shape, order="C" if by_rows else "F")

    def save(path: Path, filled: ndarray) -> None:
        with text.writing(path) as stream:
            stream.write(_header("matrix" if by_rows else "tensor", shape))
            stream.writelines(f"{value!r}\n" for value in (filled if by_rows else filled.T).ravel().tolist())

    return array_source(array, options, suffix, save, (f"a Tensor Toolbox {kind.decode()}",))


def _listed(text: Text, suffix: str, options: ReadOptions, shape: tuple[int, ...], numbers: ndarray) -> Source:
    rows = _sized(numbers[1:], int(_whole(numbers[:1])[0]) * (len(shape) + 1)).reshape(-1, len(shape) + 1)
    indices = _whole(rows[:, :-1].T)
    base = int(indices.min(initial=1)) if options.index_base is None else options.index_base

    def save(path: Path, every: ndarray, values: ndarray) -> None:
        with text.writing(path) as stream:
            stream.write(f"{_header('sptensor', shape)}{len(values)}\n")
            lines = zip((every.T + base).tolist(), values.tolist(), strict=True)
            stream.writelines(f"{' '.join(map(str, position))} {value!r}\n" for position, value in lines)

    notes = (f"a Tensor Toolbox sptensor with indices from {base}", UNLISTED)
    return list_source(indices - base, rows[:, -1], shape, options, suffix, save, notes, base)


def _expanded(shape: tuple[int, ...], numbers: ndarray) -> ndarray:
    """After the rank and the weights, each factor has a header of three numbers."""
    rank = int(_whole(numbers[:1])[0])
    ends = np.cumsum([rank, *(3 + size * rank for size in shape)])
    weights, *blocks = np.split(_sized(numbers[1:], int(ends[-1])), ends[:-1])
    return CP(torch.tensor(weights), tuple(torch.tensor(block[3:]).view(-1, rank) for block in blocks)).dense().numpy()


def _sized(numbers: ndarray, count: int) -> ndarray:
    if len(numbers) != count:
        raise ValueError(f"its header promises {count:,} numbers, and it holds {len(numbers):,}")
    return numbers


def _whole(numbers: ndarray) -> ndarray:
    if (wrong := ~((numbers >= 0) & (numbers < 2**53)) | (numbers != np.floor(numbers))).any():
        raise ValueError(f"sizes and indices must be whole numbers, got {numbers[wrong][0]:g}")
    return numbers.astype(np.int64)


def _header(kind: str, shape: tuple[int, ...]) -> str:
    return f"{kind}\n{len(shape)}\n{' '.join(map(str, shape))}\n"
