"""Refusing a file that is too large or damaged, before it costs much."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch

from tensorcomp.support import extras
from tensorcomp.support.devices import require_memory

# A fit holds several numbers for each slice, however few the entries are.
LONGEST_MODE = 100_000_000
# A header that claims more cells than a 32-bit integer can count is taken for damage.
MOST_CELLS = 2**31 - 1
# Reading an array takes about this much memory for each cell.
CELL_BYTES = 24
# It takes this much more for each cell and mode, for the indices.
INDEX_BYTES = 16


def require_sizes(shape: Sequence[int]) -> None:
    """Raise if a mode has too many slices to be fitted."""
    if max(shape, default=0) > LONGEST_MODE:
        raise ValueError(f"its shape is {tuple(shape)}, and a mode in a file may have at most {LONGEST_MODE:,} slices")


def require_cells(shape: Sequence[int]) -> None:
    """Raise if a dense array of this shape is too large to be read."""
    cells = math.prod(map(int, shape))
    if cells > MOST_CELLS:
        raise ValueError(f"it claims an array of shape {tuple(shape)}, and the limit is {MOST_CELLS:,} cells")
    require_bytes(cells * (CELL_BYTES + INDEX_BYTES * len(shape)), f"An array of shape {tuple(shape)}")


def require_bytes(needed: int, purpose: str) -> None:
    """Raise if main memory has no room for the `needed` bytes. The message begins with `purpose`."""
    require_memory(needed, torch.device("cpu"), purpose, "Use a part of the data.")


@contextmanager
def report_damage(kind: str) -> Iterator[None]:
    """Turn any error into a ValueError that says that the file is damaged, or is not of this `kind`.

    This is for calls of another library's parser, which may raise anything on a damaged file.
    """
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ValueError(f"it is damaged, or is not {kind} ({cause})") from None


def measure_unpacked_size(path: Path, kind: str) -> int:
    """Return the bytes that a zip archive claims to unpack to. `kind` names its format, in case it is damaged."""
    with report_damage(kind), zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def require_self_contained(path: Path) -> None:
    """Raise if an HDF5 file points into other files, whose contents would then end up in the results."""
    h5py = extras.import_extra("h5py")
    outside: list[str] = []

    def inspect(name: str, link: object) -> None:
        node = file[name] if isinstance(link, h5py.HardLink) else None
        has_outside_data = isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
        if has_outside_data or isinstance(link, h5py.ExternalLink):
            outside.append(name)

    with report_damage("an HDF5 file"), h5py.File(path) as file:
        file.visititems_links(inspect)
    if outside:
        raise ValueError(f'"{outside[0]}" is stored in another file, which is not read. Save it in this one.')
