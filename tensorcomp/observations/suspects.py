"""Signs of a user's mistake: a number that stands for a gap, a mask that is inverted, and counts with no zeros.

The judgements serve files and arrays alike. The one warning here gives its advice in Python's terms.
"""

import math
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.support.errors import DataWarning, warn

# Runs of nines, the ends of integer types, and a sensor maker's -200.
CUSTOMARY = re.compile(r"-99+(\.9+)?0*|-9{3,}0|999+(\.9+)?|-?3276[78]|65535|-?214748364[78]|-200|-[78]{3,}")
# Formats' default fills lie beyond this, and no measurement does beside ordinary ones.
HUGE = 1e20
# An arbitrary value stands apart if it is this many times the others' range away from them.
APART = 3.0
# A customary mark is suspect already, so this distance is enough for it.
CUSTOMARY_APART = 2.0
# It takes this many other values to tell their range.
FEWEST_OTHERS = 5
# A value that is not customary must come this often, since a rarer one may be an outlier.
FEWEST_REPEATS = 3
# The moat around a value reaches at least this share of the way to the others' median.
NARROWEST_MOAT = 0.25
# With few others it reaches further, up to this share, so that chance does not leave it empty.
WIDEST_MOAT = 0.75
# It is wide enough to hold this many values, if those before the median were spread evenly.
EXPECTED_IN_MOAT = 8
# This share of the others may lie in it all the same, as traffic jams do among speeds.
STRAGGLERS = 0.025
# A mark is at least this many times as common as the values next to it.
PILED = 4
# A lone negative value is suspect among so many distinct others. Fewer may be a scale, such as -1 to 3.
FEWEST_DISTINCT = 10
# Where empty cells mark gaps already, zeros in a larger share of the readings are a state, such as "off".
MOST_ZEROS_BESIDE_GAPS = 0.25
# Zeros amid the other values are suspect from this share of the cells on.
FEWEST_ZEROS = 0.02
# A doubtful mark is suspect in at least this share of the columns that hold it. In fewer, that is chance.
FEWEST_SUSPECT_COLUMNS = 0.05
# A wider last mode of an array is not one of variables, so its slices are not judged one by one.
MOST_VARIABLES = 64
# So many values tell the shape of their distribution.
SAMPLED = 50_000
# One side of a mask is blank if it varies this many times less than the other.
BLANK = 4.0
# Damage is seldom more than this share of a picture.
MOST_DAMAGE = 0.4
# Strokes and blobs have this correlation between neighbouring pixels, and a sample of pixels or rows has less.
CLUSTERED = 0.4
# The mean of counts lies within this share of their range. That of ratings lies near the middle, or above it.
COUNTS_LEAN = 1 / 3
# Few scales of ratings go beyond this, so larger counts need only lean as far as the next constant says.
MOST_STARS = 10
LARGE_COUNTS_LEAN = 0.45

Verdict = Literal["plain", "doubtful"]
Rows = TypeVar("Rows", ndarray, Tensor)


class Suspect(NamedTuple):
    """A number that may stand for a gap."""

    value: float  # an int if it is whole, so that a message shows -999 and not -999.0
    verdict: Verdict
    columns: list[int]  # where it stands apart
    elsewhere: list[int]  # where it looks like any other value
    cells: int  # how often the former hold it

    @property
    def is_usual(self) -> bool:
        """Whether people are known to mark gaps with this number."""
        return self.value in (0, -1, 99) or _is_customary(self.value)


def find_suspects(columns: Sequence[ndarray]) -> list[Suspect]:
    """Return the numbers that stand apart from the other values of some of the columns, which have NaN in gaps."""
    places: dict[float, dict[Verdict, list[int]]] = {}
    for place, values in enumerate(columns):
        for value, verdict in _judge_column(values):
            places.setdefault(value, {}).setdefault(verdict, []).append(place)
    suspects = []
    for value, by_verdict in places.items():
        verdict = "plain" if "plain" in by_verdict else "doubtful"
        counts = np.array([np.count_nonzero(values == value) for values in columns])
        own, holders = by_verdict[verdict], np.flatnonzero(counts)
        if verdict == "plain" or len(own) >= FEWEST_SUSPECT_COLUMNS * len(holders):
            shown = int(value) if value.is_integer() and abs(value) < 1e15 else value
            suspects.append(Suspect(shown, verdict, own, np.setdiff1d(holders, own).tolist(), int(counts[own].sum())))
    return suspects


def list_cells(array: Rows) -> Rows:
    """Return an array's cells in one row, without a diagonal of zeros or ones, as distances and correlations have."""
    cells = array.reshape(-1)
    if array.ndim != 2 or len(array) != array.shape[1] or len(array) < 2:
        return cells
    diagonal = cells[:: len(array) + 1]
    if (abs(diagonal) > 0).any() and (abs(diagonal - 1) > 0).any():  # a gap differs from neither
        return cells
    return cells[1:].reshape(len(array) - 1, -1)[:, :-1].reshape(-1)


def are_zeros_piled(values: ndarray) -> bool:
    """Return whether zero is far commoner than its neighbours allow, though it does not stand apart from them.

    That is so if an array of both signs was multiplied by its mask, or if ratings have zero for "not rated".
    """
    zeros = np.count_nonzero(values == 0)
    levels, counts = np.unique(values[values != 0], return_counts=True)
    if len(levels) < 3 or zeros < max(FEWEST_DISTINCT, FEWEST_ZEROS * len(values)):
        return False
    if levels[0] < 0 < levels[-1]:
        return bool(zeros > PILED**2 * counts.max())
    is_scale = levels[0] > 0 and len(levels) <= MOST_STARS
    return bool(is_scale and zeros > PILED * counts[0] and counts.max() > 2 * counts[0])


def list_variables(array: Rows) -> list[Rows]:
    """Return the slices of an array's last mode if those may be variables, each in units of its own; or else none."""
    if array.ndim < 2 or not 1 < array.shape[-1] <= MOST_VARIABLES:
        return []
    return list(sample_rows(array.reshape(-1, array.shape[-1])).T)


def sample_rows(values: Rows) -> Rows:
    """Return the rows, or a fixed random choice of them if they are many."""
    if len(values) <= SAMPLED:
        return values
    return values[np.random.default_rng(0).integers(len(values), size=SAMPLED)]


def join_names(names: Sequence[str]) -> str:
    """Return the first few names, and the number of the rest."""
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _judge_column(values: ndarray) -> list[tuple[float, Verdict]]:
    known = values[~np.isnan(values)]
    has_gaps = len(known) < len(values)
    found: list[tuple[float, Verdict]] = []
    for _ in range(2):  # a file may have two marks
        ends = sorted({float(known.min()), float(known.max())}) if len(known) else []
        suspects = [(end, verdict) for end in ends if (verdict := _judge_extreme(end, known, has_gaps))]
        if not suspects:
            break
        found += suspects
        known = known[~np.isin(known, [end for end, _ in suspects])]
    return found


def _is_customary(value: float) -> bool:
    return abs(value) >= HUGE or bool(CUSTOMARY.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def _judge_extreme(value: float, known: ndarray, has_gaps: bool) -> Verdict | None:
    """Return whether the least or greatest of the `known` values is a "plain" mark, a "doubtful" one, or None."""
    customary = _is_customary(value)
    repeats = int(np.count_nonzero(known == value))
    if not math.isfinite(value) or (not customary and repeats < FEWEST_REPEATS):
        return None
    others = known[known != value]
    if len(others) < FEWEST_OTHERS:
        return "plain" if customary and value <= -999 and repeats > len(others) else None
    if customary:
        return _judge_customary(value, repeats, others)
    if value == 0 and has_gaps and repeats > MOST_ZEROS_BESIDE_GAPS * len(known):
        return None
    return "doubtful" if _stands_apart(value, repeats / len(others), sample_rows(others)) else None


def _judge_customary(value: float, repeats: int, others: ndarray) -> Verdict | None:
    low, high = float(others.min()), float(others.max())
    if abs(value) >= HUGE:
        dwarfs_others = abs(value) > 1e6 * float(np.median(abs(others))) and abs(value) > 1e3 * max(-low, high)
        return "plain" if dwarfs_others else None
    distance = max(low - value, value - high)
    apart = distance > CUSTOMARY_APART * (high - low) or value < 0 <= low
    if apart and (repeats > 1 or value <= -999):
        return "plain"
    return "doubtful" if apart or (repeats >= FEWEST_REPEATS and distance > (high - low) / 10) else None


def _stands_apart(value: float, frequency: float, others: ndarray) -> bool:
    """Return whether a repeated extreme does not belong with the others. `frequency` is its count over theirs."""
    distances = abs(others.astype(float) - value)
    levels, counts = np.unique(distances, return_counts=True)
    if len(levels) < 2:
        return False
    if levels[0] > APART * (levels[-1] - levels[0]):
        return True
    step = float(np.median(np.diff(levels)))
    if value == -1 and others.min() >= 1:  # a scale that skips zero
        return True
    if value == -1 and others.min() >= 0 and len(levels) >= FEWEST_DISTINCT:
        return levels[0] > PILED * step or frequency > PILED * counts[0] / len(others)
    return value in (0, -1, 9, 99, 255) and _has_moat(distances, frequency, step)


def _has_moat(distances: ndarray, frequency: float, step: float) -> bool:
    """Return whether the other values keep away from a value, given their distances from it and their resolution.

    Rain and counts crowd towards their zero. Amounts that have a least size, such as bills, trail far beyond their
    median, so that zero is near on their own scale.
    """
    median, far = np.quantile(distances, [0.5, 0.95])
    moat = median * np.clip(2 * EXPECTED_IN_MOAT / len(distances), NARROWEST_MOAT, WIDEST_MOAT)
    if moat <= step or far > 2 * median:
        return False
    return bool(np.mean(distances <= moat) <= min(STRAGGLERS, frequency / PILED))


def is_mask_inverted(values: ndarray, kept: ndarray, plane: tuple[int, int] | None = None) -> bool:
    """Return whether the cells that a mask keeps look like the damage, and those that it hides like the data.

    Args:
        values: the array, which may have NaN.
        kept: True for each cell that the mask calls observed. The values may have one more mode, of colours.
        plane: the modes of rows and columns, if the array is known to be a picture.
    """
    if kept.all() or not kept.any():
        return False
    cells = values.reshape(kept.size, -1)
    inside, outside = (_measure_spread(cells, side.ravel()) for side in (kept, ~kept))
    if not outside > 0:  # what is hidden is blank
        return False
    if inside == 0:
        return True
    if plane is None or kept.mean() > MOST_DAMAGE or BLANK * outside < inside:
        return False
    is_saturated = np.isin(cells[sample_rows(np.flatnonzero(kept))], [np.nanmin(values), np.nanmax(values)]).all()
    return bool(BLANK * inside < outside or is_saturated or _measure_clustering(kept, plane) > CLUSTERED)


def _measure_spread(cells: ndarray, chosen: ndarray) -> float:
    """Return how much the chosen rows of (cells, colours) vary. That is 0 if all are NaN, and NaN if they are few."""
    rows = cells[sample_rows(np.flatnonzero(chosen))].astype(float)
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) == 0:
        return 0.0
    if len(rows) < FEWEST_DISTINCT:
        return math.nan
    return float(abs(rows - np.median(rows, 0)).mean())


def _measure_clustering(marks: ndarray, plane: tuple[int, int]) -> float:
    """Return the correlation between the marks of neighbouring pixels."""
    share = marks.mean()
    changes = [np.diff(marks, axis=mode).mean() for mode in plane if marks.shape[mode] > 1]
    return float(1 - np.mean(changes) / (2 * share * (1 - share)))


def are_counts_of_events(values: Tensor) -> bool:
    """Return whether the values look like how often things happened, with no zero listed; and not like ratings."""
    least, most = float(values.min()), float(values.max())
    if least < 1 or least == most or bool((values != values.round()).any()):
        return False
    lean = (float(values.mean(dtype=torch.float64)) - 1) / (most - 1)
    return lean < (COUNTS_LEAN if most <= MOST_STARS else LARGE_COUNTS_LEAN)


def warn_of_inverted_mask(values: Tensor, observed: Tensor) -> None:
    """Warn if the user's mask seems to be True on the gaps. `observed` is that mask, without the cells of NaN."""
    if observed.any():
        colours = 3 if values.ndim == 3 and values.shape[-1] == 3 else 1
        cells, kept = values.reshape(-1, colours), observed.reshape(-1, colours)
        # A sample clears nearly every mask, so a large array is seldom copied.
        is_inverted = _keeps_blank_cells(sample_rows(cells), sample_rows(kept)) and _keeps_blank_cells(cells, kept)
    else:
        is_inverted = not values.isnan().all()
    if is_inverted:
        warn(
            "mask must be True where a cell is observed, but the cells that it keeps are blank and those that it "
            "hides are not. If it is True on the gaps, pass mask=~mask",
            DataWarning,
        )


def _keeps_blank_cells(cells: Tensor, observed: Tensor) -> bool:
    """Return whether the observed ones of (cells, colours) have one value or colour, while the others vary."""
    array, kept = convert_to_numpy(cells), observed.cpu().numpy()
    if (kept == kept[:, :1]).all():
        kept = kept[:, 0]
    # A constant in the cells that are kept is no mistake if it is 1, which lists what happened.
    return is_mask_inverted(array, kept) and not _lists_events(array, kept)


def convert_to_numpy(tensor: Tensor) -> ndarray:
    """Return a tensor's values on the CPU, in a type that NumPy has."""
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _lists_events(array: ndarray, kept: ndarray) -> bool:
    return bool((array[kept] == 1).all() and not (array[~kept] % 1 > 0).any())
