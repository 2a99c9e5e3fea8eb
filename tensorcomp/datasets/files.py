"""Finding a data set's files: in a local folder, or else by one download from where they were published."""

import os
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from tensorcomp.support.files import write_atomically

FOLDER_VARIABLE = "TENSORCOMP_DATA"
# The seconds to wait for a server's next bytes.
TIMEOUT = 30


class Origin(NamedTuple):
    """Where a data set's files are published: one file itself, or a zip or tar archive that holds them."""

    url: str
    checksum: str  # such as "sha256:..."
    credit: str
    terms: str


def find_folder(given: str | os.PathLike[str] | None) -> Path:
    """Return the folder of the data sets: the given one, that of the environment's variable, or the user's cache."""
    name = given or os.environ.get(FOLDER_VARIABLE)
    if name:
        return Path(name).expanduser()
    import pooch

    return Path(pooch.os_cache("tensorcomp"))


def find_files(folder: Path, names: Sequence[str]) -> list[Path] | None:
    """Return the paths of these files in the folder, each plain or gzipped; or None if any is absent."""
    paths = [next(filter(Path.is_file, (folder / name, folder / f"{name}.gz")), None) for name in names]
    found = [path for path in paths if path is not None]
    return found if len(found) == len(names) else None


def download_files(origin: Origin, folder: Path, names: Sequence[str]) -> list[Path]:
    """Download these files into the folder, and return their paths. A download that fails leaves nothing behind."""
    import pooch

    print(f"Downloading {origin.url}\nCredit: {origin.credit}\nTerms: {origin.terms}", file=sys.stderr, flush=True)
    downloader = pooch.HTTPDownloader(progressbar=True, timeout=TIMEOUT)
    with tempfile.TemporaryDirectory() as scratch, _silence_pooch():
        try:
            fetched = Path(pooch.retrieve(origin.url, origin.checksum, "download", scratch, downloader=downloader))
        except (OSError, ValueError) as error:  # the second is for a wrong checksum
            reason = "it is not the file that was expected" if type(error) is ValueError else type(error).__name__
            advice = f"Get it another way, and put {', '.join(names)} in {folder}"
            raise OSError(f"could not download {origin.url} ({reason}). {advice}") from error
        contents = {name: _read_member(fetched, origin.url, name) for name in names}
    for name, content in contents.items():
        with write_atomically(folder / name) as stream:
            stream.write(content)
    return [folder / name for name in names]


def _read_member(path: Path, url: str, name: str) -> bytes:
    """Return the file of this name, from any folder of an archive. No path in the archive is ever written to."""
    if url.endswith(".zip"):
        with zipfile.ZipFile(path) as archive:
            return archive.read(next(each for each in archive.namelist() if PurePosixPath(each).name == name))
    if url.endswith(".tar.gz"):
        with tarfile.open(path) as bundle:
            stream = bundle.extractfile(next(each for each in bundle if PurePosixPath(each.name).name == name))
            assert stream is not None
            return stream.read()
    return path.read_bytes()


@contextmanager
def _silence_pooch() -> Iterator[None]:
    """Keep pooch from naming the scratch folder, which is of no use to the user."""
    import pooch

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        yield
    finally:
        logger.setLevel(level)
