"""Completing a sheet in a copy of its workbook."""

import io
import re
import zipfile
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from tensorcomp.io.tables.delimited import Split
from tensorcomp.io.tables.numbers import looks_numeric
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.support import extras

# A formula as openpyxl writes it, with no result.
FORMULA_CELL = re.compile(rb'<c r="([A-Z]+\d+)"([^>]*)>(<f[^>]*?(?:/>|>[^<]*</f>))<v(?: ?/>|></v>)')


@dataclass(frozen=True)
class Workbook:
    """`results` is the same workbook, with the formulas' saved results in their place."""

    book: Any
    results: Any
    name: str
    split: Split
    table: Table

    def write(self, path: Path, changes: Changes) -> None:
        sheet = self.book[self.name]
        width = max(cell.column for cell in cells_in(sheet))
        rows = self._rows(changes)
        for place, cells in changes.keys.items():
            self._add_keys(place, cells.to_pylist(), rows)
        for place, values in changes.values.items():
            for row in np.flatnonzero(~np.isnan(values)).tolist():
                self._fill(rows[row], self.split.places[place] + 1, values[row].item(), changes.levels.get(place))
        for column, (name, values) in enumerate(changes.extra.items(), width + 1):
            if self.table.header:
                set_text(sheet.cell(self.split.top_line + 1, column), name)
            for row in np.flatnonzero(~np.isnan(values)).tolist():
                self._fill(rows[row], column, values[row].item(), None)
        self._save(path)

    def _rows(self, changes: Changes) -> list[int]:
        """Of the table, and then of the added rows. Those go at the end if moving cells would break anything."""
        sheet, rows = self.book[self.name], np.array([line + 1 for line in self.split.lines()])
        formulas = any(cell.data_type == "f" for each in self.book.worksheets for cell in cells_in(each))
        last = max(cell.row for cell in cells_in(sheet))
        if changes.places is None or formulas or sheet.merged_cells.ranges:
            return [*rows.tolist(), *range(last + 1, last + 1 + changes.added)]
        starts = np.append(rows, rows[-1] + 1)[changes.places]
        for each in (sheet, self.results[self.name]):
            for cell in sorted(cells_in(each), key=lambda cell: -cell.row):
                if shift := int(np.searchsorted(starts, cell.row, "right")):
                    each.move_range(cell.coordinate, rows=shift)
        return [*(rows + np.searchsorted(starts, rows, "right")).tolist(), *(starts + np.arange(len(starts))).tolist()]

    def _add_keys(self, place: int, keys: list[str], rows: list[int]) -> None:
        """Each is a copy of a cell with that label, or else of the type and format of the first."""
        column, results = self.split.places[place] + 1, self.results[self.name]
        examples = dict(zip(self.table.columns[place].to_pylist()[::-1], rows[: len(self.table)][::-1], strict=True))
        for row, key in zip(rows[len(self.table) :], keys, strict=True):
            cell, example = self.book[self.name].cell(row, column), results.cell(examples.get(key, rows[0]), column)
            if example.value is None or isinstance(example.value, str):
                set_text(cell, key)
            elif key in examples:
                cell.value = example.value
            else:
                cell.value = float(key) if looks_numeric(key) else datetime.fromisoformat(key)
            cell.number_format = example.number_format

    def _fill(self, row: int, column: int, value: float, levels: tuple[str, ...] | None) -> None:
        cell = self.book[self.name].cell(row, column)
        if type(cell).__name__ == "MergedCell":  # it can hold nothing
            return
        if levels is None:
            cell.value = value
        else:
            set_text(cell, levels[int(value)])

    def _save(self, path: Path) -> None:
        """openpyxl drops the formulas' results, so they are put back, for readers that do not calculate."""
        self.book.calculation.fullCalcOnLoad = True
        draft = io.BytesIO()
        self.book.save(draft)
        sheets = {sheet.path.lstrip("/"): self.results[sheet.title] for sheet in self.book.worksheets}
        with zipfile.ZipFile(draft) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for member in old.namelist():
                content = old.read(member)
                new.writestr(member, _with_results(content, sheets[member]) if member in sheets else content)


def cells_in(sheet: Any) -> list[Any]:
    """Those with a value. openpyxl's own iterators would make every cell up to the last that has a format."""
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def set_text(cell: Any, text: str) -> None:
    """Never a formula."""
    cell.value = text
    cell.data_type = "s"


def _with_results(content: bytes, results: Any) -> bytes:
    def restored(match: re.Match[bytes]) -> bytes:
        cell = results[match[1].decode()]
        value, kind = cell.value, {"s": "str", "d": "n"}.get(cell.data_type, cell.data_type)
        if isinstance(value, date | time | timedelta):
            value = extras.import_extra("openpyxl").utils.datetime.to_excel(value, results.parent.epoch)
        text = "" if value is None else escape(str(int(value) if isinstance(value, bool) else value))
        attributes = re.sub(rb' t="\w+"', b"", match[2]) + f' t="{"str" if value is None else kind}"'.encode()
        return b'<c r="%b"%b>%b<v>%b</v>' % (match[1], attributes, match[3], text.encode())

    return FORMULA_CELL.sub(restored, content)
