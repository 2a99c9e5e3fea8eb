"""Laying times on a grid of even steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

HOUR = 3600e6  # microseconds
DAY = 24 * HOUR
YEAR = 365.25 * DAY
# Times are regular if this share of their differences are whole steps.
REGULAR = 0.9
# A difference is a whole number of steps if it is within this share of a step of one.
JITTER = 0.1
# The most steps for each time, before those that are regularly absent are left out.
MOST_TICKS = 20
# The most steps for each time after that, so that the grid is not mostly empty.
MOST_STEPS = 4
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
    is_regular: bool = True  # whether the times lie on the steps, and were not moved or squeezed to fit


def place_on_grid(moments: ndarray) -> Steps:
    """Give each of the `moments` a step of an even grid.

    They are datetime64 or numbers, in any order. A time that is given twice takes two steps.
    """
    distinct, places = np.unique(moments, return_inverse=True)
    if len(distinct) < 2:
        return Steps(np.arange(len(moments)), len(moments), (), distinct[:0])
    steps = _place_distinct(distinct)
    if len(distinct) == len(moments):
        return steps._replace(numbers=steps.numbers[places])
    order = _order_with_repeats(moments, places)
    numbers = np.empty(len(moments), np.int64)
    numbers[order] = np.cumsum(np.diff(steps.numbers[places[order]], prepend=-1).clip(min=1)) - 1
    return steps._replace(numbers=numbers, length=int(numbers.max()) + 1)


def measure_step_times(moments: ndarray, numbers: ndarray, length: int) -> ndarray:
    """Return the true time of each step of a grid on which the `moments` have these `numbers`.

    It counts from the first moment, in the unit of the moments or in microseconds. A step that has no moment lies
    evenly between its neighbours.
    """
    if moments.dtype.kind == "M":
        moments = moments.astype("datetime64[us]").astype(np.int64)
    order = np.argsort(numbers)
    times = np.maximum.accumulate((moments[order] - moments.min()).astype(float))  # clocks may go back
    return np.interp(np.arange(length), numbers[order], times)


def _place_distinct(moments: ndarray) -> Steps:
    """Lay sorted, distinct times on a grid, without the steps that are regularly absent."""
    dated = moments.dtype.kind == "M"
    monthly = dated and _is_monthly(moments)
    if dated:
        coordinates = moments.astype("datetime64[M]" if monthly else "datetime64[us]").astype(np.int64)
    else:
        coordinates = moments
    coordinates = (coordinates - coordinates[0]).astype(float)
    ticks, step, regular = _find_ticks(coordinates)
    if ticks[-1] > MOST_TICKS * len(ticks):
        return _shorten_pauses(ticks, moments)

    lattice = np.interp(np.arange(ticks[-1] + 1), ticks, coordinates)
    times = _convert_to_times(lattice, moments, monthly)
    present = np.zeros(len(lattice), bool)
    present[ticks] = True
    kept = np.ones_like(present)
    if dated:
        kept = present | ~_mark_regularly_absent(times, present)
    numbers = (np.cumsum(kept) - 1)[ticks]
    if numbers[-1] > MOST_STEPS * len(ticks):
        return _shorten_pauses(numbers, moments)

    cycles: tuple[int, ...] = ()
    if dated:
        cycles = _measure_cycles(kept, [12 / step] if monthly else [DAY / step, 7 * DAY / step, YEAR / step])
    return Steps(numbers, int(kept.sum()), cycles, times[kept & ~present & regular], regular)


def _is_monthly(moments: ndarray) -> bool:
    """Return whether no two dates share a month, and all are at about the same place in theirs."""
    months = moments.astype("datetime64[M]")
    days = (moments.astype("datetime64[D]") - months).astype(int)
    return bool((np.diff(months).astype(int) > 0).all() and np.ptp(days) <= 5)


def _find_ticks(coordinates: ndarray) -> tuple[ndarray, float, bool]:
    """Return a rising whole number for each coordinate, the size of a step, and whether they lie on whole steps."""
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


def _convert_to_times(coordinates: ndarray, moments: ndarray, monthly: bool) -> ndarray:
    """Return the times at these `coordinates`, which count from the first of the `moments`."""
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


def _mark_regularly_absent(times: ndarray, present: ndarray) -> ndarray:
    """Mark the evenly spaced `times` that fall in a phase that seldom has a row, such as a night or a weekend."""
    absent = np.zeros_like(present)
    for phases, cycles in _iterate_phases(times):
        rest = ~absent
        if present[rest].all():
            break
        # A phase counts once in each cycle, since one outage takes many steps with it.
        visits, visit = np.unique((cycles * (phases.max() + 1) + phases)[rest], return_inverse=True)
        seen = np.bincount(visit, present[rest]) > 0
        possible = np.bincount(visits % (phases.max() + 1), minlength=phases.max() + 1)
        rates = np.bincount(visits % (phases.max() + 1), seen, len(possible)) / possible.clip(min=1)
        usual = min(float(rates[rates >= RARELY * np.quantile(rates[rates > 0], 0.75)].mean()), 0.95)
        surprise = possible * _measure_divergence(rates, usual) - np.log(np.count_nonzero(possible))
        rare = (rates < RARELY * usual) & (surprise > UNLIKELY)
        absent |= rare[phases]
    return absent | _mark_absent_weekends(times, present)


def _mark_absent_weekends(times: ndarray, present: ndarray) -> ndarray:
    """Mark the weekends, if none has a row. Their absence needs no long record to be believed."""
    weekend = ~np.is_busday(times.astype("datetime64[D]"))
    return weekend & ~present[weekend].any()


def _iterate_phases(times: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
    """Yield the times' phases and their cycles' numbers: in the day, the week by days and minutes, and the year."""
    minutes, days, months = (times.astype(f"datetime64[{unit}]").astype(np.int64) for unit in "mDM")
    for numbers, period in ((minutes, 1440), (days, 7), (minutes, 7 * 1440), (months, 12)):
        yield numbers % period, numbers // period - numbers[0] // period


def _measure_divergence(rates: ndarray, usual: float) -> ndarray:
    """Return the Kullback-Leibler divergence of a coin with each rate from one with the usual rate."""
    rates = rates.clip(1e-9, 1 - 1e-9)
    return rates * np.log(rates / usual) + (1 - rates) * np.log((1 - rates) / (1 - usual))


def _measure_cycles(kept: ndarray, spans: list[float]) -> tuple[int, ...]:
    """Return the usual number of kept ticks in each of these `spans` of ticks."""
    totals = np.cumsum(kept)
    cycles = set()
    for span in map(round, spans):
        if 2 <= span < len(kept):
            counts = totals[span:] - totals[:-span]
            cycles.add(int(np.quantile(counts[counts > 0], 0.75, method="lower")))
    return tuple(sorted(cycle for cycle in cycles if cycle > 1))


def _shorten_pauses(ticks: ndarray, moments: ndarray) -> Steps:
    """Return a grid with the longest pauses cut, so that it is not mostly empty. That breaks any cycle."""
    pauses = np.diff(ticks)
    longest = int(pauses.max())
    while pauses.clip(max=longest).sum() > MOST_STEPS * len(ticks):
        longest //= 2
    numbers = np.cumsum(np.r_[0, pauses.clip(max=longest)])
    return Steps(numbers, int(numbers[-1]) + 1, (), moments[:0], is_regular=False)


def _order_with_repeats(moments: ndarray, places: ndarray) -> ndarray:
    """Return the order of times that repeat.

    When clocks go back, a whole hour comes twice: first all of its first readings, and then the second.
    """
    order = np.argsort(places, kind="stable")
    if moments.dtype.kind != "M" or np.bincount(places).max() > 2:
        return order
    again = np.zeros(len(moments), bool)
    again[order[1:]] = np.diff(places[order]) == 0
    return np.lexsort((places, again, moments.astype("datetime64[h]")))
