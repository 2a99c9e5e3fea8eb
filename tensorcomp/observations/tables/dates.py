"""Reading dates and times of day as people write them, and writing new dates as a column writes its own."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy import ndarray

from tensorcomp.observations.axes import format_dates, format_label
from tensorcomp.support.advice import format_option

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY = r"\d\d?(st|nd|rd|th|\.)?"
DOTTED = r"([01]?\d|2[0-3])\.([0-5]\d)\.([0-5]\d)"
CLOCK = rf"(?:\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?|{DOTTED})"
# Day and month in either order, and then the year.
EITHER = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d{4}-(0[1-9]|1[0-2])",
    EITHER.pattern.replace(r"\2", "[-/.]"),
    rf"({DAY}[- ]?)?{MONTH},?[- ]?(\d{{4}}|\d\d)",
    rf"{MONTH} {DAY},? \d{{4}}",
)
DATE = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({'|'.join(DAYS)})((t|,? +){CLOCK} ?(z|utc|[-+]\d\d:?(\d\d)?)?)?", re.I
)
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
TIME = re.compile(CLOCK, re.I)
EPOCH = datetime(1970, 1, 1)
DATE_NAME = re.compile(r"(?i)date|time|day|stamp|datum|^ts$|^dt$")
# Spreadsheets count days from here.
SERIAL_EPOCH = np.datetime64("1899-12-30", "us")
# Their counts in this range, from 1954 to 2091, are taken for dates.
SERIALS = (20_000, 70_000)
DAY_MICROSECONDS = 86400e6
# By the number of digits: dates such as 20240301, and the microseconds in a unit of Unix time.
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
UNIX = {10: 10**6, 13: 10**3}
ZONE = re.compile(r"(?<=\d)( ?(?:Z|UTC)|[ ]?([-+])(\d\d):?(\d\d)?)$")
# The formats that are tried for new dates, in this order.
DAY_ORDERS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y")
DAY_FORMATS = [
    *(order.replace("-", mark) for order in DAY_ORDERS for mark in "-/."),
    *("%Y-%m", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %Y", "%B %Y", "%b-%y", "%b-%Y"),
]
CLOCK_FORMATS = ["%H:%M:%S", "%H:%M", "%H.%M.%S", "%I:%M:%S %p", "%I:%M %p", "%H:%M:%S.%f", "%H:%M:%S.000"]
# A format must reproduce this many cells, spread over the column so that they show its padding and its order.
EXAMPLES = 24


def looks_like_date(cell: str) -> bool:
    """Return whether the cell is a date, with or without a time of day."""
    return bool(DATE.fullmatch(cell))


def looks_like_time(cell: str) -> bool:
    """Return whether the cell is a time of day alone."""
    return bool(TIME.fullmatch(cell))


def parse_dates(texts: Sequence[str], day_first: bool | None) -> ndarray | None:
    """Return the cells as datetime64, in UTC where a zone is given; or None unless most look like dates."""
    first = texts[:50]
    has_dotted_hours = any(re.fullmatch(r"\d\d?\.00\.00", cell) for cell in first)
    if has_dotted_hours or sum(map(looks_like_date, first)) <= len(first) / 2:
        return None
    if all(map(ISO_DATE.fullmatch, texts)):
        with suppress(ValueError):  # the slow way says which date is wrong
            return np.array(texts, "datetime64[us]")
    day_first = _is_day_first(texts) if day_first is None else day_first
    return np.array([_parse_date(text, day_first) for text in texts], "datetime64[us]")


def parse_times(cells: Sequence[str]) -> ndarray | None:
    """Return times of day as datetime64 on the first day of 1970, or None unless all the cells are such."""
    if not all(map(TIME.fullmatch, cells)):
        return None
    try:
        texts = [re.sub(f"^{DOTTED}$", r"\1:\2:\3", cell) for cell in cells]
        return np.array([_parse_datetime(text) for text in texts], "datetime64[us]")
    except (ValueError, OverflowError):  # such as 24:00, or minutes and seconds
        return None


def _is_day_first(texts: Sequence[str]) -> bool:
    """Return whether the dates have the day before the month. Raise if that matters and nothing tells."""
    found = [(match[0], int(match[1]), match[2], int(match[3])) for text in texts if (match := EITHER.match(text))]
    if any(first > 12 for _, first, _, _ in found):
        return True
    if any(second > 12 for *_, second in found):
        return False
    for text, first, mark, second in found:
        if first != second and mark != ".":  # no country writes the month first between points
            advice = f"{format_option('day_first', True)} or {format_option('day_first', False)}"
            raise ValueError(f'"{text}" may have the day or the month first. Pass {advice}')
    return True


def _parse_date(text: str, day_first: bool) -> datetime:
    """Return one cell's date and time, in UTC if it has a zone. Raise if it is not written as the others are."""
    if not looks_like_date(text):
        raise ValueError(f'"{text}" is not a date, as the others are')
    either = EITHER.match(text)
    if either and int(either[3 if day_first else 1]) > 12:
        raise ValueError(f'"{text}" does not have the {"day" if day_first else "month"} first, as the others have')
    # In Jan-24, the number is the year.
    spelled = re.sub(rf"^({MONTH})[- ]?(\d\d)$", r"1 \1 \3", text, flags=re.I)
    try:
        moment = _parse_datetime(re.sub(rf"(?<=[ T]){DOTTED}$", r"\1:\2:\3", spelled), bool(either) and day_first)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise ValueError(f'"{text}" is not a date in the calendar') from None


def _parse_datetime(text: str, day_first: bool = False) -> datetime:
    """Parse a date or a time with dateutil, but take 24:00 for the end of the day."""
    from dateutil import parser

    text, late = re.subn(r"(?<=[ T])24(?=:00(:00)?$)", "00", text)
    return parser.parse(text, default=EPOCH, dayfirst=day_first) + timedelta(days=late)


def decode_numeric_dates(numbers: ndarray, name: str) -> ndarray | None:
    """Return the dates that numbers stand for, or None. The column's `name` must be like a date's.

    The numbers may be such as 20240301, Unix times, or a spreadsheet's serial numbers.
    """
    if not DATE_NAME.search(name) or not (numbers.min() >= SERIALS[0] and numbers.max() < 1e14):
        return None
    if numbers.max() < SERIALS[1] and re.search("(?i)dat", name):
        return SERIAL_EPOCH + (numbers * DAY_MICROSECONDS / 1e6).round().astype(np.int64) * 10**6
    digits = len(f"{numbers.min():.0f}")
    if (numbers % 1).any() or digits != len(f"{numbers.max():.0f}"):
        return None
    if digits in COMPACT and 19 <= numbers.min() // 10 ** (digits - 2) <= 20:
        try:
            return np.array([datetime.strptime(f"{each:.0f}", COMPACT[digits]) for each in numbers], "datetime64[us]")
        except ValueError:
            return None
    return (numbers.astype(np.int64) * UNIX[digits]).astype("datetime64[us]") if digits in UNIX else None


def encode_numeric_dates(moments: ndarray, example: float, its_moment: np.datetime64) -> list[str]:
    """Invert `decode_numeric_dates`, for a column in which the `example` stands for `its_moment`."""
    moments = moments.astype("datetime64[us]")
    digits = len(f"{example:.0f}")
    if example < SERIALS[1]:
        days = (moments - SERIAL_EPOCH).astype(float) / DAY_MICROSECONDS
        return [format_label(round(each, 8)) for each in days.tolist()]
    if digits in COMPACT and its_moment.astype("datetime64[us]").item().strftime(COMPACT[digits]) == f"{example:.0f}":
        return [moment.strftime(COMPACT[digits]) for moment in moments.tolist()]
    return list(map(str, (moments.astype(np.int64) // UNIX[digits]).tolist()))


def format_dates_like(moments: ndarray, cells: Sequence[str], their_moments: ndarray) -> list[str]:
    """Write the `moments` in the format of the `cells`, or in ISO 8601 if that is not known.

    The cells stand for `their_moments`, which are sorted. Each new date gets the zone of the cell before it.
    """
    their_moments, moments = their_moments.astype("datetime64[us]"), moments.astype("datetime64[us]")
    shown = np.linspace(0, len(cells) - 1, EXAMPLES).astype(int).tolist()
    examples = [
        (_to_local_time(their_moments[at], cells[at]), cells[at].removesuffix(_find_zone(cells[at]))) for at in shown
    ]
    clocks = ["", *(gap + clock for gap in (" ", "T", ", ") for clock in CLOCK_FORMATS)]
    for day, clock, padding in itertools.product(DAY_FORMATS, clocks, ("", "dm", "dmHI", "HI", "d")):
        pattern = day + clock
        if all(_format_moment(moment, pattern, padding) == cell for moment, cell in examples):
            before = [cells[place] for place in (np.searchsorted(their_moments, moments) - 1).clip(min=0).tolist()]
            pairs = zip(moments, before, strict=True)
            return [_format_moment(_to_local_time(at, cell), pattern, padding) + _find_zone(cell) for at, cell in pairs]
    zone = "Z" if _find_zone(cells[0]) else ""
    return [label + zone for label in format_dates(moments)]


def _find_zone(cell: str) -> str:
    """Return the time zone at the end of a cell as it is written, or an empty string."""
    match = ZONE.search(cell) if ":" in cell else None
    return match[1] if match else ""


def _to_local_time(moment: np.datetime64, cell: str) -> datetime:
    """Return a moment in UTC as the clocks show it in the zone of the `cell`."""
    match = ZONE.search(cell) if ":" in cell else None
    minutes = int(f"{match[2]}1") * (60 * int(match[3]) + int(match[4] or 0)) if match and match[2] else 0
    return (moment + np.timedelta64(minutes, "m")).item()  # type: ignore[return-value]


def _format_moment(moment: datetime, pattern: str, unpadded: str) -> str:
    """Format a moment. The `unpadded` directives lose their leading zeros, which not every strftime can do."""
    for letter in unpadded:
        pattern = pattern.replace(f"%{letter}", str(int(moment.strftime(f"%{letter}"))))
    return moment.strftime(pattern)
