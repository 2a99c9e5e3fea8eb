"""All that is known about each mode's slices, from the user's options and from the labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorcomp.observations.axes import Axis, find_mode
from tensorcomp.observations.entries import Observations, came_as_list, get_axes, get_pattern, is_sharded, with_axes
from tensorcomp.side.coordinates import CoordinateEncoding, read_label_positions
from tensorcomp.side.features import FeatureEncoding
from tensorcomp.side.ordering import are_neighbours_alike, has_sparse_mode
from tensorcomp.side.tables import SideTable, match_rows
from tensorcomp.support.errors import DataWarning, warn
from tensorcomp.support.packing import Saved, Words, convert_tensors

GivenSides = Mapping[int | str, Any]
# A key with fewer values than this is a factor of a few levels, whatever they look like.
FEWEST_POINTS = 10


@dataclass(frozen=True)
class Described(Saved, tag="side.described"):
    """The encoded features, or points, of a mode's slices; and then those of labels that the data do not have."""

    encoding: FeatureEncoding | CoordinateEncoding
    rows: Tensor
    spare_labels: Words

    @property
    def label_kind(self) -> str | None:
        """What the labels are, "number" or "date", if they themselves are the coordinates."""
        return self.encoding.label_kind if isinstance(self.encoding, CoordinateEncoding) else None

    def find_rows(self, labels: Sequence[str]) -> Tensor:
        """Return the rows of some labels that the data do not have, with NaN for one of which nothing is known."""
        spare = self.spare_labels.split()
        places = {label: place - len(spare) for place, label in enumerate(spare)}
        found = self.rows.new_tensor([places.get(label, 0) for label in labels], dtype=torch.int64)
        rows = self.rows[found].masked_fill((found == 0)[:, None], torch.nan)
        if self.label_kind:
            positions = rows.new_tensor(read_label_positions(labels, self.label_kind))
            return ((positions[:, None] - self.encoding.means) / self.encoding.deviations).nan_to_num(*[torch.nan] * 3)
        return rows


class Clues(NamedTuple):
    """What is known of some slices. A row of NaN is a slice of which it is not."""

    size: int
    features: Tensor | None = None
    points: Tensor | None = None

    def take(self, numbers: Tensor) -> "Clues":
        """Return the clues of the slices with these numbers."""
        return Clues(len(numbers), *(None if each is None else each[numbers] for each in self[1:]))

    def mark_known(self, device: torch.device) -> Tensor:
        """Mark the slices that have features or a point."""
        marks = torch.zeros(self.size, dtype=torch.bool, device=device)
        for rows in self[1:]:
            if rows is not None:
                marks |= ~rows[:, 0].isnan()
        return marks


@dataclass(frozen=True)
class Side(Saved, tag="side"):
    """What a model keeps of one mode, to predict slices that it has not seen."""

    counts: Tensor  # each slice's entries
    features: Described | None = None
    points: Described | None = None

    @property
    def clues(self) -> Clues:
        """Those of the mode's own slices."""
        size = len(self.counts)
        return Clues(size, *(None if each is None else each.rows[:size] for each in (self.features, self.points)))

    def list_given(self) -> list[Described]:
        """Return the features and the coordinates that the user gave, without those that the labels are."""
        return [each for each in (self.features, self.points) if each is not None and not each.label_kind]

    def find_clues(self, labels: Sequence[str]) -> Clues:
        """Return the clues of some labels that the data do not have."""
        return Clues(
            len(labels), *(None if each is None else each.find_rows(labels) for each in (self.features, self.points))
        )

    def read_clues(self, features: Any, coordinates: Any, axis: Axis, has_labels: bool) -> Clues:
        """Return the clues of new slices: from the user's options, or else from their labels on the `axis`."""
        found = self.find_clues(list(map(str, axis.labels))) if has_labels else Clues(len(axis))
        rows = list(found[1:])
        options = ("features", features, self.features), ("coordinates", coordinates, self.points)
        for place, (option, given, own) in enumerate(options):
            if given is None:
                continue
            if own is None:
                raise ValueError(f"the model was fitted with no {option} for that mode, so it cannot use them")
            table = SideTable.convert(given, option).take_labels_from(axis)
            rows[place] = _describe(table, own.encoding, axis, has_labels, option).rows[: len(axis)].to(own.rows)
        return Clues(len(axis), *rows)


def read_sides(
    data: Observations, features: GivenSides | None, coordinates: GivenSides | None, is_automatic: bool
) -> tuple[Side, ...]:
    """Return each mode's side, on the data's device. An automatic fit finds coordinates in the labels too."""
    axes = get_axes(data)
    given_features, given_points = (
        _read_option(data, features, "features"),
        _read_option(data, coordinates, "coordinates"),
    )
    has_sparse = is_automatic and has_sparse_mode(data)
    sides = []
    for mode in range(data.order):
        points = given_points.get(mode)
        if points is None and is_automatic and mode not in given_features and len(axes[mode]) >= FEWEST_POINTS:
            points = _find_points(data, mode, has_sparse)
        side = Side(get_pattern(data).count_slice_entries(mode).float(), given_features.get(mode), points)
        sides.append(convert_tensors(side, lambda tensor: tensor.to(data.device)))
    return tuple(sides)


def attach_sides(data: Observations, sides: Sequence[Side]) -> Observations:
    """Return the entries with the features and the points on their axes, where the methods find them."""
    axes = []
    for axis, side in zip(get_axes(data), sides, strict=True):
        _, features, points = side.clues
        axes.append(replace(axis, features=axis.features if features is None else features, points=points))
    return with_axes(data, tuple(axes))


def _read_option(data: Observations, option: GivenSides | None, name: str) -> dict[int, Described]:
    """Return the encoded rows of each mode that the user's option of this name gives."""
    if option is None:
        return {}
    if not isinstance(option, Mapping):
        raise TypeError(f"{name} must map modes to tables, as in {name}={{0: table}}, got {type(option).__name__}")
    if option and is_sharded(data):
        raise ValueError(f"sharded data take no {name}, since no process sees all the entries of a slice")
    axes, described = get_axes(data), {}
    kind = FeatureEncoding if name == "features" else CoordinateEncoding
    for key, given in option.items():
        mode, words = find_mode(key, axes, name), f"{name}[{key!r}]"
        if mode in described:
            raise ValueError(f"{name} names {axes[mode].name} twice. Join the two tables.")
        table = SideTable.convert(given, words).take_labels_from(axes[mode])
        described[mode] = _describe(table, kind.fit(table, words), axes[mode], data.axes is not None, words)
    return described


def _describe(
    table: SideTable, encoding: FeatureEncoding | CoordinateEncoding, axis: Axis, has_labels: bool, option: str
) -> Described:
    """Encode the table's rows, in the order of the slices. A slice with no row gets the mean features."""
    matching, rows = match_rows(table, axis, has_labels, option), encoding.encode(table, option)
    if rows.shape[1] == 0:
        raise ValueError(f"{option} has no column of numbers, and no category with a level that repeats")
    if (is_absent := matching.rows < 0).any():
        first = axis.labels[int(is_absent.argmax())]
        words = f'{option} has no row for {is_absent.sum():,} of the slices, such as "{first}"'
        if isinstance(encoding, CoordinateEncoding):
            raise ValueError(words)
        warn(f"{words}; their features are taken for gaps", DataWarning)
        rows = torch.cat([rows, rows.mean(0, keepdim=True)])
    if not np.array_equal(matching.rows, np.arange(len(rows))):
        rows = rows[matching.rows]
    return Described(encoding, rows, Words.join(matching.spare_labels))


def _find_points(data: Observations, mode: int, has_sparse: bool) -> Described | None:
    """Return the points that a mode's labels give, or None.

    A list's key of fractions is a measurement. Dates and whole numbers may be mere names, so they count only if
    neighbours are alike, and only where some mode is too sparse for a prior on neighbouring slices.
    """
    axis = get_axes(data)[mode]
    is_key = came_as_list(data) and not isinstance(axis.labels, range)
    if axis.kind not in ("number", "date") or not (has_sparse or is_key):
        return None
    positions = read_label_positions(axis.labels, axis.kind)
    if not np.isfinite(positions).all():
        return None
    table = SideTable(len(axis), matrix=positions[:, None])
    encoding = CoordinateEncoding.fit(table, axis.name, axis.kind)
    rows = encoding.encode(table, axis.name)
    is_measured = is_key and axis.kind == "number" and (positions % 1 != 0).any()
    if is_measured or (has_sparse and are_neighbours_alike(data, mode, rows[:, 0].to(data.device))):
        return Described(encoding, rows, Words.join(()))
    return None
