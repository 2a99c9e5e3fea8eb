"""Excel workbooks. A sheet is read as if it had been saved as CSV, and is completed in a copy of the workbook."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from tensorcomp.io.advice import option
from tensorcomp.io.guards import parsing, require_bytes
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.delimited import split_table
from tensorcomp.io.tables.excel_writing import Workbook, cells_in, set_text
from tensorcomp.io.tables.records import quoted
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.io.tables.text_tables import table_of
from tensorcomp.observations.axes import format_label
from tensorcomp.support import extras

# openpyxl takes about this many times a workbook's unpacked size, and so many bytes for a cell.
WORKING_COPIES, CELL_BYTES = 20, 400


def excel_table(path: Path, options: ReadOptions) -> Table:
    formulas, results = _loaded(path)
    name = _sheet_name(results, options.variable)
    split = split_table(_as_text(formulas[name], results[name]).encode(), ",", options.header)

    def save(target: Path, changes: Changes) -> None:
        book, saved = _loaded(path)  # afresh, since there may be several copies to write
        _as_text(book[name], saved[name])
        Workbook(book, saved, name, split, table).write(target, changes)

    table = table_of(split, options, "row", save, (f'sheet "{name}"',))
    return table


def _loaded(path: Path) -> tuple[Any, Any]:
    """The workbook with its formulas, and with their saved results."""
    openpyxl, merged = extras.import_extra("openpyxl"), 0
    with parsing("an xlsx workbook"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    require_bytes(WORKING_COPIES * unpacked, "The workbook")
    with parsing("an xlsx workbook"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', archive.read(member)):
                left, top, right, bottom = openpyxl.utils.range_boundaries(span.decode())
                merged += (right - left + 1) * (bottom - top + 1)
    require_bytes(2 * CELL_BYTES * merged, "Its merged cells")
    with parsing("an xlsx workbook"), warnings.catch_warnings(action="ignore", category=UserWarning):
        content = path.read_bytes()
        return openpyxl.load_workbook(io.BytesIO(content)), openpyxl.load_workbook(io.BytesIO(content), data_only=True)


def _sheet_name(book: Any, wanted: str | None) -> str:
    names = [sheet.title for sheet in book.worksheets if _holds_a_table(sheet)]
    if str(wanted) in names or (wanted is None and len(names) == 1):
        return names[0] if wanted is None else str(wanted)
    if not names:
        raise ValueError("it has no sheet with a table")
    raise ValueError(f"choose a sheet with {' or '.join(option('variable', name) for name in names)}")


def _holds_a_table(sheet: Any) -> bool:
    cells = cells_in(sheet)
    return len({cell.row for cell in cells}) > 1 and len({cell.column for cell in cells}) > 1


def _as_text(sheet: Any, results: Any) -> str:
    """A line for each row. A formula counts as its saved result; one that has none was never run, and becomes text."""
    rows: dict[int, dict[int, Any]] = defaultdict(dict)
    for cell in cells_in(sheet):
        result = results.cell(cell.row, cell.column)
        if cell.data_type == "f" and result.value is None and result.data_type == "n":
            set_text(result, str(cell.value))
            set_text(cell, str(cell.value))
        if result.value is not None:
            rows[cell.row][cell.column] = result.value
    for span in sheet.merged_cells.ranges:
        label = rows.get(span.min_row, {}).get(span.min_col)
        if label is not None and (span.max_row > span.min_row or len(rows[span.min_row]) > 1):  # and not a title
            for row, column in span.cells:
                rows[row][column] = label
    width = max((max(cells, default=0) for cells in rows.values()), default=0)
    require_bytes(len(rows) * width * CELL_BYTES // 10, "The sheet")
    lines = [""] * max(rows, default=0)
    for row, cells in rows.items():
        lines[row - 1] = ",".join(
            quoted(_text(cells[column]), ",") if column in cells else "" for column in range(1, width + 1)
        )
    return "\n".join(lines) + "\n"


def _text(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.17e}" if len(repr(value).partition(".")[2]) == 3 else repr(value)  # 1.234 could be thousands
    return " ".join(format_label(int(value) if isinstance(value, bool) else value).splitlines())
