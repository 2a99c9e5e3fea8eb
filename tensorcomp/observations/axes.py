"""The names of a tensor's modes, and the labels of their slices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from tensorcomp.observations.variables import Variable

# "variable" is for slices that may each have units of their own, such as a table's columns. "day" and "time" are
# the two modes that one column of dates was folded into.
Kind = Literal["text", "number", "date", "day", "time", "variable"]


@dataclass(frozen=True)
class Axis:
    """One mode of `model.axes`.

    Attributes:
        name: such as that of a file's column.
        labels: one for each slice: text, with numbers in their shortest form and dates as in ISO 8601; or a range.
        kind: "text", "number" or "date"; "day" and "time" for folded dates; or "variable" for a table's columns.
    """

    name: str
    labels: tuple[str, ...] | range = field(repr=False)
    kind: Kind = "text"
    variables: tuple[Variable, ...] | None = field(default=None, repr=False, compare=False)  # a table's columns
    # For rows that are dated by columns or by a level of their index: each one's time, and its member of a panel.
    moments: np.ndarray | None = field(default=None, repr=False, compare=False)
    members: np.ndarray | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.labels)

    def find_labels(self, labels: Iterable[Any]) -> list[int]:
        """The index of each label, or -1 for one that is not here."""
        texts = map(format_label, labels)
        if isinstance(span := self.labels, range):
            return [int(text) - span.start if text.isdecimal() and int(text) in span else -1 for text in texts]
        return [self._places.get(text, -1) for text in texts]

    def require_labels(self, labels: Sequence[Any]) -> list[int]:
        places = self.find_labels(labels)
        if -1 in places:
            known = ", ".join(map(str, self.labels[:3])) + ", ..." * (len(self) > 3)
            raise ValueError(f'{self.name} has no label "{labels[places.index(-1)]}"; its labels are {known}')
        return places

    @cached_property
    def _places(self) -> dict[Any, int]:
        return dict(zip(self.labels, range(len(self)), strict=True))


def make_counting_axes(shape: Sequence[int], names: Sequence[str] | None = None, base: int = 0) -> tuple[Axis, ...]:
    """Axes whose labels count from `base`."""
    names = names or [f"mode {mode}" for mode in range(len(shape))]
    return tuple(Axis(name, range(base, base + size), "number") for name, size in zip(names, shape, strict=True))


def format_dates(moments: np.ndarray) -> tuple[str, ...]:
    """`format_label` of each datetime64, which is slow for many."""
    seconds = moments.astype("datetime64[s]")
    if (seconds != moments).any():
        return tuple(map(format_label, moments))
    return tuple(text.removesuffix("T00:00:00") for text in np.datetime_as_string(seconds).tolist())


def format_label(label: Any) -> str:
    """One spelling for equal numbers, and for equal dates."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else str(label)
    if hasattr(label, "isoformat"):
        return label.isoformat().removesuffix("T00:00:00")
    return str(label.item() if getattr(label, "ndim", None) == 0 else label)
