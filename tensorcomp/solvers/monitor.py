"""The clock, the history and the callback of one fit."""

import math
from collections.abc import Callable
from time import perf_counter

from tensorcomp.models.summary import Record, Status

Progress = Callable[[Record], object]


class Monitor:
    """Counts iterations and seconds against their limits. A callback ends the fit by raising StopIteration."""

    def __init__(self, max_iter: int, time_limit: float | None = None, progress: Progress | None = None) -> None:
        self.history: list[Record] = []
        self.scale = 1.0  # turns errors into the data's units
        self._max_iter = max_iter
        self._time_limit = math.inf if time_limit is None else time_limit
        self._progress = progress
        self._began = perf_counter()
        self._stopped = False

    @property
    def seconds(self) -> float:
        return perf_counter() - self._began

    def record(self, record: Record) -> None:
        self.history.append(record)
        if self._progress is not None:
            try:
                self._progress(record)
            except StopIteration:
                self._stopped = True

    def exhausted(self, share: float) -> Status | None:
        """Why no more may be done within this share of the limits. The first iteration is always allowed."""
        if self._stopped:
            return "stopped"
        if len(self.history) >= max(share * self._max_iter // 1, 1):
            return "max_iter"
        return "time_limit" if self.history and self.seconds >= share * self._time_limit else None
