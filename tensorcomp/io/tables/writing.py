"""What to change in a table to complete it: its gaps, and the rows that it lacks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.entry_lists import absent_cells
from tensorcomp.io.source import Extras
from tensorcomp.io.tables.keys import LATEST_SECONDS, Key
from tensorcomp.io.tables.numbers import format_numbers, is_text, read_numbers
from tensorcomp.io.tables.spelling import spelled
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.io.tables.timing import places_among
from tensorcomp.io.tables.values import Values
from tensorcomp.models import Model
from tensorcomp.observations.kinds import Boolean, Count, Empty, Ordinal
from tensorcomp.observations.times import read_coordinates, split_dates


@dataclass(frozen=True)
class Completion:
    """The way from a model back to the table."""

    table: Table
    modes: Mapping[int, Sequence[Key]]  # that each key column makes
    date_parts: Mapping[str, int]
    values: Values
    adds_rows: bool
    time: int | None  # the mode

    def write(self, model: Model, path: Path, extras: Extras) -> None:
        keys = [key for each in self.modes.values() for key in each]
        rows, places = np.stack([key.indices for key in keys]), None
        added = absent_cells(rows, [len(key.axis) for key in keys]) if self.adds_rows else rows[:, :0]
        if (
            added.size
            and self.time is not None
            and (found := places_among(rows, added, [key.axis for key in keys], self.time))
        ):
            added, places = added[:, found[0]], found[1]
        every, filled, extra = np.concatenate([rows, added], 1), {}, dict[str, ndarray]()

        gaps = np.pad(np.isnan(self.values.matrix), ((0, added.shape[1]), (0, 0)), constant_values=True)
        gaps[:, [not variable.is_fitted or variable == Empty() for variable in self.values.variables]] = False
        slots, lines = gaps.T.nonzero()
        wanted = np.vstack([every[:, lines], slots])[: len(model.shape)]
        predicted, ends = model.predict(wanted).cpu().numpy(), np.cumsum(gaps.sum(0))
        for slot, column in enumerate(self.values.places):
            own = slice(ends[slot] - gaps[:, slot].sum(), ends[slot])
            filled[column] = np.full(len(gaps), np.nan)
            filled[column][gaps[:, slot]] = predicted[own].round() if self._is_whole(slot) else predicted[own]
            prefix = f"{self.table.label(column) if self.table.header else column}_"
            asked = extras._replace(interval=None) if self.values.variables[slot].levels else extras
            extra |= extra_columns(model, wanted[:, own], gaps[:, slot], asked, prefix)
        pairs = zip(self.values.places, self.values.variables, strict=True)
        levels = {column: variable.levels for column, variable in pairs if variable.levels}
        self.table.save(path, Changes(added.shape[1], self._key_cells(added), filled, extra, levels, places))

    def _is_whole(self, slot: int) -> bool:
        """Text has no integer type, so counts are rounded in records, and not in series and lists."""
        variable, cells = self.values.variables[slot], self.table.columns[self.values.places[slot]]
        labels = all(isinstance(each, Boolean) for each in self.values.variables)  # which keep their probabilities
        if variable.levels or (variable.is_discrete and not labels):
            return True
        if not isinstance(variable, Count | Ordinal) or self.time is not None or len(self.modes) > 1:
            return False
        return is_text(cells) and not pc.any(pc.match_substring_regex(cells[:100], r"\d[.,]0")).as_py()

    def _key_cells(self, added: ndarray) -> dict[int, pa.Array]:
        cells, wanted = dict[int, pa.Array](), iter(added)
        for column, keys in self.modes.items() if added.size else ():
            places = [next(wanted) for _ in keys]
            if column in self.date_parts.values():
                cells |= self._part_cells(np.asarray(read_coordinates(keys[0].axis))[places[0]])
            elif len(keys) > 1:
                cells[column] = _moments(self.table, self.table.columns[column].combine_chunks(), keys, places)
            else:
                cells[column] = self._labels(self.table.columns[column].combine_chunks(), keys[0]).take(places[0])
        return cells

    def _labels(self, known: pa.Array, key: Key) -> pa.Array:
        """Each slice's, as where it first appears. Those of steps that were added are spelled like the others."""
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
            new = pa.array(spelled(moments[len(own) :], own.take(order).to_pylist(), moments[order]))
        else:
            new = _in_zone_of(moments[len(own) :], own.type)
        return pa.concat_arrays([own, new.cast(own.type)])

    def _part_cells(self, moments: ndarray) -> dict[int, pa.Array]:
        cells = {}
        for part, numbers in split_dates(moments, list(self.date_parts)).items():
            known = self.table.columns[self.date_parts[part]]
            cells[self.date_parts[part]] = (
                format_numbers(numbers, self.table.notation.decimal) if is_text(known) else pa.array(numbers)
            ).cast(known.type)
        return cells


def extra_columns(model: Model, indices: ndarray, filled: ndarray, extras: Extras, prefix: str) -> dict[str, ndarray]:
    """For the rows that `filled` marks, which are at `indices`."""
    columns = {f"{prefix}filled": filled} if extras.mark else {}
    if extras.interval:
        for name, end in zip(("low", "high"), model.interval(indices, extras.interval), strict=True):
            columns[f"{prefix}{name}"] = np.full(len(filled), np.nan)
            columns[f"{prefix}{name}"][filled] = end.cpu().numpy()
    return columns


def _moments(table: Table, known: pa.Array, keys: Sequence[Key], places: Sequence[ndarray]) -> pa.Array:
    """For a column that was folded into days and times of day."""
    days, times = (np.array(key.axis.labels)[each] for key, each in zip(keys, places, strict=True))
    moments = np.char.add(np.char.add(days, "T"), times).astype("datetime64[s]")
    if pa.types.is_timestamp(known.type):
        return _in_zone_of(moments, known.type)
    unix = read_numbers(known[:1], table.notation)[0][0]
    if np.isnan(unix):
        return pa.array(moments).cast(known.type)
    return pa.array(moments.astype(np.int64) * (1000 if unix > LATEST_SECONDS else 1)).cast(known.type)


def _in_zone_of(local: ndarray, kind: pa.DataType) -> pa.Array:
    if getattr(kind, "tz", None) is None:
        return pa.array(local)
    return pc.assume_timezone(pa.array(local), kind.tz, ambiguous="earliest", nonexistent="latest")
