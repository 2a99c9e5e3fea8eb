"""What the pipeline and the race ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.methods.context import Context
from tensorcomp.models.forms import Form
from tensorcomp.models.summary import Status
from tensorcomp.observations import Observations
from tensorcomp.support.packing import Saved
from tensorcomp.support.settings import Configurable

T = TypeVar("T")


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
        """Return roughly the seconds that a fit would take on two cores. A race leaves out what it cannot afford."""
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
