"""Laying times on a grid of even steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

HOUR = 3600e6  # microseconds
DAY = 24 * HOUR
YEAR = 365.25 * DAY
# Times are regular if this share of their differences are whole steps, to within the second share of a step.
REGULAR, JITTER = 0.9, 0.1
# The most steps for each time: before those that are regularly absent are left out, and after.
MOST_TICKS, MOST_STEPS = 20, 4
# A phase, such as Sunday, is regularly absent if it has less than this share of the usual rows. That is above a half,
# since in UTC the first hour of a working day is there for half of the year.
RARELY = 0.65
# Chance must be this unlikely to leave any phase so, in nats.
UNLIKELY = 4.0


class Steps(NamedTuple):
    """Where some times lie on the grid."""

    numbers: ndarray  # each time's step; no two are the same
    length: int
    cycles: tuple[int, ...]  # the steps in a day, a week and a year, as far as those are several
    absent: ndarray  # the times of the steps that have none; empty unless the times are regular


def place_on_grid(moments: ndarray) -> Steps:
    """For datetime64 or numbers, in any order. A time that is given twice takes two steps."""
    distinct, places = np.unique(moments, return_inverse=True)
    if len(distinct) < 2:
        return Steps(np.arange(len(moments)), len(moments), (), distinct[:0])
    steps = _distinct_steps(distinct)
    if len(distinct) == len(moments):
        return steps._replace(numbers=steps.numbers[places])
    order = _order_with_repeats(moments, places)
    numbers = np.empty(len(moments), np.int64)
    numbers[order] = np.cumsum(np.diff(steps.numbers[places[order]], prepend=-1).clip(min=1)) - 1
    return steps._replace(numbers=numbers, length=int(numbers.max()) + 1)


def _distinct_steps(moments: ndarray) -> Steps:
    dated = moments.dtype.kind == "M"
    monthly = dated and _is_monthly(moments)
    if dated:
        coordinates = moments.astype("datetime64[M]" if monthly else "datetime64[us]").astype(np.int64)
    else:
        coordinates = moments
    coordinates = (coordinates - coordinates[0]).astype(float)
    ticks, step, regular = _ticks(coordinates)
    if ticks[-1] > MOST_TICKS * len(ticks):
        return _shortened(ticks, moments)

    lattice = np.interp(np.arange(ticks[-1] + 1), ticks, coordinates)
    times = _times_at(lattice, moments, monthly)
    present = np.zeros(len(lattice), bool)
    present[ticks] = True
    kept = np.ones_like(present)
    if dated:
        kept = present | ~_regularly_absent(times, present)
    numbers = (np.cumsum(kept) - 1)[ticks]
    if numbers[-1] > MOST_STEPS * len(ticks):
        return _shortened(numbers, moments)

    cycles: tuple[int, ...] = ()
    if dated:
        cycles = _cycles(kept, [12 / step] if monthly else [DAY / step, 7 * DAY / step, YEAR / step])
    return Steps(numbers, int(kept.sum()), cycles, times[kept & ~present & regular])


def _is_monthly(moments: ndarray) -> bool:
    """Whether no two share a month, and all are at about the same place in theirs."""
    months = moments.astype("datetime64[M]")
    days = (moments.astype("datetime64[D]") - months).astype(int)
    return bool((np.diff(months).astype(int) > 0).all() and np.ptp(days) <= 5)


def _ticks(coordinates: ndarray) -> tuple[ndarray, float, bool]:
    """A rising whole number for each coordinate, the size of a step, and whether the coordinates lie on whole steps."""
    differences = np.diff(coordinates)
    for level in (0.5, 0.1):
        step = float(np.quantile(differences, level, method="lower"))
        multiples = (differences / step).round().clip(1, 2**40)
        whole = abs(differences / step - multiples) < JITTER
        if whole.mean() >= REGULAR and (differences < step / 1.5).mean() < 0.01:
            step = float(differences[whole].sum() / multiples[whole].sum())
            return np.cumsum(np.r_[0, multiples]).astype(np.int64), step, True
    step = float(max(np.quantile(differences, 0.25), np.median(differences) / 2))
    count = np.arange(len(coordinates))
    ticks = (coordinates / step).round().clip(max=2**60).astype(np.int64)
    return np.maximum.accumulate(ticks - count) + count, step, False  # times that crowd a step take the next ones


def _times_at(coordinates: ndarray, moments: ndarray, monthly: bool) -> ndarray:
    if moments.dtype.kind != "M":
        return moments[0] + coordinates
    moments = moments.astype("datetime64[us]")
    if not monthly:
        return moments[0] + coordinates.round().astype(np.int64)
    own = moments.astype("datetime64[M]")
    months = own[0] + coordinates.round().astype(np.int64)
    if np.ptp(moments - own) > np.ptp(own + 1 - moments):  # such as the last day of each month
        return months + 1 - (own[0] + 1 - moments[0])
    return months + (moments[0] - own[0])


def _regularly_absent(times: ndarray, present: ndarray) -> ndarray:
    """Which of the evenly spaced `times` fall in a phase that seldom has a row, such as a night or a weekend."""
    absent = np.zeros_like(present)
    for phases, cycles in _phases(times):
        rest = ~absent
        if present[rest].all():
            break
        # A phase counts once in each cycle, since one outage takes many steps with it.
        visits, visit = np.unique((cycles * (phases.max() + 1) + phases)[rest], return_inverse=True)
        seen = np.bincount(visit, present[rest]) > 0
        possible = np.bincount(visits % (phases.max() + 1), minlength=phases.max() + 1)
        rates = np.bincount(visits % (phases.max() + 1), seen, len(possible)) / possible.clip(min=1)
        usual = min(float(rates[rates >= RARELY * np.quantile(rates[rates > 0], 0.75)].mean()), 0.95)
        surprise = possible * _divergence(rates, usual) - np.log(np.count_nonzero(possible))
        rare = (rates < RARELY * usual) & (surprise > UNLIKELY)
        absent |= rare[phases]
    return absent | _weekends(times, present)


def _weekends(times: ndarray, present: ndarray) -> ndarray:
    """They need no long record to be believed."""
    weekend = ~np.is_busday(times.astype("datetime64[D]"))
    return weekend & ~present[weekend].any()


def _phases(times: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
    """Each time's phase and the number of its cycle: in the day, the week by days and by minutes, and the year."""
    minutes, days, months = (times.astype(f"datetime64[{unit}]").astype(np.int64) for unit in "mDM")
    for numbers, period in ((minutes, 1440), (days, 7), (minutes, 7 * 1440), (months, 12)):
        yield numbers % period, numbers // period - numbers[0] // period


def _divergence(rates: ndarray, usual: float) -> ndarray:
    """Kullback and Leibler's, of a coin with each rate from one with the usual rate."""
    rates = rates.clip(1e-9, 1 - 1e-9)
    return rates * np.log(rates / usual) + (1 - rates) * np.log((1 - rates) / (1 - usual))


def _cycles(kept: ndarray, spans: list[float]) -> tuple[int, ...]:
    """The usual number of kept ticks in each of these `spans` of ticks."""
    totals, cycles = np.cumsum(kept), set()
    for span in map(round, spans):
        if 2 <= span < len(kept):
            counts = totals[span:] - totals[:-span]
            cycles.add(int(np.quantile(counts[counts > 0], 0.75, method="lower")))
    return tuple(sorted(cycle for cycle in cycles if cycle > 1))


def _shortened(ticks: ndarray, moments: ndarray) -> Steps:
    """With the longest pauses cut, so that the grid is not mostly empty. That breaks any cycle."""
    pauses = np.diff(ticks)
    longest = int(pauses.max())
    while pauses.clip(max=longest).sum() > MOST_STEPS * len(ticks):
        longest //= 2
    numbers = np.cumsum(np.r_[0, pauses.clip(max=longest)])
    return Steps(numbers, int(numbers[-1]) + 1, (), moments[:0])


def _order_with_repeats(moments: ndarray, places: ndarray) -> ndarray:
    """When clocks go back, a whole hour comes twice: first all of its first readings, and then the second."""
    order = np.argsort(places, kind="stable")
    if moments.dtype.kind != "M" or np.bincount(places).max() > 2:
        return order
    again = np.zeros(len(moments), bool)
    again[order[1:]] = np.diff(places[order]) == 0
    return np.lexsort((places, again, moments.astype("datetime64[h]")))
