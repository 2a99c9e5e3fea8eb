"""Parquet files."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from tensorcomp.io.guards import parsing, require_cells
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.numbers import Notation, format_numbers, is_text
from tensorcomp.io.tables.table import Changes, Table


def parquet_table(path: Path, options: ReadOptions) -> Table:
    with parsing("a Parquet file"):
        file = pyarrow.parquet.ParquetFile(path)
    require_cells([file.metadata.num_rows * file.metadata.num_columns])
    with parsing("a Parquet file"):
        stored = file.read()
    if stored.num_rows == 0 or stored.num_columns == 0:
        raise ValueError("it holds no rows")
    # pandas keeps its index, which labels the rows, in the last columns.
    index = [name for name in (stored.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    order = sorted(range(stored.num_columns), key=lambda place: stored.column_names[place] not in index)
    columns = [_decoded(stored.column(place)) for place in order]

    def save(path: Path, changes: Changes) -> None:
        changed = [_changed(columns[order.index(place)], order.index(place), changes) for place in range(len(order))]
        changed = [
            new.cast(old.type) if pa.types.is_dictionary(old.type) else new
            for old, new in zip(stored.columns, changed, strict=True)
        ]
        extra = [pa.array(values, from_pandas=True) for values in changes.extra.values()]
        alike = [new.type for new in changed] == stored.schema.types
        table = pa.table([*changed, *extra], [*stored.column_names, *changes.extra])
        pyarrow.parquet.write_table(
            table.replace_schema_metadata(stored.schema.metadata if alike or index else None), path
        )

    header = [stored.column_names[place] for place in order]
    return Table(
        header, columns, Notation(options.decimal or ".", options.missing_marks), lambda row: f"row {row + 1}", save
    )


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _changed(column: pa.ChunkedArray, place: int, changes: Changes) -> pa.Array:
    added = changes.keys[place].cast(column.type) if place in changes.keys else pa.nulls(changes.added, column.type)
    cells = pa.concat_arrays([*column.chunks, added])
    if place not in changes.values or (values := pa.array(changes.values[place], from_pandas=True)).null_count == len(
        cells
    ):
        return cells
    if is_text(cells):
        return pc.coalesce(format_numbers(changes.values[place], ".").cast(cells.type), cells)
    kind = cells.type if pa.types.is_floating(cells.type) else pa.float64()
    return pc.coalesce(values.cast(kind), cells.cast(kind, safe=False))
