"""Numbers that stand for a gap, such as -9999, where the user has not said so."""

import re
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from tensorcomp.io.advice import option
from tensorcomp.io.source import ReadOptions
from tensorcomp.support.errors import DataWarning, warn

# Runs of nines, the ends of integer types, and a sensor maker's -200.
CUSTOMARY = re.compile(r"-99+(\.9+)?0*|-9{3,}0|999+(\.9+)?|-?3276[78]|65535|-?214748364[78]|-200|-[78]{3,}")
# Formats' default fills lie beyond this, and no measurement does beside ordinary ones.
HUGE = 1e20
# A value stands apart if it is this many times the others' range away from them; a customary one, if it is the second.
APART, CUSTOMARY_APART = 5.0, 2.0
# So many other values tell their range, and a value that is not customary must come so often.
FEWEST_OTHERS, FEWEST_REPEATS = 5, 3


def found_marks(
    columns: Sequence[ndarray], names: Sequence[str], options: ReadOptions
) -> tuple[list[float], list[str]]:
    """The numbers that plainly mark gaps, and notes on them. Doubtful ones are warned of."""
    if options.missing is not None and not options.missing_marks:
        return [], []
    plain: dict[float, list[str]] = {}
    doubtful: dict[float, list[str]] = {}
    for values, name in zip(columns, names, strict=True):
        known = values[~np.isnan(values)]
        for _ in range(2):  # a file may have two marks
            suspects = [(end, verdict) for end in _ends(known) if (verdict := _verdict(end, known))]
            for end, verdict in suspects:
                (plain if verdict == "plain" else doubtful).setdefault(end, []).append(name)
                known = known[known != end]
            if not suspects:
                break
    for value, where in list(doubtful.items())[:3]:
        if value not in plain:
            advice = option(
                "missing", [*options.missing_marks, _shown(value)] if options.missing_marks else _shown(value)
            )
            warn(
                f"{_shown(value)} in {_listed(where)} looks like a mark for gaps. If it is, pass {advice}", DataWarning
            )
    keep = option("missing", [])
    notes = [
        f"{_shown(value)} in {_listed(where)} is taken as missing; if it is not, pass {keep}"
        for value, where in plain.items()
    ]
    return list(plain), notes


def _ends(known: ndarray) -> list[float]:
    return list({float(known.min()), float(known.max())}) if len(known) else []


def _verdict(value: float, known: ndarray) -> str | None:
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
        return (
            "plain" if abs(value) > 1e6 * float(np.median(abs(others))) and abs(value) > 1e3 * max(-low, high) else None
        )
    apart = distance > CUSTOMARY_APART * (high - low) or value < 0 <= low
    if apart and (repeats > 1 or value <= -999):
        return "plain"
    return "doubtful" if apart or (repeats >= FEWEST_REPEATS and distance > (high - low) / 10) else None


def _shown(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
