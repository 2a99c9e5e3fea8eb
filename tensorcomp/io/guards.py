"""Refusing a file that is too large or damaged, before it costs much."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch

from tensorcomp.support import extras
from tensorcomp.support.memory import require_memory

# A fit holds several numbers for each slice, however few the entries are.
LONGEST_MODE = 100_000_000
MOST_CELLS = 2**31 - 1
# Reading an array takes about this much a cell, and this much more for each mode.
CELL_BYTES, INDEX_BYTES = 24, 16


def require_sizes(shape: Sequence[int]) -> None:
    if max(shape, default=0) > LONGEST_MODE:
        raise ValueError(f"its shape is {tuple(shape)}, and a mode in a file may have at most {LONGEST_MODE:,} slices")


def require_cells(shape: Sequence[int]) -> None:
    """For a dense array that is about to be read."""
    cells = math.prod(map(int, shape))
    if cells > MOST_CELLS:
        raise ValueError(f"it claims an array of shape {tuple(shape)}, and the limit is {MOST_CELLS:,} cells")
    require_bytes(cells * (CELL_BYTES + INDEX_BYTES * len(shape)), f"An array of shape {tuple(shape)}")


def require_bytes(needed: int, purpose: str) -> None:
    require_memory(needed, torch.device("cpu"), purpose, "Use a part of the data.")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """For calls of another library's parser, which may raise anything on a damaged file."""
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ValueError(f"it is damaged, or is not {kind} ({cause})") from None


def require_self_contained(path: Path) -> None:
    """An HDF5 file may point into other files, whose contents would then end up in the results."""
    h5py, outside = extras.import_extra("h5py"), list[str]()

    def inspect(name: str, link: object) -> None:
        node = file[name] if isinstance(link, h5py.HardLink) else None
        if isinstance(link, h5py.ExternalLink) or (
            isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
        ):
            outside.append(name)

    with parsing("an HDF5 file"), h5py.File(path) as file:
        file.visititems_links(inspect)
    if outside:
        raise ValueError(f'"{outside[0]}" is stored in another file, which is not read. Save it in this one.')
