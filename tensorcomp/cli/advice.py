"""What to tell a user whose run fills nothing or is unlikely to give what they want, with the words to type."""

import math
from collections.abc import Sequence

import torch

from tensorcomp.cli.config import Options
from tensorcomp.io.source import Source
from tensorcomp.observations import Observations, get_axes, get_pattern
from tensorcomp.observations.suspects import are_counts_of_events
from tensorcomp.support.errors import DataWarning, warn


def warn_of_no_gaps(source: Source, options: Options, warned: Sequence[str]) -> None:
    """Warn if there is nothing to fill, unless the run answers queries. Advice in `warned` is not given again."""
    data = source.data
    if options["queries"] is not None or count_gaps(data):
        return
    has_zeros = bool((data.values == 0).any())
    if options["top"] is not None:
        advice = (
            ". If 0 means that nothing happened, pass loss=implicit" if has_zeros and data.values.min() >= 0 else ""
        )
        warn(f"no cell is missing, so nothing is filled, and top has no cell to list{advice}", DataWarning)
        return
    if any("dataset.missing=" in each for each in warned):
        advice = ""
    elif source.bounds is not None:  # a picture
        advice = ". Show the damage with dataset.mask=mask.png, or name its colour, as in dataset.missing=black"
    else:
        advice = f". If a number marks the gaps, name it, as in dataset.missing={0 if has_zeros else -1}"
    warn(f"no cell is missing, so nothing is filled{advice}", DataWarning)


def warn_of_ranked_counts(data: Observations, options: Options) -> None:
    """Warn if cells are to be ranked by a fit to counts that list only what happened. A named loss is left alone."""
    if options["loss"].get("_target_") or "inner" in options["loss"] or not count_gaps(data):
        return
    if are_counts_of_events(data.values):
        warn(
            "the values look like counts of what happened, with no zeros. So top ranks cells by how large a count "
            "would be, and not by whether there will be one. To rank by that, pass loss=implicit; "
            "if they are ratings, loss=square ends this warning",
            DataWarning,
        )


def describe_empty_cells(count: int, data: Observations, max_gap: object) -> str:
    """Return the sentence on the `count` cells that `max_gap` left empty."""
    if count == 0:
        return f"No gap is longer than max_gap={max_gap}, so none stays empty."
    words = f"{count:,} cells stay empty, in gaps longer than max_gap={max_gap}."
    if count == count_gaps(data):
        words += " No gap is shorter, so nothing was filled."
    return words


def count_gaps(data: Observations) -> int:
    """Return the number of cells with no entry, outside the columns that take no part in a fit."""
    cells, variables = math.prod(data.shape), get_axes(data)[-1].variables
    if variables is None:
        return cells - data.count
    is_fitted = torch.tensor([variable.is_fitted for variable in variables], device=data.device)
    counts = get_pattern(data).count_slice_entries(data.order - 1)
    return int((cells // len(variables) - counts)[is_fitted].sum())
