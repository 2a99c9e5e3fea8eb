"""Tables, long and wide. Each key column is a mode, and several columns of values are one more."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from tensorcomp.io.advice import option
from tensorcomp.io.arrays import toolbox
from tensorcomp.io.entry_lists import can_list
from tensorcomp.io.guards import require_sizes
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.io.tables.keys import Key, assembled_key, folded_keys, index_keys, labelled_key
from tensorcomp.io.tables.layout import Layout, choose_columns
from tensorcomp.io.tables.table import Table
from tensorcomp.io.tables.text_tables import text_table
from tensorcomp.io.tables.timing import time_mode, with_absent_steps, with_repeated_hours
from tensorcomp.io.tables.values import Values, values_of
from tensorcomp.io.tables.writing import Completion
from tensorcomp.io.text import Text, read_text
from tensorcomp.observations import Axis, Observations, with_axes
from tensorcomp.observations.times import read_coordinates
from tensorcomp.support.errors import DataWarning

# A worksheet has no room for more.
MOST_SHEET_ROWS = 1_000_000


def read_table(path: Path, options: ReadOptions) -> Source:
    suffix, text = suffix_of(path), None
    if suffix.lower() not in (".parquet", ".xlsx"):
        text = read_text(path, options.encoding)
        if toolbox.recognises(text):
            return toolbox.read_toolbox(text, suffix, options)
    table, frostt = open_table(path, options, text), suffix.lower().startswith(".tns")
    *firsts, last = range(len(table.columns))
    plain = frostt and options.key_columns is None and options.value_columns is None
    layout = Layout(firsts, [last]) if plain else choose_columns(table, options)
    modes = _modes(table, layout, options, frostt)
    if not layout.values:
        return _list_with_no_values(table, layout, _flat(modes), suffix)
    return _source(table, layout, modes, options, suffix)


def open_table(path: Path, options: ReadOptions, text: Text | None = None) -> Table:
    if path.suffix.lower() == ".parquet":
        from tensorcomp.io.tables.parquet import parquet_table

        return parquet_table(path, options)
    if path.suffix.lower() == ".xlsx":
        from tensorcomp.io.tables.excel import excel_table

        return excel_table(path, options)
    return text_table(text or read_text(path, options.encoding), options)


def suffix_of(path: Path) -> str:
    return "".join(path.suffixes[-2:]) if path.suffix.lower() == ".gz" else path.suffix


def _modes(table: Table, layout: Layout, options: ReadOptions, frostt: bool) -> dict[int, list[Key]]:
    """The modes that each key column makes. A table with none has its rows for a mode, under the number -1."""
    if not layout.keys:
        return {-1: [Key(np.arange(len(table)), Axis("row", range(len(table)), "number"))]}
    if frostt or options.shape is not None or options.index_base is not None:
        return {
            column: [key]
            for column, key in zip(layout.keys, index_keys(table, layout.keys, options, frostt), strict=True)
        }
    folded = None if options.fold_time is None else table.find(options.fold_time)
    if folded is not None and folded not in layout.keys:
        raise ValueError(f"fold_time must be one of key_columns, got {options.fold_time!r}")
    modes = {}
    for column in layout.keys:
        if column == folded:
            modes[column] = folded_keys(table, column, options)
        elif column in layout.date_parts.values():
            modes[column] = [assembled_key(table, layout.date_parts)]
        else:
            modes[column] = [labelled_key(table, column, options)]
    return modes


def _source(table: Table, layout: Layout, modes: dict[int, list[Key]], options: ReadOptions, suffix: str) -> Source:
    keys, values = _flat(modes), values_of(table, layout, options)
    time, absent = time_mode(keys), 0
    if time is not None:
        column, key = next(each for each, own in modes.items() if own[0] is keys[time]), with_repeated_hours(keys, time)
        axis = with_absent_steps(key.axis) if options.add_rows else key.axis
        modes, absent = modes | {column: [Key(key.indices, axis)]}, len(axis) - len(key.axis)
        keys = _flat(modes)
    grid, known = tuple(len(key.axis) for key in keys), ~np.isnan(values.matrix)
    require_sizes(grid)
    data = _entries(table, keys, values, known)

    room = suffix.lower() != ".xlsx" or math.prod(grid) <= MOST_SHEET_ROWS
    lacking = bool(known.all()) or (time is not None and options.add_rows is True)
    adds_rows = lacking and room and can_list(grid, len(table))
    write = Completion(table, modes, layout.date_parts, values, adds_rows, time).write
    notes = _notes(table, layout, keys, values)
    if absent and adds_rows and time is not None:
        count = math.prod(grid) - len(table)
        steps = f"{absent:,} steps of {keys[time].axis.name} have none"
        notes += (f"{count:,} rows are added, as {steps}; to leave them out, pass {option('add_rows', False)}",)
    # A list of one value has no mode of variables to carry its kind.
    positive = time is not None and data.order == len(keys) and bool(data.values.min() >= 0)
    bounds = (0, math.inf) if positive else None
    return Source(data, suffix, write if adds_rows or not known.all() else None, notes, bounds=bounds, tabular=True)


def _list_with_no_values(table: Table, layout: Layout, keys: Sequence[Key], suffix: str) -> Source:
    """Each cell that is listed is a one, whose weight is how often. There is nothing to write back."""
    axes = tuple(key.axis for key in keys)
    require_sizes(shape := tuple(map(len, axes)))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of repeats, which are normal here
        data = Observations(np.stack([key.indices for key in keys]), None, shape)
    nothing = Values([], (), np.zeros((len(table), 0)), [])
    return Source(with_axes(data, axes), suffix, None, _notes(table, layout, keys, nothing), tabular=True)


def _flat(modes: dict[int, list[Key]]) -> list[Key]:
    return [key for each in modes.values() for key in each]


def _entries(table: Table, keys: Sequence[Key], values: Values, known: ndarray) -> Observations:
    axes, (rows, columns) = tuple(key.axis for key in keys), known.nonzero()
    indices = [key.indices if len(rows) == len(table) == known.size else key.indices[rows] for key in keys]
    if len(values.places) > 1 or len(keys) == 1:
        axes += (Axis("column", tuple(map(table.label, values.places)), "variable", values.variables),)
        indices.append(columns)
    return with_axes(Observations(np.stack(indices), values.matrix[known], tuple(map(len, axes))), axes)


def _notes(table: Table, layout: Layout, keys: Sequence[Key], values: Values) -> tuple[str, ...]:
    def listed(columns: Sequence[int]) -> str:
        names = [table.label(column) for column in columns]
        return ", ".join(names if len(names) <= 8 else [*names[:3], "...", f"{names[-1]} ({len(names)} columns)"])

    def described(axis: Axis) -> str:
        kind = {"text": "labels", "number": "numbers"}.get(axis.kind, f"{axis.kind}s")
        moments = (
            read_coordinates(axis) if axis.kind in ("date", "number") and not isinstance(axis.labels, range) else None
        )
        last = -1 if moments is None else int(moments.argmax())
        return f"{axis.name} ({len(axis):,} {kind}, {axis.labels[0]} to {axis.labels[last]})"

    ignored = sorted(set(range(len(table.columns))) - {*layout.keys, *layout.date_parts.values(), *values.places})
    notes = [*table.notes, *values.notes]
    notes.append(
        f"keys: {', '.join(described(key.axis) for key in keys)}" if layout.keys else "keys: none; each row is a record"
    )
    notes.append(f"values: {listed(values.places) or 'none; each row is something that happened'}")
    notes += [f"not used: {listed(ignored)}"] * bool(ignored) + ["no header"] * (table.header is None)
    return (*notes, *["decimal commas"] * (table.notation.decimal == ","))
