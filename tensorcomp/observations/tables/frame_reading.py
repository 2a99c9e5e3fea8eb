"""Reading a frame as a list by its keys, where a file's rules find some, or else with a slice for each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from tensorcomp.observations import frames
from tensorcomp.observations.axes import LongFrame, format_label
from tensorcomp.observations.kind_inference import infer_kinds
from tensorcomp.observations.kinds import Column, GivenKinds, Kind, parse_kinds
from tensorcomp.observations.tables import evidence, long_frames
from tensorcomp.observations.tables.layout import (
    Choices,
    Layout,
    UnclearKeysError,
    choose_layout,
    choose_sample,
    find_column,
)
from tensorcomp.observations.tables.modes import infer_value_kinds, join_names, make_value_axes
from tensorcomp.observations.tables.rules import Profile
from tensorcomp.support.advice import format_option


class FrameReading(NamedTuple):
    """How a frame was read, and the words that say so. It has no `rows` if each row is a slice."""

    rows: long_frames.PlacedRows | None = None
    note: str = ""


def read_frame(frame: Any, kinds: GivenKinds | None, key_columns: Sequence[str | int] | None) -> FrameReading:
    """Read a frame by the user's `key_columns`, or if those are None, by the keys that it shows."""
    if key_columns is not None and len(key_columns) == 0:
        return FrameReading()
    own, index = frames.read_columns(frame), frames.read_index_columns(frame)
    if key_columns is None:
        return _infer_reading(frame, own, index, kinds)

    columns = own + index
    keys = _find_columns(key_columns, columns, len(own))
    names = [column.name for column in columns]
    declared = [names.index(name) for name in parse_kinds(kinds, names[: len(own)])]
    if both := [names[place] for place in declared if place in keys]:
        raise ValueError(f'column "{both[0]}" is a key, so it has no kind. Leave it out of kinds or of key_columns.')
    layout = choose_layout(_profile_columns(own), True, Choices(keys, declared=declared))
    return _read_list(frame, columns, layout, _choose_values(columns, layout, kinds))


def check_same_keys(frame: Any, layout: LongFrame, key_columns: Sequence[str | int] | None) -> None:
    """Raise if the user has named other keys than those of the `layout`, which is an earlier model's."""
    if key_columns is None:
        return
    columns = long_frames.read_all_columns(frame)
    earlier = [name for names in layout.keys for name in names]
    if [columns[place].name for place in _find_columns(key_columns, columns, frame.shape[1])] != earlier:
        raise ValueError(f"start was fitted with {format_option('key_columns', earlier)}. Pass the same, or none.")


def _infer_reading(frame: Any, own: list[Column], index: list[Column], kinds: GivenKinds | None) -> FrameReading:
    """Take the keys that the frame's file would have, if the `evidence` says that its rows would be filled badly."""
    if len(index) == 1 and frame.index.is_unique:  # it only names the rows
        index = []
    columns = [long_frames.restore_digits(frame, column) for column in index + own]  # in a file's order
    names = [column.name for column in columns]
    if len(set(names)) < len(names):
        return FrameReading()
    declared = [names.index(name) for name in parse_kinds(kinds, names[len(index) :])]
    profiles = _profile_columns(columns)
    try:
        layout = choose_layout(profiles, True, Choices(declared=declared)) if profiles else Layout([], [])
    except UnclearKeysError:
        return FrameReading()
    if len(layout.keys) < 2 or not evidence.are_plain_keys(columns, layout):
        return FrameReading()
    fillable = [place for place in layout.values if place >= len(index)]
    if layout.values and set(fillable) <= layout.spare:
        return FrameReading()

    layout = layout._replace(values=fillable)
    values = _choose_values(columns, layout, kinds)
    if evidence.needs_keys(frame, columns, layout, list(values), kinds):
        return _read_list(frame, columns, layout, values)
    keys = [names[place] for place in layout.keys]
    advice = format_option("key_columns", keys)
    return FrameReading(note=f"Each row of the frame is a slice. To make modes of {join_names(keys)}, pass {advice}.")


def _find_columns(wanted: Sequence[str | int], columns: Sequence[Column], width: int) -> list[int]:
    """Return the places of the user's keys. Numbers count among the first `width`, which are not of the index."""
    names = [column.name for column in columns]
    places = [find_column(each if isinstance(each, int) else format_label(each), names, width) for each in wanted]
    if len(set(places)) < len(places):
        raise ValueError(f"key_columns must be distinct columns, got {list(wanted)}")
    return places


def _profile_columns(columns: Sequence[Column]) -> list[Profile]:
    rows = choose_sample(len(columns[0].values), len(columns))
    return [Profile.from_column(place, each, rows) for place, each in enumerate(columns) if each.holds != "other"]


def _choose_values(columns: Sequence[Column], layout: Layout, kinds: GivenKinds | None) -> dict[int, Kind]:
    """Return the kind of each value by its place. A frame keeps its other columns, so only the fitted ones count."""
    if not layout.values:
        return {}
    chosen = infer_value_kinds(dict(enumerate(columns)), layout, kinds)
    fitted = {place: kind for place, kind in chosen.items() if kind.is_fitted}
    if len(chosen) == 1 and not kinds:  # the kind of a single value keeps its fills valid
        (place,) = chosen
        (kind,) = infer_kinds([columns[place]])
        return {place: kind} if kind.is_fitted else chosen
    return fitted or chosen


def _read_list(frame: Any, columns: Sequence[Column], layout: Layout, values: dict[int, Kind]) -> FrameReading:
    """Return the frame as a list of the `values` by the layout's keys."""
    parts = list(layout.date_parts.values())
    groups = [parts if place in parts else [place] for place in layout.keys]
    names = [column.name for column in columns]
    found = LongFrame(
        keys=tuple(tuple(names[place] for place in group) for group in groups),
        values=tuple(names[place] for place in values),
        variables=tuple(values.values()),
    )
    used = [*(name for group in found.keys for name in group), *found.values]
    if repeated := [name for name in used if names.count(name) > 1]:
        raise ValueError(f'several columns are named "{repeated[0]}". Rename them, or pass key_columns=[].')
    keys = long_frames.read_keys(frame, columns, found)
    axes = tuple(key.axis for key in keys)
    if values:
        axes += make_value_axes(len(keys), found.values, found.variables)
    rows = long_frames.match_rows(columns, keys, found, long_frames.mark_layout(axes, found))

    listed = join_names(found.values) or "what happened"
    note = f"The frame is a list of {listed} by {join_names([key.axis.name for key in keys])}."
    if unused := [name for name in names if name not in used]:
        note += f" Not used: {join_names(unused)}."
    return FrameReading(rows, f"{note} For other keys, pass key_columns; with key_columns=[], each row is a slice.")
