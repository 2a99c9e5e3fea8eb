"""Machine code on disk. A file that is absent, damaged or cannot be written costs only the time to compile it."""

import functools
import hashlib
import os
from contextlib import suppress
from pathlib import Path

import llvmlite

from tensorcomp.support.files import write_atomically

DIGEST_BYTES = 32


def load(variant: str) -> bytes | None:
    """The code that was saved for this variant of a kernel."""
    try:
        stored = _path(variant).read_bytes()
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    code = stored[DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == stored[:DIGEST_BYTES] else None


def save(variant: str, code: bytes) -> None:
    """For later processes."""
    with suppress(OSError, RuntimeError):
        path = _path(variant)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with write_atomically(path) as stream:
            stream.write(hashlib.sha256(code).digest() + code)


def _path(variant: str) -> Path:
    folder = os.environ.get("TENSORCOMP_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if not folder:
        folder = str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tensorcomp"))
    return Path(folder, f"kernels-{_release()}", hashlib.sha256(variant.encode()).hexdigest()[:32])


@functools.cache
def _release() -> str:
    """It changes with the compiler, and with any source of the kernels."""
    digest = hashlib.sha256(llvmlite.__version__.encode())
    for source in sorted(Path(__file__).parent.glob("*.py*")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
