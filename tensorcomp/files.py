"""Writing a file so that it appears whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A free name, of the same suffix, for a file or folder that replaces `path` if the block ends without an error."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch, former = (target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}") for _ in range(2))
    try:
        yield scratch
        for file in scratch.iterdir() if scratch.is_dir() else [scratch]:
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())
        if scratch.is_dir() and target.is_dir():
            target.replace(former)
        scratch.replace(target)
    finally:
        for left in (scratch, former):
            shutil.rmtree(left) if left.is_dir() else left.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream to a file that appears whole or not at all."""
    with atomic_path(path) as scratch, scratch.open("xb") as stream:
        yield stream
