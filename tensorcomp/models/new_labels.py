"""Giving a fitted model slices for labels that it has not seen, such as a new user or a point between the others."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp.models.calibration import Calibration
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.slice_prior import SlicePrior, sample_smooth_fibres
from tensorcomp.observations.axes import Axis, make_counting_axes
from tensorcomp.side.sides import Clues, Side

# Slices with fewer entries than this on average were often empty in the folds, so held-out errors hold for new ones.
OFTEN_EMPTY = 2


def get_side(parts: FittedParts, mode: int) -> Side:
    """Return what the model knows of a mode. In one that was saved with none, the slices all count the same."""
    if parts.sides is None:
        return Side(parts.form.like.new_ones(parts.form.shape[mode]))
    return parts.sides[mode]


def append_labels(parts: FittedParts, mode: int, labels: Sequence[str]) -> FittedParts:
    """Return the model with a slice for each new label: a typical one, or that of its features or its coordinates."""
    longer = append_slices(parts, mode, get_side(parts, mode).find_clues(labels))
    axes = list(parts.axes or make_counting_axes(parts.form.shape))
    old = axes[mode]
    axes[mode] = Axis(old.name, (*map(str, old.labels), *labels), old.kind, long_frame=old.long_frame)
    return longer._replace(axes=tuple(axes))


def append_slices(parts: FittedParts, mode: int, clues: Clues) -> FittedParts:
    """Return the model with more slices, which have these clues and no entry. It has no labels."""
    side = get_side(parts, mode)
    prior = SlicePrior.fit(parts.form, mode, side.counts, side.clues)
    mix, coding = prior.make_mix(clues), parts.coding
    if coding is not None and coding.coded is not None:
        coding = replace(coding, coded=coding.coded.append_slices(mode, mix, clues.points))
    if coding is not None and mode == 0:
        coding = coding.look_up_levels(None)
    calibration = _append_errors(parts, mode, prior, clues.mark_known(parts.form.like.device))
    form = parts.form.append_slices(mode, mix, clues.points)
    return parts._replace(
        form=form, coding=coding, calibration=calibration, axes=None, sides=_drop_side(parts, mode, clues)
    )


def _drop_side(parts: FittedParts, mode: int, clues: Clues) -> tuple[Side, ...]:
    """Return the sides for the longer model. That of `mode` has only its counts, so it serves no second time."""
    sides = [get_side(parts, each) for each in range(len(parts.form.shape))]
    sides[mode] = Side(torch.nn.functional.pad(sides[mode].counts, (0, clues.size)))
    return tuple(sides)


def _append_errors(parts: FittedParts, mode: int, prior: SlicePrior, is_known: Tensor) -> Calibration:
    """Return the calibration in which a new slice errs as a typical one does, plus by how slices differ."""
    calibration, counts = parts.calibration, get_side(parts, mode).counts
    noises, variances = calibration.noises[mode], calibration.variances[mode]
    size, weights = len(noises), prior.weights.to(noises)
    typical = (weights @ variances.to(noises)).to(variances)
    fibres = sample_smooth_fibres(parts.form, mode)
    doubts = torch.where(is_known, prior.measure_doubt(fibres, True).mean(), prior.measure_doubt(fibres, False).mean())
    if counts.sum() < OFTEN_EMPTY * counts.count_nonzero():
        doubts, typical = doubts * ~is_known, variances.max()
    usual = calibration.measure_typical_variance()
    widened = (weights @ noises) * (1 + doubts / usual.clamp(min=1e-30)).to(noises)
    numbers = torch.arange(size + len(is_known), dtype=torch.int32, device=noises.device)
    longer = calibration.take_slices(mode, numbers.where(numbers < size, counts.argmax()))
    longer = longer.with_slices(
        mode, torch.cat([noises, widened]), torch.cat([variances, typical.expand(len(widened))])
    )
    return replace(longer, exact=calibration.exact)
