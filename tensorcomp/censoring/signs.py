"""Noticing that gaps look censored, where no limit was given."""

import torch
from torch import Tensor

from tensorcomp.models import answers
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, get_axes, thin_entries

# It takes so many gaps, and so many entries, to tell.
FEWEST_GAPS = 20
FEWEST_ENTRIES = 100
SAMPLED = 20_000
# So many columns are looked at one by one, if they have units of their own.
MOST_COLUMNS = 30
# The gaps are faint if the median one is predicted below this quantile of the entries.
FAINT = 0.25
# The entries stop dead if the last twentieth of them spans less than this multiple of the one before. A normal tail
# spans over three times as much.
ABRUPT = 2.0


def note_censoring(parts: FittedParts, data: Observations, gaps: Observations | None) -> FittedParts:
    """Add a note if the `gaps` lie where the values are extreme, and the entries stop dead on that side."""
    if gaps is None or gaps.count < FEWEST_GAPS or not parts.link.is_additive or parts.structure.smooth_modes[1:]:
        return parts
    entries, mode = thin_entries(data, SAMPLED), parts.summary.variable_mode
    predicted = answers.decode_scores(parts, parts.form.values(gaps.indices), gaps.indices).cpu()
    values, names = entries.values.cpu(), {}
    if mode is None:
        names[_find_censored_side(values, predicted)] = "The gaps"
    elif data.shape[mode] <= MOST_COLUMNS:
        owners, gap_owners = entries.indices[mode].cpu(), gaps.indices[mode].cpu()
        for place, label in enumerate(get_axes(data)[mode].labels):
            side = _find_censored_side(values[owners == place], predicted[gap_owners == place])
            names.setdefault(side, f'The gaps of "{label}"')
    for side in filter(None, names):
        parts = parts.add_note(
            f"{names[side]} look censored: the values stop dead, and the gaps lie where they would be "
            f"{side} that. If there is a limit of detection, pass {side}=, or the fills will be on its wrong side."
        )
    return parts


def _find_censored_side(values: Tensor, predicted: Tensor) -> str:
    """Return "below" or "above" if the gaps look censored there, and otherwise nothing."""
    if len(values) < FEWEST_ENTRIES or len(predicted) < FEWEST_GAPS:
        return ""
    for side, sign in (("below", 1), ("above", -1)):
        ordered = (sign * values).sort().values
        end, first, second, faint = (ordered[int(level * len(ordered))] for level in (0, 0.05, 0.1, FAINT))
        if 0 < first - end < ABRUPT * (second - first) and torch.nanmedian(sign * predicted) < faint:
            return side
    return ""
