"""What the pipeline and the race ask of a method, and what a method may use and spend."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from tensorcomp.engine.monitor import MethodMonitor, Monitor
from tensorcomp.losses import Loss
from tensorcomp.losses.links import Link
from tensorcomp.models.forms import Form
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import Structure
from tensorcomp.models.summary import Phase, Record, Status
from tensorcomp.observations import Observations, thin_for_scoring
from tensorcomp.support.packing import Configurable, Saved

# A method is dropped if it would stay this far behind the best, were it to gain twice what its last third gained.
BEHIND = 1.08
T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    """What a method is given beside the entries. The pipeline makes it.

    Attributes:
        loss: by which fits are judged.
        generator: the source of all the method's randomness, on the CPU.
        valid: entries to validate on, which must not be fitted; or None.
        effort: how much time it may take, as a multiple of the usual.
        max_rank: a bound on its ranks, or None.
        structure: what the data were taken for. Its `ordered_modes` are those of time or of a picture's plane.
    """

    loss: Loss
    generator: torch.Generator
    valid: Observations | None
    effort: float
    max_rank: int | None
    structure: Structure

    # The rest is not public, but for `record` and `exhausted`.
    seed: int
    monitor: Monitor
    link: Link
    start: FittedParts | None = None  # an earlier model to go on from
    is_trial: bool = False  # whether only `valid` will be predicted, since a refit to all the entries follows
    folds: int = 1  # that the effort is shared among
    is_spare: bool = False  # whether no refit starts from this fold, which serves only to tell the methods apart
    best_error: float = math.inf  # on `valid` so far, if methods that cannot reach it are to be dropped

    @property
    def phase(self) -> Phase:
        """The phase in the records of a method that has no stages of its own."""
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
            train_error=self.loss.measure_error(self.link, predicted, data),
            valid_error=None if self.valid is None else self.score(form),
            ranks=form.ranks,
            test_error=self.monitor.measure_test_error(form, self.link),
        )
        self.monitor.record(record)

    def exhausted(self) -> Status | None:
        """Return why the method should now return the best that it has, or None if it may go on."""
        return self.monitor.exhausted(1.0)

    def predict(self, form: Form) -> Tensor:
        """Return the form's values at the entries of `valid`."""
        if self.valid is None:
            return form.like.new_zeros(0)
        return form.values(self.valid.indices)

    def score(self, form: Form) -> float:
        """Return the form's error on `valid`, in the user's units. It is NaN if there are no such entries."""
        return self.measure_error(self.predict(form))

    def measure_error(self, predicted: Tensor) -> float:
        """Return the error of predictions for `valid`, in the user's units. It is NaN if there are no such entries."""
        if self.valid is None:
            return math.nan
        return self.loss.measure_error(self.link, predicted, self.valid)

    def measure_pointwise_errors(self, predicted: Tensor) -> Tensor:
        """Return the terms of `measure_error`, one an entry, up to a common factor."""
        assert self.valid is not None
        return self.loss.pointwise_error(*self.link.compare(predicted, self.valid))

    def with_link(self, link: Link, valid: Observations | None) -> Self:
        """Return the context for entries that this link encodes, as it does `valid`."""
        monitor = MethodMonitor(self.monitor, "", 1.0, link)
        return replace(self, link=link, loss=self.loss.with_link(link), valid=valid, monitor=monitor)

    def for_method(self, name: str, share: float) -> Self:
        """Return the context of one of several methods, which must be done within `share` of the whole fit's limits.

        Each has a generator of its own, so that leaving some out changes nothing for the others.
        """
        generator = torch.Generator("cpu").manual_seed(zlib.crc32(f"{self.seed} {name}".encode()))
        monitor = MethodMonitor(self.monitor.whole, name, share, self.link)
        return replace(self, generator=generator, monitor=monitor)

    def limit_iterations(self, max_iter: int | None, probation: int | None = None) -> Self:
        """Return the context for at most `max_iter` iterations. After `probation` of them, a hopeless fit stops."""
        progress = None if probation is None else _Probation(probation, self.best_error)
        return replace(self, monitor=MethodMonitor(self.monitor, "", 1.0, self.link, max_iter, progress))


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


@dataclass(frozen=True)
class Fit:
    """What a method returns. Only the form is needed.

    Args:
        form: the fitted tensor, in the units of the entries that the method was given.
        status: why it ended. A race drops a method whose status is not "converged" or "early_stop".
        refit: goes on from this fit to more entries of the same shape. With None, the method fits them afresh.
        variances: for each slice of each mode, the posterior variance that it adds to an entry, over the noise's.
        evidence: the log of the Bayes factor over the mean alone, if that is known.
        loss: the loss with what it left open settled, if the method did that.
        predictor: what it learned that serves new data too. The structure may keep this for `fold_in`.

    Example:
        >>> form = tc.extend.CP(torch.ones(1), (torch.ones(2, 1), torch.ones(3, 1)))
        >>> tc.extend.Fit(form).status
        'converged'
    """

    form: Form
    status: Status = "converged"
    refit: Callable[[Observations, Context], "Fit"] | None = None
    variances: tuple[Tensor, ...] | None = None
    evidence: float | None = None
    loss: Loss | None = None
    predictor: Saved | None = None


class Method(Configurable, ABC):
    """A way to fit a form to entries. A new method defines `fit`.

    It sees values as the loss's link encodes them: real ones scaled to a root mean square of 1, and labels as -1 and
    1, whose log-odds it predicts. `data.axes` and `context.structure` tell it what the modes are.

    Example:
        >>> class Mean(tc.extend.Method):
        ...     def fit(self, data, context):
        ...         ones = tuple(data.values.new_ones(size, 1) for size in data.shape)
        ...         return tc.extend.Fit(tc.extend.CP(data.values.mean()[None], ones))
        >>> tc.complete([[1.0, 3.0], [2.0, np.nan]], Mean()).predict([[1], [1]]).round()
        tensor([2.], dtype=torch.float64)
    """

    # Whether its fit depends on the fold that it started from, so that averaging over the folds gains.
    averages_folds: ClassVar[bool] = True
    # Whether it keeps the observed entries, and fills each gap from what is around it. Such methods race first.
    interpolates: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """Its name in `Auto(blend=...)` and in the summary."""
        return type(self).__name__

    @property
    def shards(self) -> bool:
        """Whether the entries may be spread over several processes."""
        return False

    @property
    def builds_on(self) -> Sequence["Method"]:
        """The methods whose fits it goes on from. It races after them, and only if they did."""
        return ()

    def applies(self, data: Observations) -> bool:
        """Return whether it is meant for data of this kind. This should take no time."""
        return True

    def cost(self, data: Observations) -> float:
        """Return roughly the work of a fit, counted from the data's sizes. One unit keeps two cores busy for a second.

        A race leaves out what it cannot afford, and affords more on a GPU.
        """
        return 0.0

    def takes(self, loss: Loss) -> bool:
        """Return whether it can fit with this loss."""
        return True

    def is_promising(self, data: Observations, context: Context) -> bool:
        """Return whether a race should enter it. This last test may look at the residuals of the fits so far."""
        return True

    @abstractmethod
    def fit(self, data: Observations, context: Context) -> Fit:
        """Fit the entries, within the limits of the `context`."""


class InterpolatingMethod(Method):
    """A method of one structure, such as a series, that fills each gap from what is around it."""

    averages_folds: ClassVar[bool] = False
    interpolates: ClassVar[bool] = True

    def takes(self, loss: Loss) -> bool:
        # Under a robust loss it still fits by least squares, without the gross outliers.
        return loss.gaussian or loss.robust


class Memo(Generic[T]):
    """Work that a method does once in a race, such as for each fold. Those that build on the method share it."""

    def __init__(self) -> None:
        self._results: dict[Hashable, T] = {}

    def compute_once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return what `compute` gave when this key was first asked for."""
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]
