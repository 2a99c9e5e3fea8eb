"""Reading tables, long and wide. Each key column is a mode, and several columns of values are one more."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tensorcomp.io.arrays.text_files import is_toolbox_text, read_toolbox
from tensorcomp.io.entries import can_list
from tensorcomp.io.guards import require_sizes
from tensorcomp.io.source import ReadOptions, Source, format_option
from tensorcomp.io.tables.columns import Values, choose_columns, read_values
from tensorcomp.io.tables.keys import (
    find_time_mode,
    fold_time_key,
    read_index_keys,
    read_label_key,
    with_absent_steps,
    with_repeated_hours,
)
from tensorcomp.io.tables.table import Table
from tensorcomp.io.tables.text_tables import open_text_table
from tensorcomp.io.tables.writing import Completion
from tensorcomp.io.text import Text, read_text
from tensorcomp.observations import Axis
from tensorcomp.observations.kinds import Column
from tensorcomp.observations.limits import attach_limits
from tensorcomp.observations.tables.layout import Layout
from tensorcomp.observations.tables.modes import (
    Key,
    assemble_date_key,
    collect_entries,
    collect_events,
    join_names,
    make_value_axes,
)
from tensorcomp.observations.times import read_coordinates

# A worksheet has no room for more.
MOST_SHEET_ROWS = 1_000_000


def read_table(path: Path, options: ReadOptions) -> Source:
    """Read a table from delimited text, Parquet or Excel. Text in Tensor Toolbox's format goes to its own reader."""
    suffix = get_full_suffix(path)
    text = None
    if suffix.lower() not in (".parquet", ".xlsx"):
        text = read_text(path, options.encoding)
        if is_toolbox_text(text):
            return read_toolbox(text, suffix, options)
    table = open_table(path, options, text)
    frostt = suffix.lower().startswith(".tns")
    *firsts, last = range(len(table.columns))
    plain = frostt and options.key_columns is None and options.value_columns is None
    layout = Layout(firsts, [last]) if plain else choose_columns(table, options)
    modes = _read_modes(table, layout, options, frostt)
    if layout.values:
        source = _make_table_source(table, layout, modes, options, suffix)
    else:
        source = _make_event_source(table, layout, _flatten_modes(modes), suffix)
    if plain or layout.date_parts:  # the first needs no inference, and no option names the parts of a date
        return source
    return replace(source, reading=_list_reading_options(table, layout))


def _list_reading_options(table: Table, layout: Layout) -> dict[str, Any]:
    """Return the options that give another table this layout, which its own cells may be too few to show."""
    names = table.header or range(len(table.columns))
    options: dict[str, Any] = {"header": table.header is not None}
    if table.is_header_commented:  # the other table may well lack the comment
        names, options = range(len(table.columns)), {}
    options["key_columns"] = [names[place] for place in layout.keys]
    if len(layout.values) > 1:  # it may have only some of these
        return options
    return options | {"value_columns": [names[place] for place in layout.values]}


def open_table(path: Path, options: ReadOptions, text: Text | None = None) -> Table:
    """Return the cells of a file. `text` is its contents, if they have been read already."""
    if get_full_suffix(path).lower() == ".parquet":
        from tensorcomp.io.tables.parquet import open_parquet_table

        return open_parquet_table(path, options)
    if path.suffix.lower() == ".xlsx":
        from tensorcomp.io.tables.excel import open_excel_table

        return open_excel_table(path, options)
    return open_text_table(text or read_text(path, options.encoding), options)


def get_full_suffix(path: Path) -> str:
    """Return the file's suffix, or both suffixes of a gzipped file, such as ".csv.gz". A folder is of Parquet."""
    if path.is_dir():
        return ".parquet"
    return "".join(path.suffixes[-2:]) if path.suffix.lower() == ".gz" else path.suffix


def _read_modes(table: Table, layout: Layout, options: ReadOptions, frostt: bool) -> dict[int, list[Key]]:
    """Return the modes that each key column makes. A table with none has its rows for a mode, under the number -1."""
    if not layout.keys:
        return {-1: [Key(np.arange(len(table)), Axis("row", range(len(table)), "number"))]}
    if frostt or options.shape is not None or options.index_base is not None:
        keys = read_index_keys(table, layout.keys, options, frostt)
        return {column: [key] for column, key in zip(layout.keys, keys, strict=True)}
    folded = None if options.fold_time is None else table.find_column(options.fold_time)
    if folded is not None and folded not in layout.keys:
        raise ValueError(f"fold_time must be one of key_columns, got {options.fold_time!r}")
    modes = {}
    for column in layout.keys:
        if column == folded:
            modes[column] = fold_time_key(table, column, options)
        elif column in layout.date_parts.values():
            modes[column] = [assemble_date_key({part: _read_part(table, at) for part, at in layout.date_parts.items()})]
        else:
            modes[column] = [read_label_key(table, column, options)]
    return modes


def _read_part(table: Table, place: int) -> Column:
    return Column(table.get_label(place), "numbers", table.parse_column(place))


def _make_table_source(
    table: Table, layout: Layout, modes: dict[int, list[Key]], options: ReadOptions, suffix: str
) -> Source:
    """Return the source for a table with values. Writing it fills its gaps, and may add the rows that it lacks."""
    keys = _flatten_modes(modes)
    values = read_values(table, layout, options)
    time = find_time_mode(keys)
    absent = 0
    if time is not None:
        column = next(each for each, own in modes.items() if own[0] is keys[time])
        key = with_repeated_hours(keys, time)
        axis = with_absent_steps(key.axis) if options.add_rows else key.axis
        absent = len(axis) - len(key.axis)
        modes = modes | {column: [Key(key.indices, axis)]}
        keys = _flatten_modes(modes)
    grid = tuple(len(key.axis) for key in keys)
    known = ~np.isnan(values.matrix)
    require_sizes(grid)
    value_axes = make_value_axes(len(keys), [table.get_label(place) for place in values.places], values.variables)
    data = collect_entries([key.indices for key in keys], values.matrix, (*(key.axis for key in keys), *value_axes))
    if values.limits is not None:
        attach_limits(data, [key.indices for key in keys], *values.limits)

    room = suffix.lower() != ".xlsx" or math.prod(grid) <= MOST_SHEET_ROWS
    lacking = bool(known.all()) or (time is not None and options.add_rows is True)
    adds_rows = lacking and room and can_list(grid, len(table))
    write = Completion(table, modes, layout.date_parts, values, adds_rows, time).write
    notes = _describe_layout(table, layout, keys, values)
    if absent and adds_rows and time is not None:
        count = math.prod(grid) - len(table)
        steps = f"{absent:,} steps of {keys[time].axis.name} have none"
        notes += (f"{count:,} rows are added, as {steps}; to leave them out, pass {format_option('add_rows', False)}",)
    # A list of one value has no mode of variables to carry its kind.
    positive = time is not None and data.order == len(keys) and bool(data.values.min() >= 0)
    bounds = (0, math.inf) if positive else None
    return Source(data, suffix, write if adds_rows or not known.all() else None, notes, bounds=bounds, tabular=True)


def _make_event_source(table: Table, layout: Layout, keys: Sequence[Key], suffix: str) -> Source:
    """Return the source for a list with no values, which has nothing to write back."""
    axes = tuple(key.axis for key in keys)
    require_sizes(tuple(map(len, axes)))
    data = collect_events([key.indices for key in keys], axes)
    nothing = Values([], (), np.zeros((len(table), 0)), [])
    return Source(data, suffix, None, _describe_layout(table, layout, keys, nothing), tabular=True)


def _flatten_modes(modes: dict[int, list[Key]]) -> list[Key]:
    return [key for each in modes.values() for key in each]


def _describe_layout(table: Table, layout: Layout, keys: Sequence[Key], values: Values) -> tuple[str, ...]:
    """Return the notes that tell the user how the table was read."""
    notes = [*table.notes, *values.notes]
    if layout.keys:
        notes.append(f"keys: {', '.join(_describe_axis(key.axis) for key in keys)}")
    else:
        notes.append("keys: none; each row is a record")
    notes.append(f"values: {_join_labels(table, values.places) or 'none; each row is something that happened'}")
    if ignored := set(range(len(table.columns))) - {*layout.keys, *layout.date_parts.values(), *values.places}:
        notes.append(f"not used: {_join_labels(table, sorted(ignored))}")
    if table.header is None:
        notes.append("no header")
    if table.notation.decimal == ",":
        notes.append("decimal commas")
    return tuple(notes)


def _join_labels(table: Table, columns: Sequence[int]) -> str:
    return join_names([table.get_label(column) for column in columns])


def _describe_axis(axis: Axis) -> str:
    kind = "labels" if axis.kind == "text" else f"{axis.kind}s"
    moments = None
    if axis.kind in ("date", "number") and not isinstance(axis.labels, range):
        moments = read_coordinates(axis)
    last = -1 if moments is None else int(moments.argmax())
    return f"{axis.name} ({len(axis):,} {kind}, {axis.labels[0]} to {axis.labels[last]})"
