"""MatrixMarket files."""

import gzip
import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy import ndarray

from tensorcomp.io.arrays.dense import array_source
from tensorcomp.io.entry_lists import UNLISTED, list_source
from tensorcomp.io.guards import parsing, require_cells, require_sizes
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.io.text import read_text


def read_matrix_market(path: Path, options: ReadOptions) -> Source:
    text = read_text(path, options.encoding)
    content, suffix = text.content.lstrip() + b"\n", ".mtx.gz" if text.zipped else ".mtx"
    with parsing("a MatrixMarket file"):
        *shape, count, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
    require_sizes(shape)
    if count > len(content):  # each takes two bytes, or half as many for a symmetric array
        raise ValueError(f"it is cut short: its header promises {count:,} entries")
    require_cells([count])
    if symmetry != "general" and shape[0] != shape[1]:
        raise ValueError(f"a {symmetry} matrix must be square, got {shape[0]} x {shape[1]}")
    if symmetry != "general" and layout == "array":
        _require_triangle(content, shape[0] - (symmetry == "skew-symmetric"))
    with parsing("a MatrixMarket file"):
        stored = scipy.io.mmread(io.BytesIO(content))

    def save(path: Path, matrix: Any) -> None:
        if symmetry == "symmetric":  # both halves were predicted, and their mean is the better guess
            matrix = (matrix + matrix.T) / 2 if isinstance(matrix, ndarray) else _symmetric(matrix)
        stream = io.BytesIO()
        scipy.io.mmwrite(stream, matrix, field="real", symmetry="symmetric" if symmetry == "symmetric" else "general")
        path.write_bytes(gzip.compress(stream.getvalue()) if text.zipped else stream.getvalue())

    def save_list(path: Path, indices: ndarray, values: ndarray) -> None:
        save(path, scipy.sparse.coo_array((values, tuple(indices)), shape))

    notes = (f"MatrixMarket {layout} {field} {symmetry}",)
    if layout == "array":
        return array_source(stored, options, suffix, save, notes)
    return list_source(np.stack(stored.coords), stored.data, shape, options, suffix, save_list, (*notes, UNLISTED), 1)


def _require_triangle(content: bytes, side: int) -> None:
    """SciPy takes a short triangle for a whole one, and writes a long one beyond the end of its array."""
    lines = sum(1 for line in content.splitlines() if line.strip() and not line.lstrip().startswith(b"%"))
    promised, held = side * (side + 1) // 2, lines - 1
    if held != promised:
        raise ValueError(f"its header promises {promised:,} numbers, and it holds {held:,}")


def _symmetric(matrix: Any) -> Any:
    """Stored zeros are kept, which adding sparse matrices would drop."""
    rows, columns = matrix.coords
    both = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    halves = scipy.sparse.coo_array((np.tile(matrix.data / 2, 2), both), matrix.shape)
    halves.sum_duplicates()
    return halves
