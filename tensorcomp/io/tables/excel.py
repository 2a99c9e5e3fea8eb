"""Excel workbooks. A sheet is read as if it had been saved as CSV, and is completed in a copy of the workbook."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tensorcomp import extras
from tensorcomp.io.guards import parsing, require_bytes
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.delimited import split_table
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.io.tables.text_tables import table_of
from tensorcomp.observations.axes import label_text

# openpyxl takes about this many times a workbook's unpacked size.
WORKING_COPIES = 20


def excel_table(path: Path, options: ReadOptions) -> Table:
    openpyxl = extras.require("openpyxl")
    with parsing("an xlsx workbook"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    require_bytes(WORKING_COPIES * unpacked, "The workbook")
    with parsing("an xlsx workbook"), warnings.catch_warnings(action="ignore", category=UserWarning):
        book, results = (
            openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=each) for each in (False, True)
        )
    sheet = book[_sheet_name(book, options.variable)]
    require_bytes(sheet.max_row * sheet.max_column * 400, "The sheet")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(_texts(sheet, results[sheet.title]))
    split = split_table(text.getvalue().encode(), ",", options.header)

    def save(path: Path, changes: Changes) -> None:
        rows, width = [line + 1 for line in split.lines()], sheet.max_column
        rows += range(rows[-1] + 1, rows[-1] + 1 + changes.added)
        for place, cells in changes.keys.items():
            column = split.places[place] + 1
            examples = dict(zip(table.columns[place].to_pylist(), rows, strict=False))
            for row, key in zip(rows[len(table) :], cells.to_pylist(), strict=True):
                _copy_key(
                    sheet.cell(row, column),
                    results[sheet.title].cell(examples[key], column) if key in examples else None,
                    key,
                )
        columns = {split.places[place] + 1: values for place, values in changes.values.items()}
        for column, (name, values) in enumerate(changes.extra.items(), width + 1):
            columns[column] = values
            if table.header:
                _copy_key(sheet.cell(split.top_line + 1, column), None, name)
        for column, values in columns.items():
            for place in np.flatnonzero(~np.isnan(values)).tolist():
                sheet.cell(rows[place], column).value = values[place].item()
        book.save(path)

    table = table_of(split, options, "row", save, (f'sheet "{sheet.title}"',))
    return table


def _sheet_name(book: Any, wanted: str | None) -> str:
    names = [sheet.title for sheet in book.worksheets if sheet.max_row > 1 and sheet.max_column > 1]
    if str(wanted) in names or (wanted is None and len(names) == 1):
        return names[0] if wanted is None else str(wanted)
    raise ValueError(f"choose a sheet with variable={' or '.join(names)}" if names else "it has no sheet with a table")


def _texts(sheet: Any, results: Any) -> Iterator[list[str]]:
    """A formula counts as its saved result. One that has none was never run, and is text from now on."""
    for row in sheet.iter_rows():
        values = [results.cell(cell.row, cell.column).value if cell.data_type == "f" else cell.value for cell in row]
        for place, cell in enumerate(row):
            if cell.data_type == "f" and values[place] is None and results.cell(cell.row, cell.column).data_type == "n":
                values[place], cell.data_type = cell.value, "s"
                _copy_key(results.cell(cell.row, cell.column), None, str(cell.value))
        yield ["" if value is None else _text(value) for value in values]


def _text(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.17e}" if len(repr(value).partition(".")[2]) == 3 else repr(value)  # 1.234 could be thousands
    return " ".join(label_text(int(value) if isinstance(value, bool) else value).splitlines())


def _copy_key(cell: Any, example: Any, text: str) -> None:
    cell.value = text if example is None else example.value
    if example is not None:
        cell.number_format = example.number_format
    if isinstance(cell.value, str):
        cell.data_type = "s"  # never a formula
