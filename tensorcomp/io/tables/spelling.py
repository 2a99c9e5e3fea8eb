"""Writing new dates as a column writes its own, and reading dates that are written as numbers."""

import itertools
import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import format_dates, format_label

DATE_NAME = re.compile(r"(?i)date|time|day|stamp|datum|^ts$|^dt$")
# Spreadsheets count days from here. Those from 1954 to 2091 are taken for dates.
SERIAL_EPOCH, SERIALS = np.datetime64("1899-12-30", "us"), (20_000, 70_000)
DAY = 86400e6
# By the number of digits: dates such as 20240301, and the microseconds in a unit of Unix time.
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
UNIX = {10: 10**6, 13: 10**3}
ZONE = re.compile(r"(?<=\d)( ?(?:Z|UTC)|[ ]?([-+])(\d\d):?(\d\d)?)$")
DAYS = [
    *(
        mark.join(order)
        for order in (
            ("%Y", "%m", "%d"),
            ("%d", "%m", "%Y"),
            ("%m", "%d", "%Y"),
            ("%d", "%m", "%y"),
            ("%m", "%d", "%y"),
        )
        for mark in "-/."
    ),
    *(
        "%Y-%m",
        "%d-%b-%Y",
        "%d-%b-%y",
        "%d %b %Y",
        "%d %B %Y",
        "%b %d, %Y",
        "%B %d, %Y",
        "%b %Y",
        "%B %Y",
        "%b-%y",
        "%b-%Y",
    ),
]
CLOCKS = ["%H:%M:%S", "%H:%M", "%H.%M.%S", "%I:%M:%S %p", "%I:%M %p", "%H:%M:%S.%f", "%H:%M:%S.000"]
EXAMPLES = 24


def dates_in_numbers(numbers: ndarray, name: str) -> ndarray | None:
    """For a column that is named like a date: from 20240301, Unix times, or a spreadsheet's serial numbers."""
    if not DATE_NAME.search(name) or not (numbers.min() >= SERIALS[0] and numbers.max() < 1e14):
        return None
    if numbers.max() < SERIALS[1] and re.search("(?i)dat", name):
        return SERIAL_EPOCH + (numbers * DAY / 1e6).round().astype(np.int64) * 10**6
    digits = len(f"{numbers.min():.0f}")
    if (numbers % 1).any() or digits != len(f"{numbers.max():.0f}"):
        return None
    if digits in COMPACT and 19 <= numbers.min() // 10 ** (digits - 2) <= 20:
        try:
            return np.array([datetime.strptime(f"{each:.0f}", COMPACT[digits]) for each in numbers], "datetime64[us]")
        except ValueError:
            return None
    return (numbers.astype(np.int64) * UNIX[digits]).astype("datetime64[us]") if digits in UNIX else None


def as_numbers(moments: ndarray, example: float, its_moment: np.datetime64) -> list[str]:
    """The inverse of `dates_in_numbers`, for a column in which the `example` stands for `its_moment`."""
    moments, digits = moments.astype("datetime64[us]"), len(f"{example:.0f}")
    if example < SERIALS[1]:
        return [format_label(round(each, 8)) for each in ((moments - SERIAL_EPOCH).astype(float) / DAY).tolist()]
    if digits in COMPACT and its_moment.astype("datetime64[us]").item().strftime(COMPACT[digits]) == f"{example:.0f}":
        return [moment.strftime(COMPACT[digits]) for moment in moments.tolist()]
    return list(map(str, (moments.astype(np.int64) // UNIX[digits]).tolist()))


def spelled(moments: ndarray, cells: Sequence[str], their_moments: ndarray) -> list[str]:
    """In the format of the `cells`, whose moments are sorted, and the zone of the one before; or else in ISO 8601."""
    their_moments, moments = their_moments.astype("datetime64[us]"), moments.astype("datetime64[us]")
    shown = np.linspace(0, len(cells) - 1, EXAMPLES).astype(int).tolist()
    examples = [
        (_local(their_moments[place], cells[place]), cells[place].removesuffix(_zone(cells[place]))) for place in shown
    ]
    clocks = ["", *(gap + clock for gap in (" ", "T", ", ") for clock in CLOCKS)]
    for day, clock, padding in itertools.product(DAYS, clocks, ("", "dm", "dmHI", "HI", "d")):
        if all(_written(moment, day + clock, padding) == cell for moment, cell in examples):
            before = [cells[place] for place in (np.searchsorted(their_moments, moments) - 1).clip(min=0).tolist()]
            pairs = zip(moments, before, strict=True)
            return [_written(_local(moment, cell), day + clock, padding) + _zone(cell) for moment, cell in pairs]
    return [label + "Z" * bool(_zone(cells[0])) for label in format_dates(moments)]


def _zone(cell: str) -> str:
    match = ZONE.search(cell) if ":" in cell else None
    return match[1] if match else ""


def _local(moment: np.datetime64, cell: str) -> datetime:
    match = ZONE.search(cell) if ":" in cell else None
    minutes = int(f"{match[2]}1") * (60 * int(match[3]) + int(match[4] or 0)) if match and match[2] else 0
    return (moment + np.timedelta64(minutes, "m")).item()  # type: ignore[return-value]


def _written(moment: datetime, pattern: str, unpadded: str) -> str:
    """The `unpadded` directives lose their leading zeros, which not every strftime can do."""
    for letter in unpadded:
        pattern = pattern.replace(f"%{letter}", str(int(moment.strftime(f"%{letter}"))))
    return moment.strftime(pattern)
