"""The clock, the history and the callback of one fit."""

import math
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

from torch import Tensor

from tensorcomp import interrupts
from tensorcomp.losses import Loss
from tensorcomp.models.summary import Record, Status
from tensorcomp.observations import Observations, pattern_of
from tensorcomp.observations.shards import largest
from tensorcomp.solvers.journal import Journal

Progress = Callable[[Record], object]
# The error of scaled predictions, in the data's units.
Measure = Callable[[Loss, Tensor, Observations], float]


class Monitor:
    """Counts iterations and seconds against their limits. A callback ends the fit by raising StopIteration."""

    def __init__(self, max_iter: int, time_limit: float | None = None, progress: Progress | None = None) -> None:
        self.history: list[Record] = []
        self.measure: Measure = lambda loss, predicted, data: loss.error(predicted, data)
        self.journal: Journal | None = None
        # Processes that share a fit must stop together, so they go by the clock and the flag of their last record.
        self.sharded: Observations | None = None
        self._max_iter = max_iter
        self._time_limit = math.inf if time_limit is None else time_limit
        self._progress = progress
        self._began = perf_counter()
        self._stopped = False
        self._trunk: tuple[Monitor, float] | None = None

    @property
    def seconds(self) -> float:
        return perf_counter() - self._began

    def record(self, record: Record) -> None:
        """The monitor numbers and times the record."""
        record = replace(record, iteration=len(self.history) + 1, seconds=self.seconds)
        self.history.append(record)
        if self._progress is not None:
            try:
                self._progress(record)
            except StopIteration:
                self._stopped = True
        if self.sharded is not None:
            own = self.sharded.values.new_tensor([record.seconds, self._stopped or interrupts.requested()])
            seconds, stopped = largest(own, pattern_of(self.sharded).shard).tolist()
            self.history[-1], self._stopped = replace(record, seconds=seconds), bool(stopped)

    def branch(self, method: str, max_iter: int, share: float, progress: Progress) -> "Monitor":
        """A monitor for one of several methods. It reports to this one, and may use up `share` of its limits."""

        def report(record: Record) -> None:
            self.record(replace(record, method=method))
            progress(record)

        branch = Monitor(max_iter, None, report)
        branch._trunk, branch.journal = (self, share), self.journal
        return branch

    def exhausted(self, share: float) -> Status | None:
        """Why no more may be done within this share of the limits. The first iteration is always allowed."""
        status = self._exhausted(share)
        if self.journal and self._trunk is None and status in ("stopped", "time_limit"):
            self.journal.open = False
        return status

    def _exhausted(self, share: float) -> Status | None:
        alone = self.sharded is None
        if self._stopped or (alone and self._trunk is None and self.history and interrupts.requested()):
            return "stopped"
        if self._trunk and (status := self._trunk[0].exhausted(share * self._trunk[1])):
            return status
        if len(self.history) >= max(share * self._max_iter // 1, 1):
            return "max_iter"
        late = self.history and (self.seconds if alone else self.history[-1].seconds) >= share * self._time_limit
        return "time_limit" if late else None
