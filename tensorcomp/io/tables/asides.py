"""Rows of a table that are not data: empty rows, comments, footnotes, totals and repeated headers."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.tables.dates import looks_like_date
from tensorcomp.io.tables.numbers import looks_like_value, looks_missing, looks_numeric

SPREADSHEET_ERROR = "^#(N/A|[A-Z/0]+[!?]|##+$)"
FOOTNOTE = re.compile(r"(?i)(data )?(sources?|notes?|quelle|fuente|copyright|last updated?)\b|[*\u2020\u00a9]|\(\w\) ")
TOTAL = r"(?i)^((grand|sub)[ -]?)?(totals?|totale|sum|summe|gesamt|insgesamt)\b:?( [^ ]+){0,2}$|^[^ ]+ total$"
SUMMARY = re.compile(r"(?i)(mean|average|avg|median|std|sd|min|max|minimum|maximum|count|all)[.:]?")
# A text without any of these has no total.
TOTAL_HINTS = (b"otal", b"OTAL", b"Sum", b"SUM", b"\nsum", b"esamt", b"ESAMT")
# Totals in more than this share of the rows are a category of their own.
MOST_TOTALS = 0.3
# So many last rows may be footnotes or summaries.
LAST_ROWS = 50


def is_comment(cells: Sequence[str], width: int | None, delimiter: str) -> bool:
    """A row such as "# of orders,12,15" is data, if it has the table's `width`."""
    if not cells[0].startswith(("#", "```")) or re.match(SPREADSHEET_ERROR, cells[0]):
        return False
    if delimiter == " " or len(cells) == 1 or (width is not None and len(cells) != width):
        return True
    if not any(cells[1:]):
        return not re.fullmatch(r"#\w+", cells[0])
    return not any(looks_like_value(cell) for cell in cells[1:]) and not re.fullmatch(r"#\w*", cells[0])


def is_remark(cells: Sequence[str]) -> bool:
    """Of a row that has not the table's width: whether it is plainly not a row of data that lost some cells."""
    filled = [cell for cell in cells if cell]
    if not filled or FOOTNOTE.match(filled[0]) or (filled[0].startswith(("#", "```"))):
        return True
    return not any(looks_like_value(cell) or looks_like_date(cell) or looks_missing(cell) for cell in filled)


def asides_in(
    columns: Sequence[pa.ChunkedArray], header: Sequence[str] | None, text: bytes, delimiter: str
) -> dict[str, ndarray]:
    """The numbers of the rows of each kind. A rule is skipped if the `text` shows no need for it."""
    found = {"empty": _matching(columns, [""] * len(columns))}
    if b"#" in text or b"`" in text:
        suspects = _marked(pc.match_substring_regex(columns[0], "^(#|```)"))
        pairs = zip(suspects, _rows(columns, suspects), strict=True)
        found["comment"] = np.array([row for row, cells in pairs if is_comment(cells, None, delimiter)], int)
    if header is not None:
        found["repeated header"] = _matching(columns, header)
    if any(hint in text for hint in TOTAL_HINTS):
        totals = np.unique(np.concatenate([_marked(pc.match_substring_regex(each, TOTAL)) for each in columns[:3]]))
        if len(totals) <= max(MOST_TOTALS * len(columns[0]), 1):
            found["total"] = totals
    found["footnote"] = _last_remarks(columns, set(np.concatenate(list(found.values())).tolist()))
    return {kind: rows for kind, rows in found.items() if len(rows)}


def _last_remarks(columns: Sequence[pa.ChunkedArray], known: set[int]) -> ndarray:
    """From the end up: sentences alone in their rows, and means or the like under other labels."""
    count = len(columns[0])
    rows = np.arange(max(count - LAST_ROWS, 1), count)
    labels = columns[0][:LAST_ROWS].to_pylist()
    usual = labels[: max(len(labels) // 2, 1)]
    words = max(len(label.split()) for label in usual)
    valued = all(looks_numeric(label) or looks_like_date(label) for label in usual if label)
    found = []
    for row, (first, *rest) in zip(rows[::-1].tolist(), _rows(columns, rows)[::-1], strict=True):
        odd = valued and not (looks_numeric(first) or looks_like_date(first) or first.startswith("#"))
        sentence = bool(FOOTNOTE.match(first)) or len(first.split()) > words + 2 or odd
        summary = SUMMARY.fullmatch(first) and pc.sum(pc.equal(columns[0], first)).as_py() == 1
        if row not in known and ((sentence and not any(rest)) or (summary and not any(map(SUMMARY.fullmatch, usual)))):
            found.append(row)
        elif row not in known:
            break
    return np.array(found[::-1], int)


def _matching(columns: Sequence[pa.ChunkedArray], cells: Sequence[str]) -> ndarray:
    equal = pc.equal(columns[0], cells[0])
    for column, cell in zip(columns[1:], cells[1:], strict=True):
        if not pc.any(equal).as_py():
            break
        equal = pc.and_(equal, pc.equal(column, cell))
    return _marked(equal)


def _marked(marks: pa.ChunkedArray) -> ndarray:
    return np.flatnonzero(np.asarray(marks)) if pc.any(marks).as_py() else np.zeros(0, int)


def _rows(columns: Sequence[pa.ChunkedArray], rows: ndarray) -> list[tuple[str, ...]]:
    if len(rows) == 0:
        return []
    first = int(rows[0])
    return list(zip(*(column[first:].take(rows - first).to_pylist() for column in columns), strict=True))
