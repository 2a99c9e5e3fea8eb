"""The clock of a fit, which stands still while its thread compiles a kernel."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Lost(threading.local):
    seconds = 0.0


_LOST = _Lost()


def read_clock() -> float:
    """In seconds, from no particular moment."""
    return time.perf_counter() - _LOST.seconds


@contextmanager
def pause_clock() -> Iterator[None]:
    """The time in this block is not counted."""
    began = time.perf_counter()
    try:
        yield
    finally:
        _LOST.seconds += time.perf_counter() - began


_requested = threading.Event()


def is_interrupted() -> bool:
    """Whether Ctrl-C has been pressed within `defer_interrupts`."""
    return _requested.is_set()


@contextmanager
def defer_interrupts() -> Iterator[None]:
    """A second Ctrl-C interrupts as usual. Another program's handler is left alone."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def request(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _requested.set()
        print("stopping with the best model so far; press Ctrl-C again to lose it", file=sys.stderr)

    signal.signal(signal.SIGINT, request)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _requested.clear()
