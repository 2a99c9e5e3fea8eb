"""Files to observations, and results back to files. A reader is imported when it is needed, and with it its library."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from tensorcomp.io.advice import option
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.observations import Observations
from tensorcomp.observations.kinds import GivenKinds

READERS = {
    "tables.reading.read_table": (
        ".csv",
        ".tsv",
        ".txt",
        ".tab",
        ".tns",
        ".dat",
        ".data",
        ".base",
        ".test",
        ".parquet",
        ".xlsx",
    ),
    "arrays.numpy_files.read_npy": (".npy",),
    "arrays.numpy_files.read_npz": (".npz",),
    "arrays.torch_files.read_torch": (".pt", ".pth"),
    "arrays.matlab.read_matlab": (".mat",),
    "arrays.matrix_market.read_matrix_market": (".mtx",),
    "arrays.netcdf.read_netcdf": (".nc", ".nc4", ".cdf"),
    "media.images.read_image": (".png", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".gif", ".pgm", ".ppm"),
    "media.video.read_video": (".avi", ".mkv", ".mov", ".mp4"),
}


def read(
    path: str | os.PathLike[str],
    *,
    key_columns: Sequence[str | int] | None = None,
    value_columns: str | int | Sequence[str | int] | None = None,
    fold_time: str | int | None = None,
    variable: str | None = None,
    mask: str | os.PathLike[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    kinds: GivenKinds | None = None,
    add_rows: bool = False,
) -> Observations:
    """The observed entries in a file, with their labels as `axes`. Options that are None are inferred.

    Args:
        path: a table, an array, a picture, a video or a folder of frames. Its suffix tells the format.
        key_columns: a table's columns of labels, by name or by number from 0. A wide table has one, or none.
        value_columns: a table's column of values. Several make one more mode. With [], each row is a one.
        fold_time: a key column of dates, to be split into a mode of days and a mode of times of day.
        variable: the array to take from an archive, or the sheet from a workbook.
        mask: a picture that is white where a picture or video is observed.
        missing: one or more words or numbers that mean missing, beside NaN, empty cells, NA and the like. Plain
            marks such as -9999 are found without it; with [], every number is a value.
        shape: the size of each mode. With this or `index_base`, a table's keys are indices and not labels.
        index_base: 0 or 1, the first index.
        header: whether a table's first row names its columns.
        delimiter: the character between cells; a space stands for any white space.
        decimal: "." or ",".
        day_first: whether 01/02/2024 is in February.
        encoding: a text file's encoding, such as "cp1252".
        kinds: the kinds of some columns of a table, as for `complete`.
        add_rows: whether steps in time that have no row become slices too, after the file's own.
    """
    return open_source(**locals()).data


def open_source(path: str | os.PathLike[str], **options: Any) -> Source:
    file, settings = Path(path).expanduser(), ReadOptions(**options)
    if not file.is_dir():
        file.open("rb").close()  # the usual error for a missing file
    with naming(path):
        return _reader(file, settings)(file, settings)


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Puts the file's name before any complaint."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{path}{',' if str(error).startswith(('line ', 'row ')) else ':'} {error}") from None


def _reader(path: Path, options: ReadOptions) -> Callable[[Path, ReadOptions], Source]:
    module, _, function = _reader_name(path).rpartition(".")
    if options.mask is not None and not module.startswith("media."):
        advice = option("missing", -999)
        raise ValueError(f"mask is for pictures and videos. Mark the gaps with NaN, or name their mark, as in {advice}")
    column_options = options.key_columns, options.value_columns, options.fold_time, options.kinds
    if any(each is not None for each in column_options) and not module.startswith("tables."):
        raise ValueError("it is not a table, so it has no columns to choose")
    return getattr(import_module(f"{__name__}.{module}"), function)


def _reader_name(path: Path) -> str:
    if path.is_dir():
        return "media.images.read_frames"
    name = path.name.lower().removesuffix(".gz")
    for reader, suffixes in READERS.items():
        if name.endswith(suffixes):
            return reader
    known = " ".join(suffix for suffixes in READERS.values() for suffix in suffixes)
    raise ValueError(f"its name must end in one of {known}")
