"""Which of a table's first rows are titles, names and units. Each rule takes a row and a sample of those below."""

import itertools
import re
from collections.abc import Sequence

from tensorcomp.io.tables.dates import looks_like_date, looks_like_time
from tensorcomp.io.tables.numbers import looks_like_value, looks_missing, looks_numeric

Row = Sequence[str]

MOST_HEADER_ROWS = 5
# Numbers in a first row may label the columns if at least this many rise or fall in turn; with the second, that alone
# is enough.
FEWEST_IN_ORDER, MANY_IN_ORDER = 3, 6


def is_title(cells: Row, width: int) -> bool:
    """A row above the table: one cell of text, or a short row that is mostly text."""
    filled = [cell for cell in cells if cell]
    if len(cells) == width:
        return len(filled) < 2 and not (looks_numeric(filled[0]) or looks_like_date(filled[0]))
    corner = len(cells) == width - 1 and len(filled) == len(cells) > 1
    return not corner and sum(map(looks_numeric, filled)) <= (len(filled) + (len(filled) < width / 2)) // 2


def header_rows(rows: Sequence[Row], declared: bool | None) -> int:
    """How many of the `rows` make the header."""
    if declared is False or not (declared or _is_header(rows[0], rows[1:])):
        return 0
    count = 1
    while count < min(MOST_HEADER_ROWS, len(rows) - 1) and _continues(rows[:count], rows[count], rows[count + 1 :]):
        count += 1
    return count


def names_in(header: Sequence[Row]) -> list[str]:
    """The first row's, joined with as many more as it takes to tell the columns apart. The rest are units."""
    for depth in range(1, len(header) + 1):
        spread = [*map(_spread, header[: depth - 1]), header[depth - 1]]
        names = [" ".join(dict.fromkeys(filter(None, column))) for column in zip(*spread, strict=True)]
        if _tells_apart(names):
            break
    if len(header) > 1 and not any(header[-1][1:]):  # pandas names the index in a row of its own
        names[0] = header[-1][0]
    return names


def _is_header(cells: Row, below: Sequence[Row]) -> bool:
    if not below:
        return not any(map(looks_numeric, cells))
    columns = list(zip(*below, strict=True))
    rules = (
        _has_a_word_above_values,
        _has_dates_above_numbers,
        _names_only_text,
        _has_an_empty_corner,
        _numbers_its_columns,
    )
    return any(rule(cells, columns) for rule in rules)


def _has_a_word_above_values(cells: Row, columns: Sequence[Row]) -> bool:
    """Above numbers, dates or times. A word that comes again in its column is a mark for gaps."""
    words = [place for place, column in enumerate(columns) if _holds_values(column) and _is_word(cells[place])]
    recurring = all(cells[place] in columns[place] for place in words)
    return bool(words) and not recurring


def _has_dates_above_numbers(cells: Row, columns: Sequence[Row]) -> bool:
    pairs = zip(cells, columns, strict=True)
    return any(
        (looks_like_date(top) or looks_like_time(top)) and any(map(looks_numeric, column)) for top, column in pairs
    )


def _names_only_text(cells: Row, columns: Sequence[Row]) -> bool:
    """With no numbers anywhere, a header is a row whose cells do not come again in columns that repeat theirs."""
    if any(map(_holds_values, columns)) or any(map(looks_numeric, cells)):
        return False
    repeating = [
        (top, column) for top, column in zip(cells, columns, strict=True) if 2 * len(set(column)) <= len(column)
    ]
    return bool(repeating) and all(top not in column for top, column in repeating)


def _has_an_empty_corner(cells: Row, columns: Sequence[Row]) -> bool:
    """Above distinct labels, and beside distinct names."""
    corner, *names = cells
    labels = columns[0]
    if corner or not all(labels) or len(set(labels)) < len(labels):
        return False
    used = [name for name, column in zip(names, columns[1:], strict=True) if name or any(column)]
    measured = any(re.search(r"[.,]\d{3}", label) for label in labels)  # then the corner is a gap
    return all(used) and len(set(used)) == len(used) and not measured


def _numbers_its_columns(cells: Row, columns: Sequence[Row]) -> bool:
    """Years, wavelengths or doses: numbers in order after some names, which are unlike the rows below."""
    places = [place for place, cell in enumerate(cells) if looks_numeric(cell)]
    numbers = _in_order([cells[place] for place in places])
    if len(numbers) < 2 or places[0] == 0 or looks_like_date(cells[0]):
        return False
    if any(not cell and any(column) for cell, column in zip(cells[1:], columns[1:], strict=True)):
        return False
    years = all(1800 <= number <= 2200 and number.is_integer() for number in numbers)
    rows = [[columns[place][row] for place in places] for row in range(min(len(columns[0]), 20))]
    alike = 2 * sum(len(_in_order(list(filter(looks_numeric, row)))) >= FEWEST_IN_ORDER for row in rows) > len(rows)
    steps = {round(later - earlier, 6) for earlier, later in itertools.pairwise(numbers)}
    if len(numbers) < FEWEST_IN_ORDER:
        return years and not any(cell.isdecimal() and 1800 <= int(cell) <= 2200 for row in rows for cell in row)
    if alike:
        return years and len(steps) == 1 and not all(cell.isdecimal() for row in rows for cell in row if cell)
    return len(steps) == 1 or len(numbers) >= MANY_IN_ORDER or all(cells[place].isdecimal() for place in places)


def _continues(header: Sequence[Row], cells: Row, below: Sequence[Row]) -> bool:
    """Whether a row of units, or of more names, follows the `header`."""
    columns = list(zip(*below, strict=True))
    above_values = [cell for cell, column in zip(cells, columns, strict=True) if _holds_values(column)]
    if not any(cells[1:]):  # the name of pandas' index
        return len(header) > 1 and _is_word(cells[0]) and (_holds_values(columns[0]) or not _tells_apart(header[0]))
    if set(cells) <= {"", "-"}:  # no column has a unit
        return True
    words = [cell for cell in above_values if _is_word(cell)]
    values = [cell for cell in above_values if not (_is_word(cell) or looks_missing(cell) or cell == "1")]
    if words and not values:
        return not all(cell in column for cell, column in zip(cells, columns, strict=True) if cell in words)
    return not _tells_apart(names_in(header)) and _is_header(cells, below)


def _holds_values(column: Row) -> bool:
    known = {cell for cell in column if not looks_missing(cell)}
    return 2 * sum(not _is_word(cell) for cell in known) >= len(known) > 0


def _is_word(cell: str) -> bool:
    return not (looks_missing(cell) or looks_like_value(cell) or looks_like_date(cell) or looks_like_time(cell))


def _in_order(cells: Row) -> list[float]:
    """The numbers, if they rise or fall in turn."""
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return []
    rising = sorted(set(numbers))
    return numbers if numbers in (rising, rising[::-1]) else []


def _tells_apart(names: Row) -> bool:
    """The corner, and columns after the last name, need none."""
    last = max((place for place, name in enumerate(names) if name), default=0)
    return all(names[1 : last + 1]) and len(set(names[: last + 1])) == last + 1


def _spread(cells: Row) -> list[str]:
    """A name stands for the empty cells after it, as a merged one does."""
    spread = list(cells)
    for place in range(2, len(spread)):
        spread[place] = spread[place] or spread[place - 1]
    return spread
