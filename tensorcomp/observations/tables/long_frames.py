"""A long frame's rows as cells of a tensor: the modes that its keys make, and its place in a model's modes."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations import frames
from tensorcomp.observations.axes import Axis, LongFrame, format_label
from tensorcomp.observations.entries import Observations
from tensorcomp.observations.kinds import Column, Real, convert_column
from tensorcomp.observations.tables.dates import parse_dates, parse_times
from tensorcomp.observations.tables.modes import (
    Key,
    assemble_date_key,
    attach_dates,
    collect_entries,
    collect_events,
    make_sorted_key,
    make_time_of_day_key,
)
from tensorcomp.observations.times import find_date_parts
from tensorcomp.support.errors import DataWarning, warn

# A float64 holds no larger integer exactly, and ids such as hashes are larger.
EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class PlacedRows:
    """The rows of a long frame, with their cells in a tensor."""

    axes: tuple[Axis, ...]  # of the tensor
    keys: Sequence[Key]  # with the frame's own labels
    indices: ndarray  # (keys, rows), with -1 for a label that the tensor does not have
    matrix: ndarray  # (rows, values), with NaN in the gaps
    places: Mapping[int, int]  # for each of the values that is a column of the frame, its place there

    @property
    def is_known(self) -> ndarray:
        """For each row, whether the tensor has all its labels."""
        return self.indices.min(0) >= 0

    def locate_cells(self, rows: ndarray, slot: int) -> ndarray:
        """Return the indices (order, count) of one value in the marked `rows`. Raise if a label is unknown."""
        if (unknown := rows & ~self.is_known).any():
            raise ValueError(self.describe_unknown_label(unknown))
        indices = self.indices[:, rows]
        return np.vstack([indices, np.full(indices.shape[1], slot)])[: len(self.axes)]

    def describe_unknown_label(self, rows: ndarray) -> str:
        """Return a message on the first of the marked `rows`, which has a label that the tensor lacks."""
        row = int(rows.argmax())
        mode = int(self.indices[:, row].argmin())
        indices, axis = self.keys[mode]
        return (
            f'row {row}: the model\'s {self.axes[mode].name} has no label "{axis.labels[indices[row]]}". '
            f"For new labels, use fold_in(frame, mode={mode}), or fit again with start=model"
        )

    def warn_of_unknown_labels(self) -> None:
        """Warn of the rows that `collect_known_entries` leaves out."""
        if (unknown := ~self.is_known).any():
            warn(f"{unknown.sum():,} rows are left out, such as {self.describe_unknown_label(unknown)}", DataWarning)

    def collect_known_entries(self) -> Observations | None:
        """Return the values of the rows whose labels are known, or None if there are none."""
        known = self.is_known
        rows, matrix = list(self.indices[:, known]), self.matrix[known]
        if known.any() and matrix.shape[1] == 0:
            return collect_events(rows, self.axes)
        if np.isnan(matrix).all():
            return None
        return collect_entries(rows, matrix, self.axes)

    def require_entries(self) -> Observations:
        """Return what `collect_known_entries` does, and raise if that is nothing."""
        entries = self.collect_known_entries()
        if entries is None:
            raise ValueError("there are no observed entries; at least one row with a value and known labels is needed")
        return entries


def read_all_columns(frame: Any) -> list[Column]:
    """Return the frame's columns, and then the levels of its index."""
    return frames.read_columns(frame) + frames.read_index_columns(frame)


def find_layout(data: Any, axes: tuple[Axis, ...] | None) -> LongFrame | None:
    """Return where the tensor with these axes is in `data`, or None unless that is a long frame of it.

    Entries that came from elsewhere, such as a file, are in any frame that has a column named as each of their keys.
    """
    if not axes or not frames.is_frame(data):
        return None
    if axes[0].long_frame is not None:
        return axes[0].long_frame
    keys = [axis.name for axis in axes if axis.variables is None]
    if len(keys) < 2:
        return None
    columns = read_all_columns(data)
    if not set(keys) <= {column.name for column in columns}:
        return None
    named = tuple((name,) for name in keys)
    if axes[-1].variables is not None:
        return LongFrame(named, tuple(map(str, axes[-1].labels)), axes[-1].variables)
    numbers = tuple(each.name for each in columns if each.name not in keys and each.holds in ("numbers", "booleans"))
    if len(numbers) != 1:
        raise ValueError(f"beside {', '.join(keys)}, the frame must have one column of numbers, got {len(numbers)}")
    return LongFrame(named, numbers, (Real(),))


def place_rows(frame: Any, layout: LongFrame, axes: tuple[Axis, ...]) -> PlacedRows:
    """Return the frame's rows at their labels' places on the `axes`."""
    columns = read_all_columns(frame)
    rows = match_rows(columns, read_keys(frame, columns, layout), layout, axes)
    return replace(rows, places={slot: place for slot, place in rows.places.items() if place < frame.shape[1]})


def place_new_slices(frame: Any, layout: LongFrame, axes: tuple[Axis, ...], mode: int) -> PlacedRows:
    """Return the frame's rows with its own labels along `mode`. The `axes` must have all its other labels."""
    if mode >= len(layout.keys):
        names = ", ".join(f"{number} for {axis.name}" for number, axis in enumerate(axes[: len(layout.keys)]))
        raise ValueError(f"a long frame has new slices only along a key, so mode must be {names}; got {mode}")
    columns = read_all_columns(frame)
    rows = match_new_slices(columns, read_keys(frame, columns, layout), layout, axes, mode)
    if not rows.is_known.all():
        raise ValueError(f"only {axes[mode].name} may be new, but see {rows.describe_unknown_label(~rows.is_known)}")
    return rows


def place_grown_rows(frame: Any, layout: LongFrame, axes: tuple[Axis, ...]) -> PlacedRows:
    """Return the frame's rows on the `axes`, to whose ends its new labels are added."""
    columns = read_all_columns(frame)
    keys = read_keys(frame, columns, layout)
    grown = [_append_labels(axis, key.axis) for axis, key in zip(axes, keys, strict=False)]
    rows = match_rows(columns, keys, layout, mark_layout((*grown, *axes[len(keys) :]), layout))
    for slot, place in rows.places.items():
        if layout.variables[slot].levels and (np.isnan(rows.matrix[:, slot]) > np.isnan(columns[place].values)).any():
            raise ValueError(f'column "{columns[place].name}" has a level that start does not know. Leave start out.')
    return rows


def bound_single_value(bounds: Any, data: Observations, by_kind: bool) -> Any:
    """Return the user's `bounds` as one pair if the data are a long frame's one value, which has no mode of its own.

    With `by_kind`, the value's kind gives the ends that the user left open. Other data keep their `bounds`.
    """
    layout = data.axes[0].long_frame if data.axes else None
    if layout is None or len(layout.values) != 1 or data.order > len(layout.keys):
        return bounds
    if isinstance(bounds, Mapping):
        Axis("column", layout.values).require_labels(list(bounds))
        bounds = next(iter(bounds.values()), None)
    if not by_kind or not layout.variables[0].is_quantity:
        return bounds
    least, most = layout.variables[0].limits(float(data.values.min()), float(data.values.max()))
    low, high = bounds or (None, None)
    if low is None and math.isfinite(least):
        low = least if high is None else min(least, high)
    if high is None and math.isfinite(most):
        high = most if low is None else max(most, low)
    return None if low is None and high is None else (low, high)


def mark_layout(axes: Sequence[Axis], layout: LongFrame) -> tuple[Axis, ...]:
    """Return the axes with the layout, by which a model of them takes a frame."""
    return replace(axes[0], long_frame=layout), *axes[1:]


def read_keys(frame: Any, columns: Sequence[Column], layout: LongFrame) -> list[Key]:
    """Return the mode that each of the layout's keys makes in this frame."""
    by_name = {column.name: column for column in columns}
    keys = []
    for names in layout.keys:
        if absent := [name for name in names if name not in by_name]:
            raise ValueError(f'the model is of a long frame, so this one needs its key column "{absent[0]}" too')
        if len(names) > 1:
            keys.append(assemble_date_key({part: by_name[names[at]] for part, at in find_date_parts(names).items()}))
            continue
        keys.append(_make_key(restore_digits(frame, by_name[names[0]])))
    return keys


def restore_digits(frame: Any, column: Column) -> Column:
    """Return one of the frame's columns as text if it has no gap, and integers too large for floats to tell apart."""
    if column.holds == "numbers" and abs(column.values).max() >= EXACT_INTEGERS and frames.is_frame(frame):
        return frames.read_exact_integers(frame, column.name) or column
    return column


def match_rows(columns: Sequence[Column], keys: Sequence[Key], layout: LongFrame, axes: tuple[Axis, ...]) -> PlacedRows:
    """Return the rows of the `columns`, which have these `keys`, on the `axes`. A value with no column is all gaps."""
    names = [column.name for column in columns]
    places = {slot: names.index(name) for slot, name in enumerate(layout.values) if name in names}
    if layout.values and not places:
        raise ValueError(f'the frame has none of the model\'s columns of values, such as "{layout.values[0]}"')
    values = {slot: convert_column(columns[place], layout.variables[slot]) for slot, place in places.items()}
    matrix = np.full((len(keys[0].indices), len(layout.values)), np.nan, np.result_type(np.float32, *values.values()))
    for slot, each in values.items():
        matrix[:, slot] = each
    indices = [_match_labels(axis, key.axis)[key.indices] for axis, key in zip(axes, keys, strict=False)]
    return PlacedRows(axes, keys, np.stack(indices), matrix, places)


def match_new_slices(
    columns: Sequence[Column], keys: Sequence[Key], layout: LongFrame, axes: tuple[Axis, ...], mode: int
) -> PlacedRows:
    """Return what `match_rows` does, but with the rows' own labels along `mode`."""
    return match_rows(columns, keys, layout, mark_layout((*axes[:mode], keys[mode].axis, *axes[mode + 1 :]), layout))


def _match_labels(ours: Axis, theirs: Axis) -> ndarray:
    """Return our index for each of their labels, or -1."""
    if ours.labels == theirs.labels:
        return np.arange(len(ours), dtype=np.int32)
    return np.array(ours.find_labels(theirs.labels), np.int32)


def _append_labels(old: Axis, new: Axis) -> Axis:
    """Return the `old` axis with those labels of the `new` one that it lacks."""
    added = np.flatnonzero(_match_labels(old, new) < 0)
    if len(added) == 0:
        return old
    coordinates = None
    if old.coordinates is not None and new.coordinates is not None:
        coordinates = np.concatenate([old.coordinates, new.coordinates[added]])
    labels = (*map(str, old.labels), *(str(new.labels[each]) for each in added.tolist()))
    return Axis(old.name, labels, old.kind, coordinates=coordinates)


def _make_key(column: Column) -> Key:
    """Return the mode that a column of labels makes. Numbers and dates are sorted, as a file's are."""
    name = column.name
    if column.holds == "other":
        raise TypeError(f'column "{name}" cannot be a key. Convert it to text, numbers or dates.')
    if (missing := ~np.isfinite(column.values)).any():
        raise ValueError(
            f'row {int(missing.argmax())}, column "{name}": a label is missing. Drop such rows; '
            "or if the column holds no keys, leave it out of key_columns"
        )
    rows = np.arange(len(column.values))
    if column.moments is not None:
        return make_sorted_key(rows, column.moments, Axis(name, (), "date"))
    if column.holds == "booleans":
        return _make_text_key(name, column.values.astype(np.int64), ("False", "True"))
    if column.levels:
        return _make_text_key(name, column.values.astype(np.int64), column.levels)
    distinct, codes = np.unique(column.values, return_inverse=True)
    return attach_dates(Key(codes.astype(np.int32), Axis(name, tuple(map(format_label, distinct)), "number")))


def _make_text_key(name: str, codes: ndarray, levels: Sequence[str]) -> Key:
    """Return the mode of the `levels` that the `codes` use. They keep their order, unless they are numbers or times."""
    used, codes = np.unique(codes, return_inverse=True)
    labels = tuple(levels[each] for each in used.tolist())
    key = Key(codes.astype(np.int32), Axis(name, labels))
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return attach_dates(_sort_labels(key._replace(axis=Axis(name, labels, "number")), np.array(labels, float)))
    if (times := parse_times(labels)) is not None:
        return make_time_of_day_key(codes, times, name)
    try:
        moments = parse_dates(labels, day_first=None)
    except ValueError:
        warn(f'column "{name}" is taken as text, since its dates are unclear. Convert it to dates.', DataWarning)
        return key
    if moments is None:
        return key
    if re.match(r"\d{4}-\d\d-\d\d", labels[0]):
        return make_sorted_key(codes, moments, Axis(name, (), "date"))
    # Other spellings stay, since a part of the frame may not show whether its days come first.
    return _sort_labels(key._replace(axis=Axis(name, labels, coordinates=moments)), moments)


def _sort_labels(key: Key, ranks: ndarray) -> Key:
    """Return the key with its slices in the order of their `ranks`."""
    order = np.argsort(ranks, kind="stable")
    axis = key.axis.take(order)
    return Key(order.argsort().astype(np.int32)[key.indices], replace(axis, labels=tuple(map(str, axis.labels))))
