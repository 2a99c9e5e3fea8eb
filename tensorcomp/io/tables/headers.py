"""Telling which rows of a table are not data: titles, headers, units, comments, totals and footnotes.

Each rule for a header takes a row, and a sample of the rows or columns below it.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.tables.numbers import looks_like_value, looks_missing, looks_numeric
from tensorcomp.observations.tables.dates import looks_like_date, looks_like_time

Row = Sequence[str]

# Names and units take no more rows than this.
MOST_HEADER_ROWS = 5
# Numbers in a first row may label the columns if at least this many rise or fall in turn. Any two do.
FEWEST_IN_ORDER = 3
# This many are seldom in order by chance, so that alone is enough.
MANY_IN_ORDER = 6
SPREADSHEET_ERROR = "^#(N/A|[A-Z/0]+[!?]|##+$)"
FOOTNOTE = re.compile(r"(?i)(data )?(sources?|notes?|quelle|fuente|copyright|last updated?)\b|[*\u2020\u00a9]|\(\w\) ")
TOTAL = r"(?i)^((grand|sub)[ -]?)?(totals?|totale|sum|summe|gesamt|insgesamt)\b:?( [^ ]+){0,2}$|^[^ ]+ total$"
SUMMARY = re.compile(r"(?i)(mean|average|avg|median|std|sd|min|max|minimum|maximum|count|all)[.:]?")
# A text without any of these has no total.
TOTAL_HINTS = (b"otal", b"OTAL", b"Sum", b"SUM", b"\nsum", b"esamt", b"ESAMT")
# Totals in more than this share of the rows are a category of their own.
MOST_TOTALS = 0.3
# Only this many last rows are searched for footnotes and summaries, which keeps the search quick.
LAST_ROWS = 50


def is_title(cells: Row, width: int) -> bool:
    """Return whether a row above the table is a title: one cell of text, or a short row that is mostly text."""
    filled = [cell for cell in cells if cell]
    if len(cells) == width:
        return len(filled) < 2 and not (looks_numeric(filled[0]) or looks_like_date(filled[0]))
    corner = len(cells) == width - 1 and len(filled) == len(cells) > 1
    most_numbers = (len(filled) + 1) // 2 if len(filled) < width / 2 else len(filled) // 2
    return not corner and sum(map(looks_numeric, filled)) <= most_numbers


def count_header_rows(rows: Sequence[Row], declared: bool | None) -> int:
    """Return how many of the `rows` make the header. `declared` is the user's word on whether there is one."""
    if declared is False or not (declared or _is_header(rows[0], rows[1:])):
        return 0
    count = 1
    limit = min(MOST_HEADER_ROWS, len(rows) - 1)
    while count < limit and _continues_header(rows[:count], rows[count], rows[count + 1 :]):
        count += 1
    return count


def join_header_rows(header: Sequence[Row]) -> list[str]:
    """Return the names of the columns.

    They are the first row's, joined with as many more rows as it takes to tell the columns apart. The other rows are
    units.
    """
    for depth in range(1, len(header) + 1):
        spread = [*map(_spread_names, header[: depth - 1]), header[depth - 1]]
        names = [" ".join(dict.fromkeys(filter(None, column))) for column in zip(*spread, strict=True)]
        if _are_distinct_names(names):
            break
    if len(header) > 1 and not any(header[-1][1:]):  # pandas names the index in a row of its own
        names[0] = header[-1][0]
    return names


def is_plain_header(cells: Row, below: Sequence[Row]) -> bool:
    """Return whether a row is a header, and could not be a row of data with a faulty cell."""
    columns = list(zip(*below, strict=True))
    if not below or all(_is_word(cell) or not cell for cell in cells):
        return _is_header(cells, below)
    return _has_dates_above_numbers(cells, columns) or _has_numeric_names(cells, columns)


def _is_header(cells: Row, below: Sequence[Row]) -> bool:
    if not below:
        return not any(map(looks_numeric, cells))
    columns = list(zip(*below, strict=True))
    rules = (
        _has_a_word_above_values,
        _has_dates_above_numbers,
        _is_header_above_text,
        _has_an_empty_corner,
        _has_numeric_names,
    )
    return any(rule(cells, columns) for rule in rules)


def _has_a_word_above_values(cells: Row, columns: Sequence[Row]) -> bool:
    """Return whether a word stands above numbers, dates or times. One that recurs in its column marks gaps."""
    words = [place for place, column in enumerate(columns) if _holds_values(column) and _is_word(cells[place])]
    recurring = all(cells[place] in columns[place] for place in words)
    return bool(words) and not recurring


def _has_dates_above_numbers(cells: Row, columns: Sequence[Row]) -> bool:
    pairs = zip(cells, columns, strict=True)
    return any(
        (looks_like_date(top) or looks_like_time(top)) and any(map(looks_numeric, column)) for top, column in pairs
    )


def _is_header_above_text(cells: Row, columns: Sequence[Row]) -> bool:
    """Return whether a table has no numbers, and the row's cells do not recur in the columns that repeat theirs."""
    if any(map(_holds_values, columns)) or any(map(looks_numeric, cells)):
        return False
    pairs = zip(cells, columns, strict=True)
    repeating = [(top, column) for top, column in pairs if 2 * len(set(column)) <= len(column)]
    return bool(repeating) and all(top not in column for top, column in repeating)


def _has_an_empty_corner(cells: Row, columns: Sequence[Row]) -> bool:
    """Return whether the first cell is empty, above distinct labels and beside distinct names."""
    corner, *names = cells
    labels = columns[0]
    if corner or not all(labels) or len(set(labels)) < len(labels):
        return False
    used = [name for name, column in zip(names, columns[1:], strict=True) if name or any(column)]
    measured = any(re.search(r"[.,]\d{3}", label) for label in labels)  # then the corner is a gap
    return all(used) and len(set(used)) == len(used) and not measured


def _has_numeric_names(cells: Row, columns: Sequence[Row]) -> bool:
    """Return whether the row has years, wavelengths or doses: numbers in order after names, unlike those below."""
    places = [place for place, cell in enumerate(cells) if looks_numeric(cell)]
    numbers = _parse_monotonic([cells[place] for place in places])
    if len(numbers) < 2 or places[0] == 0 or looks_like_date(cells[0]):
        return False
    if any(not cell and any(column) for cell, column in zip(cells[1:], columns[1:], strict=True)):
        return False
    years = all(1800 <= number <= 2200 and number.is_integer() for number in numbers)
    rows = [[columns[place][row] for place in places] for row in range(min(len(columns[0]), 20))]
    ordered = sum(len(_parse_monotonic(list(filter(looks_numeric, row)))) >= FEWEST_IN_ORDER for row in rows)
    steps = {round(later - earlier, 6) for earlier, later in itertools.pairwise(numbers)}
    if len(numbers) < FEWEST_IN_ORDER:
        return years and not any(cell.isdecimal() and 1800 <= int(cell) <= 2200 for row in rows for cell in row)
    if 2 * ordered > len(rows):  # the rows below are in order too
        return years and len(steps) == 1 and not all(cell.isdecimal() for row in rows for cell in row if cell)
    return len(steps) == 1 or len(numbers) >= MANY_IN_ORDER or all(cells[place].isdecimal() for place in places)


def _continues_header(header: Sequence[Row], cells: Row, below: Sequence[Row]) -> bool:
    """Return whether the row after the `header` holds units or more names."""
    columns = list(zip(*below, strict=True))
    above_values = [cell for cell, column in zip(cells, columns, strict=True) if _holds_values(column)]
    if not any(cells[1:]):  # the name of pandas' index
        has_index = _holds_values(columns[0]) or not _are_distinct_names(header[0])
        return len(header) > 1 and _is_word(cells[0]) and has_index
    if set(cells) <= {"", "-"}:  # no column has a unit
        return True
    words = [cell for cell in above_values if _is_word(cell)]
    values = [cell for cell in above_values if not (_is_word(cell) or looks_missing(cell) or cell == "1")]
    if words and not values:
        return not all(cell in column for cell, column in zip(cells, columns, strict=True) if cell in words)
    return not _are_distinct_names(join_header_rows(header)) and _is_header(cells, below)


def _holds_values(column: Row) -> bool:
    """Return whether at least half of a column's distinct cells, apart from gaps, are numbers, dates or times."""
    known = {cell for cell in column if not looks_missing(cell)}
    return 2 * sum(not _is_word(cell) for cell in known) >= len(known) > 0


def _is_word(cell: str) -> bool:
    return not (looks_missing(cell) or looks_like_value(cell) or looks_like_date(cell) or looks_like_time(cell))


def _parse_monotonic(cells: Row) -> list[float]:
    """Return the cells' numbers if they strictly rise or fall, and otherwise an empty list."""
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return []
    rising = sorted(set(numbers))
    return numbers if numbers in (rising, rising[::-1]) else []


def _are_distinct_names(names: Row) -> bool:
    """Return whether each column has a name of its own. The corner, and columns after the last name, need none."""
    last = max((place for place, name in enumerate(names) if name), default=0)
    return all(names[1 : last + 1]) and len(set(names[: last + 1])) == last + 1


def _spread_names(cells: Row) -> list[str]:
    """Copy each name into the empty cells after it, since it stands for them as a merged cell does."""
    spread = list(cells)
    for place in range(2, len(spread)):
        spread[place] = spread[place] or spread[place - 1]
    return spread


def is_comment(cells: Sequence[str], width: int | None, delimiter: str) -> bool:
    """Return whether a row is a comment. One such as "# of orders,12,15" is data, if it has the table's `width`."""
    if not cells[0].startswith(("#", "```")) or re.match(SPREADSHEET_ERROR, cells[0]):
        return False
    if delimiter == " " or len(cells) == 1 or (width is not None and len(cells) != width):
        return True
    if not any(cells[1:]):
        return not re.fullmatch(r"#\w+", cells[0])
    return not any(looks_like_value(cell) for cell in cells[1:]) and not re.fullmatch(r"#\w*", cells[0])


def is_remark(cells: Sequence[str]) -> bool:
    """Return whether a row that lacks the table's width is plainly a remark, and not data that lost some cells."""
    filled = [cell for cell in cells if cell]
    if not filled or FOOTNOTE.match(filled[0]) or filled[0].startswith(("#", "```")):
        return True
    return not any(looks_like_value(cell) or looks_like_date(cell) or looks_missing(cell) for cell in filled)


def find_non_data_rows(
    columns: Sequence[pa.ChunkedArray], header: Sequence[str] | None, text: bytes, delimiter: str
) -> dict[str, ndarray]:
    """Return the numbers of the empty rows, comments, repeated headers, totals and footnotes, by their kind.

    A rule is skipped if the `text` shows no need for it.
    """
    found = {"empty": _find_equal_rows(columns, [""] * len(columns))}
    if b"#" in text or b"`" in text:
        suspects = _find_true_rows(pc.match_substring_regex(columns[0], "^(#|```)"))
        pairs = zip(suspects, _take_rows(columns, suspects), strict=True)
        found["comment"] = np.array([row for row, cells in pairs if is_comment(cells, None, delimiter)], int)
    if header is not None:
        found["repeated header"] = _find_equal_rows(columns, header)
    if any(hint in text for hint in TOTAL_HINTS):
        matches = [_find_true_rows(pc.match_substring_regex(each, TOTAL)) for each in columns[:3]]
        totals = np.unique(np.concatenate(matches))
        if len(totals) <= max(MOST_TOTALS * len(columns[0]), 1):
            found["total"] = totals
    found["footnote"] = _find_footnotes(columns, set(np.concatenate(list(found.values())).tolist()))
    return {kind: rows for kind, rows in found.items() if len(rows)}


def _find_footnotes(columns: Sequence[pa.ChunkedArray], known: set[int]) -> ndarray:
    """Return the last rows that are sentences alone in their rows, or means and the like under other labels.

    The search goes from the end up to the first row of data, and passes over the `known` rows.
    """
    count = len(columns[0])
    rows = np.arange(max(count - LAST_ROWS, 1), count)
    labels = columns[0][:LAST_ROWS].to_pylist()
    usual = labels[: max(len(labels) // 2, 1)]
    words = max(len(label.split()) for label in usual)
    valued = all(looks_numeric(label) or looks_like_date(label) for label in usual if label)
    found = []
    for row, (first, *rest) in zip(rows[::-1].tolist(), _take_rows(columns, rows)[::-1], strict=True):
        if row in known:
            continue
        odd = valued and not (looks_numeric(first) or looks_like_date(first) or first.startswith("#"))
        sentence = bool(FOOTNOTE.match(first)) or len(first.split()) > words + 2 or odd
        summary = SUMMARY.fullmatch(first) and pc.sum(pc.equal(columns[0], first)).as_py() == 1
        if (sentence and not any(rest)) or (summary and not any(map(SUMMARY.fullmatch, usual))):
            found.append(row)
        else:
            break
    return np.array(found[::-1], int)


def _find_equal_rows(columns: Sequence[pa.ChunkedArray], cells: Sequence[str]) -> ndarray:
    equal = pc.equal(columns[0], cells[0])
    for column, cell in zip(columns[1:], cells[1:], strict=True):
        if not pc.any(equal).as_py():
            break
        equal = pc.and_(equal, pc.equal(column, cell))
    return _find_true_rows(equal)


def _find_true_rows(marks: pa.ChunkedArray) -> ndarray:
    return np.flatnonzero(np.asarray(marks)) if pc.any(marks).as_py() else np.zeros(0, int)


def _take_rows(columns: Sequence[pa.ChunkedArray], rows: ndarray) -> list[tuple[str, ...]]:
    if len(rows) == 0:
        return []
    first = int(rows[0])
    return list(zip(*(column[first:].take(rows - first).to_pylist() for column in columns), strict=True))
