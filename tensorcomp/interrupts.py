"""Turning a first Ctrl-C into a request to stop, so that a fit can return the best that it has."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_requested = threading.Event()


def requested() -> bool:
    """Whether Ctrl-C has been pressed within `deferred`."""
    return _requested.is_set()


@contextmanager
def deferred() -> Iterator[None]:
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
