"""A run's output folder: claiming it, and clearing it of an earlier run's results and of nothing else."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path

from tensorcomp.cli import records, results

FIXED_NAMES = (results.MODEL, results.METRICS, results.REPORT, results.DETAILS, results.TOP, results.WEIGHTS)
# The names that a run writes beside those. They end in the suffix of its data, or in that and .gz.
VARYING_NAME = re.compile(r"(completed|predictions|draw-\d+)(\.\w+)?(\.gz)?|factor-.*\.csv")


def check_folder(folder: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse, before any work, a folder where writing would fail or would replace something."""
    earlier = [folder / name for name in _stamp_results(folder) if name not in (records.RECORD, records.CONFIG)]
    for given, path in product(filter(Path.exists, inputs), filter(Path.exists, earlier)):
        if path.samefile(given) or given.resolve().is_relative_to(path.resolve()):
            raise ValueError(f"the results would replace the input, {given}. Choose another output")
    if earlier and overwrite is not True:
        raise ValueError(f"{earlier[0]} exists. Choose another output, or pass overwrite=true")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"cannot write to output={folder}: {error.strerror}") from None


@contextmanager
def claim_folder(folder: Path, overwrite: bool, inputs: Sequence[Path]) -> Iterator[None]:
    """Keep other runs out of the folder during the block, and then leave only this run's results in it.

    The earlier results stay if the block writes none, so a run that is refused loses nothing.
    """
    check_folder(folder, overwrite, inputs)
    with _lock_folder(folder):
        check_folder(folder, overwrite, inputs)  # another run may have ended since
        earlier, before = _list_written(folder), _stamp_results(folder)
        try:
            yield
        finally:
            written = [name for name, stamp in _stamp_results(folder).items() if before.get(name) != stamp]
            record = records.read_record(folder) if records.RECORD in written else {}
            if set(written) - {records.RECORD}:
                _remove_files(folder, set(earlier) - set(written))
                earlier = []
            if written:
                with suppress(OSError):  # on a full disk, the run's own error says more
                    records.write_record(folder / records.RECORD, record | {"written": sorted({*earlier, *written})})


def remove_run(folder: Path) -> None:
    """Remove the results of the run that used this folder, and the folder too if it holds nothing else."""
    with _lock_folder(folder):
        _remove_files(folder, {*_list_written(folder), records.RECORD})
    with suppress(OSError):
        folder.rmdir()


def _list_written(folder: Path) -> list[str]:
    """Return the names of the files that the last run wrote. If it kept no list, they are told by their names."""
    present = list(_stamp_results(folder))
    record = records.read_record(folder)
    if isinstance(record.get("written"), list):
        return [name for name in present if name in record["written"]]
    if not record and results.MODEL not in present:  # no run has been here
        return []
    return present


def _stamp_results(folder: Path) -> dict[str, tuple[int, int]]:
    """Return a stamp that changes with each writing, for each file whose name a run might give."""
    names = (*FIXED_NAMES, records.RECORD, records.CONFIG)
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    found = [path for path in paths if path.name in names or VARYING_NAME.fullmatch(path.name)]
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in found if path.exists()}


def _remove_files(folder: Path, names: Iterable[str]) -> None:
    for path in (folder / name for name in names):
        if path.is_dir() and not path.is_symlink():  # the frames of a video
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    """Make the folder, and hold a lock on it, which ends with the process. What is made and left empty is removed."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with _hold_lock(folder):
        try:
            yield
        finally:
            with suppress(OSError):
                for path in made:
                    path.rmdir()


@contextmanager
def _hold_lock(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":  # it has no locks on folders
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"another run is writing to {folder}. Choose another output, or wait for it") from None
        except OSError:  # some network file systems have no locks
            pass
        yield
    finally:
        os.close(descriptor)
