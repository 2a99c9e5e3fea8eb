"""What watches a fit of a graph: its clock, its callback, and the moments at which it is saved."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from tensorcomp.models.summary import Phase, Status
from tensorcomp.planning.request import Request
from tensorcomp.support.clock import is_interrupted, read_clock

# A part of a fit is saved at this interval, and when it ends.
CHECKPOINT_SECONDS = 20.0


@dataclass(frozen=True)
class Check:
    """The state of one run after a round of steps."""

    seconds: float
    phase: Phase  # "search" in the short runs that compare settings or methods
    strength: float  # 0 for a method that has none, as is the next
    relation_weight: float
    epochs: float
    loss: float  # the mean cross-entropy of the round's entities
    valid_mrr: float | None
    method: str = "N3"

    @property
    def run(self) -> str:
        """A name for the run that it belongs to."""
        if self.method != "N3":
            return self.method
        return f"{self.phase}: strength {self.strength:.3g}, relation weight {self.relation_weight:g}"

    def __str__(self) -> str:
        valid = "" if self.valid_mrr is None else f"  validation MRR {self.valid_mrr:.4f}"
        return f"{self.run}  epoch {self.epochs:.1f}  loss {self.loss:.4g}{valid}"


class Watch:
    """The clock and the callback of one fit. It starts when it is made."""

    def __init__(self, request: Request) -> None:
        self._time_limit = request.time_limit
        self._callback = request.callback
        self._began = read_clock()
        self._earlier = 0.0
        self._has_been_stopped = False
        self.has_been_late = False  # whether any part was cut short by its share of the time limit

    @property
    def seconds(self) -> float:
        """The time that the fit has taken, with that before its checkpoint."""
        return self._earlier + read_clock() - self._began

    @property
    def is_stopped(self) -> bool:
        """Whether Ctrl-C or the callback has ended the fit."""
        return self._has_been_stopped or is_interrupted()

    def resume(self, history: Iterable[Check]) -> None:
        """Count the time up to the last of these checks, from a checkpoint, as taken. It is not against the limit."""
        self._earlier = max([self._earlier, *(check.seconds for check in history)])

    def allot(self, share: float = 1.0) -> "Deadline":
        """Return the deadline of a part that begins now, and gets this share of the time that is left."""
        now = read_clock()
        if self._time_limit is None:
            return Deadline(self, now, None)
        return Deadline(self, now, share * (self._began + self._time_limit - now))

    def follow(self, checks: Iterable[Check], save: Callable[[], None]) -> None:
        """Run a part to its end or until it is stopped. Show its checks to the callback, and `save` it now and then."""
        saved = None
        for check in checks:
            if saved is None or read_clock() - saved >= CHECKPOINT_SECONDS:  # at once, to find an unwritable path
                save()
                saved = read_clock()
            try:
                if self._callback is not None:
                    self._callback(check)
            except StopIteration:
                self._has_been_stopped = True
            if self.is_stopped:
                break
        if saved is not None:
            save()

    def find_status(self, own: Status) -> Status:
        """Return why the fit ended, given why its last run did."""
        if self.is_stopped:
            return "stopped"
        return "time_limit" if self.has_been_late else own


class Deadline(NamedTuple):
    """The time that one part of a fit may take. None is no limit."""

    watch: Watch
    began: float
    allowed: float | None

    def measure_progress(self) -> float:
        """Return the share of the allowed time that has passed."""
        if self.allowed is None:
            return 0.0
        if self.allowed <= 0:
            return 1.0
        return (read_clock() - self.began) / self.allowed

    def is_late(self) -> bool:
        """Return whether the part must end now."""
        if self.measure_progress() >= 1:
            self.watch.has_been_late = True
            return True
        return self.watch.is_stopped
