"""Whether a frame is to be read by the keys that its file would have.

A file has no other shape than the one that its reading gives it. A frame has its rows and columns, by which programs
index its model. So it is read as a list only if its keys are beyond doubt, and its rows would be filled badly.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations import frames
from tensorcomp.observations.kind_inference import ID_NAME, MOST_GRADES, infer_kinds
from tensorcomp.observations.kinds import MOST_LEVELS, Column, GivenKinds
from tensorcomp.observations.tables import rules
from tensorcomp.observations.tables.layout import Layout, choose_sample
from tensorcomp.observations.tables.modes import assemble_date_key
from tensorcomp.observations.tables.rules import Profile
from tensorcomp.observations.times import date_rows

# A key is worth a mode if it explains this share of a value's variance, which saves about a sixth of the error.
WORTHWHILE = 0.3
# At most so many of the values are looked at, which keeps the check quick.
MOST_VALUES = 8


def are_plain_keys(columns: Sequence[Column], layout: Layout) -> bool:
    """Return whether the layout's keys are beyond doubt.

    Each must repeat. Together they must tell the rows apart clearly better than chance would; or be named like ids;
    or be labels that few rows share, since the categories of records are shared freely.
    """
    rows = choose_sample(len(columns[0].values), len(columns))
    keys = [_read_key_column(columns, layout, place) for place in layout.keys]
    if any(len(np.unique(_get_cells(key))) >= rules.NEARLY_UNIQUE * len(key.values) for key in keys):
        return False
    repeats, by_chance = rules.count_repeats([Profile.from_column(0, key, rows) for key in keys])
    # A count of chance events has its root for a standard deviation.
    is_designed = repeats <= by_chance / 2 and repeats + 2 * math.sqrt(by_chance) < by_chance
    if is_designed and by_chance >= rules.CHANCE_REPEATS:
        return True
    are_apart = not layout.values or repeats <= rules.TOLERATED * len(rows)
    return all(_is_named_like_id(key) or (key.holds != "numbers" and are_apart) for key in keys)


def needs_keys(
    frame: Any, columns: Sequence[Column], layout: Layout, values: Sequence[int], kinds: GivenKinds | None
) -> bool:
    """Return whether a fit with a slice for each row would miss what the keys tell of the `values`.

    `columns` are the levels of the frame's index that may be keys, and then its own.
    """
    first_own = len(columns) - frame.shape[1]
    own = columns[first_own:]
    rows, _ = date_rows(frames.read_axes(frame)[0], own, infer_kinds(own, kinds), set(map(str, kinds or ())))
    if rows.members is not None:  # a panel, whose rows are laid out by member and time anyway
        return not values
    keys = {place: _read_key_column(columns, layout, place) for place in layout.keys}
    if any(place >= first_own and key.holds == "numbers" and _is_named_like_id(key) for place, key in keys.items()):
        return True
    if rows.coordinates is not None:  # a series, whose keys only spell its times
        return False
    if len(values) <= 1:
        return True
    numbers = [columns[place].values for place in values if not columns[place].levels]
    numbers = [each for each in numbers if np.isnan(each).any()] or numbers
    unused = [key for place, key in keys.items() if place < first_own or _has_many_labels(key)]
    return any(_measure_group_effect(key, each) > WORTHWHILE for key in unused for each in numbers[:MOST_VALUES])


def _read_key_column(columns: Sequence[Column], layout: Layout, place: int) -> Column:
    """Return the key at this place, or the dates of which it is a part."""
    if place not in layout.date_parts.values():
        return columns[place]
    indices, axis = assemble_date_key({part: columns[each] for part, each in layout.date_parts.items()})
    return Column(axis.name, "text", indices.astype(float), tuple(map(str, axis.labels)))


def _get_cells(column: Column) -> ndarray:
    return column.values if column.moments is None else column.moments


def _is_named_like_id(key: Column) -> bool:
    return bool(ID_NAME.search(key.name) or rules.THING_NAME.fullmatch(key.name))


def _has_many_labels(key: Column) -> bool:
    """Return whether a key has more labels than a column of records can tell apart."""
    return len(np.unique(_get_cells(key))) > (MOST_LEVELS if key.levels else MOST_GRADES)


def _measure_group_effect(key: Column, values: ndarray) -> float:
    """Return the share of the values' variance that their labels explain, beyond chance and beyond a straight line."""
    known = np.isfinite(values)
    distinct, groups = np.unique(_get_cells(key)[known], return_inverse=True)
    if len(groups) < 2 * len(distinct) or len(distinct) < 2:
        return 0.0
    residuals = values[known].astype(float)
    residuals -= residuals.mean()
    if key.holds == "numbers":
        line = distinct[groups] - distinct[groups].mean()
        residuals -= line * (line @ residuals) / (line @ line)
    if not residuals.any():
        return 0.0
    means = np.bincount(groups, residuals) / np.bincount(groups)
    within = np.square(residuals - means[groups]).sum() / (len(groups) - len(distinct))
    return float(1 - within / residuals.var(ddof=1))
