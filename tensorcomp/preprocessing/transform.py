"""What the pipeline asks of a transform."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from tensorcomp.models.storage import Contents
from tensorcomp.observations import Observations


class Transform(ABC):
    """A change of the data that the model undoes. A new one is listed in `completion.TRANSFORMS`."""

    # Whether it leaves the values as they are, and only prepares for the methods that use an arrangement.
    arranges: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def fit(cls, data: Observations) -> Self | None:
        """The transform for these data, or None if they do not need it."""

    @abstractmethod
    def apply(self, data: Observations) -> Observations:
        """The changed entries."""

    @abstractmethod
    def apply_to_model(self, earlier: Contents) -> Contents:
        """A model of the data as one of the changed data, for a warm start."""

    @abstractmethod
    def invert(self, fitted: Contents) -> Contents:
        """A model of the changed data as one of the data."""
