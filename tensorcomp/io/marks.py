"""Telling a file's owner of numbers that stand for a gap, such as -9999, and of a mask that seems inverted."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from tensorcomp.io.source import ReadOptions, format_option
from tensorcomp.observations.suspects import (
    Suspect,
    find_suspects,
    is_mask_inverted,
    join_names,
    list_cells,
    list_variables,
)
from tensorcomp.support.errors import DataWarning, warn

# More warnings of doubtful marks than this would not be read.
MOST_WARNINGS = 3


def find_gap_marks(
    columns: Sequence[ndarray], names: Sequence[str], options: ReadOptions
) -> tuple[list[float], list[str]]:
    """Return the numbers that plainly mark gaps in the `columns`, and a note on each. Warn of doubtful ones."""
    if _keeps_every_number(options):
        return [], []
    return _report_suspects(find_suspects(columns), names, options)


def find_array_marks(
    array: ndarray, observed: ndarray, name: str, options: ReadOptions
) -> tuple[list[float], list[str]]:
    """Do as `find_gap_marks` for the `observed` cells of an array.

    If no number stands apart from all the others, one may still do so within a variable of the last mode.
    """
    if _keeps_every_number(options):
        return [], []
    values = np.where(observed, array.astype(float, copy=False), np.nan)
    if suspects := find_suspects([list_cells(values)]):
        return _report_suspects(suspects, [name], options)
    variables = list_variables(values)
    suspects = [each._replace(verdict="doubtful") for each in find_suspects(variables) if each.is_usual]
    return _report_suspects(suspects, [f"slice {place} of the last mode" for place in range(len(variables))], options)


def orient_mask(
    values: ndarray, marks: ndarray, words: str, options: ReadOptions, plane: tuple[int, int] | None = None
) -> tuple[ndarray, str]:
    """Return the cells that a mask calls observed, and a note on how it was read. Warn if it seems inverted.

    Args:
        values, plane: as for `is_mask_inverted`.
        marks: where the mask is white, or True.
        words: how a message refers to those cells, such as "white in mask.png".
        options: its `mask_marks` says what they mean. Without that they are observed, and the data may dispute it.
    """
    if options.mask_marks == "gaps":
        observed, note = ~marks, f"{words} means missing"
    else:
        observed, note = marks, f"{words} means observed"
    if not observed.any() or np.isnan(values[observed]).all():
        other = format_option("mask_marks", "observed" if options.mask_marks == "gaps" else "gaps")
        raise ValueError(f"the mask leaves no value to fit, since {note}. If it means the opposite, pass {other}")
    if options.mask_marks is None and is_mask_inverted(values, observed, plane):
        warn(
            f"the mask may be the wrong way round: {note}, so the other {1 - observed.mean():.0%} will be replaced. "
            f"If it marks the damage, pass {format_option('mask_marks', 'gaps')}; "
            f"if it is right, {format_option('mask_marks', 'observed')} ends this warning",
            DataWarning,
        )
    return observed, note


def _keeps_every_number(options: ReadOptions) -> bool:
    return options.missing is not None and not options.missing_marks


def _report_suspects(
    suspects: Sequence[Suspect], names: Sequence[str], options: ReadOptions
) -> tuple[list[float], list[str]]:
    """Warn of the doubtful suspects. Return the plain ones' values, and a note on each."""

    def name_columns(places: Sequence[int]) -> str:
        return join_names([names[place] for place in places])

    keep = format_option("missing", [])
    for suspect in [each for each in suspects if each.verdict == "doubtful"][:MOST_WARNINGS]:
        mark = suspect.value
        advice = format_option("missing", [*options.missing_marks, mark] if options.missing_marks else mark)
        message = f"{mark} in {name_columns(suspect.columns)} looks like a mark for gaps. If it is, pass {advice}"
        if suspect.elsewhere:
            message += f", or empty those cells if the {mark} in {name_columns(suspect.elsewhere)} is real"
        warn(message, DataWarning)
    plain = [each for each in suspects if each.verdict == "plain"]
    notes = [
        f"{each.value} in {name_columns(each.columns)} is taken as missing; if it is not, pass {keep}" for each in plain
    ]
    return [float(each.value) for each in plain], notes
