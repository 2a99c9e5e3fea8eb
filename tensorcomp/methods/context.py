"""What a fit may use and spend."""

import math
import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor

from tensorcomp.engine.monitor import MethodMonitor, Monitor
from tensorcomp.losses import Loss
from tensorcomp.models.forms import Form
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.storage import FittedParts
from tensorcomp.models.summary import Phase, Record, Status
from tensorcomp.observations import Observations, thin_for_scoring

T = TypeVar("T")

# A method is dropped if it would stay this far behind the best, were it to gain twice what its last third gained.
BEHIND = 1.08


class Change(Protocol):
    """A transform, as far as a context needs it."""

    def apply(self, data: Observations) -> Observations: ...

    def apply_to_model(self, earlier: FittedParts) -> FittedParts: ...


@dataclass(frozen=True)
class Context:
    """What a method is given beside the entries.

    Args:
        loss: by which fits are judged.
        generator: the source of all its randomness, on the CPU.
        valid: entries to validate on, which must not be fitted; or None.
        effort: how much time it may take, as a multiple of the usual.
        max_rank: a bound on its ranks, or None.
    """

    loss: Loss
    generator: torch.Generator
    valid: Observations | None
    effort: float
    max_rank: int | None

    # The rest is not public, but for `record` and `exhausted`.
    seed: int
    monitor: Monitor
    scaling: Scaling
    start: FittedParts | None = None  # an earlier model to go on from
    is_trial: bool = False  # whether only `valid` will be predicted, since a refit to all the entries follows
    folds: int = 1  # that the effort is shared among
    best_error: float = math.inf  # on `valid` so far, if methods that cannot reach it are to be dropped
    cache: dict[Hashable, Any] = field(default_factory=dict)  # what methods share

    @property
    def phase(self) -> Phase:
        """For the records of a method that has no stages of its own."""
        return "fit" if self.valid is None else "search"

    def record(self, data: Observations, form: Form) -> None:
        """Count an iteration that has reached `form` on `data`, and report it to the caller's `progress`."""
        data = thin_for_scoring(data)
        predicted = form.values(data.indices)
        record = Record(
            iteration=0,
            seconds=0.0,
            phase=self.phase,
            strength=0.0,
            objective=float(self.loss.value(predicted, data)),
            train_error=self.scaling.error(self.loss, predicted, data),
            valid_error=None if self.valid is None else self.error(self.predict(form)),
            ranks=form.ranks,
        )
        self.monitor.record(record)

    def exhausted(self) -> Status | None:
        """Why the method should now return the best that it has, or None if it may go on."""
        return self.monitor.exhausted(1.0)

    def predict(self, form: Form) -> Tensor:
        """The form at the entries of `valid`."""
        if self.valid is None:
            return form.like.new_zeros(0)
        return form.values(self.valid.indices)

    def error(self, predicted: Tensor) -> float:
        """The error of predictions for `valid`, in the user's units. NaN if there are no such entries."""
        if self.valid is None:
            return math.nan
        return self.scaling.error(self.loss, predicted, self.valid)

    def pointwise_error(self, predicted: Tensor) -> Tensor:
        """The terms of `error`, up to a common factor."""
        assert self.valid is not None
        return self.loss.pointwise_error(*self.scaling.compared(predicted, self.valid))

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave when this fit first asked for `key`."""
        if key not in self.cache:
            self.cache[key] = make()
        return self.cache[key]

    def transformed(self, change: Change) -> Self:
        """For entries that have been through `change`."""
        valid, start = self.valid, self.start
        if valid is not None:
            valid = change.apply(valid)
        if valid is not None and valid.count == 0:
            valid = None
        if start is not None:
            start = change.apply_to_model(start)
        return replace(self, valid=valid, start=start)

    def with_scaling(self, scaling: Scaling, valid: Observations | None) -> Self:
        """For entries in another scaling, which `valid` is in."""
        monitor = MethodMonitor(self.monitor, "", 1.0, scaling)
        return replace(self, scaling=scaling, valid=valid, monitor=monitor, cache={})

    def for_method(self, name: str, share: float) -> Self:
        """For one of several methods, which must be done within `share` of the whole fit's limits.

        Each has a generator of its own, so that leaving some out changes nothing for the others.
        """
        generator = torch.Generator("cpu").manual_seed(zlib.crc32(f"{self.seed} {name}".encode()))
        monitor = MethodMonitor(self.monitor.whole, name, share, self.scaling)
        return replace(self, generator=generator, monitor=monitor)

    def limited(self, max_iter: int | None, probation: int | None = None) -> Self:
        """For at most so many iterations. After those of `probation`, the fit is stopped as soon as it is hopeless."""
        progress = None if probation is None else _Probation(probation, self.best_error)
        return replace(self, monitor=MethodMonitor(self.monitor, "", 1.0, self.scaling, max_iter, progress))


@dataclass
class _Probation:
    """A progress callback that stops a method whose held-out error will not come near `best_error`."""

    iterations: int
    best_error: float
    lowest: list[float] = field(default_factory=list)  # the least error up to each iteration

    def __call__(self, record: Record) -> None:
        if not record.valid_error:
            return
        self.lowest.append(min([record.valid_error, *self.lowest[-1:]]))
        if len(self.lowest) < self.iterations:
            return
        recent_gain = self.lowest[2 * len(self.lowest) // 3 - 1] / self.lowest[-1]
        if self.lowest[-1] > BEHIND * self.best_error * recent_gain**2:
            raise StopIteration
