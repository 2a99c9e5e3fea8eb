"""Dates and times of day as people write them."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
from dateutil import parser
from numpy import ndarray

from tensorcomp.io.advice import option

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
TIME = re.compile(CLOCK, re.I)
EPOCH = datetime(1970, 1, 1)


def looks_like_date(cell: str) -> bool:
    return bool(DATE.fullmatch(cell))


def looks_like_time(cell: str) -> bool:
    return bool(TIME.fullmatch(cell))


def parse_dates(cells: pa.Array, day_first: bool | None) -> ndarray | None:
    """As datetime64, in UTC where a zone is given; or None unless most cells look like dates."""
    first = cells[:50].to_pylist()
    if sum(map(looks_like_date, first)) <= len(first) / 2 or any(
        re.fullmatch(r"\d\d?\.00\.00", cell) for cell in first
    ):
        return None
    try:
        return np.asarray(cells.cast(pa.timestamp("us")))
    except pa.ArrowInvalid:
        texts = cells.to_pylist()
    day_first = _day_first(texts) if day_first is None else day_first
    return np.array([_moment(text, day_first) for text in texts], "datetime64[us]")


def parse_times(cells: pa.Array) -> ndarray | None:
    """Times of day on the first day of 1970, or None unless all cells are such."""
    if not all(TIME.fullmatch(cell.as_py()) for cell in cells):
        return None
    try:
        return np.array(
            [_parsed(re.sub(f"^{DOTTED}$", r"\1:\2:\3", cell)) for cell in cells.to_pylist()], "datetime64[us]"
        )
    except (ValueError, OverflowError):  # such as 24:00, or minutes and seconds
        return None


def _day_first(texts: list[str]) -> bool:
    found = [(match[0], int(match[1]), match[2], int(match[3])) for text in texts if (match := EITHER.match(text))]
    if any(first > 12 for _, first, _, _ in found):
        return True
    if any(second > 12 for *_, second in found):
        return False
    for text, first, mark, second in found:
        if first != second and mark != ".":  # no country writes the month first between points
            advice = f"{option('day_first', True)} or {option('day_first', False)}"
            raise ValueError(f'"{text}" may have the day or the month first. Pass {advice}')
    return True


def _moment(text: str, day_first: bool) -> datetime:
    if not looks_like_date(text):
        raise ValueError(f'"{text}" is not a date, as the others are')
    either = EITHER.match(text)
    if either and int(either[3 if day_first else 1]) > 12:
        raise ValueError(f'"{text}" does not have the {"day" if day_first else "month"} first, as the others have')
    # In Jan-24, the number is the year.
    spelled = re.sub(rf"^({MONTH})[- ]?(\d\d)$", r"1 \1 \3", text, flags=re.I)
    try:
        moment = _parsed(re.sub(rf"(?<=[ T]){DOTTED}$", r"\1:\2:\3", spelled), bool(either) and day_first)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise ValueError(f'"{text}" is not a date in the calendar') from None


def _parsed(text: str, day_first: bool = False) -> datetime:
    """24:00 is the end of the day."""
    text, late = re.subn(r"(?<=[ T])24(?=:00(:00)?$)", "00", text)
    return parser.parse(text, default=EPOCH, dayfirst=day_first) + timedelta(days=late)
