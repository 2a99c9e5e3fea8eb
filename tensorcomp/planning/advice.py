"""Notes for a fit that is sound, but may not be the one that its user wants."""

import math

from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes
from tensorcomp.observations.suspects import are_counts_of_events

# A list of what happened covers less than this share of the cells.
MOST_EVENTS = 0.5


def note_likely_mistakes(parts: FittedParts, data: Observations) -> FittedParts:
    """Add a note if the user's entries leave nothing to fill, or look like counts whose zeros were left out."""
    if parts.summary.structure == "positive-only":
        return parts
    if data.count == math.prod(data.shape):
        return parts.add_note("No cell is missing, so there is nothing to fill.")
    is_list = parts.summary.structure == "tensor" and get_axes(data)[-1].variables is None
    if is_list and data.density < MOST_EVENTS and are_counts_of_events(data.values):
        return parts.add_note(
            "The values look like counts with no zeros, so the model takes it that something happened in every gap. "
            "To rank the gaps by whether it did, pass Auto(loss=losses.Implicit()), or loss=implicit to the command."
        )
    return parts
