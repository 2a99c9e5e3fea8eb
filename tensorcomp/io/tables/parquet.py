"""Reading Parquet files, and writing them back with their types."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from tensorcomp.io.folders import list_parquet_parts
from tensorcomp.io.guards import report_damage, require_cells
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.numbers import Notation, format_numbers, is_text
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.observations.frames import fill_cells, restore_type
from tensorcomp.observations.kinds import Real


def open_parquet_table(path: Path, options: ReadOptions) -> Table:
    """Return the table in a Parquet file or a folder of its parts, with the columns of any pandas index first."""
    stored = _load_parts(path) if path.is_dir() else _load_file(path)
    with report_damage("a whole Parquet file"):
        stored.validate(full=True)
        for column in stored.columns:
            if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
                pc.min_max(column).as_py()  # raises for a date outside the calendar
    if stored.num_rows == 0 or stored.num_columns == 0:
        raise ValueError("it holds no rows")
    # pandas keeps its index, which labels the rows, in the last columns.
    index = [name for name in (stored.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    order = sorted(range(stored.num_columns), key=lambda place: stored.column_names[place] not in index)
    columns = [_decode_dictionary(stored.column(place)) for place in order]

    def save(path: Path, changes: Changes) -> None:
        changed = {order[place]: _apply_changes(column, place, changes) for place, column in enumerate(columns)}
        arrays = [
            restore_type(changed[place], old) if pa.types.is_dictionary(old.type) else changed[place]
            for place, old in enumerate(stored.columns)
        ]
        extra = [pa.array(values, from_pandas=True) for values in changes.extra.values()]
        table = pa.table([*arrays, *extra], [*stored.column_names, *changes.extra])
        if changes.places is not None:
            added = stored.num_rows + np.arange(changes.added)
            table = table.take(np.insert(np.arange(stored.num_rows), changes.places, added))
        alike = [new.type for new in arrays] == stored.schema.types
        metadata = stored.schema.metadata if (alike and not changes.added) or index else None
        pyarrow.parquet.write_table(table.replace_schema_metadata(metadata), path)

    header = [stored.column_names[place] for place in order]
    notation = Notation(options.decimal or ".", options.missing_marks)
    return Table(header, columns, notation, lambda row: f"row {row + 1}", save)


def _load_file(path: Path) -> pa.Table:
    with report_damage("a Parquet file"):
        file = pyarrow.parquet.ParquetFile(path)
    require_cells([file.metadata.num_rows * file.metadata.num_columns])
    with report_damage("a Parquet file"):
        return file.read()


def _load_parts(folder: Path) -> pa.Table:
    """Return the rows of all the parts, in the order of their names. A folder such as year=2024 makes a column."""
    from pyarrow import dataset

    files = list_parquet_parts(folder)
    if splits := [file.name for file in files if file.stem.lower() in ("train", "valid", "test")]:
        advice = "Give one of them; or for a knowledge graph, use dataset=kg dataset.path=FOLDER."
        raise ValueError(f"it holds splits such as {splits[0]}, and not the parts of one table. {advice}")
    with report_damage("a folder of Parquet files with the same columns"):
        options: dict[str, Any] = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(folder)}
        parts = dataset.dataset(list(map(str, files)), **options)
        schemas = [parts.schema, *(part.physical_schema for part in parts.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        parts = dataset.dataset(list(map(str, files)), schema=schema, **options)
        rows = parts.count_rows()
    for file, each in zip(files, schemas[1:], strict=True):
        if set(each.names) != set(schemas[1].names):
            raise ValueError(f"{file.name} has other columns than {files[0].name}, so they are not parts of one table")
    require_cells([rows * len(schema)])
    with report_damage("a folder of whole Parquet files"):
        return parts.to_table()


def _decode_dictionary(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _apply_changes(column: pa.ChunkedArray, place: int, changes: Changes) -> pa.Array:
    """Return the column at `place` with its added rows, and with its gaps filled."""
    added = changes.keys[place].cast(column.type) if place in changes.keys else pa.nulls(changes.added, column.type)
    cells = pa.concat_arrays([*column.chunks, added])
    if place not in changes.values or np.isnan(changes.values[place]).all():
        return cells
    if is_text(cells) and place not in changes.levels:
        return pc.coalesce(format_numbers(changes.values[place], ".").cast(cells.type), cells)
    return fill_cells(cells, changes.values[place], Real(changes.levels.get(place, ())))
