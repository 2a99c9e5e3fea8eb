"""What the slices of a tensor's modes are: their labels, their coordinates and their kinds."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy import ndarray
from torch import Tensor

from tensorcomp.observations.kinds import Empty, Kind
from tensorcomp.support.packing import Saved

if TYPE_CHECKING:
    from tensorcomp.graphs import Graph

# "variable" is for slices that may each have units of their own, such as a table's columns. "day" and "time" are
# the two modes that one column of dates was folded into.
LabelKind = Literal["text", "number", "date", "day", "time", "variable"]


@dataclass(frozen=True)
class LongFrame(Saved, tag="long_frame"):
    """Which columns of a long frame made the modes of a tensor, and which its values."""

    keys: tuple[tuple[str, ...], ...]  # for each mode: the name of one column, or those of the parts of a date
    values: tuple[str, ...]  # none for a list of what happened
    variables: tuple[Kind, ...]  # of the values


@dataclass(frozen=True)
class Axis:
    """What is known of the slices of one mode. It follows the entries through every selection and renumbering.

    Two axes are equal if their names, labels and kinds are.

    Attributes:
        name: the mode's name, such as that of a file's column.
        labels: one for each slice: text, with numbers in their shortest form and dates as in ISO 8601; or a range.
        kind: "text", "number" or "date"; "day" and "time" for folded dates; or "variable" for a table's columns.
        variables: the `Kind` of each slice, if the slices are a table's columns.
        coordinates: each slice's time or position, if its label does not give that.
        members: for the rows of a panel, the number of the member that each belongs to.
        features: the user's features as standardised numbers, with a row for each slice.
        graph: which slices are alike, from a `Laplacian` loss.
        points: the slices' standardised coordinates (size, dimensions), as given or as their labels show.
    """

    name: str
    labels: Sequence[str] | range = field(repr=False)
    kind: LabelKind = "text"
    variables: tuple[Kind, ...] | None = field(default=None, repr=False, compare=False)
    coordinates: ndarray | None = field(default=None, repr=False, compare=False)
    members: ndarray | None = field(default=None, repr=False, compare=False)
    features: Tensor | None = field(default=None, repr=False, compare=False)
    graph: "Graph | None" = field(default=None, repr=False, compare=False)
    points: Tensor | None = field(default=None, repr=False, compare=False)
    # In a coded table, the first column of each column's variable. The indicators of a category share one.
    first_columns: ndarray | None = field(default=None, repr=False, compare=False)
    # For the rows of a coded table, their levels of each category of many levels, by its first coded column.
    levels: dict[int, Tensor] | None = field(default=None, repr=False, compare=False)
    # These two are on the first axis of a frame's entries: where they were in a long frame, and a note for the summary.
    long_frame: LongFrame | None = field(default=None, repr=False, compare=False)
    note: str = field(default="", repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.labels)

    def find_labels(self, labels: Iterable[Any]) -> list[int]:
        """Return the index of each label, or -1 for one that is not here."""
        texts: Iterable[str] = map(format_label, labels)
        if isinstance(span := self.labels, range):
            return [int(text) - span.start if text.isdecimal() and int(text) in span else -1 for text in texts]
        if self.kind == "date":
            texts = (text if text in self._places else _format_in_utc(text) for text in texts)
        return [self._places.get(text, -1) for text in texts]

    def require_labels(self, labels: Sequence[Any]) -> list[int]:
        """Return the index of each label, and raise a ValueError for one that is not here."""
        places = self.find_labels(labels)
        if -1 in places:
            known = ", ".join(map(str, self.labels[:3])) + ", ..." * (len(self) > 3)
            raise ValueError(f'{self.name} has no label "{labels[places.index(-1)]}"; its labels are {known}')
        return places

    def take(self, numbers: ndarray) -> Self:
        """Return the axis of the slices with these numbers. A number of -1 makes a new slice, with nothing known.

        A graph is kept only if the slices are a selection in their old order.
        """
        taken: dict[str, Any] = {"labels": _TakenLabels(self.labels, numbers), "graph": None}
        is_new = numbers < 0
        if self.variables is not None:
            kinds = (*self.variables, Empty())
            taken["variables"] = tuple(kinds[number] for number in numbers)
        if self.coordinates is not None:
            unknown = np.datetime64("NaT") if self.coordinates.dtype.kind == "M" else np.nan
            taken["coordinates"] = np.where(is_new, unknown, self.coordinates[numbers])
        if self.members is not None:
            taken["members"] = np.where(is_new, -1, self.members[numbers])
        if self.features is not None:
            taken["features"] = self.features[numbers]
            taken["features"][is_new] = np.nan
        if self.points is not None:
            taken["points"] = None if is_new.any() else self.points[numbers]
        if self.graph is not None and not is_new.any() and (np.diff(numbers) > 0).all():
            taken["graph"] = self.graph.select_nodes(np.isin(np.arange(len(self)), numbers))
        if self.first_columns is not None:
            _, firsts, groups = np.unique(self.first_columns[numbers], return_index=True, return_inverse=True)
            taken["first_columns"] = firsts[groups]
        if self.levels is not None:
            taken["levels"] = {column: levels[numbers] for column, levels in self.levels.items()}
        return replace(self, **taken)

    @cached_property
    def _places(self) -> dict[Any, int]:
        return dict(zip(self.labels, range(len(self)), strict=True))


class _TakenLabels(Sequence[str]):
    """Some labels of an axis. They are looked up on request, since a mode may have millions of slices."""

    def __init__(self, labels: Sequence[str] | range, numbers: ndarray) -> None:
        self._labels = labels
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return tuple(self[each] for each in range(len(self))[place])
        number = self._numbers[place]
        return "" if number < 0 else str(self._labels[number])


def make_counting_axes(shape: Sequence[int], names: Sequence[str] | None = None, base: int = 0) -> tuple[Axis, ...]:
    """Return axes whose labels count from `base`."""
    names = names or [f"mode {mode}" for mode in range(len(shape))]
    return tuple(Axis(name, range(base, base + size), "number") for name, size in zip(names, shape, strict=True))


def format_dates(moments: ndarray) -> tuple[str, ...]:
    """Return the label of each datetime64. This is much faster for many than `format_label`."""
    seconds = moments.astype("datetime64[s]")
    if (seconds != moments).any():
        return tuple(map(format_label, moments))
    return tuple(text.removesuffix("T00:00:00") for text in np.datetime_as_string(seconds).tolist())


def format_label(label: Any) -> str:
    """Return a label as text, with one spelling for equal numbers and for equal dates."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else str(label)
    if hasattr(label, "isoformat"):
        return label.isoformat().removesuffix("T00:00:00")
    return str(label.item() if getattr(label, "ndim", None) == 0 else label)


def _format_in_utc(text: str) -> str:
    """Return the label of a date in any spelling of ISO 8601, with or without a zone. Other text stays as it is."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return text
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return format_label(moment)


def find_twin_modes(axes: Sequence[Axis]) -> tuple[int, int] | None:
    """Return the first two modes that have the same labels, other than mere counting, or None."""
    for first, second in itertools.combinations(range(len(axes)), 2):
        labels = axes[first].labels
        if len(labels) > 1 and not isinstance(labels, range) and labels == axes[second].labels:
            return first, second
    return None


def find_mode(mode: object, axes: Sequence[Axis], option: str) -> int:
    """Return the number of a mode that the user's `option` gives by its number or its name. Raise if there is none."""
    names = [axis.name for axis in axes]
    if isinstance(mode, str) and mode in names:
        return names.index(mode)
    if isinstance(mode, str) and mode.isdecimal():
        mode = int(mode)
    if isinstance(mode, Integral) and not isinstance(mode, bool) and -len(axes) <= int(mode) < len(axes):
        return int(mode) % len(axes)
    known = ", ".join(f'"{name}"' for name in names)
    raise ValueError(f"{option} names the mode {mode!r}, but the modes are 0 to {len(axes) - 1}, or {known}")
