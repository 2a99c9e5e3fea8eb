"""Turning whatever a user passes as data into entries, on its own or to match those of a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tensorcomp.observations import foreign, frames
from tensorcomp.observations.axes import Axis
from tensorcomp.observations.entries import Observations, get_axes, with_axes
from tensorcomp.observations.kinds import Column, GivenKinds, Kind, parse_kind
from tensorcomp.observations.tables import frame_reading, long_frames


def as_observations(
    data: Any,
    kinds: GivenKinds | str | Kind | None = None,
    key_columns: Sequence[str | int] | None = None,
    earlier: tuple[Axis, ...] | None = None,
) -> Observations:
    """Return `data` itself if it is `Observations`, or else the entries of a frame, or of a dense or sparse array.

    With the axes of an `earlier` model, a frame is read as that model's data were, and their labels come first.
    """
    if isinstance(key_columns, str | int):
        raise TypeError(f"key_columns must be a list of columns, such as [{key_columns!r}], got {key_columns!r}")
    if isinstance(kinds, str | Kind):
        return _declare_whole_field(data, parse_kind(kinds, "kinds"), key_columns)
    if frames.is_frame(data):
        return _convert_frame(data, kinds, key_columns, earlier)
    if key_columns is not None:
        raise TypeError(
            f"key_columns is for the columns of a DataFrame or an Arrow table, got {type(data).__name__}. "
            "For a file, pass it to read."
        )
    if kinds is not None:
        return Observations.from_dense(data, kinds=kinds)
    if isinstance(data, Observations):
        return data
    return Observations.from_sparse(data) if foreign.is_sparse(data) else Observations.from_dense(data)


def convert_like(data: Any, axes: tuple[Axis, ...] | None) -> Observations:
    """Convert as `as_observations` does. A table gets the keys, the kinds and the levels' numbers of the `axes`."""
    if not frames.is_frame(data):
        return as_observations(data)
    if axes and (layout := long_frames.find_layout(data, axes)) is not None:
        rows = long_frames.place_rows(data, layout, axes)
        rows.warn_of_unknown_labels()
        return rows.require_entries()
    if not (axes and axes[-1].variables and frames.read_axes(data)[1] == axes[-1]):
        return Observations.from_dense(data)
    matrix = frames.stack_columns(frames.read_columns(data), axes[-1].variables)
    return with_axes(Observations.from_dense(matrix), (frames.read_axes(data)[0], axes[-1]))


def _declare_whole_field(given: Any, kind: Kind, key_columns: Sequence[str | int] | None) -> Observations:
    """Return the entries of an array whose values are all of one kind, which each slice of the last mode gets."""
    if frames.is_frame(given):
        raise TypeError(f'for a table, kinds must map columns to kinds, such as {{"zip": "{kind.name}"}}')
    data = as_observations(given, None, key_columns)
    kind = kind.declare(Column("the array", "numbers", data.values.cpu().numpy()))
    if kind.levels or not kind.is_fitted:
        raise ValueError(
            f'a whole array cannot be {kind.name}. For a picture of class codes, pass structure="classes".'
        )
    *others, last = get_axes(data)
    return with_axes(data, (*others, replace(last, variables=(kind,) * len(last))))


def _convert_frame(
    frame: Any, kinds: GivenKinds | None, key_columns: Sequence[str | int] | None, earlier: tuple[Axis, ...] | None
) -> Observations:
    if earlier is not None:
        layout = long_frames.find_layout(frame, earlier)
        if layout is not None:
            frame_reading.check_same_keys(frame, layout, key_columns)
            return long_frames.place_grown_rows(frame, layout, earlier).require_entries()
        key_columns = [] if key_columns is None else key_columns
    reading = frame_reading.read_frame(frame, kinds, key_columns)
    data = Observations.from_dense(frame, kinds=kinds) if reading.rows is None else reading.rows.require_entries()
    first, *others = get_axes(data)
    return with_axes(data, (replace(first, note=reading.note), *others))
