"""Tables, long and wide. Each key column is a mode, and several columns of values are one more."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.arrays import toolbox
from tensorcomp.io.entry_lists import absent_cells, can_list
from tensorcomp.io.guards import require_sizes
from tensorcomp.io.source import Extras, ReadOptions, Source
from tensorcomp.io.tables.keys import LATEST_SECONDS, Key, folded_keys, index_keys, labelled_key
from tensorcomp.io.tables.layout import Layout, choose_columns
from tensorcomp.io.tables.numbers import read_numbers
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.io.tables.text_tables import text_table
from tensorcomp.io.text import Text, read_text
from tensorcomp.models import Model
from tensorcomp.observations import Axis, Observations, with_axes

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
    return _source(table, layout, _modes(table, layout, options, frostt), suffix)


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


def extra_columns(model: Model, indices: ndarray, filled: ndarray, extras: Extras, prefix: str) -> dict[str, ndarray]:
    """For the rows that `filled` marks, which are at `indices`."""
    columns = {f"{prefix}filled": filled} if extras.mark else {}
    for name, end in (
        zip(("low", "high"), model.interval(indices, extras.interval), strict=True) if extras.interval else ()
    ):
        columns[f"{prefix}{name}"] = np.full(len(filled), np.nan)
        columns[f"{prefix}{name}"][filled] = end.cpu().numpy()
    return columns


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
    return {
        column: folded_keys(table, column, options) if column == folded else [labelled_key(table, column, options)]
        for column in layout.keys
    }


def _source(table: Table, layout: Layout, modes: dict[int, list[Key]], suffix: str) -> Source:
    keys, several = [key for each in modes.values() for key in each], len(layout.values) > 1
    grid, positions = tuple(len(key.axis) for key in keys), np.stack([key.indices for key in keys])
    names = tuple(table.label(column) for column in layout.values)
    axes = (*(key.axis for key in keys), *[Axis("column", names, "variable")] * several)
    if len(axes) < 2:
        raise ValueError("it is a single series. Two key columns or two of values are needed; or set fold_time.")
    require_sizes(grid)
    values = np.stack([table.numbers(column) for column in layout.values], 1)
    known = ~np.isnan(values)
    rows, columns = known.nonzero()
    indices = np.vstack([positions[:, rows], columns]) if several else positions if known.all() else positions[:, rows]
    data = with_axes(Observations(indices, values[known], tuple(map(len, axes))), axes)

    def write(model: Model, path: Path, extras: Extras) -> None:
        added = absent_cells(positions, grid) if known.all() else positions[:, :0]
        every, filled, extra = np.concatenate([positions, added], 1), {}, dict[str, ndarray]()
        for slot, (column, name) in enumerate(zip(layout.values, names, strict=True)):
            gaps = np.pad(~known[:, slot], (0, added.shape[1]), constant_values=True)
            wanted = np.pad(every[:, gaps], ((0, several), (0, 0)), constant_values=slot)
            filled[column] = np.full(len(gaps), np.nan)
            filled[column][gaps] = model.predict(wanted).cpu().numpy()
            extra |= extra_columns(model, wanted, gaps, extras, f"{name}_" if table.header else f"{column}_")
        table.save(path, Changes(added.shape[1], _key_cells(table, modes, added), filled, extra))

    room = suffix.lower() != ".xlsx" or math.prod(grid) <= MOST_SHEET_ROWS
    fits = not known.all() or (room and can_list(data.shape, data.count))
    return Source(data, suffix, write if fits else None, _notes(table, layout, keys), tabular=True)


def _key_cells(table: Table, modes: dict[int, list[Key]], added: ndarray) -> dict[int, pa.Array]:
    """Labels are spelled as where they first appear."""
    cells, wanted = {}, iter(added)
    for column, keys in modes.items() if added.size else ():
        places, known = [next(wanted) for _ in keys], table.columns[column].combine_chunks()
        if len(keys) > 1:
            cells[column] = _moments(table, known, keys, places)
        elif isinstance(span := keys[0].axis.labels, range):
            cells[column] = pa.array(places[0] + span.start).cast(known.type)
        else:
            cells[column] = known.take(np.unique(keys[0].indices, return_index=True)[1][places[0]])
    return cells


def _moments(table: Table, known: pa.Array, keys: Sequence[Key], places: Sequence[ndarray]) -> pa.Array:
    days, times = (np.array(key.axis.labels)[each] for key, each in zip(keys, places, strict=True))
    moments = np.char.add(np.char.add(days, "T"), times).astype("datetime64[s]")
    if pa.types.is_timestamp(known.type):
        local = pa.array(moments)
        return (
            pc.assume_timezone(local, known.type.tz, ambiguous="earliest", nonexistent="latest")
            if known.type.tz
            else local
        )
    unix = read_numbers(known[:1], table.notation)[0][0]
    return pa.array(
        moments if np.isnan(unix) else moments.astype(np.int64) * (1000 if unix > LATEST_SECONDS else 1)
    ).cast(known.type)


def _notes(table: Table, layout: Layout, keys: Sequence[Key]) -> tuple[str, ...]:
    def listed(columns: Sequence[int]) -> str:
        names = [table.label(column) for column in columns]
        return ", ".join(names if len(names) <= 8 else [*names[:3], "...", f"{names[-1]} ({len(names)} columns)"])

    def described(axis: Axis) -> str:
        kind = {"text": "labels", "number": "numbers"}.get(axis.kind, f"{axis.kind}s")
        return f"{axis.name} ({len(axis):,} {kind}, {axis.labels[0]} to {axis.labels[-1]})"

    ignored = sorted(set(range(len(table.columns))) - {*layout.keys, *layout.values})
    notes = [
        *table.notes,
        f"keys: {', '.join(described(key.axis) for key in keys)}",
        f"values: {listed(layout.values)}",
    ]
    notes += [f"not used: {listed(ignored)}"] * bool(ignored) + ["no header"] * (table.header is None)
    return (*notes, *["decimal commas"] * (table.notation.decimal == ","))
