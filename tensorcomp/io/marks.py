"""Finding the numbers that stand for a gap, such as -9999, where the user has not named them."""

import re
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from tensorcomp.io.source import ReadOptions, format_option
from tensorcomp.support.errors import DataWarning, warn

# Runs of nines, the ends of integer types, and a sensor maker's -200.
CUSTOMARY = re.compile(r"-99+(\.9+)?0*|-9{3,}0|999+(\.9+)?|-?3276[78]|65535|-?214748364[78]|-200|-[78]{3,}")
# Formats' default fills lie beyond this, and no measurement does beside ordinary ones.
HUGE = 1e20
# A value stands apart if it is this many times the others' range away from them.
APART = 5.0
# A customary mark is suspect already, so this distance is enough for it.
CUSTOMARY_APART = 2.0
# It takes this many other values to tell their range.
FEWEST_OTHERS = 5
# A value that is not customary must come this often, since a rarer one may be an outlier.
FEWEST_REPEATS = 3


def find_gap_marks(
    columns: Sequence[ndarray], names: Sequence[str], options: ReadOptions
) -> tuple[list[float], list[str]]:
    """Return the numbers that plainly mark gaps in the `columns`, and a note on each. Warn of doubtful ones."""
    if options.missing is not None and not options.missing_marks:
        return [], []
    plain: dict[float, list[str]] = {}
    doubtful: dict[float, list[str]] = {}
    for values, name in zip(columns, names, strict=True):
        known = values[~np.isnan(values)]
        for _ in range(2):  # a file may have two marks
            ends = {float(known.min()), float(known.max())} if len(known) else set()
            suspects = [(end, verdict) for end in ends if (verdict := _judge_extreme(end, known))]
            for end, verdict in suspects:
                (plain if verdict == "plain" else doubtful).setdefault(end, []).append(name)
                known = known[known != end]
            if not suspects:
                break
    for value, where in list(doubtful.items())[:3]:
        if value not in plain:
            mark = _drop_decimal_point(value)
            advice = format_option("missing", [*options.missing_marks, mark] if options.missing_marks else mark)
            warn(f"{mark} in {_join_names(where)} looks like a mark for gaps. If it is, pass {advice}", DataWarning)
    keep = format_option("missing", [])
    notes = [
        f"{_drop_decimal_point(value)} in {_join_names(where)} is taken as missing; if it is not, pass {keep}"
        for value, where in plain.items()
    ]
    return list(plain), notes


def _judge_extreme(value: float, known: ndarray) -> str | None:
    """Return whether the least or greatest of the `known` values is a "plain" mark, a "doubtful" one, or None."""
    customary = abs(value) >= HUGE or bool(CUSTOMARY.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))
    repeats = int(np.count_nonzero(known == value))
    if not customary and (repeats < FEWEST_REPEATS or value == 0):
        return None
    others = known[known != value]
    if len(others) < FEWEST_OTHERS:
        return "plain" if customary and value <= -999 and repeats > len(others) else None
    low, high = float(others.min()), float(others.max())
    distance = low - value if value < low else value - high
    if not customary:
        return "doubtful" if high > low and distance > APART * (high - low) else None
    if abs(value) >= HUGE:
        dwarfs_others = abs(value) > 1e6 * float(np.median(abs(others))) and abs(value) > 1e3 * max(-low, high)
        return "plain" if dwarfs_others else None
    apart = distance > CUSTOMARY_APART * (high - low) or value < 0 <= low
    if apart and (repeats > 1 or value <= -999):
        return "plain"
    return "doubtful" if apart or (repeats >= FEWEST_REPEATS and distance > (high - low) / 10) else None


def _drop_decimal_point(value: float) -> float:
    """Return a whole number as an int, so that a message shows -999 and not -999.0."""
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _join_names(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
