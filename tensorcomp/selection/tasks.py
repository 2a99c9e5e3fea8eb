"""The entries on their way to a fit, and the way from the fit back to a model of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.losses.links import Bounds, Link
from tensorcomp.methods.base import Context
from tensorcomp.metrics import auc
from tensorcomp.models.forms import Form, WithOffsets
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Observations, sum_entries, thin_for_scoring, weigh
from tensorcomp.observations.entries import mark_listed
from tensorcomp.observations.splits import HeldOut
from tensorcomp.selection.calibration import calibrate, calibrate_blank
from tensorcomp.selection.cold_start import predict_empty_slices
from tensorcomp.selection.race import Result
from tensorcomp.selection.stated_error import measure_gap_factor, select_inside
from tensorcomp.transforms.base import Transform
from tensorcomp.transforms.empty_slices import EmptySlices


@dataclass(frozen=True)
class Task:
    """Entries that have been through some transforms, with the `valid` entries and the `start` of their context."""

    data: Observations
    context: Context
    dtype: torch.dtype  # of the fit
    bounds: Bounds | None  # on the predictions, for as long as the values are the user's own
    gaps: Observations | None = None  # some of those that the user will ask for, which go through the transforms too
    test: Observations | None = None  # which do so too, only to be scored
    transforms: tuple[Transform, ...] = ()

    @property
    def has_own_values(self) -> bool:
        """Whether the values are still those that the user gave."""
        return not any(transform.changes_values for transform in self.transforms)

    def transform(self, *transforms: Transform | None) -> Self:
        """Return the task after each of the transforms in turn. None changes nothing."""
        task = self
        for transform in filter(None, transforms):
            valid, start = task.context.valid, task.context.start
            if valid is not None:
                valid = transform.apply(valid) or None  # none of them may be left
            if start is not None:
                start = transform.apply_to_model(start)
            task = replace(
                task,
                data=transform.apply(task.data),
                context=replace(task.context, valid=valid, start=start),
                bounds=None if transform.changes_values else task.bounds,
                gaps=task.gaps and transform.apply(task.gaps),
                test=task.test and transform.apply(task.test),
                transforms=(*task.transforms, transform),
            )
        return task


@dataclass(frozen=True)
class Encoded:
    """What a method is given: a task without its empty slices, with its values encoded by a link."""

    whole: Task
    slices: EmptySlices
    task: Task  # without the empty slices, but not encoded
    entries: Observations
    context: Context

    @classmethod
    def encode(cls, whole: Task, slices: EmptySlices, task: Task, link: Link) -> Self:
        """Encode the `task`, which is the `whole` one without the empty `slices`."""
        link, valid = link.with_bounds(task.bounds), task.context.valid
        if valid is not None:
            valid = link.encode_entries(valid, task.dtype)
        entries = link.encode_entries(task.data, task.dtype)
        if task.gaps is None:  # the user will ask for cells like the entries, as of a list
            entries = mark_listed(entries)
        return cls(whole, slices, task, entries, task.context.with_link(link, valid))

    def invert_indices(self, indices: Tensor) -> Tensor:
        """Map positions of its entries to those of the user's data."""
        for transform in reversed(self.task.transforms):
            indices = transform.invert_indices(indices)
        return indices

    def calibrate(self, result: Result, summary: Summary) -> FittedParts:
        """Return a model of the `whole` task, with its errors and its intervals.

        The empty slices are put back first, since the user's `valid` entries may lie in them.
        """
        link, held_out, valid = self.context.link, result.held_out, self.whole.context.valid
        if held_out is not None:
            link = link.remove_bias(held_out)
            held_out = held_out._replace(entries=self.slices.invert_entries(held_out.entries))
        entries, structure = self.slices.invert_entries(self.entries), self.context.structure
        if link.is_linear:
            structure = structure.keep_predictors(result.predictors, entries).rescale(link.scale, link.offset)
        parts = self.slices.invert(FittedParts(result.form, link, structure, result.errors, summary))

        form = _fall_back_on_mean(parts.form, entries, link, result.loss)
        form, blanks = predict_empty_slices(form, entries, self.slices.blank_modes, not structure.build_methods())
        if valid is not None:
            valid = link.encode_entries(valid, entries.dtype)
            held_out = HeldOut(form.values(valid.indices), valid)
        calibration = calibrate(parts.calibration, form, link, entries, held_out)
        calibration = replace(calibration, blanks=tuple(calibrate_blank(blank, link) for blank in blanks))
        summary = state_errors(summary, result.loss, link, form, entries, held_out)

        if held_out is not None and valid is None and self.whole.gaps:  # the user's own `valid` stand for the gaps
            gaps = self.slices.drop_graph_slices(select_inside(self.whole.gaps.indices, structure))
            calibrated = parts._replace(form=form, calibration=calibration)
            factor = measure_gap_factor(gaps, held_out, calibrated, blanks, result.loss)
            factor *= math.sqrt(structure.measure_open_share(gaps, entries))
            calibration = replace(calibration, gap_factor=factor)
            summary = replace(summary, valid_error=factor * (summary.valid_error or 0))
        return parts._replace(form=form, calibration=calibration, summary=summary)


def state_errors(
    summary: Summary, loss: Loss, link: Link, form: Form, entries: Observations, held_out: HeldOut | None
) -> Summary:
    """Return the summary with the errors on the fitted entries and on the held-out ones, in the user's units."""
    entries = thin_for_scoring(entries)
    summary = replace(summary, train_error=loss.measure_error(link, form.values(entries.indices), entries))
    if held_out is None:
        return summary
    predicted, held = held_out.predicted, held_out.entries
    summary = replace(summary, valid_error=loss.measure_error(link, predicted, held))
    if link.predicts_labels and len(held.values.unique()) == 2:
        summary = replace(summary, valid_auc=auc(predicted, held.values))
    return summary


def invert_transforms(parts: FittedParts, transforms: Sequence[Transform]) -> FittedParts:
    """Turn a model of transformed entries into one of the user's own."""
    for note in parts.structure.list_notes():
        parts = parts.add_note(note)
    for transform in reversed(transforms):
        parts = transform.invert(parts)
    return parts


def _fall_back_on_mean(form: Form, entries: Observations, link: Link, loss: Loss) -> Form:
    """Return the form; or if nothing was found in values that were not centred, their mean."""
    is_centred = link.offset != 0 or form.low_rank is not form
    if any(form.ranks) or is_centred or not loss.gaussian:
        return form
    mean = float(sum_entries(weigh(entries.values, entries), entries)) / entries.count
    return WithOffsets.constant(form, entries.values.new_tensor(mean))
