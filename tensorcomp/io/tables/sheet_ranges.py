"""Keeping a workbook's tables, charts, filters and names on their cells when rows are added to a sheet."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

# A cell or a block of cells, with the name of its sheet if it has one, as in 'Raw data'!$B$2:$B$9.
REFERENCE = re.compile(r"(?:('(?:[^']|'')+'|[\w.]+)!)?(\$?[A-Z]{1,3}\$?)(\d+)(?::(\$?[A-Z]{1,3}\$?)(\d+))?\b")
# The parts of a chart's series that may refer to cells, and the kinds of reference with the cache of each.
SERIES_PARTS = ("tx", "cat", "val", "xVal", "yVal", "bubbleSize")
CACHES = {"numRef": "numCache", "strRef": "strCache", "multiLvlStrRef": "multiLvlStrCache"}


@dataclass(frozen=True)
class Insertion:
    """New rows in the sheet `name`. Each goes before the row that had its number in `starts`, which rise.

    `first` and `last` are the rows of data that the sheet had.
    """

    name: str
    starts: ndarray
    first: int
    last: int

    def move_row(self, row: int) -> int:
        """Return the number that a row has after the insertion."""
        return row + int(np.searchsorted(self.starts, row, "right"))

    def move_references(self, text: str) -> str:
        """Return the text with its references to the sheet moved. A range that ended with the data still does."""

        def move_reference(match: re.Match[str]) -> str:
            sheet, left, top, right, bottom = match.groups()
            if sheet and sheet.removeprefix("'").removesuffix("'").replace("''", "'") != self.name:
                return match[0]
            start = f"{sheet}!{left}" if sheet else left
            if right is None:
                return f"{start}{self.move_row(int(top))}"
            new_top, new_bottom = self.move_row(int(top)), self.move_row(int(bottom))
            if int(top) <= self.first and int(bottom) == self.last:
                new_bottom = self.move_row(self.last + 1) - 1
            return f"{start}{new_top}:{right}{new_bottom}"

        return REFERENCE.sub(move_reference, text)


def move_ranges(book: Any, insertion: Insertion) -> None:
    """Move and extend every range of the workbook that the new rows fall into or follow."""
    sheet = book[insertion.name]
    for table in sheet.tables.values():
        table.ref = insertion.move_references(table.ref)
    for each in (sheet.auto_filter, *(table.autoFilter for table in sheet.tables.values())):
        if each is not None and each.ref:
            each.ref = insertion.move_references(each.ref)
    for rule in sheet.data_validations.dataValidation:
        rule.sqref = insertion.move_references(str(rule.sqref))
    formats, sheet.conditional_formatting = sheet.conditional_formatting, type(sheet.conditional_formatting)()
    for each in formats:
        for rule in each.rules:
            sheet.conditional_formatting.add(insertion.move_references(str(each.sqref)), rule)
    for owner in (book, *book.worksheets):
        for name in owner.defined_names.values():
            if "!" in name.attr_text and '"' not in name.attr_text:
                name.attr_text = insertion.move_references(name.attr_text)
    for reference, cache in _iterate_chart_references(book):
        moved = insertion.move_references(reference.f)
        if moved != reference.f:
            reference.f = moved
            setattr(reference, cache, None)  # it holds the old cells' values


def _iterate_chart_references(book: Any) -> Iterator[tuple[Any, str]]:
    """Yield each reference of a chart's series to cells, and the name of its cache."""
    charts = [chart for sheet in (*book.worksheets, *book.chartsheets) for chart in sheet._charts]
    layers = {id(layer): layer for chart in charts for layer in chart._charts}
    parts = [getattr(each, name, None) for layer in layers.values() for each in layer.ser for name in SERIES_PARTS]
    for part in parts:
        for kind, cache in CACHES.items():
            reference = getattr(part, kind, None)
            if reference is not None and reference.f:
                yield reference, cache
