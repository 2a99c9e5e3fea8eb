"""A table's keys and values as a tensor. Each key is a mode, and several columns of values are one more."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import Axis, format_dates, format_label
from tensorcomp.observations.entries import Observations, with_axes
from tensorcomp.observations.kind_inference import infer_kinds
from tensorcomp.observations.kinds import Column, GivenKinds, Kind, Real
from tensorcomp.observations.tables.dates import DATE_NAME, decode_numeric_dates
from tensorcomp.observations.tables.layout import Layout
from tensorcomp.observations.times import assemble_dates, number_distinct_rows
from tensorcomp.support.errors import DataWarning


class Key(NamedTuple):
    """One mode of a table: the index (rows,) of each row's slice, and the labels of the slices."""

    indices: ndarray
    axis: Axis


def make_sorted_key(codes: ndarray, values: ndarray, axis: Axis) -> Key:
    """Return the key whose slices are the distinct `values` in rising order. `codes` picks each row's value."""
    distinct, places = np.unique(values, return_inverse=True)
    labels = format_dates(distinct) if distinct.dtype.kind == "M" else tuple(map(format_label, distinct.tolist()))
    return Key(places.astype(np.int32)[codes], Axis(axis.name, labels, axis.kind))


def make_time_of_day_key(codes: ndarray, moments: ndarray, name: str) -> Key:
    """Return the key whose slices are the times of day of the `moments`. `codes` picks each row's."""
    distinct, places = np.unique(moments, return_inverse=True)
    labels = tuple(each.time().isoformat() for each in distinct.tolist())
    return Key(places.astype(np.int32)[codes], Axis(name, labels, "time"))


def attach_dates(key: Key) -> Key:
    """Return the key with its times as coordinates, if its numbers spell dates. Its labels stay as they are."""
    if not DATE_NAME.search(key.axis.name):
        return key
    moments = decode_numeric_dates(np.array(key.axis.labels, float), key.axis.name)
    return Key(key.indices, replace(key.axis, coordinates=moments))


def assemble_date_key(parts: Mapping[str, Column]) -> Key:
    """Return one mode of dates, from the columns of its parts, such as year, month and day."""
    name = "-".join(column.name for column in parts.values())
    moments = assemble_dates({part: column.values.astype(float) for part, column in parts.items()})
    if moments is None:
        raise ValueError(f"not every row has a date in {name}")
    return make_sorted_key(np.arange(len(moments)), moments, Axis(name, (), "date"))


def infer_value_kinds(columns: Mapping[int, Column], layout: Layout, given: GivenKinds | None) -> dict[int, Kind]:
    """Return the kind of each of the layout's values by its place, but for text that has nothing to fill."""
    places = [place for place in layout.values if place not in layout.spare or np.isnan(columns[place].values).any()]
    kinds = infer_kinds([columns[place] for place in places], given) if places else ()
    pairs = zip(places, kinds, strict=True)
    chosen = {place: kind for place, kind in pairs if kind.is_fitted or place not in layout.texts}
    if not chosen:
        raise ValueError("it has no column of numbers or categories")
    first, *others = chosen
    if len(layout.keys) > 1 and not others and not given and first not in layout.texts:
        return {first: Real()}
    return chosen


def make_value_axes(key_count: int, names: Sequence[str], variables: Sequence[Kind]) -> tuple[Axis, ...]:
    """Return the axis of the columns of values. A list of one plain number by several keys needs none."""
    if key_count > 1 and len(variables) == 1 and not variables[0].needs_coding:
        return ()
    return (Axis("column", tuple(names), "variable", tuple(variables)),)


def collect_entries(rows: Sequence[ndarray], matrix: ndarray, axes: tuple[Axis, ...]) -> Observations:
    """Return the values in `matrix` (rows, columns) as entries. `rows` has each key's index for each row.

    Numbers that share a cell are averaged. Levels cannot be, so each cell takes its commonest.
    """
    levelled = [slot for slot, variable in enumerate(axes[-1].variables or ()) if variable.levels]
    if levelled and (cells := number_distinct_rows(rows)).max() + 1 < len(cells):
        matrix = matrix.copy()
        for slot in levelled:
            matrix[:, slot] = _choose_commonest(cells, matrix[:, slot])
    known = ~np.isnan(matrix)
    lines, slots = known.nonzero()
    indices = [each if len(lines) == len(matrix) == known.size else each[lines] for each in rows]
    if len(axes) > len(rows):
        indices.append(slots)
    return with_axes(Observations(np.stack(indices), matrix[known], tuple(map(len, axes))), axes)


def collect_events(rows: Sequence[ndarray], axes: tuple[Axis, ...]) -> Observations:
    """Return a list with no values as entries. Each listed cell is a one, whose weight is how often it is listed."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of repeats, which are normal here
        return with_axes(Observations(np.stack(rows), None, tuple(map(len, axes))), axes)


def join_names(names: Sequence[str]) -> str:
    """Return the names of some columns for a message. A long list is cut short."""
    return ", ".join(names if len(names) <= 8 else [*names[:3], "...", f"{names[-1]} ({len(names)} columns)"])


def _choose_commonest(cells: ndarray, values: ndarray) -> ndarray:
    """Replace each value that is not NaN by the commonest of its cell. `cells` count from 0."""
    known = ~np.isnan(values)
    pairs, counts = np.unique(np.stack([cells[known], values[known]]), axis=1, return_counts=True)
    pairs = pairs[:, np.argsort(-counts, kind="stable")]
    seen, firsts = np.unique(pairs[0].astype(np.int64), return_index=True)
    commonest = np.full(len(cells), np.nan)
    commonest[seen] = pairs[1, firsts]
    return np.where(known, commonest[cells], np.nan)
