"""Completing new slices of ordered data, such as the next hours of series or the next frames of a video.

A model's own slices say how new ones may look, but not what lies beside each new gap. So several fills race on the new
entries, and held-out ones among those give the blend, its expected error and its intervals. No parameter of the model
changes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from tensorcomp.engine.monitor import Monitor
from tensorcomp.linalg.multilinear import broadcast_along
from tensorcomp.losses import Square
from tensorcomp.losses.links import IdentityLink, Link
from tensorcomp.methods.base import Context, Fit, InterpolatingMethod, Method
from tensorcomp.metrics import root_mean_square
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.folding import NewSlices, combine_slices
from tensorcomp.models.forms import Blend, Dense
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import Structure
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Axis, Observations, densify, get_axes, with_axes
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.selection.folds import make_folds
from tensorcomp.selection.race import Race
from tensorcomp.selection.stated_error import sample_gaps
from tensorcomp.selection.tasks import Encoded, Task, invert_transforms
from tensorcomp.transforms.columns import make_coded_axis
from tensorcomp.transforms.empty_slices import EmptySlices
from tensorcomp.transforms.standardisation import Standardisation

# Fewer entries than this leave too few held-out ones to choose a blend by, or to measure its error.
FEWEST_RACED = 100
# The level at which the intervals of a fibre with no entry are set.
LEVEL = 0.9

# A function from a dense tensor with NaN in its gaps to the same with none.
Fill = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class NewTable:
    """New slices as a dense tensor with NaN in its gaps, with coded columns, in the units of the model's form."""

    parts: FittedParts  # of the model
    new: NewSlices
    values: Tensor
    axes: tuple[Axis, ...]
    first: int = 0  # the slices before this one are the model's last, which lead up to the new ones

    @classmethod
    def encode(cls, parts: FittedParts, new: NewSlices) -> Self:
        """Return the user's new slices as the model's fit saw its own."""
        like, axes = parts.form.like, list(parts.axes or make_counting_axes(new.shape))
        axes[new.mode] = (new.axes or make_counting_axes(new.shape))[new.mode]
        values = like.new_full(new.shape, torch.nan) if new.entries is None else densify(new.entries)
        if parts.coding is not None and parts.coding.mode == new.mode:
            parts = parts._replace(coding=None)
        if parts.coding is not None:
            values = parts.coding.encode_table(values.double())
            axes[-1] = make_coded_axis(axes[-1], parts.coding)
        return cls(parts, new, parts.link.encode(values, torch.float64), tuple(axes))

    @property
    def has_entries(self) -> bool:
        """Whether any cell is observed."""
        return not self.values.isnan().all()

    def list_entries(self) -> Observations:
        """Return the observed cells, of which there must be one."""
        return with_axes(Observations.from_dense(self.values), self.axes)

    @cached_property
    def model_values(self) -> Tensor:
        """The model's own filled tensor, with coded columns, in float64."""
        form, coding = self.parts.form, self.parts.coding
        if coding is None:
            return form.dense().double()
        if coding.coded is not None:  # only this has the indicators
            return self.parts.link.encode(coding.coded.dense(), torch.float64)
        return form.dense().index_select(coding.mode, coding.variables).double()

    @cached_property
    def standardisation(self) -> Standardisation | None:
        """The variables' means and deviations if they differ in their units: the model's, unless they are new."""
        summary = self.parts.summary
        if self.axes[self.new.mode].kind == "variable" and self.has_entries:
            return Standardisation.fit(self.list_entries(), automatic=True)
        if summary.variable_mode == self.new.mode and self.has_entries:
            return Standardisation.impose(self.list_entries(), self.new.mode)
        if summary.variable_mode in (None, self.new.mode):
            return None
        own = with_axes(Observations.from_dense(self.model_values), self.axes)
        return Standardisation.impose(own, summary.variable_mode)

    def predict_by_slices(self, values: Tensor) -> Tensor:
        """Return each slice of a table like this one as the likeliest combination of the model's own."""
        parts, units = self.parts, self.standardisation
        means, deviations = values.new_zeros(()), values.new_ones(())
        if units is not None and units.mode != self.new.mode:
            means, deviations = (
                broadcast_along(each, units.mode, values.ndim) for each in (units.means, units.deviations)
            )
        form = Dense((self.model_values - means) / deviations, self.model_values.shape)
        calibration = replace(Calibration.normal(form.shape, 0.0, form.like), variance=parts.calibration.variance)
        plain = FittedParts(form, IdentityLink(), parts.structure, calibration, parts.summary)
        entries = None if values.isnan().all() else Observations.from_dense((values - means) / deviations)
        combined = combine_slices(plain, NewSlices(entries, self.new.mode, tuple(values.shape), None))
        return combined.form.dense() * deviations + means

    def finish(self, filled: Tensor, structure: Structure, raced: FittedParts | None = None) -> FittedParts:
        """Return the model of the new slices, from the `filled` table and the race that made it, if one did.

        A fibre along the structure's ordered modes that has no entry is predicted from the model's slices alone.
        """
        parts, mode, size = self.parts, self.new.mode, self.new.shape[self.new.mode]
        is_blank = self.values.isnan().all(structure.smooth_modes, keepdim=True).expand_as(filled)
        if is_blank.any():
            filled = torch.where(is_blank, self.predict_by_slices(self.values), filled)
        filled = filled.where(self.values.isnan(), self.values).narrow(mode, self.first, size)

        combined = combine_slices(parts._replace(form=parts.form.smooth), self.new)
        base, coding, calibration, summary = combined.form, combined.coding, combined.calibration, parts.summary
        if raced is not None:
            calibration = self._widen_blank_fibres(raced.calibration, is_blank)
            calibration = calibration.take_slices(mode, self.first + torch.arange(size, device=filled.device))
            summary = raced.summary
        if is_blank.any():
            summary = summary.add_note(
                "Some of the new series or planes have no entry at all. They are predicted from the others, with wide "
                "intervals, and the held-out error does not cover them."
            )
        if coding is not None and coding.coded is not None:
            coding = replace(coding, coded=Dense(parts.link.mean(filled).float(), base.ranks))
        if coding is not None:
            filled = filled.index_select(coding.mode, coding.first_columns)
        if coding is not None and raced is not None:
            calibration = calibration.take_slices(coding.mode, coding.first_columns)
        form = Blend((Dense(filled.to(base.like), base.ranks),), (1.0,), base)
        return FittedParts(form, parts.link, structure, calibration, summary, self.new.axes, coding)

    def _widen_blank_fibres(self, calibration: Calibration, is_blank: Tensor) -> Calibration:
        """Give fibres with no entry, for which nothing was held out, intervals as wide as the model's slices differ."""
        if calibration.local is None or not is_blank.any():
            return calibration
        spread = self.model_values.std(self.new.mode, correction=0, keepdim=True)
        wanted = NormalDist().inv_cdf((1 + LEVEL) / 2) * spread / calibration.find_quantile(LEVEL).clamp(min=1e-30)
        for mode, noises in enumerate(calibration.noises):
            wanted = wanted / broadcast_along(noises.sqrt(), mode, is_blank.ndim)
        sizes = calibration.local.sizes.dense()
        sizes = torch.where(is_blank, wanted.to(sizes).maximum(sizes), sizes)
        return replace(calibration, local=replace(calibration.local, sizes=Dense(sizes, sizes.shape)))


@dataclass(frozen=True)
class GivenFill(InterpolatingMethod):
    """A fill with nothing left to learn, as a method of a race."""

    label: str
    fill: Fill

    @property
    def name(self) -> str:
        return self.label

    def fit(self, data: Observations, context: Context) -> Fit:
        return Fit(Dense(self.fill(densify(data)).to(data.dtype).contiguous(), data.shape))


def make_slice_fill(table: NewTable, fill_residuals: Fill) -> Fill:
    """Return the fill that combines the model's slices, and carries what they leave across each gap."""

    def fill(values: Tensor) -> Tensor:
        trend = table.predict_by_slices(values)
        return trend + fill_residuals(values - trend)

    return fill


def race_fills(table: NewTable, structure: Structure, fills: Mapping[str, Fill], can_race: bool = True) -> FittedParts:
    """Return a model of the new slices: the best blend of the `fills` and of the structure's own methods.

    Each fill takes and returns a tensor like the table's values. The first serves alone if the entries are few, or
    unless they `can_race`. One of the structure's own methods with the name of a fill is left out.
    """
    if not can_race or not table.has_entries or (data := table.list_entries()).count < FEWEST_RACED:
        filled = table.finish(next(iter(fills.values()))(table.values), structure)
        return filled.add_note("There are too few new entries to test the fills on, so the errors are the old model's.")

    generator = torch.Generator("cpu").manual_seed(0)
    context = Context(Square(), generator, None, 1.0, None, structure, 0, Monitor(None), IdentityLink())
    task = Task(data, context, torch.float32, None, sample_gaps(data)).transform(table.standardisation)
    task = task.transform(*structure.build_transforms(task.data))
    link = IdentityLink().fit(task.data, centres_beyond=0)
    encoded = Encoded.encode(task, EmptySlices.keep({}, get_axes(task.data)), task, link)

    methods: list[Method] = [GivenFill(name, _adapt_fill(fill, data, encoded)) for name, fill in fills.items()]
    methods += [method for method in structure.build_methods() if method.name not in fills]
    result = Race(tuple(methods)).run(encoded.entries, make_folds(encoded.entries, encoded.context)[0], encoded.context)
    note = "These slices were folded in. The held-out error and the intervals were measured among their own entries."
    summary = replace(table.parts.summary, trials=result.trials, notes=(note,), outliers=(), clean_error=None)
    summary = replace(summary, in_deviations=False, variable_mode=None)
    raced = invert_transforms(encoded.calibrate(result, summary), task.transforms)

    calibration = replace(raced.calibration, quantiles=raced.calibration.quantiles * raced.link.scale)
    raced = raced._replace(calibration=calibration, summary=_restate_errors(raced, table.parts.link))
    return table.finish(raced.link.mean(raced.form.dense()), structure, raced)


def _adapt_fill(fill: Fill, data: Observations, encoded: Encoded) -> Fill:
    """Turn a fill of tensors like the `data` into one of tensors like the encoded entries."""

    def transform(tensor: Tensor) -> Tensor:
        entries = with_axes(Observations.from_dense(tensor), data.axes)
        for each in encoded.task.transforms:
            entries = each.apply(entries)
        return densify(encoded.context.link.encode_entries(entries, torch.float32))

    def fill_encoded(tensor: Tensor) -> Tensor:
        # The entries are a part of the data, so their positions are enough to look their values up.
        seen = encoded.invert_indices((~tensor.isnan()).nonzero().T.int())
        values = data.values.new_full(data.shape, torch.nan).index_put_(tuple(seen), densify(data)[tuple(seen)])
        return transform(fill(values)).nan_to_num_(0)  # a step of the grid that has no slice is never asked for

    return fill_encoded


def _restate_errors(raced: FittedParts, link: Link) -> Summary:
    """Return the summary of a race on values that the model's link encodes, with its errors in the user's units."""
    summary, (_, actual, predicted) = raced.summary, raced.calibration.sample
    unit = 1.0
    if not summary.in_deviations and (size := root_mean_square(actual - predicted)) > 0:
        link = replace(link, dtype=torch.float64)
        unit = root_mean_square(link.restore(actual) - link.restore(predicted)) / size
    trials = tuple(
        replace(trial, valid_error=trial.valid_error and trial.valid_error * unit) for trial in summary.trials
    )
    valid_error = summary.valid_error and summary.valid_error * unit
    return replace(summary, train_error=summary.train_error * unit, valid_error=valid_error, trials=trials)
