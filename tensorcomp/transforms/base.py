"""What the pipeline asks of a transform."""

from abc import ABC, abstractmethod

from torch import Tensor

from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations


class Transform(ABC):
    """A change of the entries that the model undoes. The changed entries have axes that describe their slices."""

    @property
    def changes_values(self) -> bool:
        """Whether it changes the values, and not only their positions."""
        return False

    @abstractmethod
    def apply(self, data: Observations) -> Observations:
        """Return the changed entries. `data` are those that it was made for, or others of their shape."""

    @abstractmethod
    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """Turn a model of the data into one of the changed data, for a warm start."""

    @abstractmethod
    def invert(self, fitted: FittedParts) -> FittedParts:
        """Turn a model of the changed data into one of the data."""

    def invert_indices(self, indices: Tensor) -> Tensor:
        """Map positions of the changed entries to those of the data."""
        return indices
