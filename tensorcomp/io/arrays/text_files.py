"""Reading the text formats for arrays: MatrixMarket's, and Tensor Toolbox's."""

import gzip
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from tensorcomp.io.entries import UNLISTED, make_array_source, make_list_source
from tensorcomp.io.guards import report_damage, require_cells, require_sizes
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.io.text import Text, read_text
from tensorcomp.models.forms import CP

TOOLBOX_HEADER = re.compile(rb"\s*(sptensor|tensor|ktensor|matrix)[ \t]*\n\s*\d+[ \t]*\n")


def read_matrix_market(path: Path, options: ReadOptions) -> Source:
    """Read a MatrixMarket file, which holds a dense matrix or a list of entries."""
    import scipy.io  # here, since reading any table imports this module
    import scipy.sparse

    text = read_text(path, options.encoding)
    content = text.content.lstrip() + b"\n"
    suffix = ".mtx.gz" if text.zipped else ".mtx"
    with report_damage("a MatrixMarket file"):
        *shape, count, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
    require_sizes(shape)
    if count > len(content):  # each takes two bytes, or half as many for a symmetric array
        raise ValueError(f"it is cut short: its header promises {count:,} entries")
    require_cells([count])
    if symmetry != "general" and shape[0] != shape[1]:
        raise ValueError(f"a {symmetry} matrix must be square, got {shape[0]} x {shape[1]}")
    if symmetry != "general" and layout == "array":
        _require_triangle(content, shape[0] - 1 if symmetry == "skew-symmetric" else shape[0])
    with report_damage("a MatrixMarket file"):
        stored = scipy.io.mmread(io.BytesIO(content))

    def save(path: Path, matrix: Any) -> None:
        if symmetry == "symmetric":  # both halves were predicted, and their mean is the better guess
            matrix = _symmetrise(matrix)
        stream = io.BytesIO()
        scipy.io.mmwrite(stream, matrix, field="real", symmetry="symmetric" if symmetry == "symmetric" else "general")
        path.write_bytes(gzip.compress(stream.getvalue()) if text.zipped else stream.getvalue())

    def save_list(path: Path, indices: ndarray, values: ndarray) -> None:
        save(path, scipy.sparse.coo_array((values, tuple(indices)), shape))

    notes = (f"MatrixMarket {layout} {field} {symmetry}",)
    if layout == "array":
        return make_array_source(stored, options, suffix, save, notes)
    indices = np.stack(stored.coords)
    return make_list_source(indices, stored.data, shape, options, suffix, save_list, (*notes, UNLISTED), 1)


def _require_triangle(content: bytes, side: int) -> None:
    """Raise unless the file holds exactly the numbers of a triangle with this `side`.

    SciPy takes a short triangle for a whole one, and writes a long one beyond the end of its array.
    """
    lines = sum(1 for line in content.splitlines() if line.strip() and not line.lstrip().startswith(b"%"))
    _require_count(lines - 1, side * (side + 1) // 2)


def _symmetrise(matrix: Any) -> Any:
    """Return the mean of a matrix and its transpose. Stored zeros are kept, which adding sparse matrices would drop."""
    import scipy.sparse

    if isinstance(matrix, ndarray):
        return (matrix + matrix.T) / 2
    rows, columns = matrix.coords
    both = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    halves = scipy.sparse.coo_array((np.tile(matrix.data / 2, 2), both), matrix.shape)
    halves.sum_duplicates()
    return halves


def is_toolbox_text(text: Text) -> bool:
    """Return whether the text begins as Tensor Toolbox's files do."""
    return bool(TOOLBOX_HEADER.match(text.content))


def read_toolbox(text: Text, suffix: str, options: ReadOptions) -> Source:
    """Read Tensor Toolbox's text format, which has a type, the order, the sizes, and then the numbers."""
    kind, *words = text.content.split()
    try:
        numbers = np.array([word for word in words if word != b"matrix"], float)
    except ValueError as error:
        raise ValueError(f"it is damaged: a Tensor Toolbox file has only numbers after line 1 ({error})") from None
    order = int(numbers[0])
    shape = tuple(_to_indices(numbers[1 : 1 + order]).tolist())
    rest = numbers[1 + order :]
    if len(shape) < order or len(rest) == 0:
        raise ValueError("it is cut short, in its header")
    if kind == b"sptensor":
        return _read_sptensor(text, suffix, options, shape, rest)
    require_cells(shape)
    # A tensor is in column-major order, and a matrix is by rows.
    by_rows = kind == b"matrix"
    if kind == b"ktensor":
        array = _expand_ktensor(shape, rest)
    else:
        _require_count(len(rest), math.prod(shape))
        array = rest.reshape(shape, order="C" if by_rows else "F")

    def save(path: Path, filled: ndarray) -> None:
        with text.open_copy(path) as stream:
            stream.write(_format_header("matrix" if by_rows else "tensor", shape))
            stream.writelines(f"{value!r}\n" for value in (filled if by_rows else filled.T).ravel().tolist())

    return make_array_source(array, options, suffix, save, (f"a Tensor Toolbox {kind.decode()}",))


def _read_sptensor(text: Text, suffix: str, options: ReadOptions, shape: tuple[int, ...], numbers: ndarray) -> Source:
    """Read the `numbers` after the shape, which are a count and then the indices and value of each entry."""
    count = int(_to_indices(numbers[:1])[0])
    _require_count(len(numbers) - 1, count * (len(shape) + 1))
    rows = numbers[1:].reshape(-1, len(shape) + 1)
    indices = _to_indices(rows[:, :-1].T)
    base = int(indices.min(initial=1)) if options.index_base is None else options.index_base

    def save(path: Path, every: ndarray, values: ndarray) -> None:
        with text.open_copy(path) as stream:
            stream.write(f"{_format_header('sptensor', shape)}{len(values)}\n")
            lines = zip((every.T + base).tolist(), values.tolist(), strict=True)
            stream.writelines(f"{' '.join(map(str, position))} {value!r}\n" for position, value in lines)

    notes = (f"a Tensor Toolbox sptensor with indices from {base}", UNLISTED)
    return make_list_source(indices - base, rows[:, -1], shape, options, suffix, save, notes, base)


def _expand_ktensor(shape: tuple[int, ...], numbers: ndarray) -> ndarray:
    """Return the dense array of a CP model. After the rank and the weights, each factor has a header of 3 numbers."""
    rank = int(_to_indices(numbers[:1])[0])
    ends = np.cumsum([rank, *(3 + size * rank for size in shape)])
    _require_count(len(numbers) - 1, int(ends[-1]))
    weights, *blocks = np.split(numbers[1:], ends[:-1])
    return CP(torch.tensor(weights), tuple(torch.tensor(block[3:]).view(-1, rank) for block in blocks)).dense().numpy()


def _require_count(held: int, promised: int) -> None:
    if held != promised:
        raise ValueError(f"its header promises {promised:,} numbers, and it holds {held:,}")


def _to_indices(numbers: ndarray) -> ndarray:
    if (wrong := ~((numbers >= 0) & (numbers < 2**53)) | (numbers != np.floor(numbers))).any():
        raise ValueError(f"sizes and indices must be whole numbers, got {numbers[wrong][0]:g}")
    return numbers.astype(np.int64)


def _format_header(kind: str, shape: tuple[int, ...]) -> str:
    return f"{kind}\n{len(shape)}\n{' '.join(map(str, shape))}\n"
