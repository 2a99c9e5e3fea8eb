"""The clock, the history and the callback of one fit."""

from collections.abc import Callable
from dataclasses import replace

from tensorcomp.engine.checkpoints import Checkpointer
from tensorcomp.losses.links import IdentityLink, Link
from tensorcomp.models.forms import Form
from tensorcomp.models.summary import Record, Status
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.observations.shards import max_over_processes
from tensorcomp.support import clock

Progress = Callable[[Record], object]
# Gives the error on the test entries of a form, whose scores a link turns into values.
Tester = Callable[[Form, Link], float]


class Monitor:
    """The count of a fit's iterations and seconds against their limits.

    A callback ends the fit by raising StopIteration.
    """

    def __init__(self, max_iter: int | None, time_limit: float | None = None, progress: Progress | None = None) -> None:
        self.history: list[Record] = []
        self.link: Link = IdentityLink()  # from the entries that it sees to the user's
        self.checkpointer: Checkpointer | None = None
        self.tester: Tester | None = None
        # Processes that share a fit must stop together, so they go by the clock and the flag of their last record.
        self.sharded: Observations | None = None
        self._max_iter = max_iter
        self._time_limit = time_limit
        self._progress = progress
        self._began = clock.read_clock()
        self._stopped = False

    @property
    def seconds(self) -> float:
        """The time since the fit began."""
        return clock.read_clock() - self._began

    @property
    def whole(self) -> "Monitor":
        """The monitor of the whole fit."""
        return self

    def measure_test_error(self, form: Form, link: Link) -> float | None:
        """Return the form's error on the test entries, or None if there are none. The fit's clock stands still."""
        tester = self.whole.tester
        if tester is None:
            return None
        with clock.pause_clock():
            return tester(form, link)

    def record(self, record: Record) -> None:
        """Number and time the record, keep it, and show it to the callback."""
        record = replace(record, iteration=len(self.history) + 1, seconds=self.seconds)
        self.history.append(record)
        if self._progress is not None:
            try:
                self._progress(record)
            except StopIteration:
                self._stopped = True
        if self.sharded is not None:
            own = self.sharded.values.new_tensor([record.seconds, self._stopped or clock.is_interrupted()])
            seconds, stopped = max_over_processes(own, get_pattern(self.sharded).shard).tolist()
            self.history[-1] = replace(record, seconds=seconds)
            self._stopped = bool(stopped)

    def exhausted(self, share: float) -> Status | None:
        """Return why no more may be done within this share of the limits, or None if more may be.

        The first iteration is always allowed.
        """
        if not self.history:
            return None
        if self._stopped or (self.sharded is None and clock.is_interrupted()):
            return self._end_checkpoints("stopped")
        if self._is_out_of_iterations(share):
            return "max_iter"
        seconds = self.seconds if self.sharded is None else self.history[-1].seconds
        if self._time_limit is not None and seconds >= share * self._time_limit:
            return self._end_checkpoints("time_limit")
        return None

    def is_late(self, share: float) -> bool:
        """Return whether this share of the time limit has gone or the user has interrupted, between iterations too."""
        limit = self.whole._time_limit
        return clock.is_interrupted() or (limit is not None and self.whole.seconds >= share * limit)

    def has_time_for(self, seconds: float) -> bool:
        """Return whether work of so many seconds would end within the time limit."""
        whole = self.whole
        if whole._time_limit is None or whole.sharded is not None:  # each process has a clock of its own
            return True
        return whole.exhausted(1 - seconds / whole._time_limit) != "time_limit"

    def _is_out_of_iterations(self, share: float) -> bool:
        return self._max_iter is not None and len(self.history) >= max(int(share * self._max_iter), 1)

    def _end_checkpoints(self, status: Status) -> Status:
        """Stop checkpointing, and return `status`. What follows an end by the clock or the user is not repeatable."""
        if self.checkpointer is not None:
            self.checkpointer.open = False
        return status


class MethodMonitor(Monitor):
    """The monitor of one method. It reports to that of the whole fit, and may use up a share of its limits."""

    def __init__(
        self,
        parent: Monitor,
        method: str,
        share: float,
        link: Link,
        max_iter: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(max_iter, None, progress)
        self.link = link
        self.checkpointer = parent.checkpointer
        self._parent = parent
        self._method = method
        self._share = share

    @property
    def whole(self) -> Monitor:
        return self._parent.whole

    def record(self, record: Record) -> None:
        self._parent.record(replace(record, method=self._method or record.method))
        super().record(record)

    def exhausted(self, share: float) -> Status | None:
        if self._stopped:
            return "stopped"
        if status := self._parent.exhausted(share * self._share):
            return status
        if self._is_out_of_iterations(share):
            return "max_iter"
        return None
