"""What the pipeline asks of a transform."""

from abc import ABC, abstractmethod
from typing import Self

from torch import Tensor

from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations


class Transform(ABC):
    """A change of the data that the model undoes. A new one is listed in `staging.TRANSFORMS`.

    The defaults are those of a transform that only marks how the entries are arranged.
    """

    @classmethod
    @abstractmethod
    def fit(cls, data: Observations, automatic: bool) -> Self | None:
        """The transform for these data, or None if they do not need it. A named solver is not `automatic`."""

    @property
    def changes_values(self) -> bool:
        """And not only their places."""
        return False

    @abstractmethod
    def apply(self, data: Observations) -> Observations:
        """The changed entries."""

    def invert_indices(self, indices: Tensor) -> Tensor:
        """Positions of changed entries as those of the data."""
        return indices

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """A model of the data as one of the changed data, for a warm start."""
        return earlier

    def invert(self, fitted: FittedParts) -> FittedParts:
        """A model of the changed data as one of the data."""
        return fitted
