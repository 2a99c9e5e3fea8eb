"""Loading a data set by its name."""

import os
from pathlib import Path

from tensorcomp import kg
from tensorcomp.datasets import files
from tensorcomp.datasets.catalogue import CATALOGUE, Copy, DataSet, Entries
from tensorcomp.datasets.generated import make_source
from tensorcomp.io.source import Source
from tensorcomp.kg.graph import get_tensor_shape
from tensorcomp.observations import Observations

Folder = str | os.PathLike[str]
PARTS = ("train", "test")


def load(name: str, folder: Folder | None = None, *, part: str | None = None) -> Observations | kg.Graph:
    """Load a public data set. If it is neither in the folder nor in an installed library, it is downloaded once.

    Args:
        name: "movielens-100k", "movielens-1m", "hangzhou", "facade", "indian-pines", "amino" or "ccds"; or of a graph,
            "wn18rr", "fb15k-237", "kinships", "umls" or "nations".
        folder: where data sets are kept. None is `$TENSORCOMP_DATA` if that is set, and otherwise the user's cache.
        part: "train" or "test" of a tensor's usual split. None gives all the entries.

    Returns:
        `Observations`; or a `kg.Graph`, which holds its usual split.

    Raises:
        ValueError: if the name is unknown, the data set has no such part, or its files do not hold what they should.
        OSError: if it cannot be downloaded. The message gives the address, and where to put the files.

    Example:
        >>> tc.datasets.load("indian-pines").shape
        (145, 145, 200)
    """
    if part not in (None, *PARTS):
        raise ValueError(f'part must be "train", "test" or None, got {part!r}')
    found = read_data_set(name, folder)
    if isinstance(found, kg.Graph) and part is not None:
        raise ValueError(f"{name} is a graph, which holds its own train, valid and test facts. Leave part out.")
    if isinstance(found, kg.Graph):
        return found
    if part is None:
        return found.whole
    if found.usual_split is None:
        raise ValueError(f"{name} has no usual split. Leave part out, and use tensorcomp.split.")
    return found.usual_split[PARTS.index(part)]


def open_named(name: str, folder: Folder | None = None) -> Source:
    """Open a public data set for the command line, in its usual split if it has one.

    Args:
        name: that of the data set.
        folder: where data sets are kept. Null is `$TENSORCOMP_DATA` if that is set, and otherwise the user's cache.
    """
    found = read_data_set(name, folder)
    assert isinstance(found, Entries)
    train, test = found.usual_split or (found.whole, None)
    return make_source(train, test, describe_origin(name), whole=found.whole, peak=found.peak)


def describe_origin(name: str) -> str:
    """Return a line with a data set's credit and its terms."""
    origin = CATALOGUE[name].origin
    return f"{name}: {origin.credit}. Terms: {origin.terms}."


def read_data_set(name: str, folder: Folder | None) -> Entries | kg.Graph:
    """Find, read and check a data set."""
    known = str(name).lower().replace("_", "-")
    if known not in CATALOGUE:
        raise ValueError(f"name must be one of {', '.join(CATALOGUE)}, got {name!r}")
    copy, paths = _find_copy(CATALOGUE[known], files.find_folder(folder and str(folder)))
    advice = f"Delete {' and '.join(map(str, paths))}, or choose another folder."
    try:
        found = copy.read(*paths)
    except Exception as error:  # each format's library has errors of its own for a damaged file
        raise ValueError(f"the files of {known} cannot be read ({error}). {advice}") from error
    if isinstance(found, kg.Graph):
        sizes = get_tensor_shape(found), len(found.train) + len(found.valid) + len(found.test)
    else:
        sizes = found.whole.shape, found.whole.count
    if sizes != (copy.shape, copy.entries):
        wanted = f"{copy.entries:,} entries of shape {copy.shape}"
        raise ValueError(f"{known} has {wanted}, but its files hold {sizes[1]:,} of shape {sizes[0]}. {advice}")
    return found


def _find_copy(data_set: DataSet, folder: Path) -> tuple[Copy, list[Path]]:
    """Return the first copy that is at hand with its files' paths, or else download one."""
    own, shipped = folder / data_set.subfolder, data_set.find_shipped()
    for place in (own,) if shipped is None else (own, shipped):
        for copy in data_set.copies:
            if paths := files.find_files(place, copy.files):
                return copy, paths
    first = data_set.copies[0]
    if not data_set.origin.url:
        raise OSError(f"{first.files[0]} is not in {shipped}, where its library should have it. Put it in {own}")
    return first, files.download_files(data_set.origin, own, first.files)
