"""Noticing that an array or a table from Python marks its gaps with a number, or by a mask that is inverted."""

from typing import Any

import numpy as np

from tensorcomp.observations import checks, foreign, frames
from tensorcomp.observations.entries import Observations
from tensorcomp.observations.suspects import (
    FEWEST_REPEATS,
    Suspect,
    are_zeros_piled,
    convert_to_numpy,
    find_suspects,
    join_names,
    list_cells,
    list_variables,
    sample_rows,
    warn_of_inverted_mask,
)
from tensorcomp.support.errors import DataWarning, warn


def warn_of_mistaken_gaps(given: Any, mask: Any) -> None:
    """Warn if `fill` got a mask that seems inverted; or no mask and no gap, while a number looks like a mark."""
    if mask is None:
        warn_of_gap_marks(given, only_if_complete=True)
        return
    given = foreign.as_column(given)
    if frames.is_frame(given):
        given = np.stack([column.values for column in frames.read_columns(given)], 1)
    values = checks.as_tensor(given, "array")
    if np.shape(mask := foreign.as_column(mask)) == values.shape:  # those of xarray may be in another order
        warn_of_inverted_mask(values, checks.mark_observed_cells(values, mask))


def warn_of_gap_marks(given: Any, only_if_complete: bool = False) -> None:
    """Warn if a number in the user's dense array or table looks like a mark for gaps.

    Lists of entries are left alone: their owner chose each entry, or `read` has looked at them.

    Args:
        given: the data, as `complete` or `fill` got them.
        only_if_complete: whether to stay silent if there is a gap, and so something to fill.
    """
    if isinstance(given, Observations) or foreign.is_sparse(given):
        return
    given = foreign.as_column(given)
    if frames.is_frame(given):
        read = frames.read_columns(given)
        has_gaps = any(np.isnan(column.values).any() for column in read)
        numbers = [column for column in read if column.holds == "numbers"]
        groups = [([column.values for column in numbers], [f'column "{column.name}"' for column in numbers])]
    else:
        tensor = checks.as_tensor(given, "array")
        has_gaps = bool(tensor.isnan().any())
        if has_gaps and only_if_complete:
            return
        variables = [convert_to_numpy(each) for each in list_variables(tensor)]
        names = [f"slice {place} of the last mode" for place in range(len(variables))]
        groups = [([convert_to_numpy(sample_rows(list_cells(tensor)))], ["the array"]), (variables, names)]
    if has_gaps and only_if_complete:
        return
    for columns, names in groups:
        suspects = [each for each in find_suspects(columns) if not has_gaps or _is_second_mark(each)]
        suspects = [each for each in suspects if each.cells >= FEWEST_REPEATS]
        if suspects:
            warn(_describe_suspect(suspects[0], names, has_gaps, frames.is_frame(given)), DataWarning)
            return
    columns = groups[0][0]
    if not has_gaps and columns and are_zeros_piled(sample_rows(np.concatenate(columns))):
        zero = Suspect(0, "doubtful", [0], [], 0)
        warn(_describe_suspect(zero, ["the data"], has_gaps, frames.is_frame(given)), DataWarning)


def _is_second_mark(suspect: Suspect) -> bool:
    """Return whether a number may mark gaps though NaN does so already. Else it is likelier an outlier, or a limit."""
    is_mostly_ordinary = suspect.verdict == "doubtful" and len(suspect.elsewhere) > len(suspect.columns)
    return suspect.is_usual and not is_mostly_ordinary


def _describe_suspect(suspect: Suspect, names: list[str], has_gaps: bool, is_frame: bool) -> str:
    value, where = suspect.value, join_names([names[place] for place in suspect.columns])
    opening = "" if has_gaps else "no cell is missing, so there is nothing to fill; but "
    advice = f"data.replace({value}, np.nan)" if is_frame else f"np.where(data == {value}, np.nan, data)"
    scope = " in those alone" if suspect.elsewhere else ""
    return f"{opening}{value} in {where} looks like a mark for gaps. If it is, make it NaN{scope}, as in {advice}"
