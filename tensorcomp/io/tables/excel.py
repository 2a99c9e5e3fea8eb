"""Reading Excel workbooks, and writing them back.

A sheet is read as if it had been saved as CSV, and is completed in a copy of the workbook.
"""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from tensorcomp.io.guards import measure_unpacked_size, report_damage, require_bytes
from tensorcomp.io.source import ReadOptions, format_option
from tensorcomp.io.tables.delimited import Split, quote_cell, split_table
from tensorcomp.io.tables.numbers import looks_numeric
from tensorcomp.io.tables.sheet_ranges import Insertion, move_ranges
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.io.tables.text_tables import make_table
from tensorcomp.observations.axes import format_label
from tensorcomp.support import extras
from tensorcomp.support.errors import DataWarning, warn

# openpyxl takes about this many times a workbook's unpacked size in memory.
WORKING_COPIES = 20
# It takes about this many bytes for a cell.
CELL_BYTES = 400
# A formula as openpyxl writes it, with no result.
FORMULA_CELL = re.compile(rb'<c r="([A-Z]+\d+)"([^>]*)>(<f[^>]*?(?:/>|>[^<]*</f>))<v(?: ?/>|></v>)')


def open_excel_table(path: Path, options: ReadOptions) -> Table:
    """Return the table in a workbook: on the sheet that `options.variable` names, or on the only one with a table."""
    formulas, results = _load_workbook(path)
    name = _choose_sheet(results, options.variable)
    split = split_table(_convert_to_csv(formulas[name], results[name]).encode(), ",", options.header)

    def save(target: Path, changes: Changes) -> None:
        book, saved = _load_workbook(path)  # afresh, since there may be several copies to write
        _convert_to_csv(book[name], saved[name])
        Workbook(book, saved, name, split, table).write(target, changes)

    table = make_table(split, options, "row", save, (f'sheet "{name}"',))
    return table


def read_sheet_text(path: Path) -> bytes:
    """Return every row of a workbook's only table as CSV."""
    formulas, results = _load_workbook(path)
    name = _choose_sheet(results, None)
    return _convert_to_csv(formulas[name], results[name]).encode()


def _load_workbook(path: Path) -> tuple[Any, Any]:
    """Load the workbook twice: with its formulas, and with their saved results in their place."""
    openpyxl = extras.import_extra("openpyxl")
    merged = 0
    require_bytes(WORKING_COPIES * measure_unpacked_size(path, "an xlsx workbook"), "The workbook")
    with report_damage("an xlsx workbook"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', archive.read(member)):
                left, top, right, bottom = openpyxl.utils.range_boundaries(span.decode())
                merged += (right - left + 1) * (bottom - top + 1)
    require_bytes(2 * CELL_BYTES * merged, "Its merged cells")
    with report_damage("an xlsx workbook"), warnings.catch_warnings(action="ignore", category=UserWarning):
        content = path.read_bytes()
        formulas = openpyxl.load_workbook(io.BytesIO(content), rich_text=True)
        return formulas, openpyxl.load_workbook(io.BytesIO(content), data_only=True)


def _choose_sheet(book: Any, wanted: str | None) -> str:
    names = [sheet.title for sheet in book.worksheets if _holds_a_table(sheet)]
    if str(wanted) in names or (wanted is None and len(names) == 1):
        return names[0] if wanted is None else str(wanted)
    if not names:
        raise ValueError("it has no sheet with a table")
    raise ValueError(f"choose a sheet with {' or '.join(format_option('variable', name) for name in names)}")


def _holds_a_table(sheet: Any) -> bool:
    cells = _list_filled_cells(sheet)
    return len({cell.row for cell in cells}) > 1 and len({cell.column for cell in cells}) > 1


def _convert_to_csv(sheet: Any, results: Any) -> str:
    """Return a sheet as CSV, with a line for each row.

    A formula counts as its saved result. One that has none was never run, and becomes text in both workbooks.
    """
    rows: dict[int, dict[int, Any]] = defaultdict(dict)
    for cell in _list_filled_cells(sheet):
        result = results.cell(cell.row, cell.column)
        if cell.data_type == "f" and result.value is None and result.data_type == "n":
            _set_text(result, str(cell.value))
            _set_text(cell, str(cell.value))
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
            quote_cell(_format_cell(cells[column]), ",") if column in cells else "" for column in range(1, width + 1)
        )
    return "\n".join(lines) + "\n"


def _format_cell(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.17e}" if len(repr(value).partition(".")[2]) == 3 else repr(value)  # 1.234 could be thousands
    return " ".join(format_label(int(value) if isinstance(value, bool) else value).splitlines())


@dataclass(frozen=True)
class Workbook:
    """A workbook in which the sheet `name` is to be completed.

    `results` is the same workbook as `book`, with the formulas' saved results in their place.
    """

    book: Any
    results: Any
    name: str
    split: Split
    table: Table

    def write(self, path: Path, changes: Changes) -> None:
        """Make the changes in the sheet, and save the workbook at `path`."""
        sheet = self.book[self.name]
        width = max(cell.column for cell in _list_filled_cells(sheet))
        rows = self._make_room(changes)
        for place, cells in changes.keys.items():
            self._add_keys(place, cells.to_pylist(), rows)
        for place, values in changes.values.items():
            for row in np.flatnonzero(~np.isnan(values)).tolist():
                self._fill_cell(rows[row], self.split.places[place] + 1, values[row].item(), changes.levels.get(place))
        for column, (name, values) in enumerate(changes.extra.items(), width + 1):
            if self.table.header:
                _set_text(sheet.cell(self.split.top_line + 1, column), name)
            for row in np.flatnonzero(~np.isnan(values)).tolist():
                self._fill_cell(rows[row], column, values[row].item(), None)
        self._save(path)

    def _make_room(self, changes: Changes) -> list[int]:
        """Make room for the added rows. Return the sheet's numbers for the table's rows, and then for the added ones.

        The added rows go at the end if moving cells would break anything.
        """
        sheet = self.book[self.name]
        rows = np.array([line + 1 for line in self.split.iterate_lines()])
        formulas = any(cell.data_type == "f" for each in self.book.worksheets for cell in _list_filled_cells(each))
        last = max(cell.row for cell in _list_filled_cells(sheet))
        if changes.places is None or formulas or sheet.merged_cells.ranges:
            starts = np.full(changes.added, last + 1)
        else:
            starts = np.append(rows, rows[-1] + 1)[changes.places]
        if changes.added:
            self._insert_rows(Insertion(self.name, starts, int(rows[0]), int(rows[-1])))
        if changes.added and starts[-1] > rows[-1] + 1 and (sheet.tables or sheet._charts):
            message = f"the added rows begin at row {last + 1}, below what follows the data, and no range takes them in"
            warn(message, DataWarning)
        return [*(rows + np.searchsorted(starts, rows, "right")).tolist(), *(starts + np.arange(len(starts))).tolist()]

    def _insert_rows(self, insertion: Insertion) -> None:
        for sheet in (self.book[self.name], self.results[self.name]):
            for cell in sorted(_list_filled_cells(sheet), key=lambda cell: -cell.row):
                if shift := insertion.move_row(cell.row) - cell.row:
                    sheet.move_range(cell.coordinate, rows=shift)
                if cell.hyperlink:
                    cell.hyperlink.ref = cell.coordinate
        move_ranges(self.book, insertion)

    def _add_keys(self, place: int, keys: list[str], rows: list[int]) -> None:
        """Label the added rows. Each key copies a cell with that label, or else the type and format of the first."""
        column = self.split.places[place] + 1
        examples = dict(zip(self.table.columns[place].to_pylist()[::-1], rows[: len(self.table)][::-1], strict=True))
        for row, key in zip(rows[len(self.table) :], keys, strict=True):
            cell = self.book[self.name].cell(row, column)
            example = self.results[self.name].cell(examples.get(key, rows[0]), column)
            if example.value is None or isinstance(example.value, str):
                _set_text(cell, key)
            elif key in examples:
                cell.value = example.value
            else:
                cell.value = float(key) if looks_numeric(key) else datetime.fromisoformat(key)
            cell.number_format = example.number_format

    def _fill_cell(self, row: int, column: int, value: float, levels: tuple[str, ...] | None) -> None:
        cell = self.book[self.name].cell(row, column)
        if type(cell).__name__ == "MergedCell":  # it can hold nothing
            return
        if levels is None:
            cell.value = value
        else:
            _set_text(cell, levels[int(value)])

    def _save(self, path: Path) -> None:
        """Save the workbook with the formulas' results, which openpyxl drops, for readers that do not calculate."""
        self.book.calculation.fullCalcOnLoad = True
        draft = io.BytesIO()
        self.book.save(draft)
        sheets = {sheet.path.lstrip("/"): self.results[sheet.title] for sheet in self.book.worksheets}
        with zipfile.ZipFile(draft) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for member in old.namelist():
                content = old.read(member)
                new.writestr(member, _restore_results(content, sheets[member]) if member in sheets else content)


def _list_filled_cells(sheet: Any) -> list[Any]:
    """Return the cells with a value. openpyxl's iterators would make every cell up to the last that has a format."""
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def _set_text(cell: Any, text: str) -> None:
    """Put text in a cell, so that it is never taken for a formula."""
    cell.value = text
    cell.data_type = "s"


def _restore_results(content: bytes, results: Any) -> bytes:
    """Return a sheet's XML with each formula's result, from the sheet `results`."""

    def restore_result(match: re.Match[bytes]) -> bytes:
        cell = results[match[1].decode()]
        value = cell.value
        kind = {"s": "str", "d": "n"}.get(cell.data_type, cell.data_type)
        if value is None:
            value, kind = "", "str"
        elif isinstance(value, date | time | timedelta):
            value = extras.import_extra("openpyxl").utils.datetime.to_excel(value, results.parent.epoch)
        elif isinstance(value, bool):
            value = int(value)
        attributes = re.sub(rb' t="\w+"', b"", match[2]) + f' t="{kind}"'.encode()
        return b'<c r="%b"%b>%b<v>%b</v>' % (match[1], attributes, match[3], escape(str(value)).encode())

    return FORMULA_CELL.sub(restore_result, content)
