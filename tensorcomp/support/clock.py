"""What ends a fit from outside: its clock, which stands still while it compiles or scores a test, and Ctrl-C."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Lost(threading.local):
    """The seconds that this thread has spent with its clock paused."""

    seconds = 0.0


_LOST = _Lost()
_INTERRUPTED = threading.Event()


def read_clock() -> float:
    """Return the time in seconds from no particular moment, less this thread's pauses."""
    return time.perf_counter() - _LOST.seconds


@contextmanager
def pause_clock() -> Iterator[None]:
    """Leave the time that the block takes out of this thread's clock."""
    began = read_clock()  # which leaves out a pause within this one
    try:
        yield
    finally:
        _LOST.seconds += read_clock() - began


def is_interrupted() -> bool:
    """Return whether Ctrl-C has been pressed within `defer_interrupts`."""
    return _INTERRUPTED.is_set()


@contextmanager
def defer_interrupts() -> Iterator[None]:
    """Turn the first Ctrl-C in the block into a request to stop, which `is_interrupted` reports.

    A second Ctrl-C interrupts as usual. Another program's handler is left alone.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def request_stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _INTERRUPTED.set()
        print("stopping with the best model so far; press Ctrl-C again to lose it", file=sys.stderr)

    signal.signal(signal.SIGINT, request_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _INTERRUPTED.clear()
