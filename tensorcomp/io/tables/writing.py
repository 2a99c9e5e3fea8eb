"""Working out what completes a table: the values for its gaps, and the rows that it lacks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.entries import find_absent_cells
from tensorcomp.io.source import Extras
from tensorcomp.io.tables.columns import Values
from tensorcomp.io.tables.keys import LATEST_SECONDS, place_added_rows
from tensorcomp.io.tables.numbers import format_numbers, is_text, read_numbers
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.models import Model
from tensorcomp.observations.kinds import Boolean, Count, Empty, Ordinal
from tensorcomp.observations.tables.dates import format_dates_like
from tensorcomp.observations.tables.modes import Key
from tensorcomp.observations.times import read_coordinates, split_dates


@dataclass(frozen=True)
class Completion:
    """All that is needed to write a model's predictions back into the table that it was fitted to."""

    table: Table
    modes: Mapping[int, Sequence[Key]]  # that each key column makes
    date_parts: Mapping[str, int]
    values: Values
    adds_rows: bool
    time: int | None  # the mode

    def write(self, model: Model, path: Path, extras: Extras) -> None:
        """Save the table at `path`, with its gaps filled, any absent rows added, and the `extras` as new columns."""
        keys = [key for each in self.modes.values() for key in each]
        rows = np.stack([key.indices for key in keys])
        added = find_absent_cells(rows, [len(key.axis) for key in keys]) if self.adds_rows else rows[:, :0]
        places = None
        if added.size and self.time is not None:
            found = place_added_rows(rows, added, [key.axis for key in keys], self.time)
            if found is not None:
                order, places = found
                added = added[:, order]
        every = np.concatenate([rows, added], 1)

        gaps = np.pad(np.isnan(self.values.matrix), ((0, added.shape[1]), (0, 0)), constant_values=True)
        gaps[:, [not variable.is_fitted or variable == Empty() for variable in self.values.variables]] = False
        if self.values.limits is not None:  # they are filled even in a column with no measurement
            gaps[: len(self.table)] |= ~np.isnan(self.values.limits).all(0)
        slots, lines = gaps.T.nonzero()
        wanted = np.vstack([every[:, lines], slots])[: len(model.shape)]
        predicted = model.predict(wanted).cpu().numpy()
        ends = np.cumsum(gaps.sum(0))
        filled: dict[int, ndarray] = {}
        extra: dict[str, ndarray] = {}
        for slot, column in enumerate(self.values.places):
            own = slice(ends[slot] - gaps[:, slot].sum(), ends[slot])
            filled[column] = np.full(len(gaps), np.nan)
            filled[column][gaps[:, slot]] = predicted[own].round() if self._is_whole(slot) else predicted[own]
            prefix = f"{self.table.get_label(column) if self.table.header else column}_"
            asked = extras._replace(interval=None) if self.values.variables[slot].levels else extras
            extra |= make_extra_columns(model, wanted[:, own], gaps[:, slot], asked, prefix)
        pairs = zip(self.values.places, self.values.variables, strict=True)
        levels = {column: variable.levels for column, variable in pairs if variable.levels}
        self.table.save(path, Changes(added.shape[1], self._make_key_cells(added), filled, extra, levels, places))

    def _is_whole(self, slot: int) -> bool:
        """Return whether the predictions for a column of values are to be rounded.

        Text has no integer type, so counts are rounded in records, and not in series and lists.
        """
        variable = self.values.variables[slot]
        cells = self.table.columns[self.values.places[slot]]
        labels = all(isinstance(each, Boolean) for each in self.values.variables)  # which keep their probabilities
        if variable.levels or (variable.is_discrete and not labels):
            return True
        if self.values.limits is not None and not np.isnan(self.values.limits)[:, :, slot].all():
            return False  # rounding could cross a limit
        if not isinstance(variable, Count | Ordinal) or self.time is not None or len(self.modes) > 1:
            return False
        return is_text(cells) and not pc.any(pc.match_substring_regex(cells[:100], r"\d[.,]0")).as_py()

    def _make_key_cells(self, added: ndarray) -> dict[int, pa.Array]:
        """Return the cells of each key column, by its place, for the `added` rows (keys, count)."""
        if not added.size:
            return {}
        cells: dict[int, pa.Array] = {}
        wanted = iter(added)
        for column, keys in self.modes.items():
            places = [next(wanted) for _ in keys]
            if column in self.date_parts.values():
                cells |= self._make_date_part_cells(np.asarray(read_coordinates(keys[0].axis))[places[0]])
            elif len(keys) > 1:
                cells[column] = _unfold_times(self.table, self.table.columns[column].combine_chunks(), keys, places)
            else:
                cells[column] = self._spell_labels(self.table.columns[column].combine_chunks(), keys[0]).take(places[0])
        return cells

    def _spell_labels(self, known: pa.Array, key: Key) -> pa.Array:
        """Return each slice's label as it first appears in `known`. Added steps are spelled like the others."""
        if isinstance(span := key.axis.labels, range):
            return pa.array(np.arange(span.start, span.stop)).cast(known.type)
        own = known.take(np.unique(key.indices, return_index=True)[1])
        if len(own) == len(key.axis):
            return own
        moments = np.asarray(read_coordinates(key.axis))
        if key.axis.kind == "number":
            new = pa.array(key.axis.labels[len(own) :])
            new = pc.replace_substring(new, ".", self.table.notation.decimal or ".") if is_text(own) else new
        elif is_text(own):
            order = np.argsort(moments[: len(own)], kind="stable")
            new = pa.array(format_dates_like(moments[len(own) :], own.take(order).to_pylist(), moments[order]))
        else:
            new = _assume_zone(moments[len(own) :], own.type)
        return pa.concat_arrays([own, new.cast(own.type)])

    def _make_date_part_cells(self, moments: ndarray) -> dict[int, pa.Array]:
        """Return the cells of the columns of the year, the month and so on, by their places."""
        cells = {}
        for part, numbers in split_dates(moments, list(self.date_parts)).items():
            known = self.table.columns[self.date_parts[part]]
            new = format_numbers(numbers, self.table.notation.decimal) if is_text(known) else pa.array(numbers)
            cells[self.date_parts[part]] = new.cast(known.type)
        return cells


def make_extra_columns(
    model: Model, indices: ndarray, filled: ndarray, extras: Extras, prefix: str
) -> dict[str, ndarray]:
    """Return the columns of marks and intervals that `extras` asks for, by name.

    `filled` (rows,) marks the rows that were filled, and `indices` (order, count) are their cells.
    """
    columns = {}
    if extras.mark:
        columns[f"{prefix}filled"] = filled.copy()
        columns[f"{prefix}filled"][filled] = ~model.predict(indices).isnan().cpu().numpy()  # max_gap leaves some empty
    if extras.interval:
        for name, end in zip(("low", "high"), model.interval(indices, extras.interval), strict=True):
            columns[f"{prefix}{name}"] = np.full(len(filled), np.nan)
            columns[f"{prefix}{name}"][filled] = end.cpu().numpy()
    return columns


def _unfold_times(table: Table, known: pa.Array, keys: Sequence[Key], places: Sequence[ndarray]) -> pa.Array:
    """Return the added rows' cells, in the type of `known`, for a column that was folded into days and times of day."""
    days, times = (np.array(key.axis.labels)[each] for key, each in zip(keys, places, strict=True))
    moments = np.char.add(np.char.add(days, "T"), times).astype("datetime64[s]")
    if pa.types.is_timestamp(known.type):
        return _assume_zone(moments, known.type)
    unix = read_numbers(known[:1], table.notation)[0][0]
    if np.isnan(unix):
        return pa.array(moments).cast(known.type)
    return pa.array(moments.astype(np.int64) * (1000 if unix > LATEST_SECONDS else 1)).cast(known.type)


def _assume_zone(local: ndarray, kind: pa.DataType) -> pa.Array:
    """Return `local` times as an array in the time zone of the type `kind`, if it has one."""
    if getattr(kind, "tz", None) is None:
        return pa.array(local)
    return pc.assume_timezone(pa.array(local), kind.tz, ambiguous="earliest", nonexistent="latest")
