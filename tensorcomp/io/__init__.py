"""Files to observations, and results back to files."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.observations import Observations

TABLES = (".csv", ".tsv", ".txt", ".tns", ".dat", ".data")


def read(
    path: str | os.PathLike[str],
    *,
    key_columns: Sequence[str | int] | None = None,
    value_column: str | int | None = None,
    variable: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Observations:
    """The observed entries in a file. Options that are None are inferred.

    Args:
        path: a .npy or .npz file, a FROSTT .tns file, or a delimited table of indices and values.
        key_columns: a table's columns of indices, by name or by number from 0.
        value_column: its column of values.
        variable: the array to take from an archive.
        missing: one or more words or numbers that mean missing, beside NaN, empty cells, NA and the like.
        shape: the size of each mode of a list of entries, if its last slices are empty.
        index_base: 0 or 1, the first index.
        delimiter: the character between cells; a space stands for any white space.
        decimal: "." or ",".
        encoding: of a text file.
    """
    return open_source(**locals()).data


def open_source(path: str | os.PathLike[str], **options: Any) -> Source:
    file, settings = Path(path).expanduser(), ReadOptions(**options)
    file.open("rb").close()  # the usual errors for a missing file or a folder
    try:
        return _reader(file)(file, settings)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{path}{',' if str(error).startswith('line ') else ':'} {error}") from None


def _reader(path: Path) -> Callable[[Path, ReadOptions], Source]:
    name = path.name.lower()
    if name.endswith((".npy", ".npz")):
        from tensorcomp.io import arrays

        return arrays.read_npy if name.endswith(".npy") else arrays.read_npz
    if name.removesuffix(".gz").endswith(TABLES):
        from tensorcomp.io import long_table  # importing pyarrow takes a noticeable time

        return long_table.read_table
    raise ValueError(f"its name must end in one of .npy, .npz, {', '.join(TABLES)}")
