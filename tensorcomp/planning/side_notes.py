"""Telling the user what the features and the coordinates did."""

from collections import defaultdict
from collections.abc import Sequence

from tensorcomp.methods.kriging.local import LocalKriging
from tensorcomp.methods.side.method import SidePrior
from tensorcomp.models.forms.base import Form
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.slice_prior import SlicePrior
from tensorcomp.observations.axes import Axis
from tensorcomp.side.features import FeatureEncoding
from tensorcomp.side.sides import Side

# Features are named if they explain this share of how the slices differ, and at most so many are.
LEAST_SHARE = 0.005
MOST_NAMED = 5


def keep_sides(parts: FittedParts, sides: tuple[Side, ...], axes: Sequence[Axis]) -> FittedParts:
    """Return the model with its sides, and with a note on each that has features or coordinates."""
    blend = parts.summary.settings.get("blend") or {}
    is_used = SidePrior.name in blend or LocalKriging.name in blend
    for mode, (side, axis) in enumerate(zip(sides, axes, strict=True)):
        if side.features is not None:
            parts = parts.add_note(_describe_features(parts.form, mode, side, axis.name))
        if side.points is not None and side.points.label_kind and is_used:
            parts = parts.add_note(f"The labels of {axis.name} were taken for coordinates.")
    if not is_used and any(side.list_given() for side in sides):
        parts = parts.add_note(
            "No method that takes features or coordinates is in the model, so they serve only slices with no entry."
        )
    return parts._replace(sides=sides)


def _describe_features(form: Form, mode: int, side: Side, name: str) -> str:
    """Return a sentence on how much of the differences among the slices the features explain, and which of them."""
    assert side.features is not None
    assert isinstance(side.features.encoding, FeatureEncoding)
    regression = SlicePrior.fit(form, mode, side.counts, side.clues._replace(points=None)).regression
    if regression is None or not regression.is_telling:
        return f"The features of {name} explain nothing of how its slices differ."
    shares: dict[str, float] = defaultdict(float)
    for source, share in zip(side.features.encoding.list_sources(), regression.shares[1:].tolist(), strict=True):
        shares[source] += share
    named = [
        source for source in sorted(shares, key=lambda each: -shares[each]) if source and shares[source] > LEAST_SHARE
    ]
    words = f"The features of {name} explain {1 - regression.unexplained:.0%} of how its slices differ"
    return f"{words}, most of all {', '.join(named[:MOST_NAMED])}." if named else f"{words}."
