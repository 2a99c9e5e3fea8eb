"""The clock of a fit, which stands still while its thread compiles a kernel."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Lost(threading.local):
    seconds = 0.0


_LOST = _Lost()


def now() -> float:
    """In seconds, from no particular moment."""
    return time.perf_counter() - _LOST.seconds


@contextmanager
def paused() -> Iterator[None]:
    """The time in this block is not counted."""
    began = time.perf_counter()
    try:
        yield
    finally:
        _LOST.seconds += time.perf_counter() - began
