"""Reading files as observations, and writing the results back in the same format.

A reader is imported only when it is needed, and with it its library.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from tensorcomp.io.folders import list_parquet_parts, list_pictures
from tensorcomp.io.source import ReadOptions, Source, format_option
from tensorcomp.io.text import may_be_delimited
from tensorcomp.observations import Observations
from tensorcomp.observations.kinds import GivenKinds

TEXT_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".tns", ".dat", ".data", ".base", ".test")
TABLE_SUFFIXES = (*TEXT_TABLE_SUFFIXES, ".parquet", ".xlsx")
TABLE_READER = "tables.reading.read_table"
# Each reader's dotted name within this package, and the suffixes that it takes.
READERS = {
    TABLE_READER: TABLE_SUFFIXES,
    "arrays.binary_files.read_npy": (".npy",),
    "arrays.binary_files.read_npz": (".npz",),
    "arrays.binary_files.read_torch": (".pt", ".pth"),
    "arrays.matlab.read_matlab": (".mat",),
    "arrays.text_files.read_matrix_market": (".mtx",),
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
    mask_marks: str | None = None,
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
    """Read the observed entries of a file. Options that are None are inferred from its contents.

    Args:
        path: a table, an array, a picture, a video, or a folder of frames or of Parquet parts. Its suffix tells the
            format, and text under any other suffix is read as a delimited table.
        key_columns: a table's columns of labels, by name or by number from 0. A wide table has one, or none.
        value_columns: a table's column of values. Several make one more mode. With [], each row is a one.
        fold_time: a key column of dates, to be split into a mode of days and a mode of times of day.
        variable: the array to take from an archive, as "group/name" within a NetCDF group; or a workbook's sheet.
        mask: a picture that is white where a picture or video is observed.
        mask_marks: what white in that mask, or True in an archive's array "mask", stands for: "observed" or "gaps".
            None means observed, with a warning if the data suggest the opposite.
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

    Returns:
        The observed entries, with the names and labels of their modes as `axes`. A table's cells such as <0.5 are gaps,
        whose limits go with the entries to `complete`.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if the file is damaged or ambiguous. The message says where, and which option settles it.
        TypeError: if an option has the wrong type.
        ImportError: if the format needs an optional library that is not installed.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("sales.csv").write_text("shop,item,sold\\nA,tea,1.5\\nA,jam,2.5\\nB,tea,3.5\\n")
        >>> data = tc.read("sales.csv", key_columns=["shop", "item"])
        >>> data.shape, data.count, data.axes[1].labels
        ((2, 2), 3, ('tea', 'jam'))
    """
    return open_source(**locals()).data


def open_source(path: str | os.PathLike[str], **options: Any) -> Source:
    """Read a file with the options of `read`. Return its entries, and the way to write it back completed."""
    file = Path(path).expanduser()
    settings = ReadOptions(**options)
    if not file.is_dir():
        file.open("rb").close()  # the usual error for a missing file
    with prefix_errors(path):
        return _import_reader(file, settings)(file, settings)


@contextmanager
def prefix_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before the message of any TypeError or ValueError."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        separator = "," if str(error).startswith(("line ", "row ")) else ":"
        raise kind(f"{path}{separator} {error}") from None


def is_table(path: Path) -> bool:
    """Return whether a file or a folder is read as a table."""
    return _find_reader_name(path) == TABLE_READER


def _import_reader(path: Path, options: ReadOptions) -> Callable[[Path, ReadOptions], Source]:
    """Return the reader of the file's format. Raise if it has no use for an option that was given."""
    module, _, function = _find_reader_name(path).rpartition(".")
    if options.mask is not None and not module.startswith("media."):
        advice = format_option("missing", -999)
        raise ValueError(f"mask is for pictures and videos. Mark the gaps with NaN, or name their mark, as in {advice}")
    column_options = options.key_columns, options.value_columns, options.fold_time, options.kinds
    if any(each is not None for each in column_options) and not module.startswith("tables."):
        raise ValueError("it is not a table, so it has no columns to choose")
    return getattr(import_module(f"{__name__}.{module}"), function)


def _find_reader_name(path: Path) -> str:
    if path.is_dir():
        has_pictures = list_pictures(path, READERS["media.images.read_image"])
        return TABLE_READER if list_parquet_parts(path) and not has_pictures else "media.images.read_frames"
    name = path.name.lower().removesuffix(".gz")
    for reader, suffixes in READERS.items():
        if name.endswith(suffixes):
            return reader
    if may_be_delimited(path):
        return TABLE_READER
    known = " ".join(suffix for suffixes in READERS.values() for suffix in suffixes)
    raise ValueError(f"it is not delimited text, so its name must end in one of {known}")
