"""What the pipeline and the race ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from tensorcomp.engine.solver import AnyState
from tensorcomp.losses import Loss
from tensorcomp.methods.context import Context
from tensorcomp.models.forms import Form
from tensorcomp.models.gates import LocalFit
from tensorcomp.models.rows import RowModel
from tensorcomp.models.summary import Status, Trial
from tensorcomp.observations import Observations
from tensorcomp.preprocessing.holdout import HeldOut
from tensorcomp.support.settings import Configurable


class Ranking(NamedTuple):
    """How a fit to positive-only data ranks listed cells, where errors at single entries mean nothing."""

    train_error: float
    valid_error: float | None
    valid_auc: float | None


@dataclass(frozen=True)
class Fit:
    """What a method returns. Only the form is needed.

    Args:
        form: the fitted tensor, in the units of the entries that the method was given.
        status: why it ended. A race drops an entrant whose status is not "converged" or "early_stop".
        refit: goes on from this fit to more entries of the same shape. With None, the method fits them afresh.
        variances: for each slice of each mode, the posterior variance that it adds to an entry, over the noise's.
    """

    form: Form
    status: Status = "converged"
    refit: Callable[[Observations, Context], "Fit"] | None = None
    variances: tuple[Tensor, ...] | None = None

    # The rest is not public.
    held_out: HeldOut | None = None  # if the method set entries aside itself
    block: tuple[int, ...] | None = None  # the sides of the blocks that those lie in
    local: LocalFit | None = None  # if the errors' sizes depend on the surroundings of a gap
    rows: RowModel | None = None  # which completes new rows of a table
    ranking: Ranking | None = None
    evidence: float | None = None  # the log of the Bayes factor over the mean alone, if it is known
    state: AnyState | None = None  # a solver's last
    loss: Loss | None = None  # with what it left open settled
    settings: Mapping[str, Any] = field(default_factory=dict)  # options that were left open, as they were chosen
    trials: tuple[Trial, ...] = ()
    notes: tuple[str, ...] = ()


class Method(Configurable, ABC):
    """A way to fit a form to entries. A new method defines `fit`, and holds nothing but its options.

    It sees values that are scaled to a root mean square of 1. Labels are -1 and 1, and it predicts their log-odds.
    """

    # Whether its fit depends on the fold that it started from, so that averaging over the folds gains.
    averages_folds: ClassVar[bool] = True
    # Whether it is made for the data's arrangement, and fills the gaps from what is around them. It then goes first.
    interpolates: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """Its name in `Auto(blend=...)` and in the summary."""
        return type(self).__name__

    @property
    def shards(self) -> bool:
        """Whether the entries may be spread over several processes."""
        return False

    def applies(self, data: Observations) -> bool:
        """Whether it is meant for data of this kind. It should take no time."""
        return True

    def cost(self, data: Observations) -> float:
        """Roughly the seconds that a fit would take on two cores. A race leaves out what it cannot afford."""
        return 0.0

    def takes(self, loss: Loss) -> bool:
        """Whether it can fit with this loss."""
        return True

    def is_promising(self, data: Observations, context: Context) -> bool:
        """A last screening before a race enters it, which may look at the residuals of the fits so far."""
        return True

    @abstractmethod
    def fit(self, data: Observations, context: Context) -> Fit:
        """Fit the entries, within the limits of the `context`."""


class InterpolatingMethod(Method):
    """A method for one arrangement of the data, such as a series, that fills each gap from what is around it."""

    averages_folds: ClassVar[bool] = False
    interpolates: ClassVar[bool] = True

    def takes(self, loss: Loss) -> bool:
        """Under a robust loss it still fits by least squares, without the gross outliers."""
        return loss.gaussian or loss.robust
